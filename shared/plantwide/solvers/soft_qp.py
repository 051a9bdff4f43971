"""A dense QP with many limits, of which few are active. Only those that matter are handed to the solver."""

import numpy as np
from scipy.linalg.lapack import dposv, dtrtrs

from plantwide.messages import Array
from plantwide.solvers.qp import solve_dense_qp

_TOLERANCE = 1e-10  # by which a row may be past its limit
_LEAST_ROW_NORM = 1e-12


def solve_soft_qp(H: Array, f: Array, A: Array, low: Array, high: Array, weight: Array) -> Array | None:
    """The x, (n,), that solves the problem below, or None if there is none.

        minimise    x'H x / 2  +  f'x  +  sum of weight slack^2 / 2
        subject to  low <= A x - slack <= high

    H, (n, n), is positive definite. A is (m, n), and low, high and weight are (m,). A row with an infinite weight is
    hard: it has no slack.

    The method is constraint generation. It starts at the unconstrained optimum, adds the violated rows to a working
    set, and solves on that set, until no other row is violated.
    """
    if not len(f):
        return f
    R, x_unconstrained, failed = dposv(H, -f)  # H = R'R
    if failed:
        return None
    unconstrained_values = A @ x_unconstrained
    working = np.zeros(len(low), dtype=bool)
    x, values = x_unconstrained, unconstrained_values
    while True:
        violated = (values < low - _TOLERANCE) | (values > high + _TOLERANCE)
        if not (violated & ~working).any():
            return x
        active_at_zero = (low >= -_TOLERANCE) | (high <= _TOLERANCE)  # likely to be active at the optimum too
        working |= violated | active_at_zero
        step_low = (low - unconstrained_values)[working]
        step_high = (high - unconstrained_values)[working]
        step = _least_distance_step(R, A[working], step_low, step_high, weight[working])
        if step is None:
            return None
        x = x_unconstrained + step
        values = A @ x


def _least_distance_step(R: Array, A: Array, low: Array, high: Array, weight: Array) -> Array | None:
    """The step dx from the unconstrained optimum, for the rows low <= A dx - slack <= high.

    The solver's variables are [R dx; sqrt(weight) slack], in which the Hessian is the identity. An unstable plant's H
    is so ill-conditioned that the solver would take it for singular.
    """
    n = len(R)
    soft = np.flatnonzero(np.isfinite(weight))
    n_variables = n + len(soft)
    rows = np.zeros((len(A), n_variables))
    rows[:, :n] = dtrtrs(R, A.T, trans=1)[0].T
    rows[soft, n + np.arange(len(soft))] = -(weight[soft] ** -0.5)

    norms = np.maximum(np.linalg.norm(rows, axis=1), _LEAST_ROW_NORM)
    unbounded = np.full(n_variables, np.inf)
    lower = np.append(-unbounded, low / norms)
    upper = np.append(unbounded, high / norms)
    solution = solve_dense_qp(np.eye(n_variables), np.zeros(n_variables), rows / norms[:, None], lower, upper)
    if solution.x is None:
        return None
    return dtrtrs(R, solution.x[:n])[0]
