"""What a cycle's record says of each controller, each tag and each bad reading."""

import math
from functools import cache
from typing import Any

import numpy as np

from plantwide.coordination.controller_cycle import ControllerCycle, CycleContext
from plantwide.coordination.layout import Layout
from plantwide.coordination.mv_states import DOUBTED, FOLLOWING, OUT_OF_SERVICE, STUCK
from plantwide.coordination.read_backs import ReadBacks
from plantwide.coordination.record import ControllerRecord
from plantwide.coordination.signals import GOOD, HELD, LOST, PREDICTED, Signals
from plantwide.messages import Array

_MOST_RECORDED = 2000  # numbers of a plan; a larger one is recorded at fewer cycles
_MOST_NAMED = 8
_ACTIONS = {PREDICTED: "running on the prediction", HELD: "using the last good value", LOST: "out of use"}
_READ_BACK_NOTES = {
    DOUBTED: "has leapt: not written until it settles",
    STUCK: "does not follow: stuck, so the other MVs take over",
    OUT_OF_SERVICE: "has leapt: out of service until an operator switches the MV on",
}


def of_controller(turn: ControllerCycle) -> ControllerRecord:
    controller = turn.controller
    estimate: dict[str, Any] = {}
    target: dict[str, Any] = {}
    plan: dict[str, Any] = {}
    if e := turn.estimate:
        estimate = {
            "cvs": dict(zip(controller.y, e.y.tolist(), strict=True)),
            "prediction_errors": dict(zip(controller.cvs, e.prediction_error.tolist(), strict=True)),
            "states": e.states,
            "disturbances": e.disturbances,
            "detail": e.detail,
        }
    if t := turn.target:
        target = {
            "status": str(t.status),
            "mvs": dict(zip(controller.u, t.u.tolist(), strict=True)),
            "cvs": dict(zip(controller.y, t.y.tolist(), strict=True)),
            "active_limits": t.active,
            "given_up": t.given_up,
            "imbalance": t.imbalance,
            "detail": t.detail,
        }
    if p := turn.plan:
        plan = {"status": str(p.status), "solver": p.solver, "active_limits": p.active, "detail": p.detail}
    if p and not turn.failure:
        steps = _recorded_steps(len(p.u), len(controller.u) + len(controller.y))
        plan |= {
            "steps": steps * controller.every,
            "mvs": [controller.u, p.u[steps]],
            "cvs": [controller.y, p.y[steps]],
        }
        plan["forecasts_from"] = {name: giver for name, (giver, *_) in turn.received.items()}
    status = (plan or target).get("status", "standby" if turn.due else "waiting")
    status = "failed" if turn.failure else "off" if not turn.on else "holding" if turn.hold else status
    model = controller.models[turn.variant.region]
    return ControllerRecord(status, bool(turn.failure), "; ".join(turn.notes), model, estimate, target, plan)


@cache
def _recorded_steps(n_steps: int, n_tags: int) -> Array:
    most = max(_MOST_RECORDED // n_tags, 8)
    return np.arange(n_steps) if n_steps <= most else np.unique(np.geomspace(1, n_steps, most).round().astype(int)) - 1


def of_tag(
    layout: Layout,
    moment: CycleContext,
    controllers: dict[str, ControllerRecord],
    moves: dict[str, float],
    tag: str,
    value: float | None,
) -> dict[str, Any]:
    controller, quality = layout.owners.get(tag), moment.signals.quality[tag]
    settings = moment.settings.of(tag, controller, moment.cycle)
    low, high, enabled = settings.get("low"), settings.get("high"), settings.get("enabled", True)
    errors = controllers[controller.name].estimate.get("prediction_errors", {}) if controller else {}
    at_limit = None
    if value is not None and low is not None and value <= low + 1e-7 * abs(low):
        at_limit = "low"
    elif value is not None and high is not None and value >= high - 1e-7 * abs(high):
        at_limit = "high"
    economics: dict[str, Any] = {key: settings[key] for key in ("rest", "external_target") if key in settings}
    economics |= {"cost": settings["cost"]} if settings.get("cost") else {}
    shown = {
        "setpoint": settings.get("setpoint"),
        "low": low,
        "high": high,
        "enabled": enabled,
        "status": quality if enabled or quality != GOOD else "off",
        "fault": moment.signals.causes.get(tag),
        "windup": moment.windup.get(tag),
        "at_limit": at_limit,
        "prediction_error": finite(errors.get(tag)),
    } | economics
    if tag in layout.app.mvs:
        shown |= _of_mv(moment, tag, moves.get(tag))
    return shown


def _of_mv(moment: CycleContext, mv: str, move: float | None) -> dict[str, Any]:
    """`base` is what this cycle's move was made from, and `command` the last write while the MV is ours to move."""
    if (state := moment.read_backs.states.get(mv)) is None:
        return {"read_back": None, "base": None, "command": None, "following": FOLLOWING}
    command = state.base if move is None and state.written else move
    return {"read_back": moment.signals.good.get(mv), "base": state.base, "command": command, "following": state.status}


def of_read_backs(read_backs: ReadBacks) -> list[str]:
    groups: dict[str, list[str]] = {}
    for mv in sorted(read_backs.unavailable):
        groups.setdefault(read_backs.states[mv].status, []).append(mv)
    return [f"read-back of {some(mvs)} {_READ_BACK_NOTES[status]}" for status, mvs in groups.items()]


def of_signals(signals: Signals) -> list[str]:
    groups: dict[tuple[str, str], list[str]] = {}
    for tag, cause in signals.causes.items():
        groups.setdefault((cause, _ACTIONS[signals.quality[tag]]), []).append(tag)
    return [f"bad reading of {some(tags)} ({cause}): {action}" for (cause, action), tags in groups.items()]


def finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def some(tags: list[str]) -> str:
    more = f" and {len(tags) - _MOST_NAMED} more" if len(tags) > _MOST_NAMED else ""
    return ", ".join(tags[:_MOST_NAMED]) + more
