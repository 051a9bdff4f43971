"""The order of the target layer's wishes, and its account of what it could not have.

1. MV limits, which never yield.
2. The balances: of ramps, or of a nonlinear model's equations. Then that model's constraints.
3. CV limits and setpoints, rank by rank.
4. External targets, then costs, then resting values.
5. The least move from where the MVs, and then the ramps, stand now.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.scaled_tuning import AT_LIMIT, ScaledTuning
from plantwide.control.targets.ranked import Label, Outcome, Ranked, Rows
from plantwide.messages import Array
from plantwide.solvers.lp import UNBOUNDED

_MOST_NAMED = 10


@dataclass(frozen=True, kw_only=True)
class SteadyProblem:
    """Over z = [u; the rest], scaled, with the outputs y = y0 + J z."""

    y0: Array
    J: Array
    balances: Rows
    now: Array  # z as the plant stands
    start: Array
    low: Array  # hard bounds on z besides the MV limits
    high: Array
    setpoint: Array
    constraints: Rows | None = None
    cost: Array | float = 0.0  # per unit of z, besides the tags' own


@dataclass
class Steady:
    z: Array
    y: Array
    stages: list[tuple[str, Rows | None, Outcome]] = field(default_factory=list)
    clear: bool = False  # every setpoint is met, and no limit is near

    @property
    def trouble(self) -> str:
        words = "costs are ignored, because no limit bounds them"
        return "; ".join(
            words if outcome.failure == UNBOUNDED else f"the target's {name} stage was left unsolved: {outcome.failure}"
            for name, _, outcome in self.stages
            if outcome.failure
        )


def mv_bounds(scaled_tuning: ScaledTuning, u_now: Array) -> tuple[Array, Array]:
    """An MV that is off stays where it is."""
    return np.where(scaled_tuning.mv.on, scaled_tuning.mv.target_low, u_now), np.where(
        scaled_tuning.mv.on, scaled_tuning.mv.target_high, u_now
    )


def is_clear(scaled_tuning: ScaledTuning, u: Array, y: Array) -> bool:
    """Whether a point is inside all limits, so that the stages would have nothing to weigh."""
    values = np.concatenate([u, y[: len(scaled_tuning.tracked)]])
    return bool(((scaled_tuning.clear_low < values) & (values < scaled_tuning.clear_high)).all())


def solve_stages(augmented: AugmentedModel, scaled_tuning: ScaledTuning, problem: SteadyProblem) -> Steady:
    n_u, n_cv, n = augmented.n_u, augmented.n_cv, len(problem.now)
    mvs, cvs = augmented.controller.u, augmented.controller.cvs
    J, y0, identity = problem.J[:n_cv], problem.y0[:n_cv], np.eye(n)
    u_low, u_high = mv_bounds(scaled_tuning, problem.now[:n_u])
    low, high = problem.low.copy(), problem.high.copy()
    low[:n_u], high[:n_u] = np.clip(low[:n_u], u_low, u_high), np.clip(high[:n_u], u_low, u_high)
    labels = [(mv, "limit" if on else "off") for mv, on in zip(mvs, scaled_tuning.mv.on, strict=True)] + [("", "")] * (
        n - n_u
    )
    hard = Rows(identity, low, high, np.ones(n), labels)
    ranked = Ranked(np.clip(problem.start, low, high), hard.take(np.isfinite(low) | np.isfinite(high)))
    stages: list[tuple[str, Rows | None, Outcome]] = []

    def run(name: str, rows: Rows) -> None:
        stages.append((name, rows, ranked.least_squares(rows)))

    def on_cvs(wish: str, low: Array, high: Array) -> Rows:
        return Rows(J, low - y0, high - y0, scaled_tuning.concern_weight, [(cv, wish) for cv in cvs])

    def resting(wish: str, u: Array, y: Array) -> Rows:
        rows = Rows(identity[:n_u], u, u, np.full(n_u, scaled_tuning.size), [(mv, wish) for mv in mvs]).join(
            on_cvs(wish, y, y)
        )
        return rows.take(~np.isnan(rows.low))

    run("balance", problem.balances)
    if problem.constraints:
        run("constraint", problem.constraints)
    cv, none = scaled_tuning.cv, np.full(n_cv, np.inf)
    setpoint = within_own_limits(scaled_tuning, problem.setpoint)
    target_spec = on_cvs(
        "setpoint", setpoint - scaled_tuning.band * scaled_tuning.l1, setpoint + scaled_tuning.band * scaled_tuning.l1
    )
    ranks = np.where(np.isnan(setpoint), np.nan, scaled_tuning.setpoint_rank)
    if scaled_tuning.limited.any():
        target_spec = target_spec.join(on_cvs("low", cv.target_low, none)).join(on_cvs("high", -none, cv.target_high))
        limits = np.where(
            np.isfinite([cv.target_low, cv.target_high]), [scaled_tuning.low_rank, scaled_tuning.high_rank], np.nan
        )
        ranks = np.concatenate([ranks, *limits])
    for rank in sorted(set(ranks[~np.isnan(ranks)].tolist())):
        run(f"rank {rank:.0f}" if rank % 1 == 0 and rank < 1e4 else "unranked", target_spec.take(ranks == rank))

    if scaled_tuning.economics:
        run(
            "external target",
            resting("external_target", scaled_tuning.mv.external, np.where(scaled_tuning.tracked, np.nan, cv.external)),
        )
        if scaled_tuning.mv.cost.any() or cv.cost.any() or np.any(problem.cost):
            per_mv, per_cv = _slopes(augmented, problem.now[:n_u], y0 + J @ problem.now)
            cost = scaled_tuning.mv.cost / per_mv @ identity[:n_u] + cv.cost / per_cv @ J + problem.cost
            stages.append(("cost", None, ranked.linear(cost)))
        run("rest", resting("rest", scaled_tuning.mv.rest, cv.rest))
    for part in (slice(0, n_u), slice(n_u, n)):
        if not ranked.settled:
            now = problem.now[part]
            run("least move", Rows(identity[part], now, now, np.ones(len(now)), [("", "")] * len(now)))
    z = np.clip(ranked.z, low, high)
    return Steady(z, problem.y0 + problem.J @ z, stages)


def within_own_limits(scaled_tuning: ScaledTuning, setpoint: Array) -> Array:
    """A CV's own limit beats its setpoint, unless the setpoint has the better rank."""
    low = np.where(scaled_tuning.low_rank <= scaled_tuning.setpoint_rank, scaled_tuning.cv.target_low, -np.inf)
    high = np.where(scaled_tuning.high_rank <= scaled_tuning.setpoint_rank, scaled_tuning.cv.target_high, np.inf)
    return np.clip(setpoint, low, high)


