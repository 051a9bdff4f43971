"""MVs whose read-back is not what was written, on a furnace that is worked out here."""

import math
from collections import deque

import numpy as np
import pytest

from plantwide.coordination import Mode
from plantwide.coordination.explanation import explain
from tests.library.plants import Loop, application, curves, lag


class Furnace:
    """T = 150 + (fuel + 0.5 air + 2 feed) / (10 s + 1), in deviations. `shows` spoils fuel's read-back."""

    def __init__(self, fuel=None, gain=1.0, period=1, **controller):
        limits = {"nominal": 50, "low": 30, "high": 70, "max_move": 1, "valid": [0, 100]}
        model = curves(T={"fuel": lag(1, 10), "air": lag(0.5, 10), "feed": lag(2, 10)})
        cvs = {"T": {"nominal": 150, "setpoint": 150, "low": 140, "high": 160, "valid": [0, 400]}}
        mvs = {"fuel": limits | (fuel or {}), "air": limits}
        data = application(model, mvs, cvs, dvs={"feed": {"nominal": 20}}, **controller)
        data["controllers"]["c"]["sample_time"] = period
        self.loop = Loop(data)
        self.at, self.T, self.gain = {"fuel": 50.0, "air": 50.0, "feed": 20.0}, 150.0, gain
        self.shows, self.is_stuck = lambda value: value, False
        self.log = []  # fuel, air and T after each cycle
        self.largest_step = 0.0

    def run(self, cycles, mode=Mode.CONTROL, **spoilt):
        records = []
        for _ in range(cycles):
            record = self.loop.step(self.at | {"fuel": self.shows(self.at["fuel"]), "T": self.T} | spoilt, mode)
            for mv, value in record.moves.items():
                if not (self.is_stuck and mv == "fuel"):
                    self.largest_step = max(self.largest_step, abs(value - self.at[mv]))
                    self.at[mv] = value
            steady = 150 + self.gain * (self.at["fuel"] - 50 + 0.5 * (self.at["air"] - 50)) + 2 * (self.at["feed"] - 20)
            self.T = steady + (self.T - steady) * math.exp(-0.1)
            self.log.append((self.at["fuel"], self.at["air"], self.T))
            records.append(record)
        return records


def _kinds(record, subject="fuel"):
    return [alarm["kind"] for alarm in record.alarms if alarm["subject"] == subject]


def _lagging(cycles):
    shown = [50.0]

    def shows(value):
        shown[0] += (value - shown[0]) * (1 - math.exp(-1 / cycles))
        return shown[0]

    return shows


def _late(cycles):
    line = deque([50.0] * (cycles + 1), maxlen=cycles + 1)
    return lambda value: line.append(value) or line[0]


def _noisy(deviation):
    rng = np.random.default_rng(3)
    return lambda value: value + deviation * rng.standard_normal()


@pytest.fixture
def furnace():
    furnace = Furnace()
    furnace.run(10)
    return furnace


def test_a_wild_reading_inside_the_limits_moves_nothing(furnace):
    (wild,) = furnace.run(1, fuel=65)
    after = furnace.run(30)
    assert "fuel" not in wild.moves and _kinds(wild) == ["mv_not_following"]
    assert after[0].moves == {"fuel": 50, "air": 50} and furnace.largest_step == 0


def test_a_wild_reading_outside_the_limits_takes_the_mv_out_of_service(furnace):
    records = furnace.run(1, fuel=0) + furnace.run(40)
    assert all("fuel" not in record.moves and _kinds(record) == ["mv_out_of_service"] for record in records)
    assert furnace.largest_step == 0


def test_a_tripped_mv_is_left_alone_until_an_operator_returns_it(furnace):
    furnace.at["fuel"] = 0.0
    furnace.run(20)
    furnace.run(3, Mode.STANDBY)
    furnace.at["fuel"] = 45.0
    records = furnace.run(150)
    assert not any("fuel" in record.moves for record in records) and "out of service" in records[-1].reason
    assert furnace.at["air"] == pytest.approx(60, abs=0.01)  # it has taken over

    furnace.loop.change("fuel", enabled=True)
    assert furnace.run(1)[0].moves["fuel"] == pytest.approx(45, abs=0.01)


def test_a_return_before_the_trip_does_not_count_for_it(furnace):
    furnace.loop.change("fuel", enabled=True)
    furnace.at["fuel"] = 0.0
    assert not any("fuel" in record.moves for record in furnace.run(10))


