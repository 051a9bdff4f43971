"""Quadratic programs on DAQP, PIQP or OSQP. Whatever a solver says, its point is checked before it is returned."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from plantwide.messages import Array, Status
from plantwide.solvers.matrices import Matrix, compact, dense

HUGE = 1e30


@dataclass(frozen=True)
class Solution:
    status: Status
    x: Array | None = None  # None unless the status is usable, so it cannot be applied by mistake
    multipliers: Array | None = None  # of the bounds and then the rows: above 0 at a high limit, below 0 at a low one
    detail: str = ""  # the solver's own words
    objective: float = 0.0  # of a nonlinear program


class Qp(ABC):
    """minimise x'H x / 2 + f'x  subject to  low <= [x[:n_bounds]; A x] <= high  and  E x = e.

    The matrices are fixed, and factorised once where the solver can. `active` is a guess at the active limits
    (the signs of earlier multipliers); it changes the time taken and not the answer.
    """

    name = ""
    tolerance = 1e-6

    def __init__(self, H: Matrix, A: Matrix, n_bounds: int = 0, E: Matrix | None = None) -> None:
        self.n, self.n_bounds = H.shape[0], n_bounds
        self.H, self.A, self.E = H, compact(A) if sparse.issparse(A) else A, np.empty((0, self.n)) if E is None else E

    def solve(self, f: Array, low: Array, high: Array, e: Array | None = None, active: Array | None = None) -> Solution:
        e = np.empty(0) if e is None else e
        if not (np.isfinite(f).all() and np.isfinite(e).all() and (low <= high).all()):
            return Solution(Status.FAILED, detail="the problem's data are not finite, or its limits cross")
        solution = self._solve(f, np.maximum(low, -HUGE), np.minimum(high, HUGE), e, active)
        if (x := solution.x) is None:
            return solution
        rows = np.concatenate([x[: self.n_bounds], self.A @ x])
        miss = np.maximum(low - rows, rows - high).max(initial=0.0)
        miss = max(miss, np.abs(self.E @ x - e).max()) if len(e) else miss
        if not (np.isfinite(x).all() and miss <= self.tolerance * (1 + np.abs(rows).max(initial=0.0))):
            return Solution(Status.FAILED, detail=f"{self.name} gave a point that misses a limit by {miss:.1e}")
        return solution

    @abstractmethod
    def _solve(self, f: Array, low: Array, high: Array, e: Array, active: Array | None) -> Solution: ...


class Daqp(Qp):
    """Dense and active-set: the fastest on small problems, and exact at a vertex."""

    name = "daqp"
    _model: Any = None
    _active: Array | None = None  # of the last solve, whose factorisation the solver still holds

    def _solve(self, f: Array, low: Array, high: Array, e: Array, active: Array | None) -> Solution:
        import daqp

        assert not len(e), "equalities belong to the sparse formulation"
        if not len(low):  # DAQP wants at least one limit
            return Solution(Status.OPTIMAL, np.linalg.solve(dense(self.H), -f), np.empty(0))
        if active is None or len(active) != len(low):
            active = np.zeros(len(low), dtype=np.int32)
        sense = None
        if self._active is None or not np.array_equal(active, self._active):
            sense = np.where((active > 0) & (high < HUGE), 1, np.where((active < 0) & (low > -HUGE), 3, 0))
            sense = sense.astype(np.int32)
        if self._model is None:
            self._model = daqp.Model()
            self._model.settings = {"primal_tol": 1e-10, "iter_limit": 200 + 10 * len(low), "presolve": 0}
            H, A = (np.array(dense(M), dtype=float, order="C") for M in (self.H, self.A))
            flag = self._model.setup(H, f, A, high, low, sense)[0]
        else:
            flag = self._model.update(f=f, bupper=high, blower=low, sense=sense)
        if flag >= 0:
            x, _, flag, info = self._model.solve()
        if flag > 0:
            self._active = np.sign(info["lam"]).astype(np.int32)
            return Solution(Status.OPTIMAL, np.array(x), np.array(info["lam"]))
        self._model = self._active = None
        if active.any():
            return self._solve(f, low, high, e, None)
        status = {-1: Status.INFEASIBLE, -4: Status.TIMED_OUT}.get(flag, Status.FAILED)
        return Solution(status, detail=f"daqp ended with flag {flag}")


class Piqp(Qp):
    """Sparse and interior-point: its time grows in step with the horizon, and has no spikes."""

    name = "piqp"
    _pattern: Array = np.empty(0)
    _solver: Any = None

    def _solve(self, f: Array, low: Array, high: Array, e: Array, active: Array | None) -> Solution:
        solution = self._solve_to(1e-10, f, low, high, e)
        if solution.status is not Status.TIMED_OUT:
            return solution
        # Rounding error can throw it off in the last digits, after it has all but arrived.
        solution, self._solver = self._solve_to(1e-8, f, low, high, e), None
        return solution if solution.x is None else replace(solution, status=Status.SUBOPTIMAL)

    def _solve_to(self, accuracy: float, f: Array, low: Array, high: Array, e: Array) -> Solution:
        import piqp

        n_b, free = self.n_bounds, np.full(self.n - self.n_bounds, HUGE)
        unlimited = (low[n_b:] <= -HUGE) & (high[n_b:] >= HUGE)  # PIQP would erase such a row for good
        fixed = low[:n_b] == high[:n_b]  # become equalities: as equal bounds, PIQP may call them infeasible
        pattern, b = np.concatenate([fixed, unlimited]), np.concatenate([e, low[:n_b][fixed]])
        limits = {
            "h_l": low[n_b:][~unlimited],
            "h_u": high[n_b:][~unlimited],
            "x_l": np.concatenate([np.where(fixed, -HUGE, low[:n_b]), -free]),
            "x_u": np.concatenate([np.where(fixed, HUGE, high[:n_b]), free]),
        }
        if self._solver is None or not np.array_equal(pattern, self._pattern):
            self._solver, self._pattern = piqp.SparseSolver(), pattern
            settings = self._solver.settings
            settings.eps_abs = settings.eps_duality_gap_abs = accuracy
            settings.eps_rel = settings.eps_duality_gap_rel = accuracy / 10
            settings.max_iter = 120
            G = sparse.csc_matrix(sparse.csr_array(self.A)[np.flatnonzero(~unlimited)])
            E = sparse.vstack([sparse.csr_array(self.E), sparse.eye_array(self.n, format="csr")[np.flatnonzero(fixed)]])
            self._solver.setup(sparse.csc_matrix(sparse.triu(self.H)), f, sparse.csc_matrix(E), b, G, **limits)
        else:
            self._solver.update(c=f, b=b, **limits)
        code, result = self._solver.solve(), self._solver.result
        nearly = (
            code == piqp.PIQP_MAX_ITER_REACHED and max(result.info.dual_res_rel, result.info.duality_gap_rel) < 1e-6
        )
        if code == piqp.PIQP_SOLVED or nearly:
            rows = np.zeros(len(unlimited))
            rows[~unlimited] = result.z_u - result.z_l
            multipliers = np.concatenate([(result.z_bu - result.z_bl)[:n_b], rows])
            multipliers[np.flatnonzero(fixed)] = result.y[len(e) :]
            return Solution(Status.SUBOPTIMAL if nearly else Status.OPTIMAL, np.array(result.x), multipliers)
        self._solver = None
        statuses = {piqp.PIQP_PRIMAL_INFEASIBLE: Status.INFEASIBLE, piqp.PIQP_MAX_ITER_REACHED: Status.TIMED_OUT}
        return Solution(statuses.get(code, Status.FAILED), detail=f"piqp ended with {code.name}")


class Osqp(Qp):
    """Sparse and first-order. It meets limits only to a tolerance."""

    name = "osqp"
    tolerance = 1e-5
    _solver: Any = None

    def _solve(self, f: Array, low: Array, high: Array, e: Array, active: Array | None) -> Solution:
        import osqp

        lower, upper = np.concatenate([low, e]), np.concatenate([high, e])
        if self._solver is None:
            rows = sparse.vstack([sparse.eye_array(self.n_bounds, self.n), *map(sparse.csr_array, (self.A, self.E))])
            self._solver = osqp.OSQP()
            self._solver.setup(
                *(sparse.csc_matrix(sparse.triu(self.H)), f, sparse.csc_matrix(rows), lower, upper),
                eps_abs=1e-8,
                eps_rel=1e-8,
                max_iter=100_000,
                adaptive_rho_interval=50,  # left to itself it adapts by the clock, and answers depend on timing
                verbose=False,
            )
        else:
            self._solver.update(q=f, l=lower, u=upper)
        result = self._solver.solve(raise_error=False)
        words = result.info.status
        if words in ("solved", "solved inaccurate"):
            status = Status.OPTIMAL if words == "solved" else Status.SUBOPTIMAL
            return Solution(status, np.array(result.x), np.array(result.y[: len(low)]))
        self._solver = None
        statuses = {"primal infeasible": Status.INFEASIBLE, "maximum iterations reached": Status.TIMED_OUT}
        return Solution(statuses.get(words, Status.FAILED), detail=f"osqp ended with '{words}'")


SOLVERS: dict[str, type[Qp]] = {solver.name: solver for solver in (Daqp, Piqp, Osqp)}


def solve_dense(H: Array, f: Array, A: Array, low: Array, high: Array, active: Array | None = None) -> Solution:
    """Once, for matrices that change every time. Each variable has bounds, which come before the rows."""
    solution = Daqp(H, A, len(f)).solve(f, low, high, active=active)
    return solution if solution.x is not None else Piqp(H, A, len(f)).solve(f, low, high)
