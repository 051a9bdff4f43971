"""What an operator may change while an application runs, and the rules for a change.

Changes are kept as `overrides`: plain JSON, by tag, laid over the application file. Times in it are plant times.
"""

import math
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from plantwide.application.application import Application
from plantwide.application.controllers import Controller
from plantwide.application.faults import quote, suggestion
from plantwide.application.fields import NotNegative, Number, Positive
from plantwide.application.references import curves_of, engineering_fault, limit_fault
from plantwide.application.tags import Cv, CvTuning, Dv, Mv, MvTuning, Rank, Tag
from plantwide.coordination import timetable
from plantwide.coordination.layout import valid_range

Overrides = dict[str, dict[str, Any]]
MAX_PREVIEW_POINTS = 2000
CONTROLLER = "/"  # before a controller's name, where a tag's would stand. No tag's name can start so
RETURNED_AT = "returned_at"  # the plant time at which an operator last switched an MV on, which returns it to service

_KEPT_RESULTS = 20
_EXTERNAL = {"external_target", "expires_in"}
CHANGEABLE_KEYS: dict[type, set[str]] = {
    Mv: {*MvTuning.model_fields, *_EXTERNAL, "limit_preview"},
    Cv: {*CvTuning.model_fields, *_EXTERNAL, "limit_preview", "preview", "ramp", "gains", "result"},
    Dv: {"preview"},
}
_STRICT = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True)


class SettingsError(ValueError):
    """A change was refused. Nothing has changed."""


class PreviewPoint(BaseModel):
    model_config = _STRICT

    after: NotNegative
    """Time from the next cycle, in the application's time unit."""
    value: Number
    ramp: Positive | None = None
    """For a setpoint: how long it takes, from then, to reach the value."""


class LimitPoint(BaseModel):
    model_config = _STRICT

    after: NotNegative
    """Time from the next cycle, in the application's time unit."""
    low: Number | None = None
    high: Number | None = None


class LabResult(BaseModel):
    model_config = _STRICT

    value: Number
    age: NotNegative = 0
    """Time from the sampling to the next cycle, in the application's time unit."""


class TagChange(BaseModel):
    """New values for a tag's keys. A key left out stays as it is, and null returns it to the file's value."""

    model_config = _STRICT

    setpoint: Number | None = None
    low: Number | None = None
    high: Number | None = None
    enabled: bool | None = None
    weight: NotNegative | None = None
    limit_weight: Positive | None = None
    inside_weight: NotNegative | None = None
    dead_band: NotNegative | None = None
    trajectory: Positive | None = None
    move_weight: NotNegative | None = None
    rest_weight: NotNegative | None = None
    max_move: Positive | None = None
    max_move_up: Positive | None = None
    max_move_down: Positive | None = None
    rank: Rank | None = None
    low_rank: Rank | None = None
    high_rank: Rank | None = None
    setpoint_rank: Rank | None = None
    concern: Positive | None = None
    max_imbalance: NotNegative | None = None
    back_off: NotNegative | None = None
    cost: Number | None = None
    rest: Number | None = None
    external_target: Number | None = None
    """An optimiser's target. It replaces a CV's setpoint while it lasts; else it comes after ranks, before costs."""
    expires_in: Positive | None = None
    """How long `external_target` lasts, in the application's time unit."""
    preview: list[PreviewPoint] | None = Field(default=None, max_length=MAX_PREVIEW_POINTS)
    """Future setpoints of a CV, or the forecast of a measured DV. Replaces the one before."""
    ramp: Positive | None = None
    """With `setpoint`: how long it takes to get there in a straight line, in the application's time unit."""
    limit_preview: list[LimitPoint] | None = Field(default=None, max_length=MAX_PREVIEW_POINTS)
    """Future limits of an MV or a CV. Replaces those that are not yet due."""
    gains: dict[str, Number] | None = Field(default=None, max_length=1000)
    """For a CV: multipliers on its model curves, by input."""
    result: LabResult | None = None
    """For a CV with `lab`: a result, which counts once."""


def change_tag(app: Application, overrides: Overrides, tag: str, change: TagChange, now: float) -> Overrides:
    """New overrides with the change in force from plant time `now`. Raises KeyError for an unknown tag."""
    given = change.model_dump(exclude_unset=True)
    if tag.startswith(CONTROLLER):
        return _switched(app, overrides, tag, given)
    spec = app.tags[tag]
    if wrong := sorted(given.keys() - CHANGEABLE_KEYS[type(spec)]):
        raise SettingsError(f"{tag}: {type(spec).__name__.upper()}s have no {', '.join(wrong)}")
    if (given.get("external_target") is None) != (given.get("expires_in") is None):
        raise SettingsError(f"{tag}: give external_target and expires_in together")

    entry = _still_in_force(spec, overrides.get(tag, {}), given, now)
    ramps = _ramps_wanted(spec, tag, given, now)
    given = _as_stored(app, tag, entry, given, now)
    if ramps:
        given["ramps"] = _with_ramps(app, tag, overrides.get(tag, {}), entry | given, ramps, now)
    entry = {key: value for key, value in (entry | given).items() if value not in (None, [], {})}

    # Only new values are held to `valid`, so that one which is already stored cannot block another change.
    if fault := _tuning_fault(app, tag, entry) or _range_fault(app, tag, given):
        raise SettingsError(f"{tag}: {fault}")
    return {name: kept for name, kept in (overrides | {tag: entry}).items() if kept}


