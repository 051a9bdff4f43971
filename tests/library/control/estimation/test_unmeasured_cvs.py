"""A CV with no sensor."""

import pytest

from tests.library.plants import Loop, application, curves, equations, faults, lag, run

CVS = {"a": {}, "b": {"setpoint": 1, "measured": False}}
MODEL = curves(a={"u": lag(2, 10)}, b={"u": lag(3, 6)})
ESTIMATORS = [{"disturbance": kind} for kind in ("auto", "load", "input", "output", "innovation", "none")]
ESTIMATORS += [{"type": kind} for kind in ("mhe", "reset", "bias", "factors")]


def tanks(leak):
    text = f"der(a) = (u - {leak} - a) / 4\nder(b) = (a - b) / 6"
    return equations(text, ["u"], {"a": 0, "b": 0})


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_it_is_controlled_on_the_model_and_is_never_a_bad_reading(estimator, order):
    """Only `input` lays a's error at the MV's door, and so takes b to be as much stronger as a is."""
    plant = curves(a={"u": lag(2.5, 10)}, b={"u": lag(3.3, 6)})
    cvs = {name: CVS[name] for name in order}
    result = run(application(MODEL, {"u": {}}, cvs, plant=plant, estimator=estimator, duration=90))
    believed_gain = 3 * 1.25 if estimator.get("disturbance") == "input" else 3
    assert result["u"][-1] == pytest.approx(1 / believed_gain, rel=5e-3)
    record = result.records[-1]
    assert (record.tags["b"]["status"], record.readings["b"], record.alarms, result.notes) == (
        "estimated",
        None,
        [],
        [],
    )
    assert record.values["b"] == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize(
    "keys", [{}, {"type": "nonlinear"}, {"type": "nonlinear", "estimator": {"type": "mhe"}}], ids=str
)
def test_a_reading_upstream_corrects_it(keys):
    cvs = {"b": CVS["b"], "a": {}}
    result = run(application(tanks(0), {"u": {"low": -5, "high": 5}}, cvs, plant=tanks(0.4), duration=70, **keys))
    assert [result["b"][-1], result["u"][-1]] == pytest.approx([1, 1.4], abs=5e-3)


def test_in_format_2_a_reading_upstream_corrects_it_too():
    data = application(tanks(0), {"u": {"low": -5, "high": 5}}, CVS, plant=tanks(0.4)) | {"format": 2}
    assert run(data)["b"][-1] == pytest.approx(1, abs=5e-3)


@pytest.mark.parametrize(
    "keys", [{}, {"type": "nonlinear"}, {"type": "nonlinear", "estimator": {"type": "bias"}}], ids=str
)
def test_a_controller_may_have_no_sensor_at_all(keys):
    result = run(application(tanks(0), {"u": {}}, {"b": CVS["b"]}, plant=tanks(0.4), duration=70, **keys))
    assert result["u"][-1] == pytest.approx(1, abs=5e-3)


def test_a_value_that_is_sent_for_it_is_not_used():
    with_value, without = (Loop(application(MODEL, {"u": {}}, CVS)) for _ in range(2))
    for _ in range(3):
        assert with_value.step({"u": 0, "a": 0, "b": 7}).moves == without.step({"u": 0, "a": 0}).moves


@pytest.mark.parametrize(
    ("model", "b", "keys", "words"),
    [
        (
            curves(a={"u": lag()}, b={"u": {"gain": 1, "integrator": True}}),
            {},
            {},
            "no measured CV shows where it stands",
        ),
        (equations("der(a) = u - a\nder(b) = b/9 + u", ["u"], {"a": 0, "b": 0}), {}, {}, "no measured CV shows"),
        (equations("der(a) = u - a\nder(b) = b/9 + u", ["u"], {"a": 0, "b": 0}), {}, ESTIMATORS[3], "no measured CV"),
        (MODEL, {"critical": True}, {}, "cvs.b.critical"),
        (MODEL, {}, {"noise": {"b": 1}}, "'b' is not measured"),
    ],
)
def test_what_needs_a_reading_is_refused(model, b, keys, words):
    assert words in faults(application(model, {"u": {}}, CVS | {"b": CVS["b"] | b}, estimator=keys))