def test_a_trip_that_the_read_back_shows_slowly_is_a_trip(furnace):
    furnace.shows, furnace.is_stuck, furnace.at["fuel"] = _lagging(5), True, 0.0
    records = furnace.run(30)
    assert not any("fuel" in record.moves for record in records) and _kinds(records[-1]) == ["mv_out_of_service"]


def test_a_critical_mv_that_trips_sheds_the_application():
    furnace = Furnace({"critical": True})
    furnace.run(5)
    (record,) = furnace.run(1, fuel=0)
    assert record.shed and not record.moves and "the critical MV fuel is out of service" in record.reason


def test_asking_for_control_does_not_undo_a_trip_in_standby_but_a_return_walks_the_mv_back(furnace):
    furnace.at["fuel"] = 25.0
    furnace.run(3, Mode.STANDBY)
    assert not any("fuel" in record.moves for record in furnace.run(5))
    furnace.loop.change("fuel", enabled=None)
    assert not any("fuel" in record.moves for record in furnace.run(5))
    furnace.loop.change("fuel", enabled=True)
    assert [record.moves["fuel"] for record in furnace.run(3)] == pytest.approx([26, 27, 28])


def test_an_mv_that_was_shut_and_opened_again_in_standby_needs_no_return(furnace):
    furnace.run(5, Mode.STANDBY, fuel=0)
    furnace.run(5, Mode.STANDBY)
    assert "fuel" in furnace.run(1)[0].moves


@pytest.mark.parametrize("low", [0, None])
def test_a_leap_to_the_closed_stop_is_a_trip_even_inside_the_limits(low):
    furnace = Furnace({"low": low, "valid": None})
    furnace.run(10)
    furnace.at["fuel"] = 0.0
    records = furnace.run(10)
    assert furnace.at["fuel"] == 0 and _kinds(records[-1]) == ["mv_out_of_service"]


def test_a_very_first_reading_far_outside_the_limits_is_no_base():
    furnace = Furnace()
    furnace.run(1, fuel=0)
    assert "fuel" in furnace.run(10)[-1].moves and furnace.largest_step < 0.01


@pytest.mark.parametrize("wild_cycles", [1, 2])
def test_a_wild_reading_inside_the_limits_across_a_take_over_is_no_base(furnace, wild_cycles):
    furnace.run(1, Mode.STANDBY, fuel=65)
    furnace.run(wild_cycles - 1, fuel=65)
    assert "fuel" in furnace.run(10)[-1].moves and furnace.largest_step <= 1


@pytest.mark.parametrize("setpoint", [150.6, 153])
def test_a_read_back_with_steps_of_several_move_limits_works_by_default(setpoint):
    furnace = Furnace({"max_move": 0.2})
    furnace.shows = round
    furnace.loop.change("air", enabled=False)
    furnace.run(20)
    furnace.loop.change("T", setpoint=setpoint)
    records = furnace.run(150)
    assert pytest.approx(setpoint, abs=0.02) == furnace.T and not any(_kinds(record) for record in records)


def test_an_offset_beyond_the_tolerance_is_adopted_only_once_by_a_slow_controller():
    furnace = Furnace(period=10)
    furnace.run(31)
    furnace.shows = lambda value: value + 3
    assert _kinds(furnace.run(30)[-1]) == ["mv_out_of_service"] and furnace.at["fuel"] < 54


def test_a_wild_reading_in_the_first_cycle_of_control_is_no_base(furnace):
    furnace.run(3, Mode.STANDBY)
    furnace.run(1, fuel=35)
    furnace.run(10)
    assert furnace.largest_step == 0


@pytest.mark.parametrize("by", [-12, 1.5, 8])
@pytest.mark.parametrize("sample_time", [1, 5])
def test_a_move_by_hand_is_adopted_without_a_bump(by, sample_time):
    furnace = Furnace(period=sample_time)
    furnace.run(11)
    furnace.at["fuel"] += by
    records = furnace.run(150)
    first = next(record for record in records if "fuel" in record.moves)
    assert first.tags["fuel"]["base"] == 50 + by and first.controllers["c"].plan
    assert furnace.largest_step <= 1 and pytest.approx(150, abs=0.01) == furnace.T and not records[-1].alarms


def test_a_small_move_by_hand_does_not_lengthen_the_next_step(furnace):
    furnace.loop.change("T", setpoint=142)
    furnace.at["fuel"] += 0.8
    furnace.run(5)
    assert furnace.largest_step <= 1 and furnace.at["fuel"] < 47


