"""A version's margins and settings, as the registry worked them out."""

from typing import Any, Literal

from pydantic import BaseModel, Field


class Setting(BaseModel):
    key: str = Field(description="As the application file would state it")
    of: str | None = Field(description="A tag, a state or a parameter; null for the controller as a whole")
    value: int | float | str | list[int] = Field(description="In engineering units")
    source: Literal["stated", "chosen", "operator"]
    by_rule: bool = Field(description="Chosen by a fixed rule, and not by the search of format 2")
    in_version: int | float | None = Field(default=None, description="The value that an operator's change hides")


class ControllerReview(BaseModel):
    margins: dict[str, Any] = Field(description="`model_error`, `loops`, `warnings` and `not_analysed`")
    settings: list[Setting]


class TuningReview(BaseModel):
    format: int
    time_unit: str
    warnings: list[str]
    controllers: dict[str, ControllerReview]
