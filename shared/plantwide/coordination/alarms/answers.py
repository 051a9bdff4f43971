"""Finds a CV whose reading does not answer its MVs.

In each cycle the model expects a change: its prediction less the estimate of the cycle before. While a reading stands
still, a trial adds those changes up. It ends when the reading moves, and it convicts the sensor when the sum is far
more than the sensor could hide. The sum of the prediction errors would not do, since a slow estimator counts one load
step many times over. Two trials can be open:

- frozen: the reading repeats to the last bit.
- flat: the reading stays within its noise, after a gap to its setpoint or limit opened in one cycle. A growing
  disturbance also holds a reading at a steady gap while the MVs ramp, but it opens that gap gradually.
"""

from dataclasses import replace

from plantwide.coordination.alarms.findings import Finding, Kind
from plantwide.coordination.alarms.scales import Entry, Scale, Scales
from plantwide.coordination.record import CycleRecord, Mode
from plantwide.messages.codec import message

Sensor = list[float]
"""The last reading, its gap, the mean size of a change, the smallest change (0 before two), and the readings seen."""
RESOLUTION = 3  # the place of the smallest change

_LEAST_EXPECTED = 0.04  # of the CV's span
# A disturbance that is estimated at an input or a state, as on a ramp, cancels much of the MVs' effect inside the
# model. The expected change then understates the true one, so less of it is enough.
_LEAST_EXPECTED_UPSTREAM = 0.01
_COARSEST = 0.025  # of the CV's span. A larger change is a jump, and says nothing of the sensor's resolution
_HIDDEN = 5  # times its resolution or its noise band: more than a working sensor can hide
_BAND = 4.0  # times the mean change, which for white noise makes 4.5 standard deviations
_NOISE_CYCLES = 30  # over which the mean change is taken
_LEAST_TRAVEL = 1e-3  # of the MVs' spans
_LEAST_GRACE, _MOST_GRACE = 8, 20  # of the controller's cycles


@message
class Trial:
    level: float  # where the reading stands
    band: float = 0.0  # how far it may stray from there; 0 for a frozen reading
    cycles: int = 0  # of the controller, since its MVs began to move
    travel: float = 0.0  # of the MVs, in spans
    estimate: float | None = None  # the latest
    expected: float = 0.0  # the change, by the model
    overdue: int = 0  # of those cycles, since the evidence has been enough

    @property
    def convicts(self) -> bool:
        """The true dead time may be longer than the model's, so the reading gets as long again as it has had."""
        return self.overdue >= min(max(self.cycles - self.overdue, _LEAST_GRACE), _MOST_GRACE)

    def covers(self, value: float) -> bool:
        """Once the sensor is convicted the band is twice as wide, so that a peak of its noise does not acquit it."""
        return abs(value - self.level) <= self.band * (1 + self.convicts)


