"""Noise covariances, scaled: the file's levels where it gives them, else defaults that follow the model's scales."""

from dataclasses import dataclass

import numpy as np

from plantwide.application.faults import Problem, quote, suggestion
from plantwide.control.augmented_model import AugmentedModel
from plantwide.messages import Array
from plantwide.solvers.matrices import dense

_READING = 0.002
_DRIFT = 0.002
_STATE = 0.0002
_EXACT = 1e-4  # of the usual noise: so little that the states are reset to the readings
_WEAKEST = 0.03  # the least share of a full effect that the default drift makes up for


@dataclass(frozen=True)
class Noise:
    readings: Array  # (n_cv,) variances
    states: Array  # (n_x,) variances per cycle
    drift: Array  # (n_d, n_d) covariance per cycle


def noise_of(augmented: AugmentedModel) -> Noise:
    spec, model, controller = augmented.controller.spec.estimator, augmented.model, augmented.controller
    names = [entry.name for entry in augmented.entries]
    for name in (name for name in spec.drift if name not in names):
        message = f"no disturbance enters at {quote(name)}{suggestion(name, dict.fromkeys(names))}"
        raise Problem((*augmented.place, "estimator", "drift", name), message)

    per_cv = augmented.y_scaling.slope(augmented.y_scaling.engineering(np.zeros(augmented.n_cv)))
    readings = np.array(
        [spec.noise[cv] * per_cv[i] if cv in spec.noise else _READING for i, cv in enumerate(controller.cvs)]
    )
    readings *= _EXACT if spec.type == "reset" else 1
    usual = _STATE * (10 if controller.spec.batch else 1)  # with no disturbances, a batch's states take up all errors
    states = model.uncertain * usual
    for i, name in enumerate(model.states if augmented.linearised.ode else []):
        states[i] = spec.state_noise[name] / augmented.scales.x[i] if name in spec.state_noise else usual

    drift = _DRIFT * (2 if augmented.timing.unstable else 1)  # an upset that feeds on itself must be caught early
    given = np.array([spec.drift.get(name, np.nan) for name in names]) / augmented.disturbance_scales
    if spec.drift or spec.parameters or not any(entry.kind == "input" for entry in augmented.entries):
        return Noise(readings**2, states**2, np.diag(np.where(np.isnan(given), drift, given) ** 2))
    return Noise(readings**2, states**2, drift**2 * _evened_out(augmented))


def _evened_out(augmented: AugmentedModel) -> Array:
    """A drift that moves the CVs alike in every direction. Else an ill-conditioned plant keeps a slow offset."""
    X, Bd, effects = np.zeros(augmented.Bd.shape), dense(augmented.Bd), []
    for _ in range(augmented.timing.window):
        X = augmented.A @ X + Bd
        effects.append((augmented.C @ X + dense(augmented.Cd))[: augmented.n_cv])
    _, sizes, Vt = np.linalg.svd(np.vstack(effects) / np.sqrt(len(effects)), full_matrices=False)
    return (Vt.T / np.maximum(sizes, _WEAKEST) ** 2) @ Vt
