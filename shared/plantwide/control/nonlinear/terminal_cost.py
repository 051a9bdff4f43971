"""The terminal cost of a nonlinear controller: that of its linear model at the target."""

from typing import NamedTuple

import numpy as np

from plantwide.control.horizon import Reference, terminal_lqr
from plantwide.control.nonlinear_model import NonlinearModel
from plantwide.control.scaled_tuning import ScaledTuning
from plantwide.messages import Array, ControlInputs, NmpcState
from plantwide.models.linear import hold

TERMINAL_COST_REUSE = 0.01
"""The relative change in the linear model or the weights up to which P is kept, to save a Riccati equation a cycle."""

_NEGLIGIBLE_CHANGE = 1e-9
# The indices of the MVs that are on are stored among what P was computed from, so that another set gets a new P. That
# comparison is relative, so this factor changes no outcome. It stays because stored states have it.
_MV_INDEX_SCALE = 100


class TerminalCost(NamedTuple):
    """e' P e + gradient' e, where e is the last [x; u] less the target's."""

    P: Array  # (n_x + n_u, n_x + n_u)
    gradient: Array  # (n_x + n_u,)
    computed_from: Array  # the model and weights behind P, in one vector


def terminal_cost(
    model: NonlinearModel, last: NmpcState | None, tuning: ScaledTuning, inputs: ControlInputs, reference: Reference
) -> TerminalCost:
    """P is the Riccati cost of the best unconstrained moves after the horizon. It is zero where there is none.

    The gradient is for an economic objective with the slope c. With the MVs held, dx/dt = A x lets a deviation x add
    the integral of c' exp(A t) x, which is -c' inv(A) x, as it settles. That rule is our own.
    """
    augmented, target = model.augmented, inputs.target
    assert target is not None and augmented.formulas is not None
    spec = augmented.controller.spec
    n_x, n_cv = model.n_x, augmented.n_cv
    n = n_x + augmented.n_u
    P, gradient = np.zeros((n, n)), np.zeros(n)
    if spec.terminal != "tail" or spec.batch or tuning.l1:
        return TerminalCost(P, gradient, np.empty(0))

    w = np.concatenate([target.end.u, reference.v[-1]])
    _, _, A, B, _, C, D, _ = model.linearised(target.end.x, w, inputs.estimate.d)
    if not np.isfinite(A.sum() + B.sum() + C.sum() + D.sum()):
        return TerminalCost(P, gradient, np.empty(0))
    if augmented.formulas.objective is not None:
        gradient[:n_x] = -np.linalg.lstsq(A.T, model.cost_slope(C), rcond=1e-9)[0]

    mvs = np.flatnonzero(tuning.mv.on)
    B, C, D = B[:, mvs], C[:n_cv], D[:n_cv, mvs]
    q = tuning.weight
    r = tuning.rest_weight(target.has_mv_target)[mvs]
    s = tuning.move_weight[mvs]
    computed_from = np.concatenate([part.ravel() for part in (A, B, C, D, _MV_INDEX_SCALE * mvs, q, r, s)])
    if last is not None and _is_nearly_same(computed_from, last.tail_for):
        return TerminalCost(last.tail, gradient, last.tail_for)

    if len(mvs) and (cost_and_gain := terminal_lqr(*hold(A, B, 1.0), C, D, q, r, s)):
        states_and_mvs = np.concatenate([np.arange(n_x), n_x + mvs])
        P[np.ix_(states_and_mvs, states_and_mvs)] = cost_and_gain[0]
    return TerminalCost(P, gradient, computed_from)


def _is_nearly_same(now: Array, before: Array) -> bool:
    if now.shape != before.shape:
        return False
    return bool((np.abs(now - before) <= TERMINAL_COST_REUSE * np.abs(now) + _NEGLIGIBLE_CHANGE).all())
