"""From plant data to a model: step tests, linear identification, fitting of equations, and imported models."""

from typing import TYPE_CHECKING

from plantwide._lazy import loader as _loader

if TYPE_CHECKING:
    from plantwide.identification.dmcplus.reading import read_mdl
    from plantwide.identification.fitting.fit import fit
    from plantwide.identification.fitting.problem import FitError
    from plantwide.identification.fitting.settings import FitSettings
    from plantwide.identification.linear.identify import identify
    from plantwide.identification.linear.settings import IdentifySettings
    from plantwide.identification.steptest.running import step_test
    from plantwide.identification.steptest.settings import StepTestSettings

__all__ = [
    "FitError",
    "FitSettings",
    "IdentifySettings",
    "StepTestSettings",
    "fit",
    "identify",
    "read_mdl",
    "step_test",
]

_HOMES = {
    "FitError": "fitting.problem",
    "FitSettings": "fitting.settings",
    "IdentifySettings": "linear.settings",
    "StepTestSettings": "steptest.settings",
    "fit": "fitting.fit",
    "identify": "linear.identify",
    "read_mdl": "dmcplus.reading",
    "step_test": "steptest.running",
}

__getattr__ = _loader(__name__, _HOMES)