def _still_in_force(spec: Tag, before: dict[str, Any], given: dict[str, Any], now: float) -> dict[str, Any]:
    """A tag's earlier changes, without those that the given keys supersede. A setpoint that a preview reached stays.

    So does a limit whose time has come. A ramp that is under way goes on until there is a new setpoint.
    """
    entry = timetable.with_limits_reached(before, now)
    if "setpoint" in given or "preview" in given:
        running = None if "setpoint" in given else timetable.running_ramp(entry, now)
        entry["ramps"] = [running] if running else []
        reached = [value for time, value in entry.pop("preview", []) if time <= now]
        if reached and isinstance(spec, Cv):
            entry["setpoint"] = reached[-1]
    if "setpoint" in given or given.keys() & _EXTERNAL:
        entry.pop("external_target", None)
        entry.pop("expires_at", None)
    for general, specific in SHORTHANDS.items():
        for key in specific if general in given else ():
            entry.pop(key, None)
    return entry


def _ramps_wanted(spec: Tag, tag: str, given: dict[str, Any], now: float) -> list[tuple[float, float, float]]:
    """Each as its start, its duration and the setpoint at its end."""
    points = [point for point in given.get("preview") or [] if point.get("ramp")]
    if points and isinstance(spec, Dv):
        raise SettingsError(f"{tag}: only a setpoint can ramp; give a forecast point by point")
    ramps = [(now + point["after"], point["ramp"], point["value"]) for point in points]
    if given.get("ramp"):
        if given.get("setpoint") is None:
            raise SettingsError(f"{tag}: give ramp together with the setpoint that it leads to")
        ramps.append((now, given["ramp"], given["setpoint"]))
    return ramps


def _with_ramps(
    app: Application,
    tag: str,
    before: dict[str, Any],
    after: dict[str, Any],
    wanted: list[tuple[float, float, float]],
    now: float,
) -> list[list[float]]:
    """A ramp starts from the setpoint that is then in force, be that on another ramp or an external target."""
    views = [merged(app, tag, {}, controller) for controller in app.controllers.values() if tag in controller.cvs]
    in_file = next((view["setpoint"] for view in reversed(views) if "setpoint" in view), app.cvs[tag].setpoint)
    present = after.get("setpoint", in_file)
    if any(start == now for start, _, _ in wanted):
        present = timetable.setpoint_at(before, now, in_file)
        if present is not None and before.get("expires_at", now) > now:
            present = before["external_target"]
    ramps = timetable.with_ramps(after, wanted, in_file if present is None else present)
    if any(math.isnan(origin) for _, _, origin, _ in ramps):
        raise SettingsError(f"{tag}: it has no setpoint for the ramp to start from; give it one first")
    return ramps


def _as_stored(app: Application, tag: str, entry: dict[str, Any], given: dict[str, Any], now: float) -> dict[str, Any]:
    """The given keys with plant times for their relative times, and with gains and lab results added to `entry`'s."""
    spec, given = app.tags[tag], dict(given)
    if given.get("preview"):
        given["preview"] = sorted(([now + point["after"], point["value"]] for point in given["preview"]), key=_first)
    if points := given.get("limit_preview"):
        if any(point.get("low") is None and point.get("high") is None for point in points):
            raise SettingsError(f"{tag}: each point of limit_preview needs a low or a high")
        sides = [[now + point["after"], side, point.get(side)] for point in points for side in timetable.SIDES]
        given["limit_preview"] = sorted((point for point in sides if point[2] is not None), key=_first)
    given.pop("ramp", None)
    if given.get("gains"):
        given["gains"] = entry.get("gains", {}) | given["gains"]
    if result := given.pop("result", None):
        given["results"] = _with_result(app, tag, entry.get("results", []), result["value"], result.get("age", 0), now)
    if isinstance(spec, Mv) and given.get("enabled") is True:
        given[RETURNED_AT] = now
    if lasts := given.pop("expires_in", None):
        given["expires_at"] = now + lasts
    return given


def _switched(app: Application, overrides: Overrides, key: str, given: dict[str, Any]) -> Overrides:
    name = key.removeprefix(CONTROLLER)
    if name not in app.switches:
        raise KeyError(key)
    if given.keys() - {"enabled"}:
        raise SettingsError(f"{name}: a controller takes only enabled")
    entry = {key: value for key, value in (overrides.get(key, {}) | given).items() if value is not None}
    return {name: kept for name, kept in (overrides | {key: entry}).items() if kept}