class Hearing:
    """One cycle's evidence on all CVs."""

    def __init__(self, scales: Scales, record: CycleRecord, last_moves: dict[str, float]) -> None:
        self._scales, self._record, self._last_moves = scales, record, last_moves
        self._travels: dict[str, float] = {}
        self.sensors: dict[str, Sensor] = {}
        self.trials: dict[str, list[Trial]] = {}
        self.findings: list[Finding] = []

    def take(self, sensors: dict[str, Sensor], trials: dict[str, list[Trial]]) -> None:
        for cv in self._scales.movers:
            self._hear(cv, sensors.get(cv), trials.get(cv))

    def _hear(self, cv: str, sensor: Sensor | None, trials: list[Trial] | None) -> None:
        value, entry = self._record.values[cv], self._record.tags[cv]
        if value is None:
            self.sensors |= {cv: sensor} if sensor else {}
            self._keep(cv, trials or [])
            return
        gap = _gap(value, entry)
        last, last_gap, noise, resolution, seen = sensor or (value, 0.0, 0.0, 0.0, 0)
        change, band = abs(value - last), max(_BAND * noise, 1.5 * resolution)
        frozen = not change and entry["prediction_error"]
        opened = seen >= _NOISE_CYCLES and 0 < band < abs(gap) and abs(gap - last_gap) > band
        if trials or frozen or opened:
            standing = [trial for trial in trials or () if trial.covers(value)]
            if frozen and all(trial.band for trial in standing):
                standing.insert(0, Trial(value))
            if opened and not any(trial.band for trial in standing):
                standing.append(Trial(value, band))
            self._keep(cv, [self._weighed(cv, trial, value, resolution) for trial in standing])
        if change and noise and (change < resolution or not resolution):  # one change alone may be the sensor dying
            resolution = min(change, _COARSEST * self._scales.tags[cv].span(entry))
        if seen < _NOISE_CYCLES:
            seen += 1
        elif change > band > 0:  # a jump is not noise
            change = band
        self.sensors[cv] = [value, gap, noise + (change - noise) / seen, resolution, seen]

    def _weighed(self, cv: str, trial: Trial, value: float, resolution: float) -> Trial:
        entry = self._record.tags[cv]
        if trial.convicts:
            return trial
        if self._record.mode is not Mode.CONTROL or not entry["enabled"]:
            return Trial(trial.level, trial.band)
        travel, error = trial.travel + self._travel(cv), entry["prediction_error"]
        if error is None:  # a slow controller is waiting, or its estimator failed
            return replace(trial, travel=travel)
        estimated = self._record.controllers[self._scales.movers[cv][0]].estimate
        estimate = estimated["cvs"][cv]
        if trial.estimate is None or not travel:
            return replace(trial, travel=travel, estimate=estimate)
        cycles, expected = trial.cycles + 1, trial.expected + (value - error) - trial.estimate
        share = _LEAST_EXPECTED if f"output {cv}" in estimated["disturbances"] else _LEAST_EXPECTED_UPSTREAM
        least = max(share * self._scales.tags[cv].span(entry), _HIDDEN * (trial.band or resolution))
        overdue = trial.overdue + 1 if abs(expected) > least and travel > _LEAST_TRAVEL else 0
        level = trial.level + (value - trial.level) / (cycles + 1)
        return Trial(level, trial.band, cycles, travel, estimate, expected, overdue)

    def _travel(self, cv: str) -> float:
        """How far the MVs of the CV's controller moved in this cycle, in spans."""
        controller, mvs = self._scales.movers[cv]
        if controller not in self._travels:
            moves, last, tags = self._record.moves, self._last_moves, self._record.tags
            self._travels[controller] = sum(
                abs(moves[mv] - last[mv]) / self._scales.tags[mv].span(tags[mv])
                for mv in mvs
                if mv in moves and mv in last
            )
        return self._travels[controller]

    def _keep(self, cv: str, trials: list[Trial]) -> None:
        if trials:
            self.trials[cv] = trials
        for trial in trials:
            if trial.convicts:
                self.findings.append(_finding(cv, trial, self._scales.tags[cv]))
                return


def _gap(value: float, entry: Entry) -> float:
    """How far a CV is from its setpoint or, with none, outside its limits."""
    if entry["setpoint"] is not None:
        return value - entry["setpoint"]
    if entry["high"] is not None and value > entry["high"]:
        return value - entry["high"]
    return value - entry["low"] if entry["low"] is not None and value < entry["low"] else 0.0


def _finding(cv: str, trial: Trial, scale: Scale) -> Finding:
    stands = f"stays near {scale.amount(trial.level, 4)}" if trial.band else f"is frozen at {scale.amount(trial.level)}"
    way = "higher" if trial.expected > 0 else "lower"
    text = f"{cv} does not answer its MVs: its reading {stands}, and the true value may be {way}"
    return Finding(Kind.CV_NOT_ANSWERING, cv, "alarm", text)
