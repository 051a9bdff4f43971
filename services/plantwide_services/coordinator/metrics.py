"""The metrics of the applications that this coordinator runs. An application's series go when it does."""

from collections.abc import Iterable, Iterator

from prometheus_client import Counter, Histogram, Summary
from prometheus_client.core import GaugeMetricFamily

from plantwide.application import Application
from plantwide.coordination import CycleRecord, Mode
from plantwide_services.runtime.deployment import kind_of
from plantwide_services.runtime.metrics import SECONDS

_APP = ["application"]
_TAG = [*_APP, "tag", "kind"]

CYCLE_TIME = Histogram("plantwide_cycle_duration_seconds", "From readings to moves", _APP, buckets=SECONDS)
STAGE_TIME = Histogram("plantwide_stage_duration_seconds", "One block's round trip", [*_APP, "stage"], buckets=SECONDS)
CYCLES = Counter("plantwide_cycles", "Cycles run", [*_APP, "mode"])
FAILED = Counter("plantwide_cycles_failed", "Cycles in which a controller had no new plan", _APP)
SKIPPED = Counter("plantwide_cycles_skipped", "Cycles that were due and not run", _APP)
MISSED_DEADLINES = Counter("plantwide_deadlines_missed", "Blocks that did not answer in time", [*_APP, "stage"])
OUTCOMES = Counter("plantwide_solver_outcomes", "Controllers' cycles by status", [*_APP, "controller", "status"])
SHEDS = Counter("plantwide_sheds", "Drops to standby that no operator asked for", _APP)
PLANT_TIME = Counter("plantwide_plant_seconds", "Plant time in any mode, with that of skipped cycles", _APP)
IN_CONTROL = Counter("plantwide_control_seconds", "Plant time in control", _APP)
AT_LIMIT = Counter("plantwide_tag_at_limit_seconds", "Plant time at or past a limit", _TAG)
SQUARED_ERROR = Summary("plantwide_tag_squared_prediction_error", "Of each cycle, in the CV's unit", [*_APP, "tag"])
_BY_APPLICATION = [each for each in list(globals().values()) if isinstance(each, Counter | Histogram | Summary)]

_TAG_GAUGES = {
    "value": "The reading; for an MV, as applied",
    "command": "An MV's last write, while it is in our hands",
    "read_back": "An MV's read-back",
    "target": "The steady-state target",
    "setpoint": "The setpoint in force",
    "low": "The low limit in force",
    "high": "The high limit in force",
    "enabled": "1 if the tag is switched on",
    "prediction_error": "The reading less its prediction",
}


def count_cycle(app: Application, record: CycleRecord, duration_s: float, skipped: int) -> None:
    name = app.name
    CYCLE_TIME.labels(name).observe(duration_s)
    for mode in Mode:  # each is shown as 0 first, or a rate would miss its first cycles
        CYCLES.labels(name, mode.value).inc(mode == record.mode)
    FAILED.labels(name).inc(bool(record.failed))
    SKIPPED.labels(name).inc(skipped)
    SHEDS.labels(name).inc(bool(record.shed))
    PLANT_TIME.labels(name).inc(app.sample_time_s * (1 + skipped))
    IN_CONTROL.labels(name).inc(app.sample_time_s if record.mode == "control" else 0)
    for controller, outcome in record.controllers.items():
        OUTCOMES.labels(name, controller, str(outcome.status)).inc()
    for tag, variable in record.variables().items():
        AT_LIMIT.labels(name, tag, kind_of(app, tag)).inc(app.sample_time_s if variable["at_limit"] else 0)
        if (error := variable["prediction_error"]) is not None:
            SQUARED_ERROR.labels(name, tag).observe(error * error)


def forget(name: str) -> None:
    for metric in _BY_APPLICATION:
        metric.remove_by_labels({"application": name})


def gauges(latest: Iterable[tuple[Application, CycleRecord]]) -> Iterator[GaugeMetricFamily]:
    """The state of each application after its latest cycle."""
    modes = GaugeMetricFamily("plantwide_mode", "1 for the mode of the latest cycle", labels=[*_APP, "mode"])
    bad = GaugeMetricFamily("plantwide_tag_bad", "1 if the latest reading was missing or not believed", labels=_TAG)
    alarms = GaugeMetricFamily("plantwide_alarm", "1 for each alarm in force", labels=[*_APP, "kind", "subject"])
    tags = {key: GaugeMetricFamily(f"plantwide_tag_{key}", text, labels=_TAG) for key, text in _TAG_GAUGES.items()}
    for app, record in latest:
        for mode in Mode:
            modes.add_metric([app.name, mode.value], mode == record.mode)
        for alarm_kind, subject in {(alarm["kind"], alarm["subject"] or "") for alarm in record.alarms or ()}:
            alarms.add_metric([app.name, alarm_kind, subject], 1)
        for tag, variable in record.variables().items():
            labels = [app.name, tag, kind_of(app, tag)]
            bad.add_metric(labels, variable["value"] is None)
            for key, family in tags.items():
                if variable.get(key) is not None:
                    family.add_metric(labels, float(variable[key]))
    yield from (modes, alarms, bad, *tags.values())
