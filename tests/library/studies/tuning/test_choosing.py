"""What format 2's tuning does on plants that differ from the model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from ruamel.yaml import YAML

import plantwide
from benchmarks import mismatched_plants, single_loops
from plantwide.studies.tuning.assessment import assess
from tests.library.plants import application, curves, example, lag, run
from tests.support.needs import need_shared

PI_ERRORS = {"lag-dominant": 2.0, "dead time": 130.9, "inverse response": 74.9, "ramp with a lag": 100.0}


@pytest.mark.parametrize("name", PI_ERRORS)
def test_a_single_loop_beats_a_pi_controller_and_withstands_a_wrong_model(name):
    process = single_loops.TEN_LOOPS[name]
    assert single_loops.under_pi(process)[0] == pytest.approx(PI_ERRORS[name], abs=0.05)
    found = single_loops.figures(process)
    assert found.iae_over_pi <= 1.1 and found.peak_sensitivity <= 2 and found.travel_over_allowed <= 1
    assert all(single_loops.settles(process, *factors) for factors in [(2, 1), (1, 0.5)])


@pytest.mark.parametrize("seed", range(3))
def test_a_seeded_plant_with_limits_costs_and_wrong_curves_settles(seed):
    assert mismatched_plants.unrest(run(mismatched_plants.seeded_plant(seed))) < mismatched_plants.AT_REST


@pytest.mark.parametrize(
    ("name", "with_weights"), [("wood-berry", False), ("fractionator", False), ("fractionator", True)]
)
def test_the_published_columns_do_no_worse_than_in_format_1(name, with_weights):
    def errors(file_format):
        data = example(name, file_format)
        for tag in () if with_weights else (data["mvs"] | data["cvs"]).values():
            tag.pop("weight", None), tag.pop("move_weight", None)
        return np.array([cv.get("iae") or 0.0 for cv in run(data).summary()["cvs"].values()])

    assert (errors(2) <= 1.01 * errors(1)).all()


def test_noise_does_not_kick_the_debutaniser_while_it_rides_its_limits():
    data = YAML(typ="safe").load(need_shared() / "cases/linear/debutaniser.yaml")

    def kicks_and_profit(file_format):
        result, mvs = run(data | {"format": file_format}), data["mvs"].items()
        kicks = sum((np.abs(np.diff(result[tag][179:])) > 0.99 * mv["max_move"]).sum() for tag, mv in mvs)
        return kicks, -sum(mv.get("cost", 0) * result[tag][180:].mean() for tag, mv in mvs)

    (kicks_before, profit_before), (kicks, profit) = kicks_and_profit(1), kicks_and_profit(2)
    assert kicks == 0 < kicks_before
    assert profit >= 0.99 * profit_before


def loop(y=None, u=None, gain=2, **keys):
    cvs = {"y": {"setpoint": 1} | (y or {})}
    return application(curves(y={"u": lag(gain, 20, 4)}), {"u": u or {}}, cvs, duration=200, **keys) | {"format": 2}


@pytest.mark.parametrize("asked", [20, 50, 120])
def test_a_cv_settles_in_about_the_time_asked_for(asked):
    result = run(loop({"settling_time": asked}))
    assert 0.7 * asked <= result.time[np.abs(result["y"] - 1) > 0.02][-1] < asked


def test_a_settling_time_inside_the_dead_time_gets_a_warning_and_keeps_the_margins():
    found = assess(plantwide.loads(loop({"settling_time": 3})))["c"]
    assert found.loops[0].peak_sensitivity <= 2
    assert [warning.split(",")[1] for warning in found.warnings] == [" and not in 3: the margins allow no less"]


def test_a_larger_model_error_buys_a_larger_margin():
    usual, careful = (assess(plantwide.loads(loop(model_error=error)))["c"].loops[0] for error in (0.3, 0.8))
    assert careful.all_mvs.gain_high > max(2.5, usual.all_mvs.gain_high)


def test_units_make_no_difference():
    plain = run(loop(u={"low": -5, "high": 5}))
    scaled = run(loop({"setpoint": 1e3}, {"low": -0.05, "high": 0.05}, gain=2e5))
    assert_allclose(scaled["u"] * 100, plain["u"], atol=0.02)


def test_a_limit_is_not_pushed_aside_by_another_cvs_setpoint():
    model = curves(y={"u": lag(1, 20, 3), "w": lag(0.5, 10, 1)}, z={"u": lag(0.3, 15, 2), "w": lag(-1, 8, 4)})
    mvs = {mv: {"low": -50, "high": 50} for mv in "uw"}
    result = run(application(model, mvs, {"y": {"setpoint": 20}, "z": {"low": -1, "high": 1}}) | {"format": 2})
    assert np.abs(result["z"]).max() < 1.1
    assert result["y"][-1] == pytest.approx(20, abs=0.01)


def test_a_move_limit_slows_a_loop_only_if_the_file_tells_of_noise():
    def load_error(noise):
        data = single_loops.application(single_loops.TEN_LOOPS["lag-dominant"])
        data["mvs"]["u"]["max_move"] = 1
        data["scenarios"]["noisy"] = {"plant": "plant", "duration": 300, "noise": {"y": noise}}
        assert np.abs(np.diff(run(data, "noisy")["u"])).max() < 1
        return np.abs(run(data, "s")["y"] - 50).sum()

    assert load_error(0) < 1.1 * PI_ERRORS["lag-dominant"] < load_error(0.3)
