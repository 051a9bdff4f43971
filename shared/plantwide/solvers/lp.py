"""Linear programs on HiGHS."""

import highspy
import numpy as np
from scipy import sparse

from plantwide.messages import Array, Status
from plantwide.solvers.matrices import Matrix
from plantwide.solvers.qp import Solution

UNBOUNDED = "unbounded"
_PRIMAL = 4
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "threads": 1,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "simplex_iteration_limit": 100_000,
}


def solve_lp(c: Array, A: Matrix, low: Array, high: Array, least: Array | None = None) -> Solution:
    """minimise c'x subject to low <= A x <= high and x >= least."""
    if not len(low):
        return Solution(Status.FAILED, detail=UNBOUNDED)
    free = np.full(len(c), np.inf)
    rows, lp, highs = sparse.csr_array(A), highspy.HighsLp(), highspy.Highs()
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = c, -free if least is None else least, free
    lp.row_lower_, lp.row_upper_ = low, high
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = rows.indptr, rows.indices, rows.data
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    if least is None and (low <= 0).all() and (high >= 0).all():  # it starts feasible, which the dual method wastes
        highs.setOptionValue("simplex_strategy", _PRIMAL)
    highs.passModel(lp)
    highs.run()
    status, codes = highs.getModelStatus(), highspy.HighsModelStatus
    if status in (codes.kUnbounded, codes.kUnboundedOrInfeasible):
        return Solution(Status.FAILED, detail=UNBOUNDED)
    if status != codes.kOptimal:
        return Solution(Status.FAILED, detail=f"HiGHS ended with '{highs.modelStatusToString(status)}'")
    solution = highs.getSolution()
    x = np.array(solution.col_value)
    miss = np.maximum(low - A @ x, A @ x - high).max()
    if not miss <= 1e-7 * (1 + np.abs(x).max()):
        return Solution(Status.FAILED, detail=f"HiGHS gave a point that misses a limit by {miss:.1e}")
    return Solution(Status.OPTIMAL, x, -np.array(solution.row_dual))
