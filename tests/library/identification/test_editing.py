"""Curves from several runs, and nearly collinear gains."""

import json
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import plantwide
from plantwide.identification.editing.gain_pairs import nearly_collinear, repaired
from plantwide.simulation.plant import SimulatedPlant


def write_model(path, model, quality=None, time_unit="min", sample_time=1, unit="t/h"):
    tags = {"mvs": {u: {"nominal": 0, "unit": unit} for u in "uv"}, "cvs": {y: {"nominal": 0} for y in "yz"}}
    if quality:
        curves = {y: {u: {"grade": g, "gain_margin": m} for u, (g, m) in row.items()} for y, row in quality.items()}
        model = model | {"quality": {y: {"noise": 0.1, "curves": row} for y, row in curves.items()}}
    head = {"format": 2, "name": "plant", "time_unit": time_unit, "sample_time": sample_time}
    path.write_text(json.dumps(head | tags | {"models": {"m": model}}))


def lags(gains):
    rows = {
        y: {u: {"gain": g, "lags": [5]} for u, g in zip("uv", row, strict=True)}
        for y, row in zip("yz", gains, strict=True)
    }
    return {"type": "transfer_function", "responses": rows}


def response(app, source, output, cycles=80):
    plant, values = SimulatedPlant(app), []
    state = plant.start()
    for _ in range(cycles):
        values.append(plant.truth(state)[output])
        state = plant.advance(state, {source: 1.0})
    return values


def test_each_curve_comes_from_the_run_that_knows_it_best_unless_it_is_asked_for(command, tmp_path):
    write_model(
        tmp_path / "a.json",
        lags([[1, 2], [3, 4]]),
        {"y": {"u": ("A", 0.1), "v": ("D", 3)}, "z": {"u": ("B", 0.7), "v": ("A", 0.1)}},
    )
    write_model(
        tmp_path / "b.json",
        lags([[5, 2.5], [3.5, 4.1]]),
        {"y": {"u": ("C", 2), "v": ("B", 0.4)}, "z": {"u": ("B", 0.5), "v": ("B", 0.9)}},
    )
    result = command("merge", "a.json", "b.json", "--take", "z:v=b.json", "--out", "m")
    model = plantwide.load("m/model.yaml").models["m"]
    assert [curve.gain for row in model.responses.values() for curve in row.values()] == [1, 2.5, 3.5, 4.1]
    assert [curve.gain_margin for row in model.quality.values() for curve in row.curves.values()] == [
        0.1,
        0.4,
        0.5,
        0.9,
    ]
    assert "disagree by more than their margins on the gain of y:u\n" in result.stdout


T = np.arange(80.0)
LATE = np.maximum(T - 3, 0)


def y_from_v(kind, curve):
    return {"type": kind, "responses": {"y": curve if kind == "arx" else {"v": curve}}}


IN_SECONDS = {  # a model, and its step response in minutes
    "ramp": (
        y_from_v("transfer_function", {"gain": 0.01, "integrator": True, "lags": [120], "delay": 180}),
        0.6 * (LATE - 2 * (1 - np.exp(-LATE / 2))),
    ),
    "polynomials": (
        y_from_v("transfer_function", {"numerator": [240, 0], "denominator": [14400, 240, 1]}),
        T * np.exp(-T / 2),
    ),
    "steps": (
        y_from_v("step_response", {"coefficients": [1, 3, 4], "integrator": True}),
        np.interp(T, [0, 0.5, 1, 1.5, 101.5], [0, 1, 3, 4, 204]),
    ),
    "arx": (y_from_v("arx", {"a": [0.9], "b": {"v": [0.3]}}), 3 * (1 - 0.81**T)),
    "state space": (
        {"type": "state_space", "inputs": ["v"], "outputs": ["y"], "A": [[-0.005]], "B": [[0.01]], "C": [[1]]},
        2 * (1 - np.exp(-0.3 * T)),
    ),
}


@pytest.mark.parametrize("kind", IN_SECONDS)
@pytest.mark.parametrize("into_steps", [False, True])
def test_a_curve_keeps_its_response_across_forms_and_units_of_time(command, tmp_path, kind, into_steps):
    model, expected = IN_SECONDS[kind]
    steps = {"type": "step_response", "responses": {y: {"u": (1 - np.exp(-T[1:] / 5)).tolist()} for y in "yz"}}
    write_model(tmp_path / "a.json", steps if into_steps else lags([[1, 1], [1, 1]]))
    write_model(tmp_path / "b.json", model, time_unit="s", sample_time=30)
    assert command("merge", "a.json", "b.json#m", "--take", "*:v=2", "--out", "m").exit_code == 0
    app = plantwide.load("m/model.yaml")
    assert_allclose(response(app, "v", "y"), expected, atol=1e-3, rtol=1e-3)
    assert_allclose(response(app, "u", "z"), 1 - np.exp(-T / 5), atol=1e-3)


