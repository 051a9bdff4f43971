"""The linear estimators against textbook recursions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plantwide.coordination import Mode
from tests.library.plants import Loop, application, curves, equations, faults, lag, run

TANK = equations("5 * der(y) = 2 * u - y", ["u"], {"y": 0})
A = np.exp(-0.2)


def _estimates(estimator, readings, model=TANK, key="cvs", **keys):
    loop = Loop(application(model, {"u": {}}, {"y": {"setpoint": 0}}, estimator=estimator, **keys))
    records = [loop.step({"u": 0, "y": y}, Mode.STANDBY) for y in readings]
    return np.array([record.controllers["c"].estimate[key]["y"] for record in records])


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_kalman_filter_follows_the_textbook_through_missing_readings(kind):
    readings = [0.0, *np.random.default_rng(1).normal(1, 0.3, 60)]
    readings[20:24], readings[40] = [None] * 4, None
    F, C, Q = np.array([[A, 2 - 2 * A], [0, 1]]), np.array([1, 0]), np.diag([0.02**2, 0.05**2])
    x, P, expected = np.zeros(2), np.eye(2), []
    for y in [0.0] * 300 + readings:
        x, P = F @ x, F @ P @ F.T + Q
        if y is not None:
            L = P @ C / (C @ P @ C + 0.3**2)
            x, P = x + L * (y - C @ x), P - np.outer(L, C @ P)
        expected.append(x[0])
    estimator = {"disturbance": "input", "noise": {"y": 0.3}, "drift": {"u": 0.05}, "state_noise": {"y": 0.02}}
    assert_allclose(_estimates(estimator, readings, type=kind), expected[300:], atol=1e-5)


@pytest.mark.parametrize("factor", [1, 0.25])
def test_bias_update_takes_its_share_of_each_error(factor):
    found = _estimates({"type": "bias", "factors": {"y": factor}}, [0] + [1] * 8, curves(y={"u": lag()}))
    assert_allclose(found, 1 - (1 - factor) ** np.arange(9), atol=1e-12)


def test_observer_errors_decay_by_the_poles_given():
    e = _estimates({"type": "poles", "poles": [0.3, 0.6]}, [0] + [1] * 12, key="prediction_errors")[1:]
    assert e[0] == 1
    assert_allclose(e[2:], 0.9 * e[1:-1] - 0.18 * e[:-2], atol=1e-9)
    data = application(TANK, {"u": {}}, {"y": {"setpoint": 0}}, estimator={"type": "poles", "poles": [0.5]})
    assert "2 poles are needed" in faults(data)


@pytest.mark.parametrize("kind", ["kalman", "factors"])
@pytest.mark.parametrize("disturbance", ["input", "output", "innovation"])
@pytest.mark.parametrize("form", ["curves", "arx", "equations"])
def test_every_disturbance_model_removes_offset(kind, disturbance, form):
    arx = {"type": "arx", "responses": {"y": {"a": [0.8], "b": {"u": [0.4]}}}}
    model = {"curves": curves(y={"u": lag(2)}), "arx": arx, "equations": TANK}[form]
    plant = curves(y={"u": lag(2.6, 4, 0.5), "d": lag()})
    data = application(
        *(model, {"u": {}}, {"y": {"setpoint": 1}}),
        dvs={"d": {"measured": False}},
        plant=plant,
        events=[{"at": 30, "set": {"d": 1}}],
        estimator={"type": kind, "disturbance": disturbance},
        duration=200,
    )
    assert run(data)["y"][-1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("pole", [-0.2, 0, 0.1], ids=["stable", "integrating", "unstable"])
@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_the_default_removes_offset_from_any_plant(pole, kind):
    model, plant = (equations(f"der(y) = {pole} * y + {rest}", ["u"], {"y": 0}) for rest in ("u", "1.2 * u + 0.1"))
    data = application(model, {"u": {"low": -2, "high": 2}}, {"y": {"setpoint": 1}}, plant=plant, type=kind)
    data["scenarios"]["s"] |= {"initial": {"y": 0}, "duration": 200}
    assert run(data)["y"][-1] == pytest.approx(1, abs=1e-4)
