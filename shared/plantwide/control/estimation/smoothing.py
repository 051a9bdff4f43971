"""The best path of a linear, time-varying model through a window of readings, within bounds.

    minimise  |z[0] - prior|^2 / 2P  +  sum of |z[k+1] - F z[k] - offset|^2 / 2Q  +  the misfits' loss

It is solved in its dual form, with one unknown for each reading and each bound that is met. That needs no inverse of
P or Q, which may be singular, and makes the l1 norm and the dead band mere limits on those unknowns.

Each reading or bound is a row c on z at some time. With `mean` the path that the prior alone gives, X the covariance
of the path with each c z, and S that of the c z among themselves, the answer is z = mean + X m. For squared misfits and
no bounds the multipliers m solve (S + diag(r)) m = misfit, which is the Kalman smoother.

The problem is the standard one of moving-horizon estimation, and its dual follows by standard Lagrangian duality. The
l1 loss with a dead band is that of Hedengren and Asgharzadeh Shishavan (docs/methods.md, Sources).
"""

from dataclasses import dataclass

import numpy as np

from plantwide.messages import Array
from plantwide.models.errors import ModelError
from plantwide.solvers.qp import solve_dense_qp

_ROUNDING = 0.01  # of a reading's variance: what keeps the l1 problem strictly convex
_OUTSIDE = 1e-9  # scaled: how far past a bound counts as breaking it
_BOUND_ROUNDS = 20  # of solving, and adding the bounds that were broken
# Bounds may depend on each other, or be on a state with no variance. A ridge keeps their multipliers unique.
_RIDGE_OF_OWN_VARIANCE = 1e-9
_RIDGE_OF_READING_VARIANCE = 1e-6


@dataclass(frozen=True)
class Loss:
    """By CV. A misfit of e beyond the dead band costs e^2 / 2r or, in the l1 norm, sqrt(2 / r) |e|.

    These are the negative log-likelihoods of a normal and of a Laplace law, each of variance r.
    """

    r: Array
    dead_band: Array
    l1: bool


@dataclass(frozen=True, kw_only=True)
class Smoothing:
    """One window's problem, as stated above: z[k+1] = F[k] z[k] + offset[k] + noise, read as y[k] = C[k] z[k].

    P is the covariance of the prior, and Q that of each cycle's noise. Every z[k] is to lie between low and high.
    """

    prior: Array  # (n,)
    P: Array  # (n, n)
    Q: Array  # (n, n)
    F: Array  # (steps, n, n)
    offset: Array  # (steps, n)
    C: Array  # (steps + 1, n_cv, n)
    y: Array  # (steps + 1, n_cv) what C z should be; NaN for no reading
    low: Array  # (n,)
    high: Array  # (n,)

    def solve(self, loss: Loss) -> tuple[Array, Array]:
        """The path (steps + 1, n), and each reading's multiplier (steps + 1, n_cv): the slope of its loss."""
        n = len(self.prior)
        read = np.nonzero(~np.isnan(self.y))
        times, cvs = read
        rows, values = self.C[read], self.y[read]
        added = np.zeros((2, len(self.y), n), dtype=bool)  # the low and the high bounds that are among the rows
        for _ in range(_BOUND_ROUNDS):
            mean, X = self._mean_and_covariance(times, rows)
            S = (rows[:, None, :] @ X[times])[:, 0]
            misfit = values - (rows * mean[times]).sum(axis=1)
            multipliers = _solve_dual(S, misfit, loss, cvs)
            z = mean + X @ multipliers
            broken = np.array([z < self.low - _OUTSIDE, z > self.high + _OUTSIDE]) & ~added
            if not broken.any():
                break
            # Each becomes a row with c z >= value: z >= low, or -z >= -high.
            added |= broken
            is_high, bound_times, states = np.nonzero(broken)
            signs = np.where(is_high, -1.0, 1.0)
            times = np.append(times, bound_times)
            rows = np.vstack([rows, np.eye(n)[states] * signs[:, None]])
            values = np.append(values, np.where(is_high, -self.high[states], self.low[states]))
        of_readings = np.zeros(self.y.shape)
        of_readings[read] = multipliers[: len(cvs)]
        return np.clip(z, self.low, self.high), of_readings

    def _mean_and_covariance(self, times: Array, rows: Array) -> tuple[Array, Array]:
        """The path with no readings (steps + 1, n), and its covariance with each rows[i] @ z[times[i]].

        A backward pass finds how each row depends on the noise of each cycle. A forward pass carries that noise
        through the model, with the mean as one more column.
        """
        F, steps, n_rows = self.F, len(self.F), len(times)
        adjoint = np.zeros((steps + 1, len(self.prior), n_rows + 1))
        adjoint[times, :, np.arange(n_rows)] = rows
        for k in range(steps, 0, -1):
            adjoint[k - 1] += F[k - 1].T @ adjoint[k]
        X = self.Q @ adjoint
        X[0] = self.P @ adjoint[0]
        X[0, :, -1] = self.prior
        X[1:, :, -1] = self.offset
        for k in range(steps):
            X[k + 1] += F[k] @ X[k]
        return X[:, :, -1], X[:, :, :-1]


def _solve_dual(S: Array, misfit: Array, loss: Loss, cvs: Array) -> Array:
    """The multipliers m: first those of the readings, whose CVs are `cvs`, and then those of the bounds.

    minimise    m'(S + diag(r)) m / 2  -  misfit'm  +  dead_band'|m|
    subject to  |m| <= sqrt(2 / r) for a reading in the l1 norm, and m >= 0 for a bound
    """
    n_rows, n_readings = len(misfit), len(cvs)
    n_bounds = n_rows - n_readings
    r = loss.r[cvs] * _ROUNDING if loss.l1 else loss.r[cvs]
    band = loss.dead_band[cvs]
    if not (n_bounds or loss.l1 or band.any()):
        return np.linalg.solve(S + np.diag(r), misfit)

    # To make |m| linear, a reading with a dead band has m = m_up - m_down, both positive. The m_down come last.
    banded = np.flatnonzero(band)
    row_of = np.append(np.arange(n_rows), banded)
    sign = np.append(np.ones(n_rows), -np.ones(len(banded)))
    bound_ridge = _RIDGE_OF_OWN_VARIANCE * S.diagonal()[n_readings:] + _RIDGE_OF_READING_VARIANCE * loss.r.min()
    H = S[np.ix_(row_of, row_of)] * sign * sign[:, None] + np.diag(np.append(r, bound_ridge)[row_of])
    f = np.append(band, np.zeros(n_bounds))[row_of] - sign * misfit[row_of]
    steepest = np.sqrt(2 / loss.r[cvs]) if loss.l1 else np.full(n_readings, np.inf)
    low = np.append(np.where(band > 0, 0, -steepest), np.zeros(n_bounds))[row_of]
    high = np.append(steepest, np.full(n_bounds, np.inf))[row_of]

    scale = 1 / np.sqrt(H.diagonal())  # gives the Hessian a diagonal of ones
    solution = solve_dense_qp(H * scale * scale[:, None], f * scale, np.empty((0, len(f))), low / scale, high / scale)
    if solution.x is None:
        raise ModelError(f"its window could not be fitted: {solution.detail}")
    return np.bincount(row_of, sign * solution.x * scale, n_rows)
