"""The lasting effect of an input on each CV, scaled: its steady gain, or for a ramp its slope per cycle."""

import numpy as np

from plantwide.application.models import Equations
from plantwide.control.augmented_model import AugmentedModel
from plantwide.messages import Array
from plantwide.models.building import linear_form, linearise
from plantwide.models.steady_state import SteadyState
from plantwide.solvers.matrices import dense


def ramps_of(augmented: AugmentedModel) -> Array:
    """(n_cv,) bool."""
    return augmented.steady_state.integrating_outputs[: augmented.n_cv]


def steady_effects(augmented: AugmentedModel, gains: Array, imbalances: Array) -> Array:
    """(n_cv, columns), from the model's Gw and Rw, or from its Gd and Rd."""
    n_cv = augmented.n_cv
    slopes = augmented.steady_state.rates[:n_cv] @ imbalances
    return np.where(ramps_of(augmented)[:, None], slopes, gains[:n_cv])


def plant_effects(augmented: AugmentedModel, plant: str, hidden: list[str]) -> Array:
    """The same of another model, for the controller's inputs and then for an engineering unit of each hidden DV."""
    app, controller = augmented.app, augmented.controller
    inputs = controller.w + hidden
    if isinstance(app.models[plant], Equations):
        model = linearise(app, plant, inputs, controller.cvs, {}).model
    else:
        model = linear_form(app, plant, inputs, controller.cvs, {}).model
    steady_state = SteadyState(model)
    X, R = steady_state.solve(model.B)
    effects = np.where(ramps_of(augmented)[:, None], steady_state.rates @ R, model.C @ X + dense(model.D))
    input_scales = np.concatenate([augmented.w_scaling.scale, np.ones(len(hidden))])
    return effects * input_scales / augmented.scales.y[: augmented.n_cv, None]
