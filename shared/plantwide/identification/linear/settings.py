"""What `identify` is asked for."""
# ruff: noqa: RUF012  (pydantic copies defaults)

from typing import Annotated, Literal

from pydantic import Field

from plantwide.data.dataset import Settings

MAX_INPUTS = 50
MAX_OUTPUTS = 200

Method = Literal["low-order", "fir", "arx", "subspace"]
Positive = Annotated[float, Field(gt=0, le=1e12)]
Finite = Annotated[float, Field(allow_inf_nan=False)]


class IdentifySettings(Settings):
    """Times are in the model's time unit, which is the data's unless an application gives another."""

    inputs: list[str] = Field(min_length=1, max_length=MAX_INPUTS)
    outputs: list[str] = Field(min_length=1, max_length=MAX_OUTPUTS)
    dvs: list[str] = []
    """Those of the inputs that no controller can move."""
    column: dict[str, str] = {}
    """The heading of a tag, where it is not the tag's name."""
    method: Literal["auto"] | Method = "auto"
    order: int | None = Field(default=None, ge=1, le=10)
    """For arx and subspace, the number of poles; for low-order, the most lags."""
    sample_time: Positive | None = None
    """By default the data's usual step. For a file with no times, the time between its rows."""
    max_delay: Annotated[float, Field(ge=0, le=1e12)] | None = None
    """The longest dead time to look for; by default a fifth of the longest unbroken stretch."""
    ramps: list[str] | None = None
    """The outputs that integrate. By default the data decides."""
    gain: dict[str, dict[str, Literal["0", "+", "-"]]] = {}
    """What is known of a gain, by output and then by input: that there is no response, or its sign."""
    gains: dict[str, dict[str, tuple[Finite | None, Finite | None]]] = {}
    """The lowest and highest steady gain, by output and then by input; for a ramp, its slope for each unit of time.
    None leaves a side open, equal ends fix the gain, and (0, 0) is a response that dies away."""
    settling_time: Positive | None = None
    """The time within which every response has settled, dead time included. By default the data decides."""
    exclude: list[tuple[str, str]] = []
    """Stretches to leave out, from and to, written as `plantwide data` prints times."""
    exclude_tag: dict[str, list[tuple[str, str]]] = {}
    """The same for one tag alone. An output loses only its own readings; an input is unknown there for all outputs."""
    drift: Literal["auto", "none"] = "auto"
    """With none, the last refinement minimises the plain simulation error, with no trend and no noise model."""
    start_rows: int | None = Field(default=None, ge=0, le=1000)
    """The samples at the start of a validation run that may set its initial state."""
