"""A scenario's faults and moves by hand, judged by what the controller read and by what the plant did."""

import math

import numpy as np
import pytest

import plantwide
from plantwide.simulation import Instruments, SimulatedPlant
from tests.library.plants import application, curves, faults, lag


def with_events(*events, duration=12):
    mvs, cvs = {"u": {"low": -10, "high": 10, "max_move": 1}}, {"y": {"setpoint": 0}}
    dvs = {"hidden": {"measured": False}}
    return application(curves(y={"u": lag()}), mvs, cvs, dvs=dvs, events=events, duration=duration, sample_time=2)


def simulate(*events):
    return plantwide.simulate(plantwide.loads(with_events(*events)), keep_records=True)


def read_backs(fault, moves):
    """What u reads at the start, and after each of the moves."""
    plant, instruments = (
        SimulatedPlant(plantwide.loads(with_events({"at": 0, "faults": {"u": fault}})), "s"),
        Instruments(),
    )
    instruments.play(plant, state := plant.start())
    seen = [instruments.readings(plant, state)["u"]]
    for move in moves:
        state = instruments.advance(plant, state, {} if move is None else {"u": move})
        seen.append(instruments.readings(plant, state)["u"])
        assert instruments.readings(plant, state)["u"] == seen[-1]
    return seen


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (None, [0, 1.3, 1.3, 1.3, 1.3]),
        ({"type": "bias", "size": 0.2}, [0.2, 1.5, 1.5, 1.5, 1.5]),
        ({"type": "spike", "size": -50}, [-50, 1.3, 1.3, 1.3, 1.3]),
        ({"type": "quantized", "size": 0.5}, [0, 1.5, 1.5, 1.5, 1.5]),
        ({"type": "delay", "size": 4}, [0, 0, 0, 1.3, 1.3]),
        ({"type": "lag", "size": 5}, [1.3 * (1 - math.exp(-time / 5)) for time in (0, 2, 4, 6, 8)]),
        ({"type": "stuck"}, [0, 0, 0, 0, 0]),
    ],
    ids=lambda value: value["type"] if isinstance(value, dict) else "",
)
def test_the_read_back_of_one_step_after_which_nothing_is_written(fault, expected):
    assert read_backs(fault, [1.3, None, None, None]) == pytest.approx(expected)


def test_noise_has_its_size_and_is_the_same_in_every_run():
    first, second = (read_backs({"type": "noise", "size": 0.3}, [None] * 500) for _ in range(2))
    assert first == second
    assert (np.mean(first), np.std(first)) == pytest.approx((0, 0.3), abs=0.04)


def test_a_fault_spoils_the_reading_from_its_time_until_it_is_cleared():
    run = simulate({"at": 4, "faults": {"u": {"type": "bias", "size": 0.2}}}, {"at": 8, "faults": {"u": None}})
    errors = [record.readings["u"] - true for record, true in zip(run.records[1:], run["u"], strict=False)]
    assert errors == pytest.approx([0, 0.2, 0.2, 0, 0])


def test_a_move_by_hand_is_read_in_its_own_cycle():
    run = simulate({"at": 0, "tuning": {"u": {"enabled": False}}}, {"at": 4, "set": {"u": 3}})
    assert [record.readings["u"] for record in run.records] == run["u"].tolist() == [0, 0, 3, 3, 3, 3]


def test_the_trend_has_a_stuck_mv_where_it_is_and_not_where_it_was_sent():
    run = simulate({"at": 0, "setpoints": {"y": 2}, "faults": {"u": {"type": "stuck"}}})
    assert run.records[0].moves["u"] > 0
    assert (run["u"].tolist(), run["y"].tolist()) == ([0] * 6, [0] * 6)


def test_a_trip_holds_the_mv_where_it_put_it():
    run = simulate({"at": 4, "set": {"u": -20}, "faults": {"u": {"type": "stuck"}}})
    assert run["u"].tolist() == pytest.approx([0, 0, -20, -20, -20, -20])
    assert run["y"][3] == pytest.approx(-20 * (1 - math.exp(-2 / 5)))


def test_ages_and_windup_reach_the_cycle():
    run = simulate({"at": 2, "faults": {"y": {"type": "stale"}, "u": {"type": "windup", "direction": "up"}}})
    assert [record.ages.get("y") for record in run.records] == [None, 0, 2, 4, 6, 8]
    assert run.records[1].tags["u"]["windup"] == "up"


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"hidden": {"type": "bad"}}, "is not an MV, a CV or a measured DV"),
        ({"y": {"type": "stuck"}}, "only an MV can be stuck"),
        ({"u": {"type": "lag"}}, "lag needs a size"),
        ({"u": {"type": "bad", "size": 1}}, "bad takes no size"),
        ({"u": {"type": "quantized", "size": 0}}, "quantized needs a size above 0"),
        ({"u": {"type": "delay", "size": 1e9}}, "at most 2000 cycles late"),
    ],
)
def test_a_fault_that_does_not_fit_is_named_with_its_place(given, cause):
    message = faults(with_events({"at": 0, "faults": given}))
    assert f"scenarios.s.events[0].faults.{next(iter(given))}" in message
    assert cause in message
