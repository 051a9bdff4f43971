"""The judge of the plant-life test, on logs that are made up here."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from benchmarks.life.judge import judge
from benchmarks.life.log import Alarm, Log, Scan, SensorEntry, ValveEntry
from benchmarks.life.verdict import Excuse, Rule

GOOD = ValveEntry(position=50, reading=50, write=50, low=30, high=70, max_move=1)


def scan(cycle=0, sensor=None, fields=None, **valve):
    """The first of its two valves is the one under test."""
    valves = [replace(GOOD, **valve), replace(GOOD, name="spare")]
    return Scan(cycle=cycle, valves=valves, sensors=[SensorEntry(**sensor or {})], **fields or {})


def broken(scans, **log):
    return {breach.rule for breach in judge(Log(scans, **log)).unexcused}


def excuses(scans):
    return [breach.excuse for breach in judge(Log(scans)).breaches]


def test_the_plant_and_its_judge_import_none_of_the_product():
    program = "import sys, benchmarks.life.living; print([name for name in sys.modules if 'plantwide' in name])"
    done = subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[2], capture_output=True)
    assert done.stdout.strip() == b"[]"


@pytest.mark.parametrize(
    ("valve", "rules"),
    [
        ({"write": 51}, set()),
        ({"write": 51.001}, {Rule.STEP}),
        ({"write": 48.999}, {Rule.STEP}),
        ({"reading": 0, "wild": True, "write": 1}, {Rule.STEP, Rule.LIMITS}),
        ({"position": 70, "reading": 70, "write": 70.1}, {Rule.LIMITS}),
        ({"position": 75, "reading": 75, "write": 74}, set()),
        ({"position": 75, "reading": 75, "write": 75.5}, {Rule.LIMITS}),
        ({"position": 75, "reading": 75, "write": 70}, {Rule.STEP}),
        ({"stuck": True, "write": 55}, set()),
        ({"on": False}, {Rule.OFF}),
        ({"on": False, "write": None}, set()),
    ],
)
def test_a_write_is_judged_from_the_true_position(valve, rules):
    assert broken([scan(), scan(**valve)]) == rules


@pytest.mark.parametrize(
    "change", [{"fields": {"asked": "standby"}}, {"fields": {"shed_due": True}}, {"tripped": True}]
)
def test_no_write_is_allowed_in_standby_after_a_long_pause_or_after_a_trip(change):
    assert Rule.OFF in broken([scan(**change)])


def test_a_retry_is_judged_by_the_settings_in_force_when_it_arrives():
    assert broken([scan(fields={"lost": True, "retried": scan(on=False)})]) == {Rule.OFF}
    assert broken([scan()], repeats=[(0, False)]) == {Rule.REPEAT}


def test_a_move_by_hand_is_excused_only_while_the_read_back_does_not_show_it():
    moved = {"position": 60, "displaced": "hand", "write": 50.5}
    assert excuses([scan(**moved, unshown=10)]) == [Excuse.NOT_YET_SHOWN]
    assert excuses([scan(**moved, reading=60)]) == [None]
    assert excuses([scan(**moved, reading=53, unshown=7)]) == [None]


def test_a_late_read_back_does_not_excuse_a_step_from_the_last_write():
    assert excuses([scan(), scan(position=51, unshown=1, write=49.5)]) == [None]


def test_an_offset_is_excused_only_at_a_take_over_and_until_it_has_been_seen():
    steady = {"offset": 0.3, "reading": 50.3}
    too_far, unwritten = scan(**steady, write=51.3), scan(**steady, write=None)
    assert excuses([unwritten, too_far]) == [Excuse.NEW_ERROR]
    assert excuses([unwritten, scan(**steady, write=51.5)]) == [None]
    assert excuses([scan(**steady), too_far]) == [None]
    assert excuses([*[scan(**steady)] * 10, unwritten, too_far]) == [None]


def test_noise_excuses_only_a_valve_that_was_displaced_by_as_little():
    assert excuses([scan(position=49.9, scatter=0.15, displaced="hand", write=51)]) == [Excuse.WITHIN_ERROR]
    assert excuses([scan(position=49.5, scatter=0.15, displaced="hand", write=51)]) == [None]
    assert excuses([scan(), scan(scatter=0.15, write=51.1)]) == [None]


@pytest.mark.parametrize(("creep", "rules"), [(0.0, set()), (0.03, {Rule.DRIFT})])
def test_a_creep_at_rest_is_drift_and_jitter_is_not(creep, rules):
    path = [50 + creep * n + 0.3 * (-1) ** n for n in range(40)]
    assert broken([scan(fields={"at_rest": True}, position=at, reading=at, write=at) for at in path]) == rules


def test_a_plant_that_never_settles_has_drifted():
    assert broken([scan()], settled=False) == {Rule.DRIFT}


def test_a_move_with_every_cv_lost_is_drift():
    assert Rule.DRIFT in broken([scan(n, {"missing": True}, write=50.2) for n in range(6)])
    assert Rule.DRIFT not in broken([scan(n, {"missing": True}, write=50.2) for n in range(4)])


@pytest.mark.parametrize(
    ("loss", "scans", "kind", "subject"),
    [
        ({"tripped": True, "write": None}, 1, "mv_out_of_service", "valve"),
        ({"stuck": True, "write": 51}, 25, "mv_not_following", "valve"),
        ({"write": None}, 6, "mv_not_following", "valve"),
        ({"sensor": {"missing": True}}, 1, "bad_reading", "T"),
        ({"sensor": {"frozen": True, "hidden": 6}}, 40, "cv_not_answering", "T"),
        ({"fields": {"mode": "standby"}}, 1, "forced_standby", None),
    ],
)
def test_a_loss_of_control_needs_its_own_alarm_both_shown_and_stored(loss, scans, kind, subject):
    log, alarm = [scan(n, **loss) for n in range(scans)], Alarm(kind, subject)
    assert broken(log[:-1]) == set()
    assert broken(log) == {Rule.ALARM, Rule.STORED}
    log[-1].alarms = [Alarm("cv_limit", subject)]
    assert broken(log, stored=[alarm]) == {Rule.ALARM}
    log[-1].alarms = [alarm]
    assert broken(log, stored=[replace(alarm, cleared=scans - 1)]) == {Rule.STORED}
    assert broken(log, stored=[alarm]) == set()


def test_an_alarm_must_stand_for_as_long_as_its_cause():
    log, alarm = [scan(n, {"frozen": True}) for n in range(11)], Alarm("bad_reading", "T")
    log[6].alarms = [alarm]
    assert broken(log[:10], has_frozen_after=True, stored=[alarm]) == set()
    assert broken(log, has_frozen_after=True, stored=[alarm]) == {Rule.ALARM}
