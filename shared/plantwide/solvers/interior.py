"""A large condensed regulator's QP, by Mehrotra's interior-point method with the slacks and limits eliminated.

Each iteration is then one Cholesky factorisation in the moves alone, which LAPACK does many times faster than a general
sparse solver does its own. The number of iterations hardly depends on which limits are met.
"""

import numpy as np
from scipy import sparse

from plantwide.messages import Array, Status
from plantwide.solvers.matrices import Matrix
from plantwide.solvers.normal_matrix import NormalMatrix
from plantwide.solvers.qp import HUGE, Qp, Solution

_ITERATIONS = 60
_CLOSE, _STILL, _ROUNDING = 1e-10, 1e-7, 1e-15
_ROUGH = 1e-6  # the gap down to which single precision is tried
_PROXIMAL = 1e-13  # on the multipliers' steps: it bounds the weights, and does not move the answer


class Interior(Qp):
    """The variables past the bounded ones must be slacks: each in one row, with a cost of half its square alone.

    At the optimum a row's slack is its multiplier y times a constant, so the rows read low <= G x - give y <= high.
    """

    name = "interior"

    def __init__(self, H: Matrix, A: Matrix, n_bounds: int, families: Array) -> None:
        """Rows that touch much the same variables should have one number in `families`. It only saves time."""
        super().__init__(H, A, n_bounds)
        n, rows = n_bounds, sparse.vstack([sparse.eye_array(n_bounds, self.n), sparse.csr_array(A)], format="csr")
        self._H, self._G, self._slacks = sparse.csr_array(H)[:n, :n], rows[:, :n], rows[:, n:]
        self._GT, self._give = self._G.T.tocsr(), self._slacks.power(2).sum(axis=1)
        self._normal = NormalMatrix(self._H, self._G[n:], families)
        self._unlimited = self._normal.factorised(np.zeros(n), np.zeros(len(families)))

    def _solve(self, f: Array, low: Array, high: Array, e: Array, active: Array | None) -> Solution:
        f = f[: self.n_bounds]
        if self._unlimited:  # exact, so that a plant at rest on a limit gets no move
            values = self._G @ (x := self._unlimited(-f))
            if ((low - _CLOSE <= values) & (values <= high + _CLOSE)).all():
                return Solution(Status.OPTIMAL, np.append(x, np.zeros(self.n - len(x))), np.zeros(len(low)))
        return self._search(f, low, high)

    def _search(self, f: Array, low: Array, high: Array) -> Solution:
        """Each finite limit is side * value + t = bound, with its room t and its multiplier z both above 0."""
        H, G, GT, give = self._H, self._G, self._GT, self._give
        upper, lower = np.flatnonzero(high < HUGE), np.flatnonzero(low > -HUGE)
        row, side = np.append(upper, lower), np.append(np.ones(len(upper)), -np.ones(len(lower)))
        bound = np.append(high[upper], -low[lower])
        # Starting with multipliers that are too large costs a few steps, and with ones too small, dozens.
        x, t, soft = np.zeros(len(f)), np.maximum(bound, 0.0) + 0.1, give[row] > 0
        z = max(0.1 * np.abs(f).max(), (np.minimum(bound[soft], 0) ** 2 / give[row][soft]).max(initial=1e-3)) / t

        def by_row(values: Array) -> Array:
            return np.bincount(row, values, len(low)).astype(float)

        found, moved = Solution(Status.FAILED, detail="the interior-point method did not settle"), 0.0
        rough = True
        for _ in range(_ITERATIONS):
            y = by_row(side * z)
            bend, push = H @ x, GT @ y
            slope, miss, gap = bend + f + push, side * (G @ x - give * y)[row] + t - bound, t @ z
            size = 1 + 0.1 * max(np.abs(part).max() for part in (bend, f, push))
            size += _ROUNDING / _CLOSE * z.max(initial=0.0)  # limits that leave no room keep large, opposed multipliers
            feasible = (np.abs(miss) <= _CLOSE * (1 + 0.1 * t)).all()
            if feasible and np.abs(slope).max() <= _CLOSE * size and gap <= _CLOSE * (1 + 0.1 * abs(f @ x)):
                found = Solution(Status.OPTIMAL, np.append(x, -self._slacks.T @ y), y)
                if moved <= _STILL:  # where a limit is met at no cost, x is only as close as the root of the gap
                    break
            stiffness = 1 / (t / z + _PROXIMAL)
            weight = by_row(stiffness)
            share = 1 / (1 + weight * give)
            d, w = np.split(weight * share, [len(x)])
            # The next step corrects a rough one's error, since what is missed is always worked out in full precision.
            solve = self._normal.roughly(d, w) if rough and gap > _ROUGH * (1 + 0.1 * abs(f @ x)) else None
            rough = solve is not None
            solve = solve or self._normal.factorised(d, w)
            if solve is None or not np.isfinite(gap):
                break
            aim = np.zeros(len(t))  # for each t * z: first 0, and then what that step shows to be within reach
            for predicting in (True, False):
                lack = miss - t + aim / z
                pull = by_row(side * stiffness * lack)
                dx = solve(-slope - GT @ (share * pull))
                dz = stiffness * (side * (share * (G @ dx - give * pull))[row] + lack)
                dt = (aim - t * dz) / z - t
                reach = 1 / max((-dt / t).max(initial=0.0), (-dz / z).max(initial=0.0), 1e-3)
                if predicting and gap:
                    step = min(reach, 1.0)
                    aim = ((t + step * dt) @ (z + step * dz) / gap) ** 3 * gap / len(t) - dt * dz
            step = min(0.995 * reach, 1.0)
            x, t, z, moved = x + step * dx, t + step * dt, z + step * dz, np.abs(dx).max()
        return found
