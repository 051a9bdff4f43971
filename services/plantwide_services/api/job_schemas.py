"""What the routes of jobs, uploads, models and step tests take and give."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from plantwide.application.fields import Name as TagName
from plantwide.coordination import TagChange
from plantwide_services.api.backend import LARGEST_ID

NAME = r"^[A-Za-z0-9][A-Za-z0-9_.\-]{0,63}$"

Id = Annotated[int, Field(ge=1, le=LARGEST_ID)]
Named = Annotated[str, Field(pattern=NAME)]
Flags = Annotated[dict[str, Any], Field(description="The command's flags, as docs/jobs.md describes")]


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True)


class FileSource(_Request):
    """An application file: exactly one of application, model, upload and example."""

    application: Named | None = None
    model: Named | None = None
    version: Id | None = None
    """By default an application's deployed version, and a model's latest."""
    upload: Id | None = None
    example: Named | None = None

    @model_validator(mode="after")
    def _one(self) -> Self:
        if sum(map(bool, (self.application, self.model, self.upload, self.example))) != 1:
            raise ValueError("give exactly one of application, model, upload and example")
        if self.version and not (self.application or self.model):
            raise ValueError("only an application or a model has versions")
        return self


class DataSource(_Request):
    """An uploaded file, or an application's history."""

    upload: Id | None = None
    reading: Flags = {}
    history: Named | None = None
    start: float | None = Field(default=None, alias="from")
    end: float | None = Field(default=None, alias="to")

    @model_validator(mode="after")
    def _one(self) -> Self:
        if bool(self.upload) == bool(self.history):
            raise ValueError("give either upload or history")
        if (self.start, self.end) != (None, None) if self.upload else self.reading:
            raise ValueError("reading goes with an upload, and from and to with history")
        if self.start is not None and self.end is not None and self.start > self.end:
            raise ValueError(f"from, {self.start:g}, is later than to, {self.end:g}")
        return self


class _Job(_Request):
    time_limit_s: Annotated[float, Field(gt=0)] | None = None
    """By default, and at most, the platform's limit."""


class _Learning(_Job):
    data: list[DataSource] = Field(min_length=1, max_length=20)
    validation: DataSource | None = None
    settings: Flags = {}


class IdentifyJob(_Learning):
    kind: Literal["identify"]
    file: FileSource | None = None
    """Gives the time unit, the tags and the scenarios. By default the application whose history is the data."""


class FitJob(_Learning):
    kind: Literal["fit"]
    file: FileSource


class SimulateJob(_Job):
    kind: Literal["simulate"]
    file: FileSource
    scenario: TagName | None = None


class OptimizeJob(_Job):
    kind: Literal["optimize"]
    file: FileSource


class StepTestJob(_Job):
    kind: Literal["step-test"]
    file: FileSource
    settings: Flags = {}
    simulate: bool = False
    """Also run the plan on the file's simulated plant."""


class CompareJob(_Job):
    kind: Literal["compare-models"]
    application: Named
    candidate: FileSource
    cycles: int = Field(default=1000, ge=20, le=100_000)
    """How much of the latest history to use."""


class WhatIfJob(_Job):
    kind: Literal["what-if"]
    application: Named
    changes: dict[TagName, TagChange] = {}
    version: Id | None = None
    """A stored version, in place of the deployed one."""
    cycles: int = Field(default=100, ge=1, le=2000)


JobRequest = IdentifyJob | FitJob | SimulateJob | OptimizeJob | StepTestJob | CompareJob | WhatIfJob


class FromJob(_Request):
    job: Id


class JobFile(BaseModel):
    name: str
    size: int


class Upload(JobFile):
    id: int
    digest: str
    created_at: datetime
    created_by: str


class Job(BaseModel):
    id: int
    kind: str
    status: Literal["queued", "running", "succeeded", "failed", "cancelled"]
    progress: float
    error: str | None
    request: dict[str, Any]
    sources: dict[str, dict[str, Any]]
    time_limit_s: float
    attempts: int
    created_at: datetime
    created_by: str
    started_at: datetime | None
    finished_at: datetime | None
    files: list[JobFile]


class ModelVersion(BaseModel):
    name: str
    version: int
    digest: str
    origin: dict[str, Any]
    created_at: datetime
    created_by: str


class Difference(BaseModel):
    path: str
    before: Any
    after: Any


class Diff(BaseModel):
    changes: list[Difference]
    complete: bool
    text: str


class StepTest(BaseModel):
    job: int
    phase: Literal["waiting", "running", "paused", "finished", "abandoned"]
    active: bool
    progress: float
    reason: str | None
    start: float | None = Field(serialization_alias="from")
    end: float | None = Field(serialization_alias="to")
