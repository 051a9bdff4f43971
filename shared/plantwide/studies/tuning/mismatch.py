"""Plants that differ from the model by the stated model error, and whether a loop settles on them."""

from dataclasses import dataclass

import numpy as np

from plantwide.application.models import Equations, StateSpace
from plantwide.control import defaults
from plantwide.control.augmented_model import AugmentedModel
from plantwide.messages import Array
from plantwide.studies.tuning.frequency_model import FrequencyModel
from plantwide.studies.tuning.steady_effects import ramps_of, steady_effects

_LEAST_GAIN_FACTOR = 0.05
_LOOPS_AT_ONCE = 4  # in one determinant; the phase of more would turn too far between two frequencies
_SIGN_SEARCHES = 6


@dataclass(frozen=True)
class Mismatch:
    """Each curve's gain is multiplied by `gain`, and its dead time is off by the share `delay`; both (n_cv, n_u)."""

    description: str
    gain: Array
    delay: Array
    common: bool = True  # all curves are off alike

    def difference(self, model: FrequencyModel) -> Array:
        """The plant less the model, (n_frequencies, n_cv, n_u).

        A longer dead time is a share of the dead time and one cycle more, so that a curve with none is delayed too.
        """
        cycles = self.delay * (model.dead_times + (self.delay > 0))
        whole = np.floor(np.maximum(cycles, -model.dead_times))
        fraction = np.maximum(cycles, -model.dead_times) - whole
        distinct, position = np.unique(whole, return_inverse=True)
        shift = (model.z[:, None] ** -distinct)[:, position.reshape(whole.shape)]
        between_samples = 1 - fraction + fraction / model.z[:, None, None]
        return model.G * (self.gain * shift * between_samples - 1)


def model_error_of(augmented: AugmentedModel) -> float:
    """The stated model error, or else the default for the margins that identification found."""
    controller = augmented.controller
    if controller.spec.model_error is not None:
        return controller.spec.model_error
    quality = controller.app.models[controller.models[0]].quality
    effects = np.abs(steady_effects(augmented, augmented.Gw, augmented.Rw))[:, : augmented.n_u]
    per_time = np.where(ramps_of(augmented), augmented.app.cycle_time, 1.0)
    shares = []
    for i, cv in enumerate(controller.cvs):
        curves = quality[cv].curves if cv in quality else {}
        margins = np.array([(curves[mv].gain_margin or 0.0) if mv in curves else 0.0 for mv in controller.u])
        scaled = margins * per_time[i] * augmented.cv_slope[i] / augmented.mv_slope
        if scaled.any() and effects[i].any():
            shares.append(scaled.max() / effects[i].max())
    return defaults.model_error(shares)


def errs_by_curve(augmented: AugmentedModel) -> bool:
    """Whether each curve can be off by itself. Curves that share a law of nature or a drifting state cannot."""
    spec = augmented.app.models[augmented.controller.models[augmented.variant.region]]
    shared_drift = isinstance(spec, StateSpace) and augmented.timing.ramps
    return not (isinstance(spec, Equations) or shared_drift or augmented.timing.unstable)


def mismatches(augmented: AugmentedModel, error: float, mixed: int, safety: float = 1.0) -> list[Mismatch]:
    """All curves off together, in the ways that defaults.py gives; then `mixed` plants with seeded directions."""
    shape = augmented.n_cv, augmented.n_u
    found = []
    for gain, delay in defaults.common_errors(error):
        gain_factor = np.full(shape, max(1 + safety * (gain - 1), _LEAST_GAIN_FACTOR))
        parts = [f"gains {gain:.2g} times the model's"] * (gain != 1)
        parts += [f"dead times {100 * abs(delay):.0f} % {'longer' if delay > 0 else 'shorter'}"] * (delay != 0)
        found.append(Mismatch(" and ".join(parts), gain_factor, np.full(shape, safety * delay)))
    by_curve = errs_by_curve(augmented)
    rng = np.random.default_rng(0)
    for _ in range(mixed if by_curve * shape[0] > 1 or shape[1] > 1 else 0):
        signs = rng.choice([-1.0, 1.0], (2, shape[0] if by_curve else 1, shape[1])) * np.ones((2, *shape))
        gain_factor = np.maximum(1 + safety * error * signs[0], _LEAST_GAIN_FACTOR)
        description = f"each {'curve' if by_curve else 'MV'}'s gain and dead time {100 * error:.0f} % off"
        found.append(Mismatch(description, gain_factor, safety * error * signs[1], common=False))
    return found if error else []


def is_stable(mismatch_loop: Array) -> bool:
    """Nyquist's test on a stable loop E, (n_frequencies, n, n): det(I + E) must not circle the origin.

    The loops are closed a few at a time. The determinant is the product of those steps', so their phases add up.
    """
    remaining = np.eye(mismatch_loop.shape[1]) + mismatch_loop
    steps = []
    while remaining.shape[1] > _LOOPS_AT_ONCE:
        first, rest = slice(0, _LOOPS_AT_ONCE), slice(_LOOPS_AT_ONCE, None)
        closed = remaining[:, first, first]
        steps.append(np.linalg.det(closed))
        through = remaining[:, rest, first] @ np.linalg.inv(closed)
        remaining = remaining[:, rest, rest] - through @ remaining[:, first, rest]
    steps.append(np.linalg.det(remaining))
    phase = np.unwrap(np.angle(steps), axis=1).sum(axis=0)
    return bool(abs(phase[-1] - phase[0]) < np.pi / 2)


def tolerated_gain_error(Q: Array, G: Array) -> float:
    """The share by which each steady gain may be off, in the worst directions, before no tuning can settle the loop.

    Q (n_u, n_cv) and G (n_cv, n_u) are at the steady state. With signs S, the loop is lost where I + e Q (S * G) turns
    singular, so e is one over the most negative real eigenvalue of Q (S * G). The signs are improved in turn from
    that eigenvalue's derivative. That finds a worst case, though not always the very worst. It is at most 1.
    """
    rounds_to_real = np.exp(-1j * np.angle(G[np.arange(len(G)), np.abs(G).argmax(axis=1)]))  # a ramp's row is imaginary
    G, Q = (G * rounds_to_real[:, None]).real, (Q / rounds_to_real).real
    signs = -np.sign(G * Q.T)
    worst = 1.0
    for _ in range(_SIGN_SEARCHES):
        values, right = np.linalg.eig(Q @ (signs * G))
        k = np.argmin(np.where(values.imag == 0, values.real, 0.0))
        if values[k].imag != 0 or values[k].real >= 0:
            break
        worst = max(worst, -values[k].real)
        left = np.linalg.pinv(right)[k].real
        improved = -np.sign(G * np.outer(left @ Q, right[:, k].real))
        if (improved == signs).all():
            break
        signs = improved
    return 1 / worst
