"""Computed margins, against python-control on closed forms and against simulation."""

import control
import numpy as np
import pytest

import plantwide
from plantwide.studies.tuning.assessment import assess
from tests.library.plants import application, curves, equations, lag, run


def first_loop(data):
    return assess(plantwide.loads(data))["c"].loops[0]


@pytest.mark.parametrize(("delay", "factor"), [(3, 0.3), (6, 0.15), (1, 0.6)])
def test_a_deadbeat_regulator_with_a_filtered_bias_is_dahlins_controller(delay, factor):
    """The regulator inverts the lag, so the closed loop is the bias filter behind the dead time and one sample."""
    model = curves(y={"u": lag(2, 10, delay)})
    estimator = {"type": "bias", "factors": {"y": factor}}
    data = application(model, {"u": {"move_weight": 1e-9}}, {"y": {"setpoint": 0, "weight": 1}}, estimator=estimator)
    z, frequencies = control.tf([1, 0], [1], 1), np.linspace(1e-3, np.pi, 5000)
    closed = factor / (z - 1 + factor) / z**delay
    response = closed(np.exp(1j * frequencies))
    opened = control.frd(response / (1 - response), frequencies, dt=1, smooth=True)
    gain, phase, distance, _, crossover, _ = control.stability_margins(opened)

    loop = first_loop(data)
    assert loop.peak_sensitivity == pytest.approx(1 / distance, rel=0.01)
    for margins in (loop.all_mvs, loop.mvs["u"]):
        assert margins.gain_high == pytest.approx(gain, rel=0.01)
        assert margins.dead_time_longer == pytest.approx(np.radians(phase) / crossover, rel=0.01)


def column(gains=(1, 1), delays=(0, 0)):
    """Wood and Berry's, with a factor on each MV's gains and more dead time for each."""
    table = {"a": [(12.8, 16.7, 1), (-18.9, 21, 3)], "b": [(6.6, 10.9, 7), (-19.4, 14.4, 3)]}
    rows = {
        cv: {"uw"[j]: lag(k * gains[j], time, late + delays[j]) for j, (k, time, late) in enumerate(row)}
        for cv, row in table.items()
    }
    return curves(**rows)


def dies_away(data):
    """A swing that grows is cut off at some size, so the end is compared with the start as well as with the middle."""
    result = plantwide.simulate(plantwide.loads(data))
    moves = np.abs(np.diff([result[mv] for mv in data["mvs"]])).max(axis=0)
    return not result.failed_cycles and moves[-50:].max() < min(moves[:50].max(), 0.9 * moves[-150:-100].max() + 1e-7)


@pytest.mark.parametrize("which", ["all", "u", "w"])
@pytest.mark.parametrize("file_format", [1, 2])
def test_a_plant_just_inside_a_margin_settles_and_one_just_outside_does_not(which, file_format):
    def on(plant):
        cvs = {"a": {"setpoint": 0.01}, "b": {"setpoint": 0}}
        return application(column(), {"u": {}, "w": {}}, cvs, plant=plant, duration=330) | {"format": file_format}

    loop = first_loop(on(column()))
    margins = loop.all_mvs if which == "all" else loop.mvs[which]
    changed = np.array([which in ("all", mv) for mv in "uw"])
    for share in (0.9, 1.1):
        gains = np.where(changed, share * margins.gain_high, 1.0).tolist()
        assert dies_away(on(column(gains=gains))) == (share < 1)
        delays = np.where(changed, share * margins.dead_time_longer, 0.0).tolist()
        assert dies_away(on(column(delays=delays))) == (share < 1)


def test_an_unstable_plant_has_a_lower_gain_margin():
    def on(gain):
        model, plant = (equations(f"der(y) = 0.2 * y + {k} * u", ["u"], {"y": 0}) for k in (1, gain))
        return application(model, {"u": {}}, {"y": {"setpoint": 0.01}}, plant=plant, duration=300)

    low = first_loop(on(1)).all_mvs.gain_low
    assert dies_away(on(1.1 * low)) and not dies_away(on(0.9 * low))


def test_the_settling_time_and_the_noise_in_moves_are_the_simulated_ones():
    data = application(curves(y={"u": lag(2, 10, 3)}), {"u": {}}, {"y": {"setpoint": 1}}, duration=1500)
    data["format"], data["controllers"]["c"]["estimator"] = 2, {"noise": {"y": 0.01}}
    loop = first_loop(data)
    step = run(data | {"scenarios": {"s": {"plant": "plant", "duration": 60}}})
    assert loop.settling_time["y"] == step.time[np.abs(step["y"] - 1) > 0.02][-1] + 1
    data["scenarios"]["s"]["noise"] = {"y": 0.01}
    assert np.diff(run(data)["u"][60:]).std() == pytest.approx(loop.mvs["u"].move_noise, rel=0.08)


def test_each_set_of_limits_that_a_scenario_reaches_is_a_loop():
    model = curves(y={"u": lag(1, 5, 1)}, z={"u": lag(2, 3, 12)})
    cvs, events = {"y": {"high": 1}, "z": {"high": 9}}, [{"at": 50, "tuning": {"z": {"high": 1}}}]
    data = application(model, {"u": {"low": -5, "high": 5, "cost": -1}}, cvs, events=events)
    loops = assess(plantwide.loads(data))["c"].loops
    assert {limit for loop in loops if loop.expected for limit in loop.limits} == {"y high", "z high"}


def test_a_nonlinear_controller_is_studied_where_its_scenarios_take_it():
    tank = equations("der(y) = (u - sqrt(y)) / 5", ["u"], {"y": 1})
    mvs, cvs = {"u": {"nominal": 1, "low": 0.1, "high": 5}}, {"y": {"nominal": 1, "setpoint": 1}}
    data = application(tank, mvs, cvs, events=[{"at": 5, "setpoints": {"y": 16}}], type="nonlinear")
    at_nominal, when_full, *others = assess(plantwide.loads(data))["c"].loops
    assert when_full.reached_by == "scenario s, from 5 s"
    assert others[0].reached_by == "the upper end of the operating range"
    assert at_nominal.peak_sensitivity != pytest.approx(when_full.peak_sensitivity, rel=0.005)


def test_collinear_gains_are_named_with_the_error_that_makes_them_singular():
    """With gains [[1, 1], [1, 1.5]], the determinant is lost where 1.5 (1 - e)^2 = (1 + e)^2."""
    model = curves(a={"u": lag(1), "w": lag(1)}, b={"u": lag(1), "w": lag(1.5)})
    data = application(model, {"u": {}, "w": {}}, {"a": {"setpoint": 0}, "b": {"setpoint": 0}})
    found = assess(plantwide.loads(data))["c"]
    assert found.loops[0].gain_error == pytest.approx((1.5**0.5 - 1) / (1.5**0.5 + 1), rel=0.01)
    assert "nearly collinear" in found.warnings[-1]
