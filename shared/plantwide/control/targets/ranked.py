"""Lexicographic optimisation: each stage gets the best that the stages before it leave.

What a stage wins is kept by taking away the directions that would lose it, not by a tolerance or a large weight.
So a later stage cannot cost an earlier one anything, and every stage starts from a feasible point.
"""

from dataclasses import dataclass, field

import numpy as np

from plantwide.messages import Array, Status
from plantwide.solvers.lp import solve_lp
from plantwide.solvers.qp import Daqp, Piqp, Solution

Label = tuple[str, str]
"""A tag, and which of its wishes a row stands for. Rows that the user need not hear of have an empty tag."""

_MET = 1e-9
_NO_EFFECT = 1e-9
_PROXIMAL = 1e-7


@dataclass(frozen=True)
class Rows:
    """low <= A z <= high, each row with the weight on its squared miss."""

    A: Array
    low: Array
    high: Array
    weight: Array
    labels: list[Label]

    def take(self, chosen: Array) -> "Rows":
        labels = [label for label, taken in zip(self.labels, chosen, strict=True) if taken]
        return Rows(self.A[chosen], self.low[chosen], self.high[chosen], self.weight[chosen], labels)

    def join(self, other: "Rows") -> "Rows":
        arrays = (np.concatenate([getattr(self, key), getattr(other, key)]) for key in ("A", "low", "high", "weight"))
        A, low, high, weight = arrays
        return Rows(A, low, high, weight, self.labels + other.labels)

    def miss(self, z: Array) -> Array:
        values = self.A @ z
        return values - np.clip(values, self.low, self.high)


@dataclass(frozen=True)
class Outcome:
    """`held_by` has, for each row that held the stage back, the fall in its objective per unit that the row yields."""

    held_by: dict[Label, float] = field(default_factory=dict)
    failure: str = ""
    missed: bool = False


