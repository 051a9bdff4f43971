"""A scenario's events by cycle: what happens to the plant, and what the operator does."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError

from plantwide.application.application import Application
from plantwide.application.controllers import Event
from plantwide.application.faults import Place, Problem
from plantwide.application.signal_faults import SignalFault
from plantwide.coordination.changes import (
    CONTROLLER,
    MAX_PREVIEW_POINTS,
    Overrides,
    SettingsError,
    TagChange,
    change_tag,
)
from plantwide.coordination.layout import valid_range
from plantwide.coordination.timetable import SIDES


def _can_be_forecast(app: Application, tag: str, value: float) -> bool:
    """A scenario may drive a DV outside its valid range, but the controllers are not told of that beforehand."""
    if tag not in app.dvs or not app.dvs[tag].measured:
        return False
    low, high = valid_range(app.dvs[tag])
    return low <= value <= high


def _setpoints_of(event: Event) -> dict[str, float]:
    return {tag: keys.setpoint for tag, keys in event.tuning.items() if keys.setpoint is not None} | event.setpoints


def _announcements(app: Application, event: Event) -> Iterator[tuple[str, str, dict[str, float]]]:
    """What the controllers are told beforehand: a tag, the key of the change, and its point without the time."""
    for tag, value in _setpoints_of(event).items():
        yield tag, "preview", {"value": value} | ({"ramp": event.ramp} if event.ramp else {})
    for tag, value in event.set.items():
        if _can_be_forecast(app, tag, value):
            yield tag, "preview", {"value": value}
    for tag, tuning in event.tuning.items():
        if limits := tuning.model_dump(include=set(SIDES), exclude_none=True):
            yield tag, "limit_preview", limits


class Script:
    def __init__(self, app: Application, events: list[Event]) -> None:
        self._app = app
        self.sets: dict[int, dict[str, float]] = defaultdict(dict)
        self.faults: dict[int, dict[str, SignalFault | None]] = defaultdict(dict)
        self.first_event: dict[int, int] = {}  # the position in the file of an event at that cycle
        self._direct: dict[int, dict[str, dict[str, Any]]] = defaultdict(lambda: defaultdict(dict))
        # By tag: the cycle from which it is known, the cycle at which it is due, and the announcement.
        self._announced: dict[str, list[tuple[int, int, str, dict[str, float]]]] = defaultdict(list)
        self._news: dict[int, set[str]] = defaultdict(set)
        for i, event in sorted(enumerate(events), key=lambda pair: pair[1].at):
            due, known = app.cycle_at(event.at), max(app.cycle_at(event.at - event.announce), 0)
            self.sets[due] |= event.set
            self.faults[due] |= event.faults
            self.first_event.setdefault(due, i)
            for tag, tuning in event.tuning.items():
                self._direct[due][tag] |= tuning.model_dump(exclude_unset=True)
            for name, on in event.controllers.items():
                self._direct[due][CONTROLLER + name]["enabled"] = on
            for tag, value in _setpoints_of(event).items():
                self._direct[due][tag].pop("ramp", None)
                self._direct[due][tag] |= {"setpoint": value} | ({"ramp": event.ramp} if event.ramp else {})
            for tag, gains in event.gains.items():
                self._direct[due][tag]["gains"] = self._direct[due][tag].get("gains", {}) | gains
            for tag, key, point in _announcements(app, event) if known < due else ():
                self._announced[tag].append((known, due, key, point))
                self._news[known].add(tag)
                self.first_event.setdefault(known, i)

    def changes(self, cycle: int) -> dict[str, TagChange]:
        direct, changes = self._direct.get(cycle, {}), {}
        for tag in sorted({*direct, *self._news.get(cycle, ())}):
            keys = dict(direct.get(tag, {}))
            for known, due, key, point in self._announced.get(tag, ()):
                if known <= cycle < due and len(points := keys.setdefault(key, [])) < MAX_PREVIEW_POINTS:
                    points.append({"after": (due - cycle) * self._app.cycle_time} | point)
            changes[tag] = TagChange.model_validate(keys)
        return changes


def _not_announceable(app: Application, event: Event) -> Iterator[tuple[Place, str]]:
    """The parts of an event that no controller could act on beforehand, each with the cause."""
    only_these = "only setpoints, low and high limits and measured DVs can"
    yield from (((key,), only_these) for key in ("faults", "gains", "controllers") if getattr(event, key))
    for name, value in event.set.items():
        if not _can_be_forecast(app, name, value):
            is_measured = name in app.dvs and app.dvs[name].measured
            yield ("set", name), "the value is outside the DV's valid range" if is_measured else only_these
    for tag, tuning in event.tuning.items():
        for key, value in tuning.model_dump(exclude_unset=True).items():
            if key not in ("setpoint", *SIDES) or value is None:
                yield ("tuning", tag, key), "it needs a number" if key in ("setpoint", *SIDES) else only_these
    for section in ("setpoints", "tuning"):
        for tag in getattr(event, section):
            users = [spec for spec in app.controllers.values() if tag in (*spec.mvs, *spec.shadow_mvs, *spec.cvs)]
            if users and all(spec.formulation == "lqr" for spec in users):
                yield (section, tag), "its controller has the lqr formulation, which does not look ahead"


def announcement_warnings(app: Application) -> Iterator[Problem]:
    """Of the changes that come unannounced, although their event has `announce`."""
    for name, scenario in app.scenarios.items():
        for i, event in enumerate(scenario.events):
            for where, cause in _not_announceable(app, event) if event.announce else ():
                yield Problem(("scenarios", name, "events", i, *where), f"this cannot be announced: {cause}")


def check_script(app: Application, scenario: str) -> None:
    """Plays the operator's changes, so that one that would be refused is a fault in the file."""
    for i, each in enumerate(app.scenarios[scenario].events):
        if each.ramp and not _setpoints_of(each):
            place = ("scenarios", scenario, "events", i, "ramp")
            raise Problem(place, "only setpoints ramp, and this event changes none")
    script = Script(app, app.scenarios[scenario].events)
    overrides: Overrides = {}
    for cycle, event in sorted(script.first_event.items()):
        try:
            for tag, change in script.changes(cycle).items():
                overrides = change_tag(app, overrides, tag, change, cycle * app.cycle_time)
        except (SettingsError, ValidationError) as error:
            raise Problem(("scenarios", scenario, "events", event), str(error)) from None
