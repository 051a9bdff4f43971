"""A linear controller's constraints on several tags, in its model's scaled variables."""

from dataclasses import dataclass

import numpy as np

from plantwide.coordination.layout import ControllerLayout
from plantwide.messages import Array
from plantwide.models.scaling import Scaling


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
