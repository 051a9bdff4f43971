"""What the alarms carry from one cycle to the next, and the step that reviews a cycle."""

from collections.abc import Collection
from dataclasses import field
from typing import Any

from plantwide.coordination.alarms import conditions, latches
from plantwide.coordination.alarms.answers import Hearing, Sensor, Trial
from plantwide.coordination.alarms.latches import Latch
from plantwide.coordination.alarms.scales import scales_of
from plantwide.coordination.alarms.swings import Run, Survey, Trace
from plantwide.coordination.layout import Layout
from plantwide.coordination.record import Alarm, CycleRecord
from plantwide.messages.codec import message


@message
class Watch:
    latches: list[Latch] = field(default_factory=list)  # of the alarms in force, and of those just cleared
    withdrawn: list[Alarm] = field(default_factory=list)  # by a deployment; the next record lists them as cleared
    moves: dict[str, float] = field(default_factory=dict)  # the last of each MV
    setpoints: dict[str, float] = field(default_factory=dict)  # of the last cycle
    sensors: dict[str, Sensor] = field(default_factory=dict)  # by CV
    trials: dict[str, list[Trial]] = field(default_factory=dict)  # by CV, while its reading stands still
    traces: dict[str, Trace] = field(default_factory=dict)  # by MV and CV
    runs: dict[str, Run] = field(default_factory=dict)  # by MV and CV, once it has turned


def keep_subjects(watch: Watch, subjects: Collection[str]) -> Watch:
    """What is known of these tags and controllers, and of the application as a whole."""
    kept, withdrawn = [], list(watch.withdrawn)
    for latch in watch.latches:
        if latch.alarm["subject"] is None or latch.alarm["subject"] in subjects:
            kept.append(latch)
        elif latch.in_force:
            withdrawn.append(latch.alarm)
    by_tag: dict[str, Any] = {
        name: {tag: item for tag, item in items.items() if tag in subjects}
        for name, items in vars(watch).items()
        if isinstance(items, dict)
    }
    return Watch(kept, withdrawn, **by_tag)


def review(layout: Layout, before: Watch, record: CycleRecord) -> Watch:
    """Fills in the record's `alarms` and `cleared`, and gives the next watch. `before` is not changed."""
    scales = scales_of(layout)
    findings = conditions.of_tags(scales, record) + conditions.of_controllers(record)
    findings += conditions.of_control(scales, record)
    hearing = Hearing(scales, record, before.moves)
    hearing.take(before.sensors, before.trials)
    survey = Survey(scales, record, before.traces, before.runs)
    survey.take(before.setpoints, hearing.sensors)
    findings += hearing.findings + survey.findings
    latched: list[Latch] = []
    alarms: list[Alarm] = []
    cleared: list[Alarm] = []
    if findings or before.latches:
        latched, cleared = latches.advance(scales, before.latches, findings, record)
        alarms = sorted((latch.alarm for latch in latched if latch.in_force), key=lambda alarm: alarm["severity"])
    assert record.alarms is not None
    record.alarms[:], record.cleared[:] = alarms, before.withdrawn + cleared
    moves = before.moves | record.moves
    return Watch(latched, [], moves, survey.setpoints, hearing.sensors, hearing.trials, survey.traces, survey.runs)
