"""Lexicographic optimisation: each stage gets the best that the stages before it leave.

What a stage wins is kept by taking away the directions that would lose it, not by a tolerance or a large weight.
So a later stage cannot cost an earlier one anything, and every stage starts from a feasible point.
The method is our own.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from plantwide.messages import Array, Status
from plantwide.solvers.lp import solve_lp
from plantwide.solvers.qp import Daqp, Piqp, Solution

Label = tuple[str, str]
"""A tag, and the kind of row: "setpoint", "low", "limit" and so on. The tag is empty if records leave the row out."""

_MET = 1e-9  # a row with a smaller violation is met
_NOTHING_TO_GAIN = 1e-13  # with no larger violation, a stage takes no step
_NO_EFFECT = 1e-9  # of a direction on a row, relative to the row's norm
_LEAST_ROW_NORM = 1e-2  # in that comparison
_RANK_TOLERANCE = 1e-9
_LEAST_WEIGHT = 1e-12  # relative to the largest of the stage
_MULTIPLIER_NOISE = 1e-8  # relative to the stage's gradient
# The multipliers of fixed rows are fitted to what the solver's own leave over, so they gather the errors of all those.
# To count as a shadow price, one must exceed the noise by this factor.
_FITTED_MULTIPLIER_MARGIN = 100
_COST_FIXED = 1e-7  # the share of a cost's gradient that may be left in the free directions
_PROXIMAL = 1e-7
_PROXIMAL_ITERATIONS = 60
_PROXIMAL_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Constraints:
    """The rows low <= A z <= high, each with the weight on its squared violation."""

    A: Array  # (rows, n_z)
    low: Array  # (rows,)
    high: Array
    weight: Array
    labels: list[Label]

    def take(self, chosen: Array) -> "Constraints":
        labels = [label for label, taken in zip(self.labels, chosen, strict=True) if taken]
        return Constraints(self.A[chosen], self.low[chosen], self.high[chosen], self.weight[chosen], labels)

    def join(self, other: "Constraints") -> "Constraints":
        return Constraints(
            np.concatenate([self.A, other.A]),
            np.concatenate([self.low, other.low]),
            np.concatenate([self.high, other.high]),
            np.concatenate([self.weight, other.weight]),
            self.labels + other.labels,
        )

    def violation(self, z: Array) -> Array:
        """Positive above a high limit, and negative below a low one."""
        values = self.A @ z
        return values - np.clip(values, self.low, self.high)


@dataclass(frozen=True)
class StageResult:
    # For each row that held the stage back: the fall in its objective per unit that the row yields.
    shadow_prices: dict[Label, float] = field(default_factory=dict)
    failure: str = ""
    violated: bool = False  # some of the stage's own rows could not be met


class _Reduced(NamedTuple):
    """Rows as low <= A p <= high, each of norm 1, on a step p along the free directions."""

    kept: Array  # which of the original rows those directions still act on
    norms: Array  # what each kept row was divided by
    A: Array
    low: Array
    high: Array


class LexicographicSolver:
    """Improves z, (n_z,), one stage at a time.

    Each stage takes a step z + N p, where N, (n_z, free directions), is an orthonormal basis of the null space of the
    rows that earlier stages have fixed. The step keeps to the hard rows: those given, and those met by earlier stages.
    """

    def __init__(self, z: Array, hard: Constraints) -> None:
        """z must meet the hard rows."""
        self.z = z
        self._null_space = np.eye(len(z))
        self._hard = hard
        self._fixed = hard.take(np.zeros(len(hard.labels), dtype=bool))
        equalities = hard.low == hard.high
        if equalities.any():
            self._fix(hard.take(equalities))
            self._hard = hard.take(~equalities)

    @property
    def determined(self) -> bool:
        """Whether no freedom is left."""
        return self._null_space.shape[1] == 0

    def least_squares(self, rows: Constraints) -> StageResult:
        """Minimises the sum of weight violation^2. Rows that are met become hard; the others keep their values."""
        if not rows.labels:
            return StageResult()
        multipliers = np.zeros(len(self._hard.labels))
        failure = ""
        if not self.determined and np.abs(rows.violation(self.z)).max() > _NOTHING_TO_GAIN:
            solution = self._least_squares_step(rows)
            if solution.x is not None and solution.multipliers is not None:
                self.z = self.z + self._null_space @ solution.x
                multipliers = solution.multipliers
            failure = solution.detail

        violation = rows.violation(self.z)
        violated = np.abs(violation) > _MET
        result = StageResult(failure=failure)
        if violated.any():
            gradient = 2 * rows.A.T @ (rows.weight * np.where(violated, violation, 0.0))
            result = StageResult(self._fix_binding(gradient, multipliers), failure, violated=True)
        keeps_value = violated | (rows.low == rows.high)
        self._fix(rows.take(keeps_value))
        if not keeps_value.all():
            self._hard = self._hard.join(rows.take(~keeps_value))
        return result

    def linear(self, cost: Array) -> StageResult:
        """Minimises cost'z, which then keeps its value."""
        cost_norm = np.linalg.norm(cost)
        reduced_cost = cost @ self._null_space
        reduced_norm = float(np.linalg.norm(reduced_cost))
        multipliers = np.zeros(len(self._hard.labels))
        if reduced_norm > _NO_EFFECT * cost_norm:
            hard = self._reduce(self._hard, feasible=True)
            solution = solve_lp(reduced_cost / reduced_norm, hard.A, hard.low, hard.high)
            if solution.x is None or solution.multipliers is None:
                return StageResult(failure=solution.detail)
            self.z = self.z + self._null_space @ solution.x
            multipliers[hard.kept] = solution.multipliers * reduced_norm / hard.norms
        shadow_prices = self._fix_binding(cost, multipliers)
        if np.linalg.norm(cost @ self._null_space) > _COST_FIXED * cost_norm:
            self._fix(Constraints(cost[None] / cost_norm, np.zeros(1), np.zeros(1), np.ones(1), [("", "cost")]))
        return StageResult(shadow_prices)

    def _reduce(self, rows: Constraints, feasible: bool = False) -> _Reduced:
        """Rows that are known to be `feasible` are widened to take in p = 0, which rounding may have left outside."""
        A = rows.A @ self._null_space
        norms = np.linalg.norm(A, axis=1)
        kept = norms > _NO_EFFECT * np.maximum(np.linalg.norm(rows.A, axis=1), _LEAST_ROW_NORM)
        norms = norms[kept]
        values = rows.A @ self.z
        low = (rows.low - values)[kept] / norms
        high = (rows.high - values)[kept] / norms
        if feasible:
            low, high = np.minimum(low, 0), np.maximum(high, 0)
        return _Reduced(kept, norms, A[kept] / norms[:, None], low, high)

    def _least_squares_step(self, rows: Constraints) -> Solution:
        """The shortest of the best steps p, with the multipliers of the hard rows."""
        soft = self._reduce(rows)
        hard = self._reduce(self._hard, feasible=True)
        n_free = self._null_space.shape[1]
        multipliers = np.zeros(len(hard.kept))
        if not soft.kept.any():
            return Solution(Status.OPTIMAL, np.zeros(n_free), multipliers)
        weight = rows.weight[soft.kept] * soft.norms**2
        largest_weight = weight.max()
        weight = np.maximum(weight / largest_weight, _LEAST_WEIGHT)

        if (soft.low == soft.high).all():  # ordinary least squares will do, unless a hard row is in the way
            root_weight = np.sqrt(weight)
            step = np.linalg.lstsq(soft.A * root_weight[:, None], soft.low * root_weight, rcond=_RANK_TOLERANCE)[0]
            values = hard.A @ step
            if (hard.low <= values).all() and (values <= hard.high).all():
                return Solution(Status.OPTIMAL, step, multipliers)

        solution = _constrained_least_squares(soft, weight, hard)
        if solution.x is None or solution.multipliers is None:
            return solution
        multipliers[hard.kept] = 2 * largest_weight * solution.multipliers[: len(hard.A)] / hard.norms
        return Solution(Status.OPTIMAL, solution.x[:n_free], multipliers)

    def _fix_binding(self, gradient: Array, multipliers: Array) -> dict[Label, float]:
        """Fixes the hard rows that hold the stage back, since leaving them would cost it something.

        Returns their shadow prices, and those of rows that were fixed already. The latter follow from stationarity:
        gradient + hard.A' multipliers + fixed.A' fixed_multipliers = 0.
        """
        noise = _MULTIPLIER_NOISE * np.linalg.norm(gradient)
        hard, fixed = self._hard, self._fixed
        binding = np.abs(multipliers) * np.linalg.norm(hard.A, axis=1) > noise
        prices = dict(zip(hard.take(binding).labels, multipliers[binding].tolist(), strict=True))
        if fixed.labels:
            unbalanced = -gradient - hard.A.T @ multipliers
            fixed_multipliers = np.linalg.lstsq(fixed.A.T, unbalanced, rcond=_RANK_TOLERANCE)[0]
            effects = np.abs(fixed_multipliers) * np.linalg.norm(fixed.A, axis=1)
            significant = effects > _FITTED_MULTIPLIER_MARGIN * noise
            prices |= dict(zip(fixed.take(significant).labels, fixed_multipliers[significant].tolist(), strict=True))
        self._fix(hard.take(binding))
        self._hard = hard.take(~binding)
        return prices

    def _fix(self, rows: Constraints) -> None:
        """Takes away the directions that would change these rows' values."""
        if not rows.labels or self.determined:
            return
        norms = np.maximum(np.linalg.norm(rows.A, axis=1), _LEAST_ROW_NORM)
        _, singular_values, Vt = np.linalg.svd(rows.A @ self._null_space / norms[:, None])
        if rank := np.count_nonzero(singular_values > _NO_EFFECT):
            self._fixed = self._fixed.join(rows)
            self._null_space = self._null_space @ Vt[rank:].T


