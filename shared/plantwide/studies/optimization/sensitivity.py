"""How the optimum moves with the parameters, and how much each move matters (Eaton 1992, section 2.3.2)."""

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from plantwide.messages import Array
from plantwide.solvers.qp import Solution
from plantwide.studies.optimization.problem import Formulation

SHARE = 0.01  # of the objective, that the edge of a band costs
_RIDGE = 1e-11  # keeps the conditions solvable where the active constraints repeat each other


def analyse(form: Formulation, solution: Solution) -> tuple[Array, Array, Array, Array]:
    """From the optimality conditions, with the active limits staying active.

    Gives the band's edges about the scaled MVs (2, steps, n_u); then, by parameter, the slopes of the cost, of the
    scaled MVs (steps, n_u, n_p), and of the terms at the steps' ends (steps, terms, n_p).
    """
    assert solution.x is not None and solution.multipliers is not None
    problem, x, n = form.problem, solution.x, len(solution.x)
    N, n_u, n_p = len(problem.shares), len(problem.mvs), len(problem.p)
    w, p, multipliers = ca.SX.sym("w", n), ca.SX.sym("p", n_p), ca.SX.sym("multipliers", len(form.names))
    cost, _, h, g = form.results.expand()(w, p)
    both, at_ends = ca.vertcat(w, p), ca.vec(h[problem.n_gaps :, form.elements - 1 :: form.elements])
    curvature, slope = ca.hessian(cost / form.size + ca.dot(multipliers, g), both)
    derivatives = ca.Function(
        "kkt", [w, p, multipliers], [curvature, ca.jacobian(g, both), ca.jacobian(at_ends, both), slope, g]
    )
    *matrices, slope, g = derivatives(x, problem.p, solution.multipliers[n:])
    H, G, E = (sparse.csr_array(M.sparse()) for M in matrices)
    slope, values = slope.full().ravel(), np.append(x, g.full())

    low, high = (np.append(form.limits[i], form.limits[i + 2]) for i in (0, 1))
    active = (low == high) | (np.abs(solution.multipliers) > np.minimum(values - low, high - values))
    A = sparse.vstack([sparse.eye_array(n, n + n_p), G], format="csr")[np.flatnonzero(active)]
    ridge = _RIDGE * sparse.diags_array(np.append(np.ones(n), -np.ones(A.shape[0])))
    conditions = sparse.block_array([[H[:n, :n], A[:, :n].T], [A[:, :n], None]]) + ridge
    moved = _solved(conditions, -sparse.vstack([H[:n, n:], A[:, n:]]).toarray())[:n]
    by_terms = (E @ np.vstack([moved, np.eye(n_p)])).reshape(N, len(problem.formulas.terms), n_p)

    # One move at a time, with the states following: the cost changes by slope d + bend d^2 / 2.
    equations, m = G[: form.n_equations], form.n_choices
    following = np.vstack([np.eye(m), -_solved(equations[:, m:n], equations[:, :m].toarray())])[:, : m - 1]
    bend, rise = np.maximum((following * (H[:n, :n] @ following)).sum(axis=0), 0), slope[:n] @ following
    allowed = SHARE * abs(solution.objective)
    edges = [side * 2 * allowed / (side * rise + np.sqrt(rise**2 + 2 * bend * allowed)) for side in (-1, 1)]
    band = np.where(np.isnan(edges), 0.0, edges).reshape(2, N, n_u)
    return band, slope[n:] * form.size, moved[: m - 1].reshape(N, n_u, n_p), by_terms


def _solved(matrix: sparse.sparray, sides: Array) -> Array:
    try:
        return splu(sparse.csc_array(matrix)).solve(sides) if sides.size else sides
    except RuntimeError:  # singular
        return np.full(sides.shape, np.nan)