def test_a_move_by_hand_to_just_behind_an_earlier_write_is_adopted():
    """It is too far from the last write for a safe move, yet so near the one before that it might be showing it."""
    furnace = Furnace()
    furnace.shows = _noisy(0.1)
    furnace.run(30)
    furnace.loop.change("T", setpoint=159)
    furnace.run(2)
    furnace.shows = float
    furnace.at["fuel"] -= 1.5
    by_hand = furnace.at["fuel"]
    records = furnace.run(6)
    first = next((record for record in records if "fuel" in record.moves), None)
    assert first and first.tags["fuel"]["base"] == by_hand and furnace.largest_step <= 1


def test_a_hold_writes_nothing(furnace):
    furnace.shows = lambda value: value + 0.2
    records = furnace.run(150, T=None)
    assert all(not record.moves for record in records[11:]) and "holding its MVs still" in records[-1].reason
    assert furnace.at["fuel"] == 50


@pytest.mark.parametrize("shows", [lambda value: value + 0.2, lambda value: value - 0.7, _noisy(0.1), _noisy(0.25)])
def test_an_offset_or_noise_moves_nothing_at_rest(furnace, shows):
    furnace.shows = shows
    records = furnace.run(400)
    assert np.abs(np.array(furnace.log) - [50, 50, 150]).max() < 0.02 and not any(record.alarms for record in records)


def test_an_offset_is_not_added_again_at_each_return_to_control(furnace):
    furnace.shows = lambda value: value + 0.2
    for _ in range(20):
        furnace.run(10)
        furnace.run(3, Mode.STANDBY)
    assert furnace.at["fuel"] == 50


def test_an_offset_beyond_the_tolerance_ends_out_of_service_unless_the_file_allows_it():
    plain, allowed = Furnace(), Furnace({"read_back": {"tolerance": 4}})
    for furnace in (plain, allowed):
        furnace.run(10)
        furnace.shows = lambda value: value + 3
    assert _kinds(plain.run(100)[-1]) == ["mv_out_of_service"] and plain.at["fuel"] < 53.1
    assert not allowed.run(100)[-1].alarms and allowed.at["fuel"] == 50


SLOW = {
    "lagging": lambda: _lagging(3),
    "lagging long": lambda: _lagging(10),
    "late": lambda: _late(1),
    "very late": lambda: _late(8),
    "quantised": lambda: round,
}


@pytest.mark.parametrize("kind", SLOW)
@pytest.mark.parametrize("max_move", [1, None])
@pytest.mark.parametrize("gain", [0.6, 1.5])
def test_slow_and_coarse_read_backs_work_by_default(kind, max_move, gain):
    furnace = Furnace({"max_move": max_move}, gain)
    furnace.shows = SLOW[kind]()
    records = []
    for setpoint in (155, 146):
        furnace.loop.change("T", setpoint=setpoint)
        records += furnace.run(220)
        assert pytest.approx(setpoint, abs=0.02) == furnace.T
    assert not any(_kinds(record) for record in records)
    assert max_move is None or furnace.largest_step <= max_move


@pytest.mark.parametrize("kind", ["lagging", "late", "very late"])
@pytest.mark.parametrize("error", ["high", "low", "noisy", "coarse"])
def test_a_read_back_that_is_slow_and_wrong_as_well_comes_to_rest(kind, error):
    furnace, slow = Furnace(), SLOW[kind]()
    spoil = {"high": (0.25).__add__, "low": (-0.25).__add__, "noisy": _noisy(0.15), "coarse": round}[error]
    furnace.shows = lambda value: spoil(slow(value))
    furnace.loop.change("T", setpoint=155)
    records = furnace.run(500)
    assert np.ptp(furnace.log[300:], axis=0).max() < 0.25 and pytest.approx(155, abs=0.05) == furnace.T
    assert not any(_kinds(record) for record in records)


@pytest.mark.parametrize("delay", [4, 9])
def test_a_valve_that_is_really_late_does_not_make_the_loop_swing(delay):
    """Moves that are stacked on writes which have not yet arrived would."""
    loop = Loop(application(curves(y={"u": lag(1, 3, 2)}), {"u": {"low": -20, "high": 20}}, {"y": {"setpoint": 5}}))
    written, y = [0.0] * 20, [0.0]
    for _ in range(300):
        written.append(loop.step({"u": written[-1 - delay], "y": y[-1]}).moves.get("u", written[-1]))
        y.append(y[-1] + (1 - math.exp(-1 / 3)) * (1.4 * written[-3 - delay] - y[-1]))
    assert y[-50:] == pytest.approx([5] * 50, abs=0.01)


