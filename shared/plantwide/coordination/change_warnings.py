"""What is doubtful about a change that the rules allow: a setpoint or target that lies outside the tag's own limits."""

from collections.abc import Iterator
from typing import Any

from plantwide.application.application import Application
from plantwide.application.controllers import Controller
from plantwide.application.tags import Cv, Mv
from plantwide.coordination.changes import Overrides, TagChange, merged
from plantwide.coordination.timetable import future_limits, with_limits_reached

_NAMES = {"setpoint": "the setpoint", "external_target": "the external target", "preview": "the previewed setpoint"}


def change_warnings(app: Application, overrides: Overrides, tag: str, change: TagChange, now: float) -> list[str]:
    """A sentence for each setpoint or target that the change leaves outside a limit. `overrides` include the change.

    Only what the change touches is judged, so a new weight does not bring up an old setpoint.
    """
    spec, given = app.tags.get(tag), change.model_fields_set
    if not isinstance(spec, Mv | Cv):
        return []
    judged = _NAMES.keys() if given & {"low", "high", "limit_preview"} else given
    warnings: dict[str, None] = {}  # in order, and once each where several controllers agree
    users: list[Controller | None] = [each for each in app.controllers.values() if tag in each.mvs or tag in each.cvs]
    for controller in users or [None]:
        values = merged(app, tag, with_limits_reached(overrides.get(tag, {}), now), controller)
        stages = [("is", values), *(("will be", values | limits) for limits in future_limits(values))]
        for key, wanted in _wanted_values(values, now):
            passed = (f"{verb} {limit}" for verb, then in stages if (limit := _limit_passed(wanted, then, spec.unit)))
            if key in judged and (words := next(passed, None)):
                warnings[f"{tag}: {_NAMES[key]}, {_quantity(wanted, spec.unit)}, {words}"] = None
    return list(warnings)


def _wanted_values(values: dict[str, Any], now: float) -> Iterator[tuple[str, float]]:
    """Those in force or still to come. Of a preview, the lowest and the highest speak for the rest."""
    preview = values.get("preview", [])
    reached = [value for time, value in preview if time <= now]
    coming = [value for time, value in preview if time > now]
    if reached:
        yield "preview", reached[-1]
    elif "setpoint" in values:
        yield "setpoint", values["setpoint"]
    if "external_target" in values and values["expires_at"] > now:
        yield "external_target", values["external_target"]
    if coming:
        yield from (("preview", min(coming)), ("preview", max(coming)))


def _limit_passed(wanted: float, values: dict[str, Any], unit: str) -> str | None:
    if "low" in values and wanted < values["low"]:
        return f"below its low limit, {_quantity(values['low'], unit)}"
    if "high" in values and wanted > values["high"]:
        return f"above its high limit, {_quantity(values['high'], unit)}"
    return None


def _quantity(value: float, unit: str) -> str:
    return f"{value:.10g} {unit}".rstrip()
