"""Estimators on a linear model."""

from typing import Any

import numpy as np
from scipy import sparse

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.estimation.filters import Filter
from plantwide.control.estimation.gains import corrected, fixed_gain, kalman_gain, parts_of, stationary_covariance
from plantwide.control.estimation.noise import noise_of
from plantwide.messages import Array, FilterState
from plantwide.models.errors import errors_located_at
from plantwide.solvers.matrices import compact


class LinearFilter(Filter):
    """[x; d] += L (y - prediction). A Kalman filter remembers each part's covariance while missed readings matter."""

    def __init__(self, augmented: AugmentedModel) -> None:
        super().__init__(augmented)
        self._is_kalman = augmented.controller.spec.estimator.type in ("kalman", "mhe", "reset")
        self._settled: list[Array] = []  # each part's stationary covariance, just after a reading
        L = sparse.lil_array((augmented.model.n_x + len(augmented.entries), augmented.n_cv))
        with errors_located_at(*augmented.place, "estimator"):
            self._parts = parts_of(augmented)
            for part in self._parts:
                if self._is_kalman:
                    P = stationary_covariance(part.A, part.C, part.Q, part.r)
                    gain = kalman_gain(P, part.C, part.r)
                    self._settled.append(corrected(P, gain, part.C, part.r))
                else:
                    gain = fixed_gain(augmented, part)
                L[np.ix_(part.z, part.cvs)] = gain
        self.L = compact(L.tocsr())

    def outputs(self, x: Array, w: Array, d: Array) -> Array:
        return self.augmented.C @ x + self.augmented.D @ w + self.augmented.Cd @ d

    def predicted(self, x: Array, applied: Array, d: Array) -> Array:
        return self.augmented.A @ x + self.augmented.B @ applied + self.augmented.Bd @ d

    def covariance(self, memory: Any) -> Array:
        pairs = zip(memory or [None] * len(self._parts), self._settled, strict=True)
        return self._whole([settled if P is None else P for P, settled in pairs])

    @property
    def Q(self) -> Array:
        return self._whole([part.Q for part in self._parts])

    @property
    def r(self) -> Array:
        return noise_of(self.augmented).readings

    def _whole(self, blocks: list[Array]) -> Array:
        whole = np.zeros((self.L.shape[0],) * 2)
        for part, block in zip(self._parts, blocks, strict=True):
            whole[np.ix_(part.z, part.z)] = block
        return whole

    def start(self, w: Array, y: Array) -> tuple[Array, Array, Any]:
        x, d = self.augmented.at_rest(w, y)
        if not (self._is_kalman and np.isnan(y).any()):
            return x, d, None
        # A part that has not been read yet knows nothing, and takes its first reading whole.
        pairs = zip(self._parts, self._settled, strict=True)
        return x, d, [P + self._unknown(part.z, part.cvs[np.isnan(y[part.cvs])]) for part, P in pairs]

    def _unknown(self, z: Array, cvs: Array) -> Array:
        augmented = self.augmented
        shifts = [
            np.concatenate(augmented.at_rest(np.zeros(len(augmented.is_mv)), np.eye(augmented.n_cv)[i]))[z] for i in cvs
        ]
        return sum((100 * np.outer(shift, shift) for shift in shifts), np.zeros((len(z), len(z))))

    def advance(
        self, state: FilterState, cycles: int, applied: Array, w: Array, y: Array
    ) -> tuple[Array, Array, Any, Array]:
        x = state.x
        for _ in range(cycles):
            x = self.predicted(x, applied, state.d)
        predicted = self.outputs(x, w, state.d)
        missing = np.isnan(y)
        error = np.where(missing, 0.0, y - predicted[: len(y)])
        change = self.L @ error
        covariances: list[Array | None] = []
        if self._is_kalman and (state.memory or cycles > 1 or missing.any()):
            for part, settled, P in zip(
                self._parts, self._settled, state.memory or [None] * len(self._parts), strict=True
            ):
                read = ~missing[part.cvs]
                if P is not None or cycles > 1 or not read.all():
                    P = settled if P is None else P
                    for _ in range(cycles):
                        P = part.A @ P @ part.A.T + part.Q
                    gain = kalman_gain(P, part.C[read], part.r[read])
                    change[part.z] = gain @ error[part.cvs[read]]
                    P = corrected(P, gain, part.C[read], part.r[read])
                covariances.append(None if P is None or np.abs(P - settled).max() <= 1e-6 * settled.max() else P)
        memory = covariances if any(P is not None for P in covariances) else None
        return x + change[: len(x)], state.d + change[len(x) :], memory, predicted
