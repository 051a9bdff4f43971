"""Which of the operators' changes survive the deployment of another version.

They are carried key by key. A key that does not fit is dropped. It is also *lost* if the application must not go on
without it: an "off", a limit that is tighter than the one that takes its place, or a value whose unit has changed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from plantwide.application.application import Application
from plantwide.coordination.changes import (
    CHANGEABLE_KEYS,
    CONTROLLER,
    RETURNED_AT,
    SHORTHANDS,
    Overrides,
    entry_fault,
    merged,
)
from plantwide.coordination.likeness import time_factor, unit_changed
from plantwide.coordination.settings import Settings
from plantwide.coordination.timetable import running_ramp, with_limits_reached

Entry = dict[str, Any]

_BOOKKEEPING = {"expires_at", RETURNED_AT}  # no operator gave these, so they go without a word
# The key of a change that each of these comes from, or one on the same kind of tag.
_GOES_WITH = {"expires_at": "external_target", "results": "result", "ramps": "ramp", RETURNED_AT: "max_move"}
_WITHOUT_UNIT = {"enabled", RETURNED_AT, "trajectory", "gains", "rank", *SHORTHANDS["rank"]}
_MAX_MOVES = ("max_move", *SHORTHANDS["max_move"])
_FIT_TOGETHER = (("low", "high"), _MAX_MOVES)  # one may be acceptable only beside the other
_TIGHTER_WHEN_LARGER = {"low": 1, "back_off": 1, "high": -1, "max_move_up": -1, "max_move_down": -1}
_POWER_OF_TIME = {"expires_at": 1, RETURNED_AT: 1, "trajectory": 1, "max_imbalance": -1}


@dataclass(frozen=True)
class Carried:
    overrides: Overrides = field(default_factory=dict)
    dropped: list[str] = field(default_factory=list)  # a sentence for each change that does not fit
    lost: list[str] = field(default_factory=list)  # a sentence for each reason to go to standby


def carry_over(app: Application, overrides: Overrides) -> tuple[Overrides, list[str]]:
    """The overrides that still fit another version of the application, and a sentence for each that does not.

    It cannot see a change of unit. `carry_changes` can, since it is also given the version that they were made on.
    """
    carried = carry_changes(app, app, overrides)
    return carried.overrides, carried.dropped


def carry_changes(old: Application, new: Application, overrides: Overrides, now: float | None = None) -> Carried:
    """`now` is the plant time in the old version's time unit. What has lapsed by then cannot be lost."""
    carried = Carried()
    for key, entry in overrides.items():
        if key.startswith(CONTROLLER):
            _carry_switch(new, key, entry, carried)
        else:
            _carry_tag(old, new, key, entry, now, carried)
    carried.lost.extend(_taken_from_controllers_that_are_off(old, new, overrides, carried.overrides))
    return carried


def _carry_switch(new: Application, key: str, entry: Entry, carried: Carried) -> None:
    name = key.removeprefix(CONTROLLER)
    if name in new.switches:
        carried.overrides[key] = entry
        return
    carried.dropped.append(f"{key}: enabled is dropped, because the controller is no longer there")
    if entry.get("enabled") is False:
        carried.lost.append(f"the controller {name} is switched off, and is no longer there")


def _taken_from_controllers_that_are_off(
    old: Application, new: Application, before: Overrides, after: Overrides
) -> Iterator[str]:
    """An operator who switches a controller off means that its MVs stand still."""
    settings = Settings(new, {key: entry for key, entry in after.items() if key.startswith(CONTROLLER)})
    for name in (name for name in old.controllers if name in new.switches):
        if before.get(CONTROLLER + name, {}).get("enabled") is not False:
            continue
        idle = set(old.controllers[name].mvs)
        if idle - new.mvs.keys():  # one of them may have been renamed
            idle |= new.mvs.keys() - old.mvs.keys()
        for heir in (heir for heir in new.switches if heir in new.controllers and settings.is_on(heir)):
            spec = new.controllers[heir]
            taken = [mv for mv in spec.mvs if mv in idle]
            if moved := [mv for mv in taken if merged(new, mv, after.get(mv, {}), spec)["enabled"]]:
                yield f"the controller {name} is switched off, and {heir} would move {', '.join(moved)} in its place"


def _carry_tag(old: Application, new: Application, tag: str, entry: Entry, now: float | None, carried: Carried) -> None:
    factor = time_factor(old, new)
    kept, causes = _sift(old, new, tag, _in_time_unit(entry, factor))
    if causes and now is not None:
        entry = _as_it_stands(entry, now, is_cv=tag in old.cvs)
        kept, causes = _sift(old, new, tag, _in_time_unit(entry, factor))
    if kept:
        carried.overrides[tag] = kept
    by_cause: dict[str, list[str]] = {}
    for key, cause in causes.items():
        if key not in _BOOKKEEPING:
            by_cause.setdefault(cause, []).append(key)
    for cause, keys in by_cause.items():
        carried.dropped.append(f"{tag}: {_listed(entry, keys)} dropped, because {cause}")
        if lost := [key for key in keys if _is_lost(old, new, tag, key, entry, kept)]:
            carried.lost.append(f"{tag}: {_listed(entry, lost)} lost, because {cause}")


