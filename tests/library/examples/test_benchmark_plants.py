"""The linear examples against what their papers say: Knudsen, Prett and Garcia, Emebu."""

import copy
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import plantwide
from plantwide.application import example_names
from plantwide.models.building import linearise
from tests.library.plants import columns, example, last, run
from tests.support.needs import need_shared


@pytest.mark.parametrize("name", ["reactor-column", "four-tank-linear", "fractionator"])
def test_reference_files_are_shipped_as_they_stand_but_for_their_format(name):
    assert plantwide.load(need_shared() / "examples" / f"{name}.yaml") == plantwide.loads(example(name, 1))


@pytest.mark.parametrize("name", example_names())
def test_every_scenario_of_every_example_starts(name):
    """Other tests run them to their ends."""
    data = example(name)
    app = plantwide.loads(data)
    assert app.scenarios or app.optimize
    for scenario, keys in data.get("scenarios", {}).items():
        keys["duration"] = min(keys["duration"], 8 * app.cycle_time)
        assert len(run(data, scenario).time) == 8


@pytest.mark.parametrize("name", ["wood-berry", "surge-drum"])
def test_the_examples_with_default_tuning_reach_their_aims(name):
    for figures in plantwide.simulate(name).summary()["cvs"].values():
        assert abs(figures["final_error"] or 0) < 0.1 and figures["worst_violation"] == 0


def test_offset_goes_with_a_disturbance_model():
    data, errors = example("four-tank") | {"sample_time": 16}, {}
    for kind in ("none", "auto", "input", "output", "innovation"):
        data["controllers"]["levels"] |= {"estimator": {"disturbance": kind}, "horizon": 40}
        result = run(data)
        errors[kind] = np.abs([result["H1"][-1] - 38.58, result["H2"][-1] - 27.49]).max()
    assert errors.pop("none") > 0.5
    assert max(errors.values()) < 0.02, errors


def test_a_flood_ends_at_the_best_compromise():
    """Best by the gains that the controller has: those of the nominal point."""
    shares, setpoints = np.array([[0.45, 0.6], [0.55, 0.4]]), np.array([33.58, 27.49])

    data = example("four-tank")
    result = run(data, "flood")
    F1, F2, *levels = columns(result, ["F1", "F2", "H1", "H2"])[-1]
    slopes = (levels - setpoints) @ (np.sqrt(setpoints)[:, None] * shares)
    assert 0 < F1 < 450 and slopes[0] == pytest.approx(0, abs=0.05)
    assert F2 == 0 < slopes[1]
    assert {wish["tag"] for wish in last(result, "target", "levels")["given_up"]} == {"H1", "H2"}


def test_nmpc_finds_the_true_compromise_though_its_disturbances_empty_a_tank_of_its_model():
    def squared_errors(flows):
        levels = ((np.array([[0.45, 0.6], [0.55, 0.4]]) @ flows + [200, 0]) / 1.2272) ** 2 / (2 * 981)
        return ((levels - [33.58, 27.49]) ** 2).sum()

    data = example("four-tank") | {"sample_time": 20}
    data["controllers"]["levels"] |= {"type": "nonlinear", "horizon": 20}
    best = minimize(squared_errors, [300, 100], bounds=[(0, 450)] * 2)
    assert_allclose(columns(run(data, "flood"), ["F1", "F2"])[-1], best.x, atol=0.05)


def test_dead_band_calms_the_pumps_and_starts_as_fast():
    data = example("four-tank")
    plain = run(data, "start-up")
    for cv in data["cvs"].values():
        cv |= {"dead_band": 5, "inside_weight": 1}
    banded = run(data, "start-up")

    def travel(result):
        return np.abs(np.diff(columns(result, ["F1", "F2"])[result.time > 1000], axis=0)).sum()

    def arrival(result):
        return result.time[(np.abs(columns(result, ["H1", "H2"]) - [33.58, 27.49]) < 6).all(axis=1)][0]

    assert travel(plain) > 3 * travel(banded)
    assert arrival(banded) < 1.15 * arrival(plain)


def test_the_tail_removes_the_end_effect():
    """Over a short horizon the levels only move the wrong way, and a plan with no tail runs from the setpoint."""
    data, errors = example("four-tank-linear"), {}
    data["scenarios"]["steps"] |= {"duration": 3000, "events": [{"at": 0, "setpoints": {"H1": 35}}]}
    for terminal in ("none", "tail"):
        data["controllers"]["levels"] |= {"horizon": 10, "control_horizon": 10, "terminal": terminal}
        errors[terminal] = abs(run(data)["H1"][-1] - 35)
    assert errors["tail"] < 0.001 < 0.5 < errors["none"]


def _fractionator(upset, errors=(0, 0, 0), duration=1500):
    data = example("fractionator")
    data["models"]["true"] = true = copy.deepcopy(data["models"]["plant"])
    for cv, spread in {"y1": (2.11, 0.39, 0.59), "y2": (3.29, 0.57, 0.89), "y7": (3.11, 0.73, 1.33)}.items():
        for mv, size, error in zip(("u1", "u2", "u3"), spread, errors, strict=True):
            true["responses"][cv][mv]["gain"] += size * error
    events = [{"at": 0, "set": {"d1": upset, "d2": upset}}]
    data["scenarios"] = {"s": {"plant": "true", "duration": duration, "events": events}}
    return run(data)


@pytest.mark.parametrize(
    "upset, optimum", [(0, (0.5, -0.0875, -0.3181)), (0.5, (0.0059, -0.0356, -0.2178)), (-0.5, (0.5, -0.0529, -0.1040))]
)
def test_fractionator_settles_at_its_optimum(upset, optimum):
    assert_allclose(columns(_fractionator(upset), ["u1", "u2", "u3"])[-1], optimum, atol=0.005)


@pytest.mark.parametrize("errors", list(itertools.product((-1, 1), repeat=3)), ids=str)
def test_fractionator_stays_stable_with_gain_errors(errors):
    result = _fractionator(0.5 * errors[0], errors, duration=1800)
    end = columns(result, ["u1", "u2", "u3", "y1", "y2"])[-150:]
    assert np.ptp(end, axis=0).max() < 0.005
    assert np.abs(end[:, 3:]).max() < 0.005
    assert result["y7"][-1] > -0.505


def test_three_tanks_have_emebus_equilibrium_and_matrices():
    found = linearise(plantwide.load("three-tank-linear"), "tanks", ["Q1", "Q2"], ["h1", "h2", "h3"], {})
    assert_allclose(found.x0, [36.1579, 36.0041, 35.7639], atol=1e-4)
    A, B = found.ode.linearised(found.x0, np.array([20, 10]), found.ode.p_listed)[2:4]
    assert_allclose(A, [[-0.9464, 0.9108, 0], [0.9108, -1.4940, 0.5829], [0, 0.5829, -0.6068]], atol=5e-4)
    assert_allclose(B, [[0.1429, 0], [0, 0], [0, 0.1429]], atol=1e-4)
    Ak = [[0.7278, 0.2312, 0.0288], [0.2312, 0.6073, 0.1587], [0.0288, 0.1587, 0.8038]]
    assert_allclose(found.model.A.toarray(), Ak, atol=2e-4)
    assert_allclose(found.model.B.toarray(), [[0.0485, 0.0006], [0.0077, 0.0051], [0.0006, 0.0511]], atol=1e-4)
