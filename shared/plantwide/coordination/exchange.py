"""Plans as other controllers' forecasts, and how far the two turn out to differ."""

from typing import Any

import numpy as np

from plantwide.coordination.controller_cycle import ControllerCycle, ControllerCycles
from plantwide.messages import Array


def acting(controllers: ControllerCycles, name: str) -> ControllerCycle:
    """The controller itself, or its fallback while that stands in."""
    controller = controllers[name]
    fallback = controllers.get(controller.layout.spec.fallback or "")
    if fallback is None or not fallback.can_plan or fallback.standing_plan is None:
        return controller
    is_undecided = controller.standing_plan is None and not controller.hold_reason  # it has yet to plan in this cycle
    return fallback if controller.failure or (fallback.standing_plan.is_in_use and is_undecided) else controller


def unmeasured_inputs(controllers: ControllerCycles, taker: ControllerCycle, fresh: bool) -> dict[str, float]:
    """Other controllers' values for the inputs that no reading gives: their `fresh` estimates, else predictions."""
    values = {}
    for name, provider in taker.layout.providers.items():
        if name in taker.context.signals.good:
            continue
        for giver in (acting(controllers, provider), controllers[provider]):
            if name in giver.layout.y and giver.latest_outputs is not None:
                i, change = giver.layout.y.index(name), 0.0
                if giver.standing_plan and not (fresh and giver.estimate):
                    change = giver.standing_plan.expected_change(i, giver.context.cycle)
                values[name] = giver.latest_outputs[i] + change
                break
    return values


def forecast(controllers: ControllerCycles, taker: ControllerCycle, exchanging: bool) -> Array:
    """Its inputs v, (steps, n_v) in its own cycles: as another controller plans them, as announced, or else held.

    Notes in `taker.received` what came from whom.
    """
    assert taker.estimate is not None
    layout, app = taker.layout, taker.context.settings.app
    now, estimated = taker.estimate.w[len(layout.u) :].copy(), unmeasured_inputs(controllers, taker, fresh=True)
    columns: dict[int, Array] = {}
    taker.received = {}
    for j, name in enumerate(layout.v):
        now[j] = estimated.get(name, now[j])
        if name in layout.providers and exchanging:
            giver = acting(controllers, layout.providers[name])
            path = giver.path_of(name, now[j])
            if path is None or giver.standing_plan is None:
                taker.received[name] = (giver.name, None, now[j : j + 1])
            else:
                taker.received[name] = (giver.name, giver.standing_plan.made_in, path)
                columns[j] = _in_steps(path, layout.every, is_held=name in app.mvs)
        elif name in app.dvs and (points := taker.announced(name)):
            columns[j] = np.full(points[-1][0] + 1, now[j])
            for steps, value in points:
                columns[j][steps:] = value
    rows = np.empty((max(map(len, columns.values()), default=1), len(now)))
    rows[:] = now
    for j, column in columns.items():
        rows[: len(column), j], rows[len(column) :, j] = column, column[-1]
    return rows[: layout.spec.horizon + 1] if layout.spec.horizon else rows


def _in_steps(path: Array, cycles_per_step: int, is_held: bool) -> Array:
    """A slow controller takes an MV's mean over each of its steps, and samples anything else."""
    if cycles_per_step == 1 or not is_held:
        return path[::cycles_per_step]
    return np.pad(path, (0, -len(path) % cycles_per_step), mode="edge").reshape(-1, cycles_per_step).mean(axis=1)


def exchanges(controllers: ControllerCycles, writers: dict[str, str]) -> tuple[list[dict[str, Any]], float]:
    """Who got whose plan, with the widest gap between what was assumed and what the giver then planned.

    Also the widest such gap as a share of its tag's span. A shadow MV's does not count: no exchange would close it.
    `writers` has the name of each MV's controller.
    """
    found: dict[tuple[str, str, str], dict[str, Any]] = {}
    worst = 0.0
    for taker in (controller for controller in controllers.values() if controller.plan and not controller.failure):
        assumed = [("forecast", name, *origin) for name, origin in taker.received.items()]
        for mv in (mv for mv in taker.layout.spec.shadow_mvs if mv in writers):
            if (path := taker.path_of(mv, 0.0)) is not None:
                assumed.append(("shadow", mv, writers[mv], None, path))
        for kind, name, giver, planned_in, path in assumed:
            actual = acting(controllers, giver).path_of(name, path[0])
            gap = 0.0 if actual is None else _gap(path, actual)
            if gap and kind == "forecast":
                worst = max(worst, gap / _span(taker, name, path))
            entry: dict[str, Any] = {
                "from": giver,
                "to": taker.name,
                "kind": kind,
                "plan_of_cycle": planned_in,
                "disagreement": {},
            }
            found.setdefault((giver, taker.name, kind), entry)["disagreement"][name] = gap
    return list(found.values()), worst


def _gap(assumed: Array, actual: Array) -> float:
    at = np.minimum(np.arange(len(actual)), len(assumed) - 1)
    return float(np.abs(assumed[at] - actual).max())


def _span(taker: ControllerCycle, name: str, path: Array) -> float:
    mv = taker.context.settings.app.mvs.get(name)
    if mv and mv.low is not None and mv.high is not None and mv.high > mv.low:
        return mv.high - mv.low
    return float(np.abs(path).max()) or 1.0
