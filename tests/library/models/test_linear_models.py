"""Each kind of linear model against its closed form, and models that change while running."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plantwide
from plantwide.simulation import SimulatedPlant
from tests.library.plants import Loop, application, curves, equations, faults, lag, last, run

TIME = np.arange(1.0, 41)


def _step_response(model):
    plant = SimulatedPlant(plantwide.loads(application(model, {"u": {}}, {"y": {"setpoint": 0}})))
    state, y = plant.start(), []
    for _ in TIME:
        state = plant.advance(state, {"u": 1})
        y.append(plant.truth(state)["y"])
    return np.array(y)


@pytest.mark.parametrize("delay", [0, 0.25, 3, 4.6])
@pytest.mark.parametrize(
    "curve, exact",
    [
        ({"gain": 2, "lags": [5]}, lambda t: 2 - 2 * np.exp(-t / 5)),
        ({"gain": 1, "lags": [4, 4]}, lambda t: 1 - (1 + t / 4) * np.exp(-t / 4)),
        ({"gain": 1, "lags": [4], "leads": [-2]}, lambda t: 1 - 1.5 * np.exp(-t / 4)),
        ({"gain": 0.5, "lags": [3], "integrator": True}, lambda t: 0.5 * (t - 3 + 3 * np.exp(-t / 3))),
        (
            {"numerator": [1.04], "denominator": [1, 0.4, 1.04]},
            lambda t: 1 - np.exp(-t / 5) * (np.cos(t) + np.sin(t) / 5),
        ),
        ({"gain": 3}, lambda t: 3 + 0 * t),
    ],
    ids=["lag", "double-lag", "inverse", "ramp", "swinging", "static"],
)
def test_transfer_functions_are_exact_at_the_samples(curve, exact, delay):
    found = _step_response(curves(y={"u": curve | {"delay": delay}}))
    assert_allclose(found, np.where(delay <= TIME, exact(TIME - delay), 0), atol=1e-9)


_A = float(np.exp(-0.2))
SAME_PLANT = {
    "transfer_function": curves(y={"u": lag(2, 5, 2)}),
    "step_response": {
        "type": "step_response",
        "responses": {"y": {"u": {"coefficients": 2 - 2 * _A ** np.arange(1, 120), "delay": 2}}},
    },
    "arx": {"type": "arx", "responses": {"y": {"a": [_A], "b": {"u": [2 - 2 * _A]}, "delay": {"u": 2}}}},
    "state_space": {
        "type": "state_space",
        "inputs": ["u"],
        "outputs": ["y"],
        "sample_time": 1,
        "A": [[_A, 2 - 2 * _A, 0], [0, 0, 1], [0, 0, 0]],
        "B": [[0], [0], [1]],
        "C": [[1, 0, 0]],
    },
}


@pytest.mark.parametrize("kind", SAME_PLANT)
def test_every_form_of_one_plant_gives_the_same_moves(kind):
    def moves(model):
        mvs, cvs = {"u": {"move_weight": 3, "max_move": 0.2}}, {"y": {"setpoint": 1, "weight": 1}}
        return run(application(model, mvs, cvs, horizon=30, duration=40))["u"]

    assert_allclose(_step_response(SAME_PLANT[kind]), (2 - 2 * _A ** (TIME - 2)).clip(0), atol=1e-8)
    assert_allclose(moves(SAME_PLANT[kind]), moves(SAME_PLANT["transfer_function"]), atol=1e-6)


def test_a_measured_disturbance_is_cancelled_before_it_shows():
    def worst(announce, delay):
        model = curves(y={"u": lag(2, 5, 2), "d": lag(1, 5, delay)})
        events = [{"at": 10, "set": {"d": 1}, "announce": announce}]
        mvs, cvs = {"u": {"move_weight": 1e-8}}, {"y": {"setpoint": 0, "weight": 1}}
        return np.abs(run(application(model, mvs, cvs, dvs={"d": {}}, events=events, duration=40))["y"]).max()

    assert worst(announce=0, delay=2) < 1e-5
    assert worst(announce=0, delay=0) == pytest.approx(1 - _A**2, abs=1e-4)
    assert worst(announce=5, delay=0) < 1e-5


def _drum(**level):
    model = curves(level={"out": {"gain": -0.1, "integrator": True}, "feed": {"gain": 0.1, "integrator": True}})
    events = [{"at": 5, "set": {"feed": 1}}]
    return application(
        model, {"out": {"max_move": 0.1}}, {"level": level}, dvs={"feed": {}}, events=events, duration=400
    )


def test_a_ramp_is_balanced():
    result = run(_drum(setpoint=0))
    assert (result["level"][-1], result["out"][-1]) == pytest.approx((0, 1), abs=1e-6)


def test_a_ramp_may_creep_by_its_allowance_until_it_nears_a_limit():
    result = run(_drum(low=-5, high=5, max_imbalance=0.02), keep_records=True)
    creep = [record.controllers["c"].target["imbalance"]["level"] for record in result.records]
    assert max(creep) == pytest.approx(0.02, abs=1e-9)
    assert creep[-1] < 0.002
    assert 4 < result["level"].max() < 5.001


def test_a_ramp_that_cannot_be_balanced_is_reported():
    data = _drum(setpoint=0)
    data["mvs"]["out"]["high"] = 0.5
    target = last(run(data), "target")
    assert target["imbalance"]["level"] == pytest.approx(0.05)
    assert target["given_up"][0] | {"by": 0} == {
        "tag": "level",
        "wish": "balance",
        "stage": "balance",
        "by": 0,
        "for": ["out high"],
    }


@pytest.mark.parametrize("estimator", [{"disturbance": "output"}, {"type": "bias"}])
def test_an_output_disturbance_on_a_ramp_is_refused_by_name(estimator):
    data = _drum(setpoint=0)
    data["controllers"]["c"]["estimator"] = estimator
    assert "controllers.c.estimator: an output disturbance on 'level' cannot be detected" in faults(data)


def test_a_gain_multiplier_changes_without_a_bump_and_then_counts():
    events = [{"at": 80, "gains": {"y": {"u": 2}}}, {"at": 100, "setpoints": {"y": 2}}]
    mvs, cvs = {"u": {"move_weight": 5}}, {"y": {"setpoint": 1, "weight": 1}}
    right, wrong = curves(y={"u": lag(2, 5, 2)}), curves(y={"u": lag(1, 5, 2)})
    corrected = run(application(wrong, mvs, cvs, plant=right, events=events, duration=130, horizon=30))
    exact = run(application(right, mvs, cvs, events=events[1:], duration=130, horizon=30))
    assert np.ptp(corrected["u"][78:100]) < 1e-3
    assert_allclose(corrected["u"][100:], exact["u"][100:], atol=2e-3)


def test_a_schedule_changes_model_by_region_without_a_bump():
    data = application(curves(y={"u": lag(1), "rate": lag(0.1)}), {"u": {}}, {"y": {"setpoint": 3}}, dvs={"rate": {}})
    data["models"]["fast"] = curves(y={"u": lag(4, 2), "rate": lag(0)})
    data["controllers"]["c"]["schedule"] = {"by": "rate", "hysteresis": 1, "regions": [{"above": 10, "model": "fast"}]}
    loop = Loop(data)
    records = [loop.step({"u": 2, "y": 3, "rate": rate}) for rate in (9.5, 10.5, 11.5, 9.5, 8.5)]
    assert [record.controllers["c"].model for record in records] == ["model", "model", "fast", "fast", "model"]

    # Only the first model feeds the rate forward, so a plant at rest that leaps into the other region gets no move.
    loop = Loop(data)
    records = [loop.step({"u": 2, "y": 3, "rate": rate}) for rate in (9.5, 11.5, 9.5)]
    assert [record.controllers["c"].model for record in records] == ["model", "fast", "fast"]
    assert [record.moves["u"] for record in records] == pytest.approx([2, 2, 2], abs=1e-9)


@pytest.mark.parametrize(
    "transform, output",
    [("log", "exp(x)"), ({"type": "piecewise", "points": [[0, -1], [1, 0], [4, 1]]}, "1 + x + 2 * max(x, 0)")],
    ids=["log", "piecewise"],
)
def test_a_transform_makes_a_bent_plant_linear(transform, output):
    plant = equations(f"5 * der(x) = u - x\ny = {output}", ["u"], {"x": 0})
    cvs = {"y": {"nominal": 1, "setpoint": 1, "transform": transform}}
    events = [{"at": 0, "setpoints": {"y": 8}}, {"at": 50, "setpoints": {"y": 0.2}}]
    result = run(application(curves(y={"u": lag()}), {"u": {}}, cvs, plant=plant, events=events), keep_records=True)
    assert max(abs(record.tags["y"]["prediction_error"]) for record in result.records) < 1e-6
    assert (result["y"][49], result["y"][-1]) == pytest.approx((8, 0.2), abs=1e-3)


def test_a_large_plant_stays_sparse():
    from benchmarks.plants import generated_plant

    data = generated_plant(100, 200)
    loop = Loop(data)
    record = loop.step(dict.fromkeys(loop.blocks.layout.tags, 0.0))
    A = next(iter(loop.blocks._plain.values())).augmented.A
    assert A.shape[0] > 1000 and A.nnz < 5 * A.shape[0]
    assert not record.failed and any(record.moves.values())
