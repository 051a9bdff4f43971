"""The best path of a linear, time-varying model through a window of readings, within bounds.

    minimise  |z[0] - prior|^2 / P  +  sum of |z[k+1] - F z[k] - push|^2 / Q  +  the misfits' loss

It is solved in its dual form, with one unknown for each reading and each bound that is met. That needs no inverse of
P or Q, which may be singular, and makes the l1 norm and the dead band mere limits on those unknowns.
"""

from dataclasses import dataclass

import numpy as np

from plantwide.messages import Array
from plantwide.models.errors import ModelError
from plantwide.solvers.qp import solve_dense

_ROUNDING = 0.01  # of a reading's variance: what keeps the l1 problem strictly convex
_OUTSIDE = 1e-9


@dataclass(frozen=True)
class Loss:
    """By CV. Beyond the dead band a misfit e costs e^2 / r or, in the l1 norm, as in a Laplace law of variance r."""

    r: Array
    dead_band: Array
    l1: bool


@dataclass(frozen=True, kw_only=True)
class Smoothing:
    prior: Array
    P: Array
    Q: Array
    F: Array  # (steps, n, n)
    push: Array  # (steps, n)
    C: Array  # (steps + 1, n_cv, n)
    y: Array  # (steps + 1, n_cv) what C z should be; NaN for no reading
    low: Array
    high: Array

    def solve(self, loss: Loss) -> tuple[Array, Array]:
        """The path (steps + 1, n), and the pull of each reading on it (steps + 1, n_cv)."""
        read = np.nonzero(~np.isnan(self.y))
        times, rows, goals, n_read = read[0], self.C[read], self.y[read], len(read[0])
        held = np.zeros((2, len(self.y), len(self.prior)), dtype=bool)
        for _ in range(20):
            mean, X = self._responses(times, rows)
            S = (rows[:, None, :] @ X[times])[:, 0]
            pull = _dual(S, goals - (rows * mean[times]).sum(axis=1), loss, read[1])
            z = mean + X @ pull
            broken = np.array([z < self.low - _OUTSIDE, z > self.high + _OUTSIDE]) & ~held
            if not broken.any():
                break
            held |= broken
            side, when, which = np.nonzero(broken)
            signs = 1.0 - 2 * side
            times, rows = np.append(times, when), np.vstack([rows, np.eye(len(self.prior))[which] * signs[:, None]])
            goals = np.append(goals, np.where(side, -self.high[which], self.low[which]))
        pulls = np.zeros(self.y.shape)
        pulls[read] = pull[:n_read]
        return np.clip(z, self.low, self.high), pulls

    def _responses(self, times: Array, rows: Array) -> tuple[Array, Array]:
        """The path with no readings, and its covariance with each of rows[i] @ z[times[i]]."""
        F, steps, count = self.F, len(self.F), len(times)
        back = np.zeros((steps + 1, len(self.prior), count + 1))
        back[times, :, np.arange(count)] = rows
        for k in range(steps, 0, -1):
            back[k - 1] += F[k - 1].T @ back[k]
        X = self.Q @ back
        X[0] = self.P @ back[0]
        X[0, :, -1], X[1:, :, -1] = self.prior, self.push
        for k in range(steps):
            X[k + 1] += F[k] @ X[k]
        return X[:, :, -1], X[:, :, :-1]


def _dual(S: Array, misfit: Array, loss: Loss, cvs: Array) -> Array:
    """The unknowns of the readings come first, and then those of the bounds, which can only push inwards."""
    n_bounds = len(misfit) - len(cvs)
    r, band = loss.r[cvs] * (_ROUNDING if loss.l1 else 1), loss.dead_band[cvs]
    if not (n_bounds or loss.l1 or band.any()):
        return np.linalg.solve(S + np.diag(r), misfit)
    most = np.sqrt(2 / loss.r[cvs]) if loss.l1 else np.full(len(cvs), np.inf)
    banded, none = np.flatnonzero(band), np.zeros(n_bounds)  # a banded reading has an unknown for each direction
    which, sign = np.append(np.arange(len(misfit)), banded), np.append(np.ones(len(misfit)), -np.ones(len(banded)))
    ridge = np.append(r, 1e-9 * S.diagonal()[len(cvs) :] + 1e-6 * loss.r.min())[which]
    H = S[np.ix_(which, which)] * sign * sign[:, None] + np.diag(ridge)
    f = np.append(band, none)[which] - sign * misfit[which]
    low, high = np.append(np.where(band > 0, 0, -most), none)[which], np.append(most, none + np.inf)[which]
    unit = 1 / np.sqrt(H.diagonal())
    solution = solve_dense(H * unit * unit[:, None], f * unit, np.empty((0, len(f))), low / unit, high / unit)
    if solution.x is None:
        raise ModelError(f"its window could not be fitted: {solution.detail}")
    return np.bincount(which, sign * solution.x * unit, len(misfit))