def test_the_file_can_state_a_delay_that_would_else_count_as_stuck():
    plain, told = Furnace(), Furnace({"read_back": {"delay": 25}})
    for furnace in (plain, told):
        furnace.shows = _late(25)
        furnace.loop.change("T", setpoint=155)
    assert any(_kinds(record) for record in plain.run(100)) and not any(_kinds(record) for record in told.run(100))


@pytest.mark.parametrize("shows", [lambda: float, lambda: _noisy(0.1)], ids=["exact", "noisy"])
@pytest.mark.parametrize("max_move", [0.3, 1, None])
def test_a_stuck_mv_alarms_the_other_takes_over_and_it_comes_free_without_a_bump(shows, max_move):
    furnace = Furnace({"max_move": max_move})
    furnace.shows = shows()
    furnace.run(20)
    furnace.is_stuck = True
    furnace.loop.change("T", setpoint=156)
    records = furnace.run(150)
    assert all(_kinds(record) == ["mv_not_following"] for record in records[40:])
    assert pytest.approx(156, abs=0.02) == furnace.T
    shown = records[-1].variables()["fuel"]
    assert shown["value"] == shown["read_back"] == pytest.approx(furnace.at["fuel"], abs=0.4)
    assert shown["following"] == "stuck" and 0.2 < shown["command"] - furnace.at["fuel"] < 1.2

    furnace.is_stuck = False
    assert not _kinds(furnace.run(40)[-1]) and pytest.approx(156, abs=0.1) == furnace.T


def test_a_slow_mv_that_sticks_alarms_too(furnace):
    furnace.shows = _lagging(3)
    furnace.loop.change("T", setpoint=146)
    furnace.run(150)
    furnace.is_stuck = True
    furnace.loop.change("T", setpoint=152)
    assert _kinds(furnace.run(60)[-1]) == ["mv_not_following"]


def test_the_explanation_counts_a_move_from_the_last_write_and_says_why_there_is_none(furnace):
    furnace.shows = lambda value: value + 0.2
    fuel = explain(furnace.run(3)[-1].as_dict(), furnace.loop.app).mvs[0]
    assert (fuel.move, fuel.action) == (0, "Holding at 50.")
    fuel = explain(furnace.run(1, fuel=0)[-1].as_dict(), furnace.loop.app).mvs[0]
    assert fuel.action == "Not moved." and "out of service" in fuel.reasons[0]


@pytest.mark.parametrize("estimator", ["kalman", "mhe", "bias"])
@pytest.mark.parametrize("outage", [8, 20, 100])
def test_a_dv_that_changed_while_it_was_bad_is_not_compensated_again(estimator, outage):
    """The twin never reads feed again, so all that it does is feedback. The upset is worth 6 degrees."""
    furnace, twin = (Furnace(estimator={"type": estimator}) for _ in range(2))
    for each in (furnace, twin):
        each.run(10)
        each.at["feed"] += 3
        each.run(outage, feed=None)
    furnace.run(100)
    twin.run(100, feed=None)
    lowest, lowest_by_feedback = (min(T for _, _, T in each.log) for each in (furnace, twin))
    assert lowest > lowest_by_feedback - 0.25 and pytest.approx(150, abs=0.01) == furnace.T


def test_a_dv_that_is_first_read_late_is_no_step():
    furnace = Furnace()
    furnace.at["feed"], furnace.at["fuel"] = 23.0, 44.0
    furnace.run(5, feed=None)
    furnace.run(40)
    assert furnace.largest_step < 1e-6


def test_a_dv_that_changes_as_a_short_outage_ends_is_still_fed_forward():
    furnace, twin = Furnace(), Furnace()
    for each, spoilt in ((furnace, {"feed": None}), (twin, {})):
        each.run(10)
        each.run(2, **spoilt)
        each.at["feed"] += 1
        each.run(40)
    assert np.array(furnace.log) == pytest.approx(np.array(twin.log), abs=0.02)


@pytest.mark.parametrize("estimator", ["kalman", "mhe"])
def test_an_estimate_outlasts_a_change_of_an_mvs_range(estimator):
    furnace, twin = (Furnace(estimator={"type": estimator}) for _ in range(2))
    for each in (furnace, twin):
        each.loop.change("T", setpoint=155)
        each.run(8)
    wider = Furnace({"low": 0, "high": 100}, estimator={"type": estimator}).loop
    wider.state, wider.cycle = furnace.loop.state, furnace.loop.cycle
    furnace.loop = wider
    estimates = [each.run(5, Mode.STANDBY, T=None)[-1].controllers["c"].estimate["cvs"] for each in (furnace, twin)]
    assert estimates[0] == pytest.approx(estimates[1], abs=1e-9)
