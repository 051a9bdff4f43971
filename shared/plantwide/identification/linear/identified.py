"""The model that `identify` found, output by output, and the data that it came from."""

from dataclasses import dataclass
from typing import Any

from plantwide.application.application import Application
from plantwide.identification.free_run.result import FreeRun
from plantwide.identification.linear.curves import Curve
from plantwide.identification.linear.prediction import Predictor
from plantwide.identification.linear.settings import IdentifySettings, Method
from plantwide.messages import Array


@dataclass(frozen=True, kw_only=True)
class Output:
    name: str
    method: Method
    predictor: Predictor
    curves: list[Curve]  # by input
    scores: dict[Method, float]
    noise: float  # the standard deviation of the readings' white noise
    spikes: int
    trend: bool
    longest_stretch: int  # samples
    longest_delay: float
    ramp_in_doubt: bool = False
    limits_refuted: bool = False


@dataclass(kw_only=True, repr=False)
class IdentifiedModel:
    """All that is needed to write the model as an application file."""

    settings: IdentifySettings
    app: Application | None
    sources: list[dict[str, Any]]
    units: dict[str, str]
    time_unit: str
    time_unit_known: bool
    sample_time: float
    u_nominal: Array
    outputs: list[Output]
    training: FreeRun