def _slopes(augmented: AugmentedModel, u: Array, y: Array) -> tuple[Array, Array]:
    w_scaling, y_scaling = augmented.w_scaling, augmented.y_scaling
    return w_scaling.slope(w_scaling.engineering(u)), y_scaling.slope(y_scaling.engineering(y))


def account(
    augmented: AugmentedModel, scaled_tuning: ScaledTuning, steady: Steady, setpoint: Array
) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The limits that the target stands on, with their prices; and the wishes given up, with what for."""
    controller, n_u, n_cv = augmented.controller, augmented.n_u, augmented.n_cv
    u, y = steady.z[:n_u], steady.y[:n_cv]
    at_limit = [
        (names, i, side, units, limits)
        for names, values, target_spec, units in (
            (controller.u, u, scaled_tuning.mv, augmented.w_scaling),
            (controller.cvs, y, scaled_tuning.cv, augmented.y_scaling),
        )
        for side, limits in (("low", target_spec.target_low), ("high", target_spec.target_high))
        for i in np.flatnonzero(np.abs(values - limits) <= AT_LIMIT)
    ]
    off_setpoint = np.abs(y - setpoint) > AT_LIMIT
    if not (at_limit or off_setpoint.any() or any(outcome.missed for _, _, outcome in steady.stages)):
        return [], []

    per_mv, per_cv = _slopes(augmented, u, y)
    values = dict(
        zip(
            controller.u + controller.cvs,
            [*augmented.w_scaling.engineering(u), *augmented.y_scaling.engineering(y)],
            strict=True,
        )
    )
    slopes = dict(zip(controller.u + controller.cvs, [*per_mv, *per_cv], strict=True))
    sides = {names[i]: side for names, i, side, _, _ in at_limit}
    active = []
    for names, i, side, _, _ in at_limit:
        tag = names[i]
        label = (tag, "limit" if names is controller.u else side)
        held = ((name, outcome.held_by[label]) for name, _, outcome in steady.stages if label in outcome.held_by)
        name, price = next((pair for pair in held if pair[0] != "least move"), ("cost", 0.0))
        price = float(abs(price) * slopes[tag])
        active.append({"tag": tag, "limit": side, "value": float(values[tag]), "price": price, "price_of": name})

    def words(label: Label) -> str | None:
        tag, wish = label
        wish = sides.get(tag, "") if wish == "limit" else wish
        return f"{tag} {wish}" if tag and wish else None

    given_up = []
    own = within_own_limits(scaled_tuning, setpoint)
    for i in np.flatnonzero(np.abs(own - setpoint) > AT_LIMIT):
        tag, side = controller.cvs[i], "high" if own[i] < setpoint[i] else "low"
        by = float((augmented.y_scaling.engineering(own) - augmented.y_scaling.engineering(setpoint))[i])
        given_up.append({"tag": tag, "wish": "setpoint", "stage": "own limit", "by": by, "for": [f"{tag} {side}"]})
    for name, rows, outcome in steady.stages:
        if rows is None:
            continue
        miss = rows.miss(steady.z[: rows.A.shape[1]])
        missed = [i for i in np.flatnonzero(np.abs(miss) > AT_LIMIT) if rows.labels[i][0]]
        causes = sorted(outcome.held_by, key=lambda label: -abs(outcome.held_by[label]))
        for i in missed:
            tag, wish = rows.labels[i]
            reasons = list(filter(None, map(words, causes + [rows.labels[k] for k in missed[:_MOST_NAMED] if k != i])))
            by = float(miss[i] / slopes.get(tag, 1.0) / (augmented.app.cycle_time if wish == "balance" else 1))
            given_up.append({"tag": tag, "wish": wish, "stage": name, "by": by, "for": reasons[:_MOST_NAMED]})
    return active, given_up
