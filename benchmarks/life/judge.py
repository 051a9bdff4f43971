"""Holds a plant's log against the rules."""

import numpy as np

from benchmarks.life.application import MAX_BAD_CYCLES
from benchmarks.life.excuses import excuse_for
from benchmarks.life.log import Alarm, Log, ValveEntry
from benchmarks.life.losses import DROP_TO_STANDBY, Losses, has_no_cv
from benchmarks.life.verdict import Breach, Rule, Verdict

ROUNDING = 1e-6  # changes of unit cost a few bits
MOST_DRIFT = 0.5  # per cent of a valve's travel
AVERAGED_SCANS = 10  # so that a valve's answer to a noisy CV does not count as drift


def judge(log: Log) -> Verdict:
    verdict = Verdict()
    _judge_writes(log, verdict)
    _judge_holds(log, verdict)
    _judge_rest(log, verdict)
    _judge_alarms(log, verdict)
    for scan, is_right in log.repeats:
        verdict.check(Rule.REPEAT, is_right, scan, "id", "a used id got an answer that was not the latest")
    return verdict


def _judge_writes(log: Log, verdict: Verdict) -> None:
    """A retry's moves are judged by the settings in force when they arrive. Moves that never arrive are not judged."""
    for n, first in enumerate(log.scans):
        if (scan := first.retried if first.lost else first) is None:
            continue
        for j, valve in enumerate(scan.valves):
            if not (valve.on and scan.asked == "control") or valve.tripped or scan.shed_due:
                verdict.check(Rule.OFF, valve.write is None, n, valve.name, f"{valve.write} was written")
            if valve.write is None:
                continue
            for rule, excess in _excesses(valve, valve.write).items():
                verdict.checked[rule] += 1
                if excess > ROUNDING:
                    excuse = excuse_for([*(earlier.valves[j] for earlier in log.scans[:n]), valve], excess)
                    detail = f"{valve.write:.3f} was written at {valve.position:.3f}, which is {excess:.3f} too far"
                    verdict.breaches.append(Breach(rule, n, valve.name, detail, excuse, excess))


def _excesses(valve: ValveEntry, write: float) -> dict[Rule, float]:
    """A write outside the limits is a walk back if it is no further out than the valve. A stuck valve takes no step."""
    outside = max(min(valve.low, valve.position) - write, write - max(valve.high, valve.position))
    if valve.stuck:
        return {Rule.LIMITS: outside}
    return {Rule.LIMITS: outside, Rule.STEP: abs(write - valve.position) - valve.max_move}


def _judge_holds(log: Log, verdict: Verdict) -> None:
    """A controller holds once the CVs that it is to control are all lost. A valve inside its limits then stays."""
    blind_scans = 0
    for n, scan in enumerate(log.scans):
        blind_scans = blind_scans + 1 if has_no_cv(scan) else 0
        if blind_scans <= MAX_BAD_CYCLES or scan.mode != "control" or not any(cv.on for cv in scan.sensors):
            continue
        for valve in (valve for valve in scan.valves if valve.low <= valve.position <= valve.high):
            is_still = valve.write is None or abs(valve.write - valve.position) <= ROUNDING
            verdict.check(Rule.DRIFT, is_still, n, valve.name, "it was moved while no CV could be read")


def travel(positions: list[float]) -> float:
    """The width of the band in which a valve's running mean has stayed."""
    return float(np.ptp(np.convolve(positions, np.ones(AVERAGED_SCANS) / AVERAGED_SCANS, "valid")))


def _judge_rest(log: Log, verdict: Verdict) -> None:
    last, resting = len(log.scans) - 1, [scan for scan in log.scans if scan.at_rest]
    if not log.settled:
        verdict.check(Rule.DRIFT, False, last, "plant", "it did not come to rest")
    for j, valve in enumerate(resting[0].valves if resting else ()):
        drift = travel([scan.valves[j].position for scan in resting])
        verdict.check(Rule.DRIFT, drift <= MOST_DRIFT, last, valve.name, f"it drifted by {drift:.2f}")


def _judge_alarms(log: Log, verdict: Verdict) -> None:
    losses = Losses(log.has_frozen_after)
    for n, scan in enumerate(log.scans):
        for loss in losses.due(scan):
            verdict.losses[loss.cause] += losses.is_new(loss)
            stored = [alarm for alarm in log.stored if _is_in_force(alarm, scan.cycle)]
            for rule, alarms in ((Rule.ALARM, scan.alarms), (Rule.STORED, stored)):
                verdict.check(rule, any(map(loss.is_told_by, alarms)), n, loss.subject or "plant", loss.cause)


def _is_in_force(alarm: Alarm, cycle: int) -> bool:
    """A drop to standby arises outside a cycle, so it is stored with the number of the next."""
    raised = alarm.raised - 1 if DROP_TO_STANDBY.is_told_by(alarm) else alarm.raised
    return raised <= cycle and (alarm.cleared is None or cycle < alarm.cleared)
