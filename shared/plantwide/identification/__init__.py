"""From plant data to a model: step tests, linear identification, fitting of equations, and imported models."""

from typing import TYPE_CHECKING

from plantwide._lazy import loader as _loader

if TYPE_CHECKING:
    from plantwide.identification.dmcplus.reading import read_mdl
    from plantwide.identification.editing.collinearity import CollinearitySettings, collinearity
    from plantwide.identification.editing.merging import merge_models
    from plantwide.identification.fitting.fit import fit
    from plantwide.identification.fitting.problem import FitError
    from plantwide.identification.fitting.settings import FitSettings
    from plantwide.identification.linear.identify import identify
    from plantwide.identification.linear.settings import IdentifySettings
    from plantwide.identification.steptest.running import step_test
    from plantwide.identification.steptest.settings import StepTestSettings

__all__ = [
    "CollinearitySettings",
    "FitError",
    "FitSettings",
    "IdentifySettings",
    "StepTestSettings",
    "collinearity",
    "fit",
    "identify",
    "merge_models",
    "read_mdl",
    "step_test",
]

_HOMES = {
    "CollinearitySettings": "editing.collinearity",
    "FitError": "fitting.problem",
    "FitSettings": "fitting.settings",
    "IdentifySettings": "linear.settings",
    "StepTestSettings": "steptest.settings",
    "collinearity": "editing.collinearity",
    "fit": "fitting.fit",
    "identify": "linear.identify",
    "merge_models": "editing.merging",
    "read_mdl": "dmcplus.reading",
    "step_test": "steptest.running",
}

__getattr__ = _loader(__name__, _HOMES)
