"""A large condensed regulator's QP, by Mehrotra's interior-point method with the slacks and limits eliminated.

Each iteration is then one Cholesky factorisation in the moves alone, which LAPACK does many times faster than a general
sparse solver does its own. The number of iterations hardly depends on which limits are active.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from plantwide.messages import Array, Status
from plantwide.solvers.matrices import Matrix
from plantwide.solvers.normal_matrix import LinearSolve, NormalMatrix
from plantwide.solvers.qp import HUGE, Qp, Solution

_ITERATIONS = 60
_TOLERANCE = 1e-10  # on the residuals and the duality gap
_RELATIVE = 0.1  # the relative tolerance, as a share of that absolute one
_STEP_TOLERANCE = 1e-7
_ROUNDING = 1e-15
_SINGLE_PRECISION_GAP = 1e-6  # the gap down to which single precision is tried
_PROXIMAL = 1e-13  # on the multipliers' steps: it bounds the weights, and does not move the answer
_FRACTION_TO_BOUNDARY = 0.995


class _Inequalities(NamedTuple):
    """The finite limits, one by one: side * (value of the row) + t = bound, with the margin t >= 0."""

    row: Array
    side: Array  # 1 for a high limit, -1 for a low one
    bound: Array
    n_rows: int

    @classmethod
    def of(cls, low: Array, high: Array) -> "_Inequalities":
        upper = np.flatnonzero(high < HUGE)
        lower = np.flatnonzero(low > -HUGE)
        side = np.append(np.ones(len(upper)), -np.ones(len(lower)))
        return cls(np.append(upper, lower), side, np.append(high[upper], -low[lower]), len(low))

    def sum_by_row(self, values: Array) -> Array:
        return np.bincount(self.row, values, self.n_rows).astype(float)


class _Iterate(NamedTuple):
    """A point, with how far it is from optimal."""

    x: Array  # (n_bounds,)
    t: Array  # (inequalities,) margins, above 0
    z: Array  # (inequalities,) multipliers, above 0
    y: Array  # (rows,) the multipliers of each row, with their sides
    dual_residual: Array
    primal_residual: Array
    gap: float
    objective_scale: float  # what the gap is measured against
    converged: bool


class _NewtonSystem(NamedTuple):
    """The normal equations (H + G' diag(w) G) dx = b, which are left when dt and dz are eliminated."""

    solve: LinearSolve
    barrier_weight: Array  # (inequalities,) z / t
    softening: Array  # (rows,) w over the row's barrier weight: 1 if it is hard, less if it has a slack
    single_precision: bool


class Interior(Qp):
    """The variables past the bounded ones must be slacks: each in one row, with a cost of half its square alone.

    Let x be the bounded variables, and G x the bounds and rows without their slacks. At the optimum a row's slack is
    its multiplier y times a constant, so the rows read low <= G x - softness y <= high, where a hard row's softness is
    0. With a margin t and a multiplier z for each finite limit, the conditions for an optimum are

        H x + f + G'y = 0                           the dual residual; y is side z, summed by row
        side (G x - softness y) + t - bound = 0     the primal residual
        t z = 0,  t >= 0,  z >= 0                   the duality gap is t'z

    Each iteration takes a predictor and a corrector step of Newton's method on them. The starting point and the use of
    single precision are our own rules.
    """

    name = "interior"

    def __init__(self, H: Matrix, A: Matrix, n_bounds: int, families: Array) -> None:
        """Rows that touch much the same variables should have one number in `families`. It only saves time."""
        super().__init__(H, A, n_bounds)
        rows = sparse.vstack([sparse.eye_array(n_bounds, self.n), sparse.csr_array(A)], format="csr")
        self._H = sparse.csr_array(H)[:n_bounds, :n_bounds]
        self._G = rows[:, :n_bounds]
        self._GT = self._G.T.tocsr()
        self._slack_columns = rows[:, n_bounds:]
        self._softness = self._slack_columns.power(2).sum(axis=1)
        self._normal = NormalMatrix(self._H, self._G[n_bounds:], families)
        self._solve_unconstrained = self._normal.factorised(np.zeros(n_bounds), np.zeros(len(families)))

    def _solve(self, f: Array, low: Array, high: Array, e: Array, active: Array | None) -> Solution:
        f = f[: self.n_bounds]
        if self._solve_unconstrained:  # exact, so that a plant at rest on a limit gets no move
            x = self._solve_unconstrained(-f)
            values = self._G @ x
            if ((low - _TOLERANCE <= values) & (values <= high + _TOLERANCE)).all():
                return Solution(Status.OPTIMAL, np.append(x, np.zeros(self.n - len(x))), np.zeros(len(low)))
        return self._search(f, _Inequalities.of(low, high))

    def _search(self, f: Array, limits: _Inequalities) -> Solution:
        solution = Solution(Status.FAILED, detail="the interior-point method did not settle")
        x, t, z = self._starting_point(f, limits)
        last_step = 0.0
        single_precision = True
        for _ in range(_ITERATIONS):
            point = self._evaluate(f, limits, x, t, z)
            if point.converged:
                solution = Solution(Status.OPTIMAL, np.append(x, -self._slack_columns.T @ point.y), point.y)
                # Where a limit is active at no cost, x is only as close as the root of the gap.
                if last_step <= _STEP_TOLERANCE:
                    break
            system = self._newton_system(limits, point, single_precision)
            if system is None or not np.isfinite(point.gap):
                break
            single_precision = system.single_precision
            dx, dt, dz = self._predict_and_correct(limits, point, system)
            length = min(_FRACTION_TO_BOUNDARY * _step_to_boundary(t, dt, z, dz), 1.0)
            x, t, z = x + length * dx, t + length * dt, z + length * dz
            last_step = np.abs(dx).max()
        return solution

    def _starting_point(self, f: Array, limits: _Inequalities) -> tuple[Array, Array, Array]:
        """x = 0, with all t z equal. Multipliers that are too large cost a few steps, and ones too small, dozens."""
        t = np.maximum(limits.bound, 0.0) + 0.1
        softness = self._softness[limits.row]
        soft = softness > 0
        violation_costs = np.minimum(limits.bound[soft], 0) ** 2 / softness[soft]
        complementarity = max(0.1 * np.abs(f).max(), violation_costs.max(initial=1e-3))
        return np.zeros(len(f)), t, complementarity / t

    def _evaluate(self, f: Array, limits: _Inequalities, x: Array, t: Array, z: Array) -> _Iterate:
        y = limits.sum_by_row(limits.side * z)
        Hx, GTy = self._H @ x, self._GT @ y
        dual_residual = Hx + f + GTy
        primal_residual = limits.side * (self._G @ x - self._softness * y)[limits.row] + t - limits.bound
        gap = float(t @ z)

        objective_scale = 1 + _RELATIVE * abs(float(f @ x))
        dual_scale = 1 + _RELATIVE * max(np.abs(term).max() for term in (Hx, f, GTy))
        # Limits that leave no room keep large, opposed multipliers, whose sum has rounding error.
        dual_scale += _ROUNDING / _TOLERANCE * z.max(initial=0.0)
        converged = (
            (np.abs(primal_residual) <= _TOLERANCE * (1 + _RELATIVE * t)).all()
            and np.abs(dual_residual).max() <= _TOLERANCE * dual_scale
            and gap <= _TOLERANCE * objective_scale
        )
        return _Iterate(x, t, z, y, dual_residual, primal_residual, gap, objective_scale, converged)

    def _newton_system(self, limits: _Inequalities, point: _Iterate, try_single: bool) -> _NewtonSystem | None:
        """None if it cannot be factorised.

        The next step corrects the error of one in single precision, since the residuals are always in double.
        """
        barrier_weight = 1 / (point.t / point.z + _PROXIMAL)
        row_weight = limits.sum_by_row(barrier_weight)
        softening = 1 / (1 + row_weight * self._softness)
        on_bounds, on_rows = np.split(row_weight * softening, [self.n_bounds])
        if try_single and point.gap > _SINGLE_PRECISION_GAP * point.objective_scale:
            solve = self._normal.factorised_in_single(on_bounds, on_rows)
            if solve is not None:
                return _NewtonSystem(solve, barrier_weight, softening, single_precision=True)
        solve = self._normal.factorised(on_bounds, on_rows)
        return None if solve is None else _NewtonSystem(solve, barrier_weight, softening, single_precision=False)

    def _predict_and_correct(
        self, limits: _Inequalities, point: _Iterate, system: _NewtonSystem
    ) -> tuple[Array, Array, Array]:
        """The predictor asks for t z = 0. The corrector asks for what that step shows to be within reach."""
        t, z, gap = point.t, point.z, point.gap
        dx, dt, dz = self._newton_step(limits, point, system, np.zeros(len(t)))
        if not gap:
            return dx, dt, dz
        length = min(_step_to_boundary(t, dt, z, dz), 1.0)
        predicted_gap = (t + length * dt) @ (z + length * dz)
        centring = (predicted_gap / gap) ** 3
        return self._newton_step(limits, point, system, centring * gap / len(t) - dt * dz)

    def _newton_step(
        self, limits: _Inequalities, point: _Iterate, system: _NewtonSystem, complementarity: Array
    ) -> tuple[Array, Array, Array]:
        """dx, dt and dz that remove both residuals and make t z = complementarity, to first order."""
        t, z = point.t, point.z
        residual = point.primal_residual - t + complementarity / z
        row_residual = limits.sum_by_row(limits.side * system.barrier_weight * residual)
        dx = system.solve(-point.dual_residual - self._GT @ (system.softening * row_residual))
        row_change = system.softening * (self._G @ dx - self._softness * row_residual)
        dz = system.barrier_weight * (limits.side * row_change[limits.row] + residual)
        dt = (complementarity - t * dz) / z - t
        return dx, dt, dz


def _step_to_boundary(t: Array, dt: Array, z: Array, dz: Array) -> float:
    """The step length at which the first t or z reaches 0, or 1000 if that is less."""
    return 1 / max((-dt / t).max(initial=0.0), (-dz / z).max(initial=0.0), 1e-3)
