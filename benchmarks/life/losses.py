"""The losses of control that a log shows, and the scans in which an alarm is due for each."""

from collections.abc import Iterator
from dataclasses import dataclass

from benchmarks.life.application import CV_HIGH, CV_LOW, FROZEN_AFTER_MIN, MAX_BAD_CYCLES
from benchmarks.life.log import Alarm, Scan, ValveEntry

LOOK_EVERY = 4  # scans, for as long as a loss lasts
STUCK_SCANS = 25
LEFT_OUT_SCANS = 6
UNANSWERED_SCANS = 40
UNANSWERED_CHANGE = 0.25 * (CV_HIGH - CV_LOW)

_OF_AN_MV = ("mv_not_following", "mv_out_of_service", "bad_reading")
_OF_A_CV = ("bad_reading", "cv_not_answering")


@dataclass(frozen=True)
class Loss:
    cause: str
    subject: str | None  # the tag that the alarm must name; None if any subject will do
    kinds: tuple[str, ...]  # of the alarms that tell of it
    scans: int = 1  # for which it must have lasted
    spell: tuple[object, ...] = ()  # the count begins again when this changes: with a unit, or a return to service

    def is_told_by(self, alarm: Alarm) -> bool:
        if alarm.kind is None:
            return alarm.subject == self.subject
        return alarm.kind in self.kinds and self.subject in (None, alarm.subject)


DROP_TO_STANDBY = Loss("drop to standby", None, ("forced_standby",))


class Losses:
    """It must be given each scan once, and in order."""

    def __init__(self, has_frozen_after: bool) -> None:
        self._has_frozen_after = has_frozen_after
        self._lasted: dict[Loss, int] = {}

    def due(self, scan: Scan) -> list[Loss]:
        present = list(self._of_sensors(scan))
        if scan.mode == "control":
            present += [*_of_application(scan), *_of_valves(scan)]
        elif scan.asked == "control":
            present.append(DROP_TO_STANDBY)
        self._lasted = {loss: self._lasted.get(loss, 0) + 1 for loss in present}
        overdue = {loss: lasted - loss.scans for loss, lasted in self._lasted.items()}
        return [loss for loss, scans in overdue.items() if scans >= 0 and scans % LOOK_EVERY == 0]

    def is_new(self, loss: Loss) -> bool:
        return self._lasted[loss] == loss.scans

    def _of_sensors(self, scan: Scan) -> Iterator[Loss]:
        for sensor in scan.sensors:
            if sensor.missing:
                yield Loss("missing sensor", sensor.name, _OF_A_CV)
            elif sensor.frozen and self._has_frozen_after:
                yield Loss("frozen sensor", sensor.name, _OF_A_CV, FROZEN_AFTER_MIN + 1, (sensor.unit,))
            elif sensor.frozen and sensor.on and scan.mode == "control" and abs(sensor.hidden) > UNANSWERED_CHANGE:
                yield Loss("CV that does not answer", sensor.name, _OF_A_CV, UNANSWERED_SCANS, (sensor.unit,))


def _of_application(scan: Scan) -> Iterator[Loss]:
    if not any(valve.on and not valve.tripped for valve in scan.valves):
        yield Loss("no MV left", None, ("nothing_controlled",))
    if has_no_cv(scan):
        yield Loss("no CV left", None, ("nothing_controlled",), MAX_BAD_CYCLES + 1)


def has_no_cv(scan: Scan) -> bool:
    return all(sensor.missing for sensor in scan.sensors)


def _of_valves(scan: Scan) -> Iterator[Loss]:
    is_writing = any(valve.write is not None for valve in scan.valves)
    for valve in (valve for valve in scan.valves if valve.on):
        spell = (valve.name, valve.unit, valve.returns)
        if valve.tripped:
            yield Loss("trip", valve.name, _OF_AN_MV, spell=spell)
        elif valve.stuck or valve.displaced in ("stuck", "lost write"):
            if is_writing and _is_asked_to_move(valve):
                yield Loss("MV that does not follow", valve.name, _OF_AN_MV, STUCK_SCANS, spell)
        elif valve.write is None:
            subject, kinds = (valve.name, _OF_AN_MV) if is_writing else (None, (*_OF_AN_MV, "nothing_controlled"))
            yield Loss("MV left unwritten", subject, kinds, LEFT_OUT_SCANS, spell)


def _is_asked_to_move(valve: ValveEntry) -> bool:
    """A stuck valve that is told to stay where it is cannot be told from a free one, and costs no control."""
    if valve.write is None:
        return True
    return abs(valve.write - valve.position) >= 0.9 * valve.max_move + 2 * (abs(valve.offset) + valve.scatter)