def relative_gains(G):
    """Of every 2 x 2 part, from Bristol's definition. Infinite for one that is singular."""
    found = {}
    for rows in combinations(range(len(G)), 2):
        for columns in combinations(range(G.shape[1]), 2):
            part = G[np.ix_(rows, columns)]
            is_singular = abs(np.linalg.det(part)) <= 1e-9 * abs(part[0, 0] * part[1, 1])
            found[*rows, *columns] = np.inf if is_singular else (part * np.linalg.inv(part).T).max()
    return found


@pytest.mark.parametrize("how", ["collinear", "distinct"])
def test_the_repair_is_the_least_change_that_a_general_solver_finds(how):
    G, margins = np.array([[2.0, -1.0], [4.1, -2.0]]), np.array([[0.02, 0.1], [0.4, 0.1]])

    def misses(g):
        return g[1] * g[2] / (g[0] * g[3]) - (1 if how == "collinear" else 1 / 0.9)

    def cost(g):
        return ((np.log(g / G.ravel()) * G.ravel() / margins.ravel()) ** 2).sum()

    bounds = list(zip((G - margins).ravel(), (G + margins).ravel(), strict=True))
    best = minimize(cost, G.ravel(), bounds=bounds, constraints={"type": "eq", "fun": misses}, tol=1e-12)
    assert_allclose(repaired(G, margins, 10, how).ravel(), best.x, rtol=1e-4)


@pytest.mark.parametrize("how", ["collinear", "distinct"])
@pytest.mark.parametrize("seed", range(8))
def test_repairs_stay_within_margins_and_leave_no_more_pairs_than_they_found(seed, how):
    rng = np.random.default_rng(seed)
    G = rng.normal(size=(5, 4)) * 10.0 ** rng.integers(-3, 4, (5, 1))
    G[1], G[2] = G[0] * rng.normal(2, 0.03, 4), -3 * G[3]
    G[4, 0], margins = 0.0, np.abs(G) * rng.choice([0, 0.05, 0.2, 2], G.shape, p=[0.1, 0.3, 0.5, 0.1])
    before = relative_gains(G)
    near = {key for key, value in before.items() if 10 < value < np.inf}
    assert set(nearly_collinear(G, 10)) == near
    gains = repaired(G, margins, 10, how)
    after = relative_gains(gains)
    assert (np.abs(gains - G) <= margins * (1 + 1e-8)).all() and (np.sign(gains) == np.sign(G)).all()
    assert all(after[key] == np.inf for key, value in before.items() if value == np.inf)
    assert sum(10 < value < np.inf for value in after.values()) < len(near)


@pytest.mark.parametrize(("margin", "outcome"), [(0.1, "collinear"), (0.001, "nearly collinear")])
def test_the_command_reports_and_repairs_as_far_as_the_margins_allow(command, tmp_path, margin, outcome):
    write_model(tmp_path / "a.json", lags([[1, 1], [1, 1.04]]), {y: dict.fromkeys("uv", ("A", margin)) for y in "yz"})
    assert "y and z from u and v: 26" in command("collinearity", "a.json", "--out", "c").stdout
    assert not (tmp_path / "c/model.yaml").exists()
    result = command("collinearity", "a.json", "--repair", "collinear", "--out", "c")
    assert json.loads((tmp_path / "c/summary.json").read_text())["pairs"][0]["outcome"] == outcome
    G = [
        [curve.gain for curve in row.values()] for row in plantwide.load("c/model.yaml").models["m"].responses.values()
    ]
    assert (np.linalg.cond(G) > 1e12, "could not be made" not in result.stdout) == (outcome == "collinear",) * 2


def test_bad_requests_are_refused(command, tmp_path):
    write_model(tmp_path / "a.json", lags([[1, 2], [3, 4]]))
    write_model(tmp_path / "kg.json", lags([[1, 2], [3, 4]]), unit="kg/h")
    write_model(tmp_path / "ss.json", IN_SECONDS["state space"][0])
    (tmp_path / "broken.yaml").write_text("format: 2\nname: [")
    for line, message in (
        ("merge a.json", "two or more"),
        ("merge a.json none.yaml", "none.yaml: no such file"),
        ("merge a.json broken.yaml", "broken.yaml, line"),
        ("merge a.json kg.json", "kg.json: 'u' is in 'kg/h', but in 't/h'"),
        ("merge a.json ss.json --take y:u=2", "ss.json has no curve 'y:u'"),
        ("merge a.json ss.json --take y:u=3", "not one of the files"),
        ("merge a.json ss.json#n", "'n' is not one of its linear models"),
        ("collinearity four-tank", "no linear model"),
        ("collinearity a.json --rga 1", "--rga"),
        ("collinearity a.json --repair yes", "--repair"),
        ("collinearity a.json --tags w", "--tags: 'w'"),
        ("collinearity ss.json --repair distinct", "state_space"),
    ):
        result = command(*line.split(), "--out", "m")
        assert (result.exit_code, message in result.stderr) == (2, True), (line, result.output)
