"""Estimators on a nonlinear model: the extended Kalman filter, the state reset and the output bias."""

from typing import Any

import numpy as np

from plantwide.control import defaults
from plantwide.control.estimation.filters import Estimator
from plantwide.control.estimation.gains import Part, corrected, kalman_gain, parts_of, stationary_covariance
from plantwide.control.nonlinear_model import NonlinearModel
from plantwide.messages import Array, FilterState
from plantwide.models.errors import ModelError, errors_located_at
from plantwide.models.linear import hold
from plantwide.models.newton import newton


class ExtendedFilter(Estimator):
    """The extended Kalman filter on z = [x; d], whose memory is the covariance P (n_x + n_d, n_x + n_d):

        predict   x = the equations, integrated over a cycle        P = F P F' + Q
        correct   z = z + L (y - h(x, w, d))                        L = P C' (C P C' + diag(r))^-1

    F is the sampled Jacobian of the equations halfway through the cycle, and C that of h at the prediction.
    Eaton's (1992) state reset is this filter with almost exact readings. His output bias has a fixed L, on d alone.
    """

    def __init__(self, model: NonlinearModel) -> None:
        augmented = model.augmented
        super().__init__(augmented)
        self._model = model
        self._integrate = model.integrator
        self._disturbs_states = any(disturbance.kind in ("input", "state") for disturbance in augmented.disturbances)
        self.outputs(np.zeros(model.n_x), np.zeros(model.n_w), np.zeros(model.n_d))  # so that no cycle builds it

        spec, n = augmented.controller.spec, model.n_x + model.n_d
        self.Q = np.zeros((n, n))
        self.r = np.ones(augmented.n_cv)
        self._P_start = np.zeros((n, n))
        self._bias_gain = None
        if spec.estimator.type == "bias":
            factors = [spec.estimator.factors.get(cv, defaults.BIAS_FACTOR) for cv in spec.cvs]
            self._bias_gain = np.zeros((n, augmented.n_cv))
            self._bias_gain[model.n_x :] = np.diag(factors)[augmented.is_measured]
            return
        with errors_located_at(*augmented.place, "estimator"):
            for part in parts_of(augmented):  # a nonlinear model has one at most
                self.Q, self.r[part.cvs] = part.Q, part.r
                self._P_start = self._start_covariance(part)

    def _start_covariance(self, part: Part) -> Array:
        """The stationary covariance at the nominal point, where there is one and the plant stays near that point."""
        spec = self.augmented.controller.spec
        try:
            P = stationary_covariance(part.A, part.C, part.Q, part.r)
        except ModelError:
            if not (spec.batch or spec.estimator.parameters):  # else the plant's own movement will show the mode
                raise
            P = None
        if P is None or spec.batch:
            return defaults.START_NOISE_CYCLES * part.Q
        return corrected(P, kalman_gain(P, part.C, part.r), part.C, part.r)

    def outputs(self, x: Array, w: Array, d: Array) -> Array:
        return self._model.dae.values(x, np.concatenate([w, d]))[1][: len(self.augmented.controller.y)]

    def covariance(self, memory: Any) -> Array:
        return self._P_start if memory is None else memory

    def start(self, w: Array, y: Array) -> tuple[Array, Array, Any]:
        """Fits the states to the readings, and from there looks for a steady state that gives the same readings."""
        model, n = self._model, self._model.n_x
        read = np.flatnonzero(~np.isnan(y))

        def reading_residual(z: Array) -> tuple[Array, Array]:
            """With its Jacobian by x alone, so that d stays at 0."""
            _, h, _, _, _, C, _, Cd = model.linearised(z[:n], w, z[n:])
            return h[read] - y[read], np.hstack([C, 0 * Cd])[read]

        def steady_residual(z: Array) -> tuple[Array, Array]:
            f, h, A, _, Bd, C, _, Cd = model.linearised(z[:n], w, z[n:])
            return np.concatenate([f, h[read] - y[read]]), np.vstack([np.hstack([A, Bd]), np.hstack([C, Cd])[read]])

        as_read, _ = newton(reading_residual, np.zeros(n + model.n_d), *self.augmented.bounds)
        if self.augmented.controller.spec.batch:
            return as_read[:n], as_read[n:], self._P_start
        z, at_rest = newton(steady_residual, as_read, *self.augmented.bounds)
        z = z if at_rest and model.n_d else as_read
        settled = at_rest and len(read) == self.augmented.is_measured.sum()
        return z[:n], z[n:], self._P_start * (1 if settled else defaults.UNSETTLED_START_FACTOR)

    def predicted(self, x: Array, applied: Array, d: Array) -> Array:
        return self._within_domain(self._integrate(x, np.concatenate([applied, d])), applied, d)

    def _within_domain(self, x: Array, w: Array, d: Array) -> Array:
        """x within its bounds, unless disturbances have taken it outside and the equations go on there.

        Held at a bound, a state could not do what the disturbances ask of it, and they would wind up.
        """
        inside = x.clip(self._model.x_low, self._model.x_high)
        if not self._disturbs_states or (inside == x).all():
            return inside
        defined = all(np.isfinite(values).all() for values in self._model.linearised(x, w, d))
        return x if defined else inside

    def advance(
        self, state: FilterState, cycles: int, applied: Array, w: Array, y: Array
    ) -> tuple[Array, Array, Any, Array]:
        model, n = self._model, self._model.n_x
        x, d, P = state.x, state.d, self.covariance(state.memory)
        F = np.eye(len(P))
        for _ in range(cycles):
            x_next = self.predicted(x, applied, d)
            if self._bias_gain is None:
                _, _, A, _, Bd, *_ = model.linearised((x + x_next) / 2, applied, d)
                F[:n, :n], F[:n, n:] = hold(A, Bd, 1.0)
                P = F @ P @ F.T + self.Q
            x = x_next

        _, predicted, _, _, _, C, _, Cd = model.linearised(x, w, d)
        read = np.flatnonzero(~np.isnan(y))
        if self._bias_gain is None:
            C, r = np.concatenate([C, Cd], axis=1)[read], self.r[read]
            L = kalman_gain(P, C, r)
            P = bounded(corrected(P, L, C, r))
        else:
            L = self._bias_gain[:, read]
        z = np.concatenate([x, d]) + L @ (y[read] - predicted[read])
        d = z.clip(*self.augmented.bounds)[n:]
        return self._within_domain(z[:n], w, d), d, P, predicted


def bounded(P: Array) -> Array:
    """P with its variances capped and its correlations kept.

    Else the variance of what no reading shows would grow for ever, and the first reading of it would cause a jump.
    """
    if P.max(initial=0.0) <= defaults.MAX_VARIANCE:
        return P
    shrink = np.sqrt(defaults.MAX_VARIANCE / np.maximum(P.diagonal(), defaults.MAX_VARIANCE))
    return P * shrink * shrink[:, None]
