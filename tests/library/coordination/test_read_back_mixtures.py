"""A spoilt read-back together with a second mishap. The plant-life test found each of these."""

import math

import pytest

from plantwide.coordination import Mode
from tests.library.plants import Loop, application, curves, lag

MAX_MOVE = 0.5


class Valve:
    """One MV, which its controller drives at its move limit towards a setpoint that is far away."""

    def __init__(self):
        mvs = {"fuel": {"nominal": 50, "low": 20, "high": 80, "max_move": MAX_MOVE}}
        self.loop = Loop(application(curves(T={"fuel": lag(1, 10)}), mvs, {"T": {"nominal": 150, "setpoint": 150}}))
        self.position, self.T, self.steps = 50.0, 150.0, []

    def scan(self, reading, mode=Mode.CONTROL, arrives=True):
        record = self.loop.step({"fuel": reading, "T": self.T}, mode)
        if arrives and "fuel" in record.moves:
            self.steps.append(record.moves["fuel"] - self.position)
            self.position = record.moves["fuel"]
        self.T += (100 + self.position - self.T) * (1 - math.exp(-0.1))
        return record

    def learn(self, offset):
        for _ in range(15):
            self.scan(self.position + offset)
        self.loop.change("T", setpoint=175)


@pytest.mark.parametrize("offset", [-0.15, 0.15])
def test_a_lost_write_does_not_lengthen_the_next_step_by_more_than_the_offset(offset):
    valve = Valve()
    valve.learn(offset)
    for n in range(8):
        valve.scan(valve.position + offset, arrives=n != 3)
    assert MAX_MOVE - 1e-6 < max(valve.steps) <= MAX_MOVE + max(offset, 0) + 1e-9


def test_a_stuck_valve_comes_free_within_its_move_limit_although_its_read_back_once_erred():
    valve = Valve()
    valve.learn(0.0)
    valve.scan(valve.position - 0.4)
    records = [valve.scan(valve.position, arrives=False) for _ in range(25)]
    valve.scan(valve.position)
    assert records[-1].tags["fuel"]["following"] == "stuck"
    assert 0 < valve.steps[-1] <= MAX_MOVE + 1e-9


def test_a_write_that_was_lost_before_max_move_was_tightened_does_not_leave_the_mv_idle():
    valve = Valve()
    valve.learn(0.0)
    valve.scan(valve.position, arrives=False)
    valve.loop.change("fuel", max_move=0.3)
    valve.steps.clear()
    for _ in range(3):
        valve.scan(valve.position)
    assert valve.steps == pytest.approx([0.3, 0.3, 0.3])


def test_a_short_standby_does_not_make_a_late_read_back_the_base_of_a_move():
    valve = Valve()
    valve.learn(0.0)
    valve.scan(50.0)
    valve.scan(50.0, Mode.STANDBY)
    valve.loop.change("T", setpoint=125)
    valve.scan(50.0)
    assert valve.steps[-2:] == pytest.approx([MAX_MOVE, -MAX_MOVE])


def test_a_take_over_is_not_barred_by_a_known_offset_of_over_half_a_step():
    valve = Valve()
    valve.learn(-0.3)
    valve.scan(valve.position - 0.3, Mode.STANDBY)
    for _ in range(4):
        valve.scan(valve.position - 0.3)
    assert valve.position > 51 and max(valve.steps) <= MAX_MOVE + 1e-9


def test_a_take_over_leaves_room_for_more_error_than_the_read_back_has_shown():
    valve = Valve()
    valve.learn(0.01)
    valve.position = 54.9
    for mode in (Mode.STANDBY, Mode.STANDBY, Mode.CONTROL):
        valve.scan(55.0, mode)
    assert 0 < valve.steps[-1] <= MAX_MOVE


def test_a_wild_reading_outside_the_limits_is_not_the_base_when_an_operator_returns_the_mv():
    valve = Valve()
    valve.learn(0.0)
    valve.scan(100.0)
    valve.loop.change("fuel", enabled=True)
    for reading in (100.0, 50.0, 50.0, 50.0):
        valve.scan(reading)
    assert 50 < valve.position <= 50 + MAX_MOVE


def test_a_wild_reading_outside_the_limits_is_not_the_base_when_control_begins():
    valve = Valve()
    valve.learn(0.0)
    valve.scan(0.0, Mode.STANDBY)
    records = [valve.scan(reading) for reading in (0.0, 50.0, 50.0, 50.0)]
    assert valve.position == 50 and records[-1].tags["fuel"]["following"] == "out of service"


@pytest.mark.parametrize("by_hand", [0.4, -0.9])
def test_a_small_move_by_hand_is_not_learnt_as_the_error_of_an_exact_read_back(by_hand):
    valve = Valve()
    valve.loop.change("T", setpoint=175)
    for n in range(12):
        valve.position += by_hand * (n == 2)
        valve.scan(valve.position, arrives=n != 5)
    assert max(valve.steps) == pytest.approx(MAX_MOVE)
