"""The faults that a simulated plant's signals can have, as a scenario or a request states them."""

from collections.abc import Container
from typing import Literal, Protocol, Self

from pydantic import BaseModel, ConfigDict, model_validator

from plantwide.application.fields import Number

MAX_LATE_CYCLES = 2000
_WITH_ANY_SIZE = ("bias", "spike")
_WITH_POSITIVE_SIZE = ("noise", "quantized", "lag", "delay")


class _Plant(Protocol):
    """What a fault must fit. An Application is one, and it holds faults in its scenarios."""

    @property
    def mvs(self) -> Container[str]: ...

    @property
    def sample_time(self) -> float | None: ...


class SignalFault(BaseModel):
    """`bad`: no reading. `frozen`: the reading stays as it is. `bias`: it is off by `size`. `spike`: it is off by
    `size` for one cycle. `noise`: it has noise with a standard deviation of `size`. `quantized`: it is rounded to a
    multiple of `size`. `lag`: it follows with a time constant of `size`, in the time unit. `delay`: it is that much
    late. `stale`: it stays as it is, and its age grows. `stuck`: an MV ignores what is written to it.
    `windup`: an MV cannot move in `direction`, and says so."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    type: Literal["bad", "frozen", "bias", "spike", "noise", "quantized", "lag", "delay", "stale", "stuck", "windup"]
    size: Number | None = None
    direction: Literal["up", "down", "both"] | None = None

    @model_validator(mode="after")
    def _keys_where_they_apply(self) -> Self:
        if (self.size is None) == (self.type in _WITH_ANY_SIZE + _WITH_POSITIVE_SIZE):
            raise ValueError(f"{self.type} {'needs a' if self.size is None else 'takes no'} size")
        if self.type in _WITH_POSITIVE_SIZE and self.size is not None and self.size <= 0:
            raise ValueError(f"{self.type} needs a size above 0")
        if (self.direction is None) == (self.type == "windup"):
            raise ValueError("windup needs a direction, and the other faults take none")
        return self

    def misfit(self, app: _Plant, tag: str) -> str | None:
        """Why this tag cannot have the fault, if it cannot."""
        if self.type in ("stuck", "windup") and tag not in app.mvs:
            return "only an MV can be stuck or wound up; a reading can be frozen"
        if self.type == "delay" and self.size and app.sample_time and self.size > MAX_LATE_CYCLES * app.sample_time:
            return f"a reading may be at most {MAX_LATE_CYCLES} cycles late"
        return None
