"""What is abnormal about an application now."""

from collections.abc import Iterator

from plantwide.application import Application
from plantwide.coordination import CycleRecord, Mode
from plantwide.coordination.layout import size_of
from plantwide_services.bus import conditions
from plantwide_services.bus.conditions import Condition
from plantwide_services.bus.live import Status
from plantwide_services.runtime.deployment import Deployment

_MARGIN = 1e-3  # of a CV's zone or size. A CV that is held on a limit crosses it by less


class Alarm(Condition):
    """The name that the OpenAPI document has for it."""


def in_force(deployment: Deployment, status: Status, record: CycleRecord | None, app: Application) -> list[Alarm]:
    """Alarms come before warnings."""
    found = conditions.outside_a_cycle(deployment, status)
    if record is not None:
        found += conditions.after_cycle(record)
        if record.alarms is None:  # release 0.1.0 saved none, so they are worked out from the one record
            found += [*_of_controllers(record), *_of_tags(record, app), *_given_up(record, app)]
    known = {None, *app.tags, *app.controllers, *app.switches}
    is_current = status.progress.version == deployment.version  # else the record may name what has been removed
    alarms = [Alarm(**vars(each)) for each in found if is_current or each.subject in known]
    return sorted(alarms, key=lambda alarm: alarm.severity)


def _of_controllers(record: CycleRecord) -> Iterator[Condition]:
    for name, part in record.controllers.items():
        if part.failed:
            yield Condition("alarm", name, part.detail or part.status, "controller_failed")
        elif (part.detail and part.status != "off") or part.status == "suboptimal":
            yield Condition("warning", name, part.detail or part.status, "controller_note")


def _of_tags(record: CycleRecord, app: Application) -> Iterator[Condition]:
    for name, tag in record.variables().items():
        if tag["fault"]:
            is_lost = tag["status"] == "lost"
            yield Condition("alarm" if is_lost else "warning", name, f"bad reading ({tag['fault']})", "bad_reading")
        elif name in app.cvs and tag["enabled"] and (side := beyond(tag, size_of(app.tags[name]))):
            words = "above its high" if side == "high" else "below its low"
            yield Condition("alarm", name, f"{words} limit, {tag[side]:g} {app.tags[name].unit}".rstrip(), "cv_limit")


def _given_up(record: CycleRecord, app: Application) -> Iterator[Condition]:
    if record.mode is Mode.STANDBY:
        return
    given_up = {
        (each["tag"], each["wish"])
        for part in record.controllers.values()
        for each in part.target.get("given_up", ())
        if each["wish"] in ("setpoint", "low", "high", "balance", "constraint")
    }
    if any(part.status == "waiting" for part in record.controllers.values()):  # a slow one's target still stands
        given_up.update(_missed_by_targets(record, app))
    for name, kind in sorted(given_up):
        yield Condition("warning", name, f"{kind}{' limit' * (kind in ('low', 'high'))} given up", "given_up")


def _missed_by_targets(record: CycleRecord, app: Application) -> Iterator[tuple[str, str]]:
    for name in (name for name in app.cvs if name in record.targets and record.tags[name]["enabled"]):
        tag, size = record.tags[name] | {"value": record.targets[name]}, size_of(app.tags[name])
        if side := beyond(tag, size):
            yield name, side
        allowed = app.cvs[name].dead_band + _MARGIN * (size or 1)
        if tag["setpoint"] is not None and abs(tag["value"] - tag["setpoint"]) > allowed:
            yield name, "setpoint"


def beyond(tag: dict[str, float | None], size: float) -> str | None:
    """The limit that a reading is clearly past, if any."""
    value, low, high = tag["value"], tag["low"], tag["high"]
    if value is None:
        return None
    margin = _MARGIN * (size if low is None or high is None else high - low)
    if low is not None and value < low - margin:
        return "low"
    return "high" if high is not None and value > high + margin else None