class Ranked:
    def __init__(self, z: Array, hard: Rows) -> None:
        """z must meet the hard rows."""
        self.z = z
        self._free = np.eye(len(z))  # an orthonormal basis of the directions that are left
        self._hard = hard
        self._fixed = hard.take(np.zeros(len(hard.labels), dtype=bool))
        if (pinned := hard.low == hard.high).any():
            self._fix(hard.take(pinned))
            self._hard = hard.take(~pinned)

    @property
    def settled(self) -> bool:
        return self._free.shape[1] == 0

    def least_squares(self, rows: Rows) -> Outcome:
        """Minimises the weighted squared misses. Rows that are met become hard; the others keep their values."""
        if not rows.labels:
            return Outcome()
        multipliers, failure = np.zeros(len(self._hard.labels)), ""
        if not self.settled and np.abs(rows.miss(self.z)).max() > 1e-13:
            solution = self._descend(rows)
            if solution.x is not None and solution.multipliers is not None:
                self.z, multipliers = self.z + self._free @ solution.x, solution.multipliers
            failure = solution.detail
        miss = rows.miss(self.z)
        missed = np.abs(miss) > _MET
        outcome = Outcome(failure=failure)
        if missed.any():
            outcome = Outcome(self._keep(2 * rows.A.T @ (rows.weight * miss * missed), multipliers), failure, True)
        stays = missed | (rows.low == rows.high)
        self._fix(rows.take(stays))
        self._hard = self._hard.join(rows.take(~stays)) if not stays.all() else self._hard
        return outcome

    def linear(self, cost: Array) -> Outcome:
        """Minimises cost'z."""
        slope = cost @ self._free
        size = float(np.linalg.norm(slope))
        multipliers = np.zeros(len(self._hard.labels))
        if size > _NO_EFFECT * np.linalg.norm(cost):
            live, norms, G, low, high = self._reduce(self._hard, feasible=True)
            solution = solve_lp(slope / size, G, low, high)
            if solution.x is None or solution.multipliers is None:
                return Outcome(failure=solution.detail)
            self.z = self.z + self._free @ solution.x
            multipliers[live] = solution.multipliers * size / norms
        held_by = self._keep(cost, multipliers)
        if np.linalg.norm(cost @ self._free) > 1e-7 * np.linalg.norm(cost):
            self._fix(Rows(cost[None] / np.linalg.norm(cost), np.zeros(1), np.zeros(1), np.ones(1), [("", "cost")]))
        return Outcome(held_by)

    def _reduce(self, rows: Rows, feasible: bool = False) -> tuple[Array, Array, Array, Array, Array]:
        """The rows that the free directions still act on, as unit rows on a step along those directions."""
        reduced, values = rows.A @ self._free, rows.A @ self.z
        norms = np.linalg.norm(reduced, axis=1)
        live = norms > _NO_EFFECT * np.maximum(np.linalg.norm(rows.A, axis=1), 1e-2)
        low, high = ((limit - values)[live] / norms[live] for limit in (rows.low, rows.high))
        if feasible:
            low, high = np.minimum(low, 0), np.maximum(high, 0)
        return live, norms[live], reduced[live] / norms[live, None], low, high

    def _descend(self, rows: Rows) -> Solution:
        """The shortest best step, with the multipliers of the hard rows."""
        live, norms, A, low, high = self._reduce(rows)
        bound, bound_norms, G, G_low, G_high = self._reduce(self._hard, feasible=True)
        n, multipliers = self._free.shape[1], np.zeros(len(bound))
        if not live.any():
            return _solved(np.zeros(n), multipliers)
        weight = rows.weight[live] * norms**2
        size = weight.max()
        weight = np.maximum(weight / size, 1e-12)
        exact = low == high
        if exact.all():
            step = np.linalg.lstsq(A * np.sqrt(weight)[:, None], low * np.sqrt(weight), rcond=1e-9)[0]
            if (G_low <= G @ step).all() and (G @ step <= G_high).all():
                return _solved(step, multipliers)

        # A slack for each band. The problem is only semidefinite, so it is solved as a series of proximal steps.
        m = int((~exact).sum())
        H = np.diag(np.concatenate([np.full(n, _PROXIMAL), weight[~exact]]))
        H[:n, :n] += (A[exact].T * weight[exact]) @ A[exact]
        pull = np.concatenate([-A[exact].T @ (weight * low)[exact], np.zeros(m)])
        limits = np.block([[G, np.zeros((len(G), m))], [A[~exact], -np.eye(m)]])
        lower, upper = np.concatenate([G_low, low[~exact]]), np.concatenate([G_high, high[~exact]])
        solution = _proximal(Daqp(H, limits), n, pull, lower, upper)
        if solution.x is None:
            solution = _proximal(Piqp(H, limits), n, pull, lower, upper)
        if solution.x is None or solution.multipliers is None:
            return solution
        multipliers[bound] = 2 * size * solution.multipliers[: len(G)] / bound_norms
        return _solved(solution.x[:n], multipliers)

    def _keep(self, gradient: Array, multipliers: Array) -> dict[Label, float]:
        """Pins the hard rows that hold the stage back, since leaving them would cost it something."""
        noise = 1e-8 * np.linalg.norm(gradient)
        hard, fixed = self._hard, self._fixed
        holds = np.abs(multipliers) * np.linalg.norm(hard.A, axis=1) > noise
        held_by = dict(zip(hard.take(holds).labels, multipliers[holds].tolist(), strict=True))
        if fixed.labels:
            shares = np.linalg.lstsq(fixed.A.T, -gradient - hard.A.T @ multipliers, rcond=1e-9)[0]
            matter = np.abs(shares) * np.linalg.norm(fixed.A, axis=1) > 100 * noise
            held_by |= dict(zip(fixed.take(matter).labels, shares[matter].tolist(), strict=True))
        self._fix(hard.take(holds))
        self._hard = hard.take(~holds)
        return held_by

    def _fix(self, rows: Rows) -> None:
        if not rows.labels or self.settled:
            return
        sizes = np.maximum(np.linalg.norm(rows.A, axis=1), 1e-2)
        _, strengths, directions = np.linalg.svd(rows.A @ self._free / sizes[:, None])
        if taken := np.count_nonzero(strengths > _NO_EFFECT):
            self._fixed = self._fixed.join(rows)
            self._free = self._free @ directions[taken:].T


def _solved(step: Array, multipliers: Array) -> Solution:
    return Solution(Status.OPTIMAL, step, multipliers)


def _proximal(qp: Daqp | Piqp, n: int, pull: Array, low: Array, high: Array) -> Solution:
    centre, active = np.zeros(len(pull)), None
    for _ in range(60):
        solution = qp.solve(pull - _PROXIMAL * centre, low, high, active=active)
        if solution.x is None or solution.multipliers is None:
            break
        moved = np.abs(solution.x[:n] - centre[:n]).max()
        centre[:n], active = solution.x[:n], np.sign(solution.multipliers).astype(np.int32)
        if moved <= 1e-8 * np.abs(centre).max():
            break
    return solution
