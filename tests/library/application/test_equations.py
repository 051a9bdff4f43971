"""Equations models: implicit and indexed ones, their faults, and collocation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import plantwide
from plantwide.models.collocation import integration_matrix, node_times
from plantwide.simulation import SimulatedPlant
from tests.library.plants import application, equations, faults, run

TABLE_5 = {
    3: [[0.75, -0.25], [1, 0]],
    4: [[0.436, -0.281, 0.121], [0.614, 0.064, 0.046], [0.603, 0.230, 0.167]],
    5: [
        [0.278, -0.202, 0.169, -0.071],
        [0.398, 0.069, 0.064, -0.031],
        [0.387, 0.234, 0.278, -0.071],
        [0.389, 0.222, 0.389, 0],
    ],
}


@pytest.mark.parametrize("nodes", TABLE_5)
def test_hedengrens_table_5(nodes):
    assert_allclose(integration_matrix(node_times("lobatto", nodes)), TABLE_5[nodes], atol=6e-4)


def test_hedengrens_equation_22():
    N = 10 * integration_matrix(node_times("lobatto", 6))
    assert_allclose(np.linalg.solve(np.eye(5) + N / 5, np.ones(5)), [0.791, 0.489, 0.277, 0.171, 0.135], atol=6e-4)


@pytest.mark.parametrize("nodes", range(2, 7))
def test_radau_points_integrate_polynomials_of_their_order(nodes):
    times, powers = node_times("radau", nodes), np.arange(2 * nodes - 3)
    assert_allclose(integration_matrix(times)[-1] @ times[:, None] ** powers, 1 / (powers + 1), atol=1e-10)


def _response(model, u, cycles):
    data = application(model, {"u": {}}, {"y": {}}) | {"controllers": {}}
    data["scenarios"]["s"]["initial"] = {name: 0 for name in model["states"] if name == "y"}
    plant = SimulatedPlant(plantwide.loads(data), "s")
    state, y = plant.start(), []
    for _ in range(cycles):
        state = plant.advance(state, {"u": u})
        y.append(plant.truth(state)["y"])
    return y


VALVE = equations(
    "4 * der(y) = u - flow\nflow + flow^3 + exp(flow) = 1 + 2 * y", ["u"], {"y": 0}, variables={"flow": {"value": 0.1}}
)


def test_an_implicit_dae_is_integrated():
    def rate(_, y):
        return (2 - brentq(lambda q: q + q**3 + np.exp(q) - 1 - 2 * y[0], -5, 5)) / 4

    exact = solve_ivp(rate, (0, 10), [0], t_eval=range(1, 11), rtol=1e-10, atol=1e-12).y[0]
    assert_allclose(_response(VALVE, 2, 10), exact, atol=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"type": "linear"},
        {},
        {"solver": "ipopt"},
        {"estimator": {"type": "mhe"}},
        {"transcription": "multiple_shooting"},
    ],
    ids=str,
)
def test_an_implicit_dae_is_controlled(keys):
    keys = {"type": "nonlinear", "horizon": 4, "duration": 45} | keys
    result = run(
        application(VALVE, {"u": {"low": -3, "high": 3, "move_weight": 1}}, {"y": {"setpoint": 1, "weight": 1}}, **keys)
    )
    u = result["u"][-1]
    assert (result["y"][-1], u + u**3 + np.exp(u)) == pytest.approx((1, 3), abs=0.01)


def test_bounds_choose_the_root():
    def root(**bounds):
        text = "der(x) = u - x\ny^2 = 4 + x"
        return _response(equations(text, ["u"], {"x": 0}, variables={"y": bounds}), 0, 1)[0]

    assert (root(value=1, low=0), root(value=-1, high=0)) == pytest.approx((2, -2))


def test_forty_tanks_in_three_lines():
    from scipy.stats import gamma

    text = """der(x[1]) = 4 * (u - x[1])
              der(x[i]) = 4 * (x[i-1] - x[i]) for i in 2..n
              y = sum(x[i] for i in 1..n) - sum(x[i] for i in 1..n-1)"""
    model = equations(text, ["u"], {"x": {"value": 0, "size": 40}}, parameters={"n": 40})
    assert_allclose(_response(model, 1, 20), gamma.cdf(range(1, 21), 40, scale=0.25), atol=1e-7)


@pytest.mark.parametrize(
    "expression, value",
    [
        ("smooth_abs(x)", 4),
        ("smooth_min(x, 1)", -4),
        ("smooth_max(x, 1, 0.001)", 1),
        ("signed_sqrt(x)", -2),
        ("-x^2", -16),
    ],
)
def test_functions(expression, value):
    assert _response(equations(f"x = u\ny = {expression}", ["u"], {}), -4, 1) == pytest.approx([value], abs=1e-6)


def test_a_tank_that_starts_empty_fills_by_its_closed_form():
    root = np.sqrt(_response(equations("der(y) = u - sqrt(y)", ["u"], {"y": {"value": 0, "low": 0}}), 2, 5))
    assert_allclose(-2 * root - 4 * np.log(1 - root / 2), range(1, 6), atol=1e-5)


@pytest.mark.parametrize(
    "text, variables, words",
    [
        ("der(y) = u - q", {"q": 1}, "one equation too few: none is left to define 'q'"),
        ("der(y) = u - y\nder(y) = 1", {}, "one equation too many"),
        ("der(y) = u - q\nq = log(y - 1)", {}, "'q' is not a number"),
        ("der(y) = u - q\nq^2 = y - 1", {"q": 1}, "no solution was found for 'q'"),
        ("der(y) = u - y[2]", {}, "'y[2]' is not an input"),
    ],
)
def test_a_faulty_model_is_reported_by_equation_and_variable(text, variables, words):
    data = application(equations(text, ["u"], {"y": 0}, variables=variables), {"u": {}}, {"y": {"setpoint": 0}})
    assert words in faults(data)