def _with_result(
    app: Application, tag: str, results: list[list[float]], value: float, age: float, now: float
) -> list[list[float]]:
    """Each is [serial number, sampling time, value]."""
    low, high = valid_range(app.tags[tag])
    if app.cvs[tag].lab is None:
        raise SettingsError(f"{tag}: it has no lab key in the file, so it takes no results")
    if not low <= value <= high:
        raise SettingsError(f"{tag}: {value:g} is outside its valid range, {low:g} to {high:g}")
    if app.cycle_at(age) > app.lab_memory(tag):
        oldest = f"{app.lab_memory(tag) * app.cycle_time:g} {app.time_unit}"
        raise SettingsError(f"{tag}: a sample may be at most {oldest} old; the file's lab.max_delay sets that")
    return [*results, [results[-1][0] + 1 if results else 1, now - age, value]][-_KEPT_RESULTS:]


SHORTHANDS = {"max_move": ("max_move_up", "max_move_down"), "rank": ("low_rank", "high_rank", "setpoint_rank")}


def merged(app: Application, tag: str, entry: dict[str, Any], controller: Controller | None) -> dict[str, Any]:
    """A tag's keys from the file, then from a controller's tuning, then from the operator."""
    tuning = controller.tuning.get(tag) if controller else None
    values: dict[str, Any] = {}
    for layer in (vars(app.tags[tag]), tuning.model_dump(exclude_unset=True) if tuning else {}, entry):
        for general, specific in SHORTHANDS.items():
            if layer.get(general) is not None:
                values |= dict.fromkeys(specific, layer[general])
        values |= {key: value for key, value in layer.items() if value is not None}
    return values


def _first(pair: list[Any]) -> float:
    return pair[0]


def entry_fault(app: Application, tag: str, entry: dict[str, Any]) -> str | None:
    """Why a tag's overrides do not fit the application, if they do not."""
    return _tuning_fault(app, tag, entry) or _range_fault(app, tag, entry)


def _range_fault(app: Application, tag: str, entry: dict[str, Any]) -> str | None:
    """A value that would be a bad reading is no good as a forecast or as a target."""
    spec = app.tags[tag]
    if isinstance(spec, Dv):
        name, values, valid = "a forecast", [value for _, value in entry.get("preview") or []], valid_range(spec)
    elif spec.valid and entry.get("external_target") is not None:
        name, values, valid = "external_target", [entry["external_target"]], (spec.valid[0], spec.valid[1])
    else:
        return None
    for value in (value for value in values if not valid[0] <= value <= valid[1]):
        return f"{name} ({value:g}) is outside the valid range, {valid[0]:g} to {valid[1]:g}"
    return None


def _tuning_fault(app: Application, tag: str, entry: dict[str, Any]) -> str | None:
    spec = app.tags[tag]
    if isinstance(spec, Dv) and not spec.measured and entry:
        return "an unmeasured DV takes no forecast"
    if fault := _limits_fault(app, tag, entry):
        return fault
    for limits in timetable.future_limits(entry):
        if fault := _limits_fault(app, tag, entry | limits):
            return f"with the announced limits, {fault}"
    return _target_or_preview_fault(spec, entry) or _gains_fault(app, tag, entry.get("gains"))


def _limits_fault(app: Application, tag: str, entry: dict[str, Any]) -> str | None:
    for controller in (None, *(c for c in app.controllers.values() if tag in c.tuning)):
        if fault := limit_fault(app.tags[tag], merged(app, tag, entry, controller)):
            return fault
    return engineering_fault(app.tags[tag], entry)


def _target_or_preview_fault(spec: Tag, entry: dict[str, Any]) -> str | None:
    """External targets and previews keep to the rules for a setpoint."""
    previewed = [("a value of preview", value) for _, value in entry.get("preview", [])]
    previewed += [("the end of a ramp", ramp[-1]) for ramp in entry.get("ramps", [])]
    for name, value in [("external_target", entry.get("external_target")), *previewed]:
        as_setpoint = {"setpoint": value}
        fault = engineering_fault(spec, as_setpoint) if isinstance(spec, Cv) else None
        if fault := fault or limit_fault(spec, as_setpoint):
            return fault.replace("setpoint", name, 1)
    return None


def _gains_fault(app: Application, tag: str, gains: dict[str, float] | None) -> str | None:
    if gains is None:
        return None
    inputs = curves_of(app, [c.model for c in app.controllers.values() if tag in c.cvs]).get(tag)
    if inputs is None:
        return "only the curves of transfer_function, step_response and arx models take gain multipliers"
    for source in (source for source in gains if source not in inputs):
        return f"{quote(source)} has no curve to it{suggestion(source, inputs)}"
    return None
