"""What the file says about dynamic optimisation: the `optimize` section, and what controllers share with it."""
# ruff: noqa: RUF012  (pydantic copies defaults)

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from plantwide.application.fields import Name, Number, Part, Positive, PositiveTime, Text, Variable, Whole

MAX_STEPS = 1000
Method = Literal["collocation", "multiple_shooting", "sequential"]


class Transcription(Part):
    """How the equations become a finite problem."""

    method: Method = "collocation"
    points: Literal["radau", "lobatto"] = "radau"
    nodes: Annotated[Whole, Field(ge=2, le=6)] = 4
    """Nodes in one element, its start among them."""
    elements: Annotated[Whole, Field(ge=1, le=64)] | None = None
    """Elements in one step; by default as many as the model needs."""


def _expand_method(value: Any) -> Any:
    return {"method": value} if isinstance(value, str) else value


class Dynamic(Part):
    minimize: Text | None = None
    """An economic objective, in the model's names."""
    maximize: Text | None = None
    constraints: list[Text] = Field(default=[], max_length=200)
    """Relations such as `a + b <= 3` that hold along the way."""
    end: list[Text] = Field(default=[], max_length=200)
    """Relations that hold at the end of a batch or of an optimisation."""
    transcription: Annotated[
        Transcription, BeforeValidator(_expand_method, json_schema_input_type=Transcription | Method)
    ] = Transcription()
    starts: Annotated[Whole, Field(ge=1, le=100)] = 1
    """How many starting guesses are tried, for a problem with local optima."""

    @model_validator(mode="after")
    def _one_objective(self) -> Self:
        if self.minimize is not None and self.maximize is not None:
            raise ValueError("give either minimize or maximize")
        return self


class Duration(Part):
    """Free between `low` and `high` if it has them, and then `value` is the first guess."""

    value: PositiveTime
    low: PositiveTime | None = None
    high: PositiveTime | None = None

    @model_validator(mode="after")
    def _within_bounds(self) -> Self:
        if (self.low is None) != (self.high is None):
            raise ValueError("a free duration needs both low and high")
        if not (self.low or self.value) <= self.value <= (self.high or self.value):
            raise ValueError("the value must lie between low and high")
        return self


def _expand_duration(value: Any) -> Any:
    return value if isinstance(value, dict) else {"value": value}


class Trace(Part):
    """A curve that two expressions draw as time runs. `final(...)` is a value at the end."""

    x: Text
    y: Text


class Plot(Part):
    title: Text
    x_label: Text = ""
    curves: list[Trace] = Field(min_length=1, max_length=10)


class Optimize(Dynamic):
    """One open-loop problem, for `plantwide optimize`."""

    model: Name
    mvs: list[Name] = []
    """The MVs that it chooses; by default all that are inputs of the model."""
    duration: Annotated[Duration, BeforeValidator(_expand_duration, json_schema_input_type=Duration | float | str)]
    steps: Annotated[Whole, Field(ge=1, le=MAX_STEPS)] = 20
    """Equal steps, in each of which the MVs are constant."""
    grid: list[Positive] | None = Field(default=None, min_length=1, max_length=MAX_STEPS)
    """In place of `steps`: the lengths of uneven steps, as shares of the duration."""
    initial: dict[Variable, Number] = {}
    """Starting states, and values of other inputs and of parameters, where they differ from those listed."""
    plots: list[Plot] = Field(default=[], max_length=20)
