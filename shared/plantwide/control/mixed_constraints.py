"""A linear controller's constraints on several tags, in its model's scaled variables."""

from dataclasses import dataclass

import numpy as np

from plantwide.application.faults import Problem, quote
from plantwide.coordination.layout import ControllerLayout
from plantwide.messages import Array
from plantwide.models.scaling import Scaling
from plantwide.solvers.lp import solve_lp


@dataclass(frozen=True)
class MixedConstraints:
    """The rows low <= Gu u + Gv v + Gy y <= high, for the MVs u, the other inputs v and the CVs y.

    Each is divided by the norm of its part on u and y. One with no CV is hard, since the controller alone decides it.
    """

    texts: list[str]
    Gu: Array  # (n, n_u)
    Gv: Array  # (n, n_v)
    Gy: Array  # (n, n_cv)
    low: Array  # (n,)
    high: Array
    size: Array  # the units of the constraint as it is written, in one scaled unit
    is_hard: Array

    def values(self, u: Array, v: Array, y: Array) -> Array:
        """Of one point, or of a row for each cycle."""
        return u @ self.Gu.T + v @ self.Gv.T + y[..., : self.Gy.shape[1]] @ self.Gy.T

    def margins(self, u: Array, v: Array, y: Array) -> Array:
        """How far each is inside its limits; negative if it is broken."""
        values = self.values(u, v, y)
        return np.minimum(values - self.low, self.high - values)

    def weights(self, limit_weight: Array) -> Array:
        """On each squared violation: the mean of its CVs' limit weights by their parts in it. 0 for a hard one."""
        parts = self.Gy**2
        return parts @ limit_weight / np.where(self.is_hard, 1.0, parts.sum(axis=1))


def mixed_constraints(controller: ControllerLayout, w_scaling: Scaling, y_scaling: Scaling) -> MixedConstraints | None:
    """None if it has none. No tag in them has a transform, so a value is zero + scale * scaled."""
    constraints = controller.constraints
    if not constraints:
        return None
    n_u, n_w, n_cv = len(controller.u), len(controller.w), len(controller.cvs)
    G = np.array([[each.coefficients.get(tag, 0.0) for tag in controller.w + controller.cvs] for each in constraints])
    G[:, :n_w] *= ~np.isin(controller.w, controller.cvs)  # a CV that is an input too counts once
    at_nominal = G @ np.concatenate([w_scaling.zero, y_scaling.zero[:n_cv]])
    Gu, Gv, Gy = np.split(G * np.concatenate([w_scaling.scale, y_scaling.scale[:n_cv]]), [n_u, n_w], axis=1)
    size = np.linalg.norm(np.hstack([Gu, Gy]), axis=1)
    return MixedConstraints(
        texts=[each.text for each in constraints],
        Gu=Gu / size[:, None],
        Gv=Gv / size[:, None],
        Gy=Gy / size[:, None],
        low=(np.array([each.low for each in constraints]) - at_nominal) / size,
        high=(np.array([each.high for each in constraints]) - at_nominal) / size,
        size=size,
        is_hard=np.count_nonzero(Gy, axis=1) == 0,
    )


def check_constraints(controller: ControllerLayout) -> None:
    """Raises Problem for the first constraint that cannot be met beside those before it, for any CVs and DVs."""
    constraints, mvs = controller.constraints, controller.app.mvs
    tags = list(dict.fromkeys(tag for each in constraints for tag in each.coefficients))
    widest = [(mvs[tag].engineering or (mvs[tag].low, mvs[tag].high)) if tag in mvs else (None, None) for tag in tags]
    limits = np.array(widest, dtype=float).reshape(-1, 2)
    A = np.vstack([np.eye(len(tags)), *([each.coefficients.get(tag, 0.0) for tag in tags] for each in constraints)])
    low = np.append(np.fmax(limits[:, 0], -np.inf), [each.low for each in constraints])
    high = np.append(np.fmin(limits[:, 1], np.inf), [each.high for each in constraints])

    def can_be_met(count: int) -> bool:
        rows = slice(len(tags) + count)
        return solve_lp(np.zeros(len(tags)), A[rows], low[rows], high[rows]).x is not None

    if constraints and not can_be_met(len(constraints)):
        first = next(i for i in range(len(constraints)) if not can_be_met(i + 1))
        beside = " and the constraints before it" * (first > 0)
        cause = f"{quote(constraints[first].text)} cannot be met within the MVs' limits{beside}"
        raise Problem(
            (*controller.place, "constraints", controller.spec.constraints.index(constraints[first].text)), cause
        )
