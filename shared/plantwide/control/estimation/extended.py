"""Estimators on a nonlinear model: the extended Kalman filter, the state reset and the output bias."""

from typing import Any

import numpy as np

from plantwide.control.estimation.filters import Filter
from plantwide.control.estimation.gains import corrected, kalman_gain, parts_of, stationary_covariance
from plantwide.control.nonlinear_model import NonlinearModel
from plantwide.messages import Array, FilterState
from plantwide.models.errors import ModelError, errors_located_at
from plantwide.models.linear import hold
from plantwide.models.newton import newton

_UNSURE = 100.0  # cycles' worth of noise, where no stationary covariance says how unsure a start is
_WIDEST = 100.0  # scaled variance, of what the readings do not show


class ExtendedFilter(Filter):
    """Predicts with the equations themselves; the covariance, its memory, follows their linearisation."""

    def __init__(self, model: NonlinearModel) -> None:
        super().__init__(model.augmented)
        self._model, self._integrate, augmented = model, model.integrator, model.augmented
        spec, n = augmented.controller.spec, model.n_x + model.n_d
        self.Q, self.r, self._P_start = np.zeros((n, n)), np.ones(augmented.n_cv), np.zeros((n, n))
        self.outputs(np.zeros(model.n_x), np.zeros(model.n_w), np.zeros(model.n_d))  # so that no cycle builds it
        self._bias, self._pushed = None, any(entry.kind in ("input", "state") for entry in augmented.entries)
        if spec.estimator.type == "bias":
            self._bias = np.eye(n, augmented.n_cv, -model.n_x) * [
                spec.estimator.factors.get(cv, 1.0) for cv in spec.cvs
            ]
            return
        with errors_located_at(*augmented.place, "estimator"):
            for part in parts_of(augmented):
                self.Q, self.r, self._P_start = part.Q, part.r, _UNSURE * part.Q
                try:
                    P = stationary_covariance(part.A, part.C, part.Q, part.r)
                except ModelError:
                    if spec.batch or spec.estimator.parameters:  # the plant's own movement will show them
                        continue
                    raise
                if not spec.batch:
                    self._P_start = corrected(P, kalman_gain(P, part.C, part.r), part.C, part.r)

    def outputs(self, x: Array, w: Array, d: Array) -> Array:
        return self._model.dae.values(x, np.concatenate([w, d]))[1][: len(self.augmented.controller.y)]

    def covariance(self, memory: Any) -> Array:
        return self._P_start if memory is None else memory

    def start(self, w: Array, y: Array) -> tuple[Array, Array, Any]:
        model, n = self._model, self._model.n_x
        read = np.flatnonzero(~np.isnan(y))

        def unread(z: Array) -> tuple[Array, Array]:
            _, h, _, _, _, C, _, Cd = model.linearised(z[:n], w, z[n:])
            return h[read] - y[read], np.hstack([C, 0 * Cd])[read]

        def unrest(z: Array) -> tuple[Array, Array]:
            f, h, A, _, Bd, C, _, Cd = model.linearised(z[:n], w, z[n:])
            return np.concatenate([f, h[read] - y[read]]), np.vstack([np.hstack([A, Bd]), np.hstack([C, Cd])[read]])

        as_read, _ = newton(unread, np.zeros(n + model.n_d), *self.augmented.bounds)
        if self.augmented.controller.spec.batch:
            return as_read[:n], as_read[n:], self._P_start
        z, at_rest = newton(unrest, as_read, *self.augmented.bounds)
        z = z if at_rest and model.n_d else as_read
        sure = at_rest and len(read) == len(y)
        return z[:n], z[n:], self._P_start * (1 if sure else 1e4)

    def predicted(self, x: Array, applied: Array, d: Array) -> Array:
        return self._with_meaning(self._integrate(x, np.concatenate([applied, d])), applied, d)

    def _with_meaning(self, x: Array, w: Array, d: Array) -> Array:
        """x within its bounds, unless disturbances have taken it outside and the equations go on there.

        Held at a bound, a state could not do what the disturbances ask of it, and they would wind up.
        """
        inside = x.clip(self._model.x_low, self._model.x_high)
        if not self._pushed or (inside == x).all():
            return inside
        return x if all(np.isfinite(part).all() for part in self._model.linearised(x, w, d)) else inside

    def advance(
        self, state: FilterState, cycles: int, applied: Array, w: Array, y: Array
    ) -> tuple[Array, Array, Any, Array]:
        model, n = self._model, self._model.n_x
        x, d, P = state.x, state.d, self.covariance(state.memory)
        F = np.eye(len(P))
        for _ in range(cycles):
            end = self.predicted(x, applied, d)
            if self._bias is None:
                _, _, A, _, Bd, *_ = model.linearised((x + end) / 2, applied, d)
                F[:n, :n], F[:n, n:] = hold(A, Bd, 1.0)
                P = F @ P @ F.T + self.Q
            x = end
        _, predicted, _, _, _, C, _, Cd = model.linearised(x, w, d)
        read = np.flatnonzero(~np.isnan(y))
        if self._bias is None:
            C, r = np.concatenate([C, Cd], axis=1)[read], self.r[read]
            L = kalman_gain(P, C, r)
            P = bounded(corrected(P, L, C, r))
        else:
            L = self._bias[:, read]
        z = np.concatenate([x, d]) + L @ (y[read] - predicted[read])
        d = z.clip(*self.augmented.bounds)[n:]
        return self._with_meaning(z[:n], w, d), d, P, predicted


def bounded(P: Array) -> Array:
    """Else the doubt about what no reading shows would grow for ever, and the first news of it would be a shock."""
    if P.max(initial=0.0) <= _WIDEST:
        return P
    shrink = np.sqrt(_WIDEST / np.maximum(P.diagonal(), _WIDEST))
    return P * shrink * shrink[:, None]
