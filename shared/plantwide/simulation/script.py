"""A scenario's events by cycle: what happens to the plant, and what the operator does."""

from collections import defaultdict
from typing import Any

from pydantic import ValidationError

from plantwide.application.application import Application
from plantwide.application.controllers import Event
from plantwide.application.faults import Problem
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


def _can_be_forecast(app: Application, tag: str, value: float) -> bool:
    """A scenario may drive a DV outside its valid range, but the controllers are not told of that beforehand."""
    if tag not in app.dvs or not app.dvs[tag].measured:
        return False
    low, high = valid_range(app.dvs[tag])
    return low <= value <= high


class Script:
    def __init__(self, app: Application, events: list[Event]) -> None:
        self._app = app
        self.sets: dict[int, dict[str, float]] = defaultdict(dict)
        self.faults: dict[int, dict[str, SignalFault | None]] = defaultdict(dict)
        self.first_event: dict[int, int] = {}  # the position in the file of an event at that cycle
        self._direct: dict[int, dict[str, dict[str, Any]]] = defaultdict(lambda: defaultdict(dict))
        self._announced: dict[str, list[tuple[int, int, float]]] = defaultdict(list)  # known from, due at, value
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
            for tag, value in event.setpoints.items():
                self._direct[due][tag]["setpoint"] = value
            for tag, gains in event.gains.items():
                self._direct[due][tag]["gains"] = self._direct[due][tag].get("gains", {}) | gains
            forecasts = {tag: value for tag, value in event.set.items() if _can_be_forecast(app, tag, value)}
            for tag, value in (event.setpoints | forecasts).items() if known < due else ():
                self._announced[tag].append((known, due, value))
                self._news[known].add(tag)
                self.first_event.setdefault(known, i)

    def changes(self, cycle: int) -> dict[str, TagChange]:
        direct, changes = self._direct.get(cycle, {}), {}
        for tag in sorted({*direct, *self._news.get(cycle, ())}):
            keys = dict(direct.get(tag, {}))
            coming = [(due, value) for known, due, value in self._announced.get(tag, ()) if known <= cycle < due]
            if coming:
                time = self._app.cycle_time
                keys["preview"] = [
                    {"after": (due - cycle) * time, "value": v} for due, v in coming[:MAX_PREVIEW_POINTS]
                ]
            changes[tag] = TagChange.model_validate(keys)
        return changes


def check_script(app: Application, scenario: str) -> None:
    """Plays the operator's changes, so that one that would be refused is a fault in the file."""
    script = Script(app, app.scenarios[scenario].events)
    overrides: Overrides = {}
    for cycle, event in sorted(script.first_event.items()):
        try:
            for tag, change in script.changes(cycle).items():
                overrides = change_tag(app, overrides, tag, change, cycle * app.cycle_time)
        except (SettingsError, ValidationError) as error:
            raise Problem(("scenarios", scenario, "events", event), str(error)) from None
