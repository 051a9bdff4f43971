"""Plans as other controllers' forecasts, and how far the two turn out to differ."""

from typing import Any

import numpy as np

from plantwide.coordination.controller_cycle import ControllerCycle
from plantwide.coordination.layout import ControllerLayout
from plantwide.messages import Array

ControllerCycles = dict[str, ControllerCycle]


def acting(turns: ControllerCycles, name: str) -> ControllerCycle:
    """The controller itself, or its fallback while that stands in."""
    turn = turns[name]
    spare = turns.get(turn.controller.spec.fallback or "")
    if spare is None or not spare.going or spare.memory.plan is None:
        return turn
    stood_in = spare.memory.plan_in_use and turn.memory.plan is None and not turn.hold  # and this cycle is undecided
    return spare if turn.failure or stood_in else turn


def unmeasured_inputs(turns: ControllerCycles, turn: ControllerCycle, fresh: bool) -> dict[str, float]:
    """Other controllers' values for the inputs that no reading gives: their `fresh` estimates, else predictions."""
    values = {}
    for name, provider in turn.controller.providers.items():
        givers = (acting(turns, provider), turns[provider])
        for other in givers if name not in turn.signals.good else ():
            if name in other.controller.y and other.memory.y is not None:
                i = other.controller.y.index(name)
                values[name] = other.memory.y[i] + (0.0 if fresh and other.estimate else other.expected_change(i))
                break
    return values


def forecast(turns: ControllerCycles, turn: ControllerCycle, exchanging: bool) -> Array:
    """(steps, n_v) in the controller's own cycles. Notes in `turn.received` what came from whom."""
    assert turn.estimate is not None
    controller, app = turn.controller, turn.settings.app
    now, estimated = turn.estimate.w[len(controller.u) :].copy(), unmeasured_inputs(turns, turn, fresh=True)
    columns: dict[int, Array] = {}
    turn.received = {}
    for j, name in enumerate(controller.v):
        now[j] = estimated.get(name, now[j])
        if name in controller.providers and exchanging:
            giver = acting(turns, controller.providers[name])
            path = giver.path_of(name, now[j])
            turn.received[name] = (
                giver.controller.name,
                None if path is None else giver.memory.plan_cycle,
                now[j : j + 1] if path is None else path,
            )
            if path is not None:
                columns[j] = _in_steps(path, controller, name in app.mvs)
        elif name in app.dvs and (points := turn.ahead(name)):
            columns[j] = np.full(points[-1][0] + 1, now[j])
            for steps, value in points:
                columns[j][steps:] = value
    rows = np.empty((max(map(len, columns.values()), default=1), len(now)))
    rows[:] = now
    for j, column in columns.items():
        rows[: len(column), j], rows[len(column) :, j] = column, column[-1]
    return rows[: controller.spec.horizon + 1] if controller.spec.horizon else rows


def _in_steps(path: Array, controller: ControllerLayout, held: bool) -> Array:
    if controller.every == 1 or not held:
        return path[:: controller.every]
    return np.pad(path, (0, -len(path) % controller.every), mode="edge").reshape(-1, controller.every).mean(axis=1)


def exchanges(turns: ControllerCycles, writers: dict[str, ControllerLayout]) -> tuple[list[dict[str, Any]], float]:
    """Who got whose plan, with the widest gap between what was assumed and what the giver then planned.

    Also the widest such gap as a share of its tag's span. A shadow MV's does not count: no exchange would close it.
    """
    found: dict[tuple[str, str, str], dict[str, Any]] = {}
    worst = 0.0
    for turn in (turn for turn in turns.values() if turn.plan and not turn.failure):
        assumed = [("forecast", name, *part) for name, part in turn.received.items()]
        for mv in (mv for mv in turn.controller.spec.shadow_mvs if mv in writers):
            if (path := turn.path_of(mv, 0.0)) is not None:
                assumed.append(("shadow", mv, writers[mv].name, None, path))
        for kind, name, giver, planned_at, path in assumed:
            actual = acting(turns, giver).path_of(name, path[0])
            gap = 0.0 if actual is None else _gap(path, actual)
            if gap and kind == "forecast":
                worst = max(worst, gap / _span(turn, name, path))
            entry: dict[str, Any] = {
                "from": giver,
                "to": turn.controller.name,
                "kind": kind,
                "plan_of_cycle": planned_at,
                "disagreement": {},
            }
            found.setdefault((giver, turn.controller.name, kind), entry)["disagreement"][name] = gap
    return list(found.values()), worst


def _gap(assumed: Array, actual: Array) -> float:
    at = np.minimum(np.arange(len(actual)), len(assumed) - 1)
    return float(np.abs(assumed[at] - actual).max())


def _span(turn: ControllerCycle, name: str, path: Array) -> float:
    mv = turn.settings.app.mvs.get(name)
    if mv and mv.low is not None and mv.high is not None and mv.high > mv.low:
        return mv.high - mv.low
    return float(np.abs(path).max()) or 1.0
