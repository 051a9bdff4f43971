"""The regulator's linear program, for the l1 objective."""

from typing import Any

import numpy as np
from scipy import sparse

from plantwide.control.horizon import Reference, l1_lateness
from plantwide.control.linear.formulations import Formulation, Offsets
from plantwide.control.scaled_tuning import ScaledTuning
from plantwide.messages import Array
from plantwide.solvers.lp import solve_lp
from plantwide.solvers.qp import Solution


def solve_l1(
    form: Formulation, scaled_tuning: ScaledTuning, reference: Reference, offsets: Offsets, bands: Array
) -> Solution:
    """Minimises the weighted distances of the CVs from their bands and limits, the moves' sizes and the costs."""
    prediction, on, n_cv, n_z = form.prediction, form.on, form.augmented.n_cv, form.U.shape[1]
    at, ends, spacing, steps = prediction.points - 1, prediction.ends, prediction.spacing, prediction.steps
    Y, U, moves = sparse.csr_array(form.Y), sparse.csr_array(form.U), sparse.eye_array(form.n_moves, n_z)
    y, resting = offsets.y[at, :n_cv], (reference.u_ref - reference.u_now)[:, on]
    lengths = np.diff(ends, prepend=0)
    lateness = l1_lateness(ends - lengths, form.augmented.horizon)
    soft = [
        (Y, bands[0, at] - y, bands[1, at] - y, np.outer(spacing, scaled_tuning.band_weight)),
        (Y, reference.y_low - y, reference.y_high - y, np.outer(spacing, scaled_tuning.limit_weight)),
        (U, resting, resting, np.outer(np.arange(steps) < ends[-1], scaled_tuning.rest_weight(False)[on])),
        (moves, *np.zeros((2, form.n_moves)), np.outer(lengths, scaled_tuning.move_weight[on]) * lateness),
    ]
    hard: list[tuple[Any, Any, Any]] = [
        (moves, np.tile(-reference.down[on], len(ends)), np.tile(reference.up[on], len(ends))),
        (
            U[((ends - 1)[:, None] * form.n_on + np.arange(form.n_on)).ravel()],
            *((limit - reference.u_now)[:, on] for limit in (reference.u_low, reference.u_high)),
        ),
        *([(form.E, offsets.e, offsets.e)] if form.E is not None else []),
    ]
    weight = np.concatenate([part[3].ravel() for part in soft])
    used = np.flatnonzero(weight)
    rows = np.concatenate([used, len(weight) + np.arange(sum(part[0].shape[0] for part in hard))])
    A = sparse.vstack([part[0] for part in [*soft, *hard]], format="csr")[rows]
    low, high = (np.concatenate([np.ravel(part[i]) for part in [*soft, *hard]])[rows] for i in (1, 2))
    slacks = sparse.eye_array(len(rows), len(used))
    cost = Y.T @ np.outer(spacing, scaled_tuning.cv_cost).ravel() + U.T @ np.tile(scaled_tuning.mv_cost[on], steps)
    least = np.concatenate([np.full(n_z, -np.inf), np.zeros(2 * len(used))])
    c = np.concatenate([cost, weight[used], weight[used]]) / scaled_tuning.size
    return solve_lp(c, sparse.hstack([A, -slacks, slacks], format="csr"), low, high, least)