def _in_time_unit(entry: Entry, factor: float) -> Entry:
    if factor == 1:
        return entry
    converted = entry | {key: entry[key] * factor**power for key, power in _POWER_OF_TIME.items() if key in entry}
    if "preview" in entry:
        converted["preview"] = [[time * factor, value] for time, value in entry["preview"]]
    if "ramps" in entry:
        converted["ramps"] = [[start * factor, end * factor, *values] for start, end, *values in entry["ramps"]]
    if "limit_preview" in entry:
        converted["limit_preview"] = [[time * factor, *limit] for time, *limit in entry["limit_preview"]]
    if "results" in entry:
        converted["results"] = [[serial, time * factor, value] for serial, time, value in entry["results"]]
    return converted


def _as_it_stands(entry: Entry, now: float, is_cv: bool) -> Entry:
    """Without an external target that has lapsed. What was announced and has fallen due is a plain setting."""
    standing = with_limits_reached(entry, now)
    running = running_ramp(entry, now)
    if ramps := [ramp for ramp in standing.pop("ramps", []) if ramp is running or ramp[0] > now]:
        standing["ramps"] = ramps
    if standing.get("expires_at", now + 1) <= now:
        del standing["external_target"], standing["expires_at"]
    points = standing.pop("preview", [])
    if is_cv and (reached := [value for time, value in points if time <= now]):
        standing["setpoint"] = reached[-1]
    if coming := [point for point in points if point[0] > now]:
        standing["preview"] = coming
    return standing


def _sift(old: Application, new: Application, tag: str, entry: Entry) -> tuple[Entry, dict[str, str]]:
    """The keys that fit the new version, and the cause for each of the others."""
    if tag not in new.tags or type(old.tags.get(tag, new.tags[tag])) is not type(new.tags[tag]):
        return {}, dict.fromkeys(entry, "the tag is no longer there, or is of another kind")
    allowed = CHANGEABLE_KEYS[type(new.tags[tag])]
    causes = {key: "the tag is of another kind" for key in entry if _GOES_WITH.get(key, key) not in allowed}
    if tag in old.tags and unit_changed(old, new, tag):
        units = " to ".join(app.tags[tag].unit or "none" for app in (old, new))
        causes |= {key: f"its unit changes from {units}" for key in entry if key not in _WITHOUT_UNIT}
    if "results" in entry and tag in new.cvs and new.cvs[tag].lab is None:
        causes["results"] = "it takes no lab results any more"
    kept, faults = _fitting(new, tag, {key: value for key, value in entry.items() if key not in causes})
    return kept, causes | faults


def _fitting(app: Application, tag: str, entry: Entry) -> tuple[Entry, dict[str, str]]:
    if not entry_fault(app, tag, entry):
        return entry, {}
    kept: Entry = {}
    for group in _FIT_TOGETHER:
        together = {key: entry[key] for key in group if key in entry}
        kept |= {} if entry_fault(app, tag, kept | together) else together
    faults = {}
    for key, value in entry.items():
        if fault := entry_fault(app, tag, kept | {key: value}):
            faults[key] = fault
            kept |= _part_that_fits(app, tag, key, entry)
        else:
            kept[key] = value
    if "external_target" in faults:
        kept.pop("expires_at", None)
    return kept, faults


def _part_that_fits(app: Application, tag: str, key: str, entry: Entry) -> Entry:
    """Of a key that stands for several values: one direction of `max_move`, or some of the gain multipliers."""
    if key == "max_move":
        ways = [way for way in SHORTHANDS[key] if way not in entry]
        return {way: entry[key] for way in ways if not entry_fault(app, tag, {way: entry[key]})}
    if key == "gains":
        gains = {name: gain for name, gain in entry[key].items() if not entry_fault(app, tag, {key: {name: gain}})}
        return {key: gains} if gains else {}
    return {}


def _is_lost(old: Application, new: Application, tag: str, key: str, entry: Entry, kept: Entry) -> bool:
    """Of a key that is dropped."""
    if key == "enabled":
        return entry[key] is False
    still_there = tag in old.tags and type(new.tags.get(tag)) is type(old.tags[tag])
    if still_there and unit_changed(old, new, tag):
        return key not in _WITHOUT_UNIT and key != "results"
    # With the tag gone there is nothing to take the limit's place. It matters if it was tighter than its own file's.
    app, remaining = (new, kept) if still_there else (old, {})
    if key == "limit_preview":
        return any(_is_tighter(app, tag, side, value, remaining) for _, side, value in entry[key])
    limits = [limit for limit in SHORTHANDS.get(key, (key,)) if limit in _TIGHTER_WHEN_LARGER]
    return any(_is_tighter(app, tag, limit, entry[limit if limit in entry else key], remaining) for limit in limits)


def _is_tighter(app: Application, tag: str, limit: str, value: float, remaining: Entry) -> bool:
    """Than the limit that any controller would work to without it."""
    if tag not in app.tags:
        return True
    users = [spec for spec in app.controllers.values() if tag in (*spec.mvs, *spec.shadow_mvs, *spec.cvs)]
    views = [merged(app, tag, remaining, spec) for spec in users] or [merged(app, tag, remaining, None)]
    others = [view.get(limit) for view in views]
    return any(other is None or _TIGHTER_WHEN_LARGER[limit] * (value - other) > 0 for other in others)


def _listed(entry: Entry, keys: list[str]) -> str:
    """Such as "low (35) and weight (2) are"."""

    def named(key: str) -> str:
        value = entry[key]
        if isinstance(value, bool):
            return f"being switched {'on' if value else 'off'}"
        return f"{key} ({value:g})" if isinstance(value, int | float) else f"the key {key}"

    *first, last = map(named, keys)
    return f"{', '.join(first)} and {last} are" if first else f"{last} is"
