"""All that one cycle saw and decided."""

import math
from dataclasses import field
from enum import StrEnum
from typing import Any, Literal, TypedDict

from plantwide.messages import Array
from plantwide.messages.codec import choice, message


@choice
class Mode(StrEnum):
    STANDBY = "standby"  # estimates only
    ADVISORY = "advisory"  # plans, writes nothing
    CONTROL = "control"


class Alarm(TypedDict):
    """Something abnormal. Its kind and its subject tell it from every other alarm in force."""

    kind: str
    subject: str | None  # a tag or a controller; None for the application
    severity: Literal["alarm", "warning"]
    message: str
    since: int  # the cycle that raised it


@message
class ControllerRecord:
    status: str  # the regulator's Status; else standby, waiting, holding, off or failed
    failed: bool
    detail: str
    model: str
    estimate: dict[str, Any]
    target: dict[str, Any]
    plan: dict[str, Any]


@message
class CycleRecord:
    cycle: int
    time: float
    mode: Mode
    reason: str
    shed: bool  # this cycle dropped to standby, and it takes an operator to return
    failed: bool
    readings: dict[str, float | None]  # as they came; None for one that was missing or not finite
    moves: dict[str, float]
    values: dict[str, float | None]  # the believable readings, with the MVs as applied
    targets: dict[str, float]
    tags: dict[str, dict[str, Any]]
    controllers: dict[str, ControllerRecord]
    exchanges: list[dict[str, Any]] = field(default_factory=list)  # {from, to, kind, plan_of_cycle, disagreement}
    rounds: int = 0
    ages: dict[str, float] = field(default_factory=dict)  # of the readings, where the link gave them
    alarms: list[Alarm] | None = None  # in force after this cycle; None in a record of release 0.1.0
    cleared: list[Alarm] = field(default_factory=list)  # by this cycle

    def variables(self) -> dict[str, dict[str, Any]]:
        return {
            tag: {"value": value, "target": self.targets.get(tag), **self.tags[tag]}
            for tag, value in self.values.items()
        }

    def as_dict(self) -> dict[str, Any]:
        """Plain JSON."""
        shown = _plain(
            {
                "cycle": self.cycle,
                "time": self.time,
                "mode": str(self.mode),
                "reason": self.reason,
                "shed": self.shed,
                "failed": self.failed,
                "readings": self.readings,
                "moves": self.moves,
                "targets": self.targets,
                "exchanges": self.exchanges,
                "rounds": self.rounds,
                "ages": self.ages,
                "alarms": self.alarms,
                "cleared": self.cleared,
                "variables": self.variables(),
                "controllers": {name: vars(part) for name, part in self.controllers.items()},
            }
        )
        for part in shown["controllers"].values():
            part["plan"] = _by_tag(part["plan"])
        return shown


def _by_tag(plan: dict[str, Any]) -> dict[str, Any]:
    """Plans are kept as arrays, which are compact, and shown as a list for each tag."""
    if "mvs" not in plan:
        return plan
    shown = {key: dict(zip(plan[key][0], plan[key][1].T.tolist(), strict=True)) for key in ("mvs", "cvs")}
    steps: Array = plan["steps"]
    return plan | shown | {"steps": steps.tolist()}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