def _constrained_least_squares(soft: _Reduced, weight: Array, hard: _Reduced) -> Solution:
    """Solves over [p; slacks], with a slack for each soft row that is a range and not an equality.

    minimise    sum over equalities of weight (A p - low)^2 / 2  +  sum over ranges of weight slack^2 / 2
    subject to  the hard rows,  and  low <= A p - slack <= high  for each range
    """
    n_free = soft.A.shape[1]
    equalities = soft.low == soft.high
    ranges = ~equalities
    n_slacks = int(ranges.sum())
    H = np.diag(np.concatenate([np.full(n_free, _PROXIMAL), weight[ranges]]))
    H[:n_free, :n_free] += (soft.A[equalities].T * weight[equalities]) @ soft.A[equalities]
    f = np.concatenate([-soft.A[equalities].T @ (weight * soft.low)[equalities], np.zeros(n_slacks)])
    A = np.block([[hard.A, np.zeros((len(hard.A), n_slacks))], [soft.A[ranges], -np.eye(n_slacks)]])
    low = np.concatenate([hard.low, soft.low[ranges]])
    high = np.concatenate([hard.high, soft.high[ranges]])
    solution = _proximal_point(Daqp(H, A), n_free, f, low, high)
    if solution.x is None:
        solution = _proximal_point(Piqp(H, A), n_free, f, low, high)
    return solution


def _proximal_point(qp: Daqp | Piqp, n_free: int, f: Array, low: Array, high: Array) -> Solution:
    """Solves a semidefinite QP as a series of definite ones, each with the term _PROXIMAL |p - last p|^2 / 2 added.

    p is the first n_free variables, and the QP's Hessian already has that term's part.
    """
    centre = np.zeros(len(f))
    active = None
    for _ in range(_PROXIMAL_ITERATIONS):
        solution = qp.solve(f - _PROXIMAL * centre, low, high, active=active)
        if solution.x is None or solution.multipliers is None:
            break
        change = np.abs(solution.x[:n_free] - centre[:n_free]).max()
        centre[:n_free] = solution.x[:n_free]
        active = np.sign(solution.multipliers).astype(np.int32)
        if change <= _PROXIMAL_TOLERANCE * np.abs(centre).max():
            break
    return solution
