"""The request and the answer of a deployment."""

from pydantic import BaseModel, ConfigDict, Field, StrictBool, StrictInt

from plantwide_services.api.backend import LARGEST_ID
from plantwide_services.api.tuning_schemas import TuningReview


class DeployRequest(BaseModel):
    model_config = ConfigDict(extra="forbid", json_schema_extra={"examples": [{"version": 1}]})
    version: StrictInt = Field(ge=1, le=LARGEST_ID)
    dry_run: StrictBool = Field(default=False, description="Say what the deployment would do, and change nothing")


class DeployReply(BaseModel):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"name": "tank", "version": 2, "dropped": [], "standby": None, "dry_run": False}]
        }
    )
    name: str
    version: int
    dropped: list[str] = Field(description="Operators' changes that do not fit this version")
    standby: str | None = Field(
        default=None, description="Why the deployment puts the application in standby; null if the mode carries over"
    )
    dry_run: bool = Field(default=False, description="Nothing was changed")
    retuned: list[str] = Field(default=[], description="The controllers whose tuning the deployment changes")
    warnings: list[str] = Field(default=[], description="About restarted estimators, the margins and the models")
    tuning: TuningReview | None = Field(default=None, description="The margins and the settings")
