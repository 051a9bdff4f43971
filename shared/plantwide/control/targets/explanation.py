"""Why a target is where it is: the limits that it stands on, and what was given up for what."""

from typing import Any, NamedTuple

import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.scaled_tuning import AT_LIMIT, ScaledTuning
from plantwide.control.targets.ranked import Label
from plantwide.control.targets.stages import LEAST_MOVE, Stage, TargetSolution, scaling_slopes, within_own_limits
from plantwide.messages import Array

_MOST_CAUSES = 10  # named for one thing that was given up, so that a large controller's record stays short

Entry = dict[str, Any]
"""One item of a list in the cycle's record, in engineering units."""


class _ActiveLimit(NamedTuple):
    tag: str
    side: str  # "low" or "high"
    label: Label  # of its row in the stages


def explain_target(
    augmented: AugmentedModel, scaled_tuning: ScaledTuning, solution: TargetSolution
) -> tuple[list[Entry], list[Entry]]:
    """The active limits with their shadow prices, and what was given up with its causes."""
    u, y = solution.z[: augmented.n_u], solution.y[: augmented.n_cv]
    limits = _active_limits(augmented, scaled_tuning, u, y)
    off_setpoint = np.abs(y - scaled_tuning.setpoint) > AT_LIMIT
    is_violated = any(stage.result.violated for stage in solution.stages)
    if not (limits or solution.constraints or off_setpoint.any() or is_violated):
        return [], []

    tags = augmented.controller.u + augmented.controller.cvs
    per_mv, per_cv = scaling_slopes(augmented, u, y)
    slopes = dict(zip(tags, [*per_mv, *per_cv], strict=True))
    values = dict(zip(tags, [*augmented.w_scaling.engineering(u), *augmented.y_scaling.engineering(y)], strict=True))

    active = []
    for tag, side, label in limits:
        stage_name, scaled_price = _shadow_price(solution.stages, label)
        price = float(abs(scaled_price) * slopes[tag])
        active.append({"tag": tag, "limit": side, "value": float(values[tag]), "price": price, "price_of": stage_name})

    if augmented.constraints:
        slopes |= dict(zip(augmented.constraints.texts, 1 / augmented.constraints.size, strict=True))
        active += _active_constraints(augmented, solution, slopes)

    sides = {limit.tag: limit.side for limit in limits}
    given_up = _given_up_for_own_limits(augmented, scaled_tuning)
    for stage in solution.stages:
        given_up += _given_up_in(stage, solution.z, slopes, sides, augmented.app.cycle_time)
    return active, given_up


def _active_limits(augmented: AugmentedModel, scaled_tuning: ScaledTuning, u: Array, y: Array) -> list[_ActiveLimit]:
    mvs, cvs = augmented.controller.u, augmented.controller.cvs
    limits = []
    for side, limit in (("low", scaled_tuning.mv.target_low), ("high", scaled_tuning.mv.target_high)):
        for i in np.flatnonzero(np.abs(u - limit) <= AT_LIMIT):
            limits.append(_ActiveLimit(mvs[i], side, (mvs[i], "limit")))  # one row holds both of an MV's limits
    for side, limit in (("low", scaled_tuning.cv.target_low), ("high", scaled_tuning.cv.target_high)):
        for i in np.flatnonzero(np.abs(y - limit) <= AT_LIMIT):
            limits.append(_ActiveLimit(cvs[i], side, (cvs[i], side)))
    return limits


def _active_constraints(augmented: AugmentedModel, solution: TargetSolution, slopes: dict[str, float]) -> list[Entry]:
    """Those that the target is on. The value is the number that the tags' sum may not pass."""
    entries = []
    given_up = {
        stage.rows.labels[i]
        for stage in solution.stages
        if stage.rows and stage.result.violated
        for i in np.flatnonzero(np.abs(stage.rows.violation(solution.z)) > AT_LIMIT)
    }
    for constraint in (augmented.controller.constraints[i] for i in solution.constraints):
        if (label := (constraint.text, "constraint")) not in given_up:
            stage_name, scaled_price = _shadow_price(solution.stages, label)
            value = constraint.high if np.isfinite(constraint.high) else constraint.low
            price = {"price": float(abs(scaled_price) * slopes[constraint.text]), "price_of": stage_name}
            entries.append({"tag": constraint.text, "limit": "constraint", "value": value + 0.0} | price)
    return entries


def _shadow_price(stages: list[Stage], label: Label) -> tuple[str, float]:
    """The first stage that a row held back, and the row's scaled price in that stage."""
    for name, _, result in stages:
        if name != LEAST_MOVE and label in result.shadow_prices:
            return name, result.shadow_prices[label]
    return "cost", 0.0


def _given_up_for_own_limits(augmented: AugmentedModel, scaled_tuning: ScaledTuning) -> list[Entry]:
    """The setpoints that lie beyond their CV's own limit."""
    setpoint = scaled_tuning.setpoint
    clipped = within_own_limits(scaled_tuning, setpoint)
    entries = []
    for i in np.flatnonzero(np.abs(clipped - setpoint) > AT_LIMIT):
        tag = augmented.controller.cvs[i]
        side = "high" if clipped[i] < setpoint[i] else "low"
        by = float((augmented.y_scaling.engineering(clipped) - augmented.y_scaling.engineering(setpoint))[i])
        entries.append({"tag": tag, "wish": "setpoint", "stage": "own limit", "by": by, "for": [f"{tag} {side}"]})
    return entries


def _given_up_in(
    stage: Stage, z: Array, slopes: dict[str, float], sides: dict[str, str], cycle_time: float
) -> list[Entry]:
    """The stage's violated rows. Their causes are the rows that held it back, dearest first, and then each other."""
    rows, prices = stage.rows, stage.result.shadow_prices
    if rows is None:
        return []
    violation = rows.violation(z[: rows.A.shape[1]])
    violated = [i for i in np.flatnonzero(np.abs(violation) > AT_LIMIT) if rows.labels[i][0]]
    binding = sorted(prices, key=lambda label: -abs(prices[label]))
    entries = []
    for i in violated:
        tag, kind = rows.labels[i]
        competing = [rows.labels[other] for other in violated[:_MOST_CAUSES] if other != i]
        causes = _in_words(binding + competing, sides)
        by = violation[i] / slopes.get(tag, 1.0)
        if kind == "balance":  # a change per cycle, shown as a rate
            by = by / cycle_time
        entries.append({"tag": tag, "wish": kind, "stage": stage.name, "by": float(by), "for": causes[:_MOST_CAUSES]})
    return entries


def _in_words(labels: list[Label], sides: dict[str, str]) -> list[str]:
    """Such as "steam high". `sides` says which of its limits each MV is at."""
    words = []
    for tag, kind in labels:
        what = sides.get(tag, "") if kind == "limit" else kind
        if tag and what:
            words.append(f"{tag} {what}")
    return words
