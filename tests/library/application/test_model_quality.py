"""Grades and margins in the file: their names, the warnings that they lead to, and the gains that they are about."""

import pytest

import plantwide
from plantwide.application import ApplicationError
from plantwide.application.model_warnings import model_warnings
from plantwide.application.steady_gains import steady_gains
from plantwide.coordination import Layout
from plantwide.coordination.likeness import same_estimator
from plantwide.simulation.plant import SimulatedPlant


def graded(cv, gain=1.0, grade="D", margin=2.0, count=1, **controller):
    cvs = [f"y{i}" for i in range(count)]
    model = {
        "type": "transfer_function",
        "responses": {name: {"u": {"gain": gain, "lags": [5]}} for name in cvs},
        "quality": {name: {"noise": 0.1, "curves": {"u": {"grade": grade, "gain_margin": margin}}} for name in cvs},
    }
    return {
        "format": 2,
        "name": "plant",
        "time_unit": "min",
        "sample_time": 2,
        "mvs": {"u": {"nominal": 0, "low": -1, "high": 1}},
        "cvs": {name: {"nominal": 0, **cv} for name in cvs},
        "models": {"m": model},
        "controllers": {"c": {"type": "linear", "model": "m", "mvs": ["u"], "cvs": cvs, **controller}},
    }


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (graded({"cost": 1}), "the cost of 'y0' acts through a gain that is not known even in sign, from u (1 +/- 2)"),
        (graded({"high": 1, "rank": 1}), "the limits of 'y0' act"),
        (graded({"cost": 1}, gain=0.0), "u (0 +/- 2)"),
        (graded({"cost": 1}, margin=None), "u (no data)"),
        (graded({"cost": 1}, grade="A"), "the cost"),
        (graded({}, tuning={"y0": {"cost": 1}}), "the cost"),
        (graded({"cost": 1}, gain=-3.0), None),
        (graded({"cost": 1}, gain=0.0, grade="A"), None),
        (graded({"setpoint": 0}), None),
        (graded({"cost": 1, "enabled": False}), None),
        (graded({"cost": 1}, tuning={"u": {"enabled": False}}), None),
        (graded({"cost": 1}, gains={"y0": {"u": 0}}), None),
    ],
)
def test_a_cost_or_a_limit_through_a_gain_of_unknown_sign_is_warned_of(data, words):
    warnings = model_warnings(plantwide.loads(data))
    assert [(each.place, words in each.message) for each in warnings] == [
        (("models", "m", "quality", "y0"), True)
    ] * bool(words)


def test_many_doubts_make_few_warnings_with_the_cost_first():
    data = graded({"high": 1}, count=30)
    data["cvs"]["y29"]["cost"], data["cvs"]["y20"]["rank"] = 1, 1
    warnings = model_warnings(plantwide.loads(data))
    assert ([each.place[-1] for each in warnings[:2]], len(warnings)) == (["y29", "y20"], 6)
    assert "and 19 more" in warnings[-1].message


def test_names_under_quality_are_checked():
    data = graded({})
    data["models"]["m"]["quality"] |= {"y9": {}, "y0": {"curves": {"uu": {"grade": "A"}}}}
    with pytest.raises(ApplicationError) as refusal:
        plantwide.loads(data)
    assert {fault.path for fault in refusal.value.faults} == {"models.m.quality.y9", "models.m.quality.y0.curves.uu"}


def test_other_grades_are_not_another_model():
    old, regraded, other = (plantwide.loads(graded({}, **keys)) for keys in ({}, {"margin": 0.1}, {"gain": 2.0}))
    before, *after = (Layout(app).controllers["c"] for app in (old, regraded, other))
    assert [same_estimator(before, each) for each in after] == [True, False]
    assert SimulatedPlant(old).identity == SimulatedPlant(regraded).identity != SimulatedPlant(other).identity


def curve_of(kind, curve):
    return {"type": kind, "responses": {"y0": curve if kind == "arx" else {"u": curve}}}


STATES = {"type": "state_space", "inputs": ["u"], "outputs": ["y0"], "B": [[3]], "C": [[2]]}


@pytest.mark.parametrize(
    ("model", "gain", "ramp"),
    [
        (curve_of("transfer_function", {"gain": 3, "numerator": [1, 2], "denominator": [5, 4]}), 1.5, False),
        (curve_of("transfer_function", {"numerator": [7, 0], "lags": [1, 2]}), 0, False),
        (curve_of("transfer_function", {"numerator": [3], "denominator": [1, 2, 0]}), 1.5, True),
        (curve_of("step_response", [1, 3, 2]), 2, False),
        (curve_of("step_response", {"coefficients": [1, 4], "integrator": True}), 1.5, True),
        (curve_of("arx", {"a": [0.5], "b": {"u": [1, 2]}}), 6, False),
        (curve_of("arx", {"a": [1.5, -0.5], "b": {"u": [3]}}), 3, True),
        (STATES | {"A": [[-4]], "D": [[1]]}, 2.5, False),
        (STATES | {"A": [[0.5]], "sample_time": 2}, 12, False),
    ],
)
def test_steady_gains_match_those_worked_by_hand(model, gain, ramp):
    app = plantwide.loads(graded({}) | {"models": {"m": model}, "controllers": {}})
    assert steady_gains(app, "m") == {"y0": {"u": (pytest.approx(gain), ramp)}}
