import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.stats import linregress

import plantwide
from plantwide.application import parse_application
from plantwide.data import read_data
from plantwide.identification import FitError, FitSettings, fit
from tests.library.identification.plants import binary, dataset, response
from tests.support.docs import fenced_blocks
from tests.support.needs import need_shared

TIME = np.linspace(0, 10, 101)


def application(equations, parameters, states=None, inputs=(), **more):
    """A parameter given as a bare number is to be fitted."""
    marked = {name: {"value": q, "fit": True} if isinstance(q, int | float) else q for name, q in parameters.items()}
    model = {"type": "equations", "inputs": inputs, "parameters": marked, "states": states, "equations": equations}
    return parse_application(json.dumps({"format": 1, "name": "t", "time_unit": "s", "models": {"m": model | more}}))


def values(result):
    return {name: found["value"] for name, found in result.summary()["parameters"].items()}


def integrated(rates, x, time, u):
    states = [np.array(x, float)]
    for k in range(len(time) - 1):
        step = solve_ivp(rates, time[k : k + 2], states[-1], "LSODA", args=(u[k],), rtol=1e-9, atol=1e-11)
        states.append(step.y[:, -1])
    return np.array(states)


def test_a_straight_line_has_the_textbook_estimates_and_errors():
    noise = np.random.default_rng(0).standard_normal(101) * 0.1
    y = 1 + 0.5 * TIME + np.diff(noise, prepend=0)  # errors that do not resemble their neighbours
    app = application("der(x) = slope", {"slope": 1}, {"x": {"value": 0, "fit": True}})
    summary, line = fit(app, dataset(TIME, x=y)).summary(), linregress(TIME, y)
    slope, start = summary["parameters"]["slope"], summary["experiments"][0]["initial_states"]["x"]
    assert_allclose([slope["value"], start["value"]], [line.slope, line.intercept], rtol=1e-6)
    assert_allclose([slope["standard_error"], start["standard_error"]], [line.stderr, line.intercept_stderr], rtol=1e-5)


def test_a_level_is_the_mean_the_median_the_band_s_minimum_or_the_posterior():
    y = np.random.default_rng(0).exponential(size=101)
    app, data = application("y = c", {"c": 3}), dataset(TIME, y=y)
    grid = np.linspace(0, 3, 30001)
    cost = np.maximum(np.abs(y[:, None] - grid) - 0.7, 0).sum(axis=0)
    for settings, expected in (
        ({}, y.mean()),
        ({"norm": "l1"}, np.median(y)),
        ({"noise": {"y": 2}, "prior": {"c": 0.5}}, (y.sum() / 4 + 3 / 0.25) / (101 / 4 + 1 / 0.25)),
        ({"norm": "l1", "noise": {"y": 1}, "prior": {"c": 1 / 20}}, np.median([*y, *[3] * 20])),
        ({"exclude": [("5.05", "")]}, y[:51].mean()),
    ):
        assert values(fit(app, data, FitSettings(**settings)))["c"] == pytest.approx(expected, abs=2e-4), settings
    best = grid[cost < cost.min() + 1e-9]  # the minimum with a dead band is an interval
    assert best[0] - 2e-4 < values(fit(app, data, FitSettings(norm="l1", dead_band={"y": 0.7})))["c"] < best[-1] + 2e-4


def test_l1_ignores_outliers_and_bounds_hold():
    y = 2 * np.exp(-0.5 * TIME)
    y[20::7] += 5
    data = dataset(TIME, x=y)
    app = application("der(x) = -k * x", {"k": 1}, {"x": 2})
    assert values(fit(app, data, FitSettings(norm="l1")))["k"] == pytest.approx(0.5, rel=1e-4)
    assert values(fit(app, data))["k"] < 0.4
    app = application("der(x) = -k * x", {"k": {"value": 1, "low": 0.8, "fit": True}}, {"x": 2})
    for norm in ("l1", "l2"):
        found = fit(app, data, FitSettings(norm=norm)).summary()["parameters"]["k"]
        assert (found["value"], found["at_bound"]) == (pytest.approx(0.8), "low")


def test_experiments_share_parameters_and_have_their_own_initial_states():
    app = application("der(a) = -k * a\nder(b) = k * a", {"k": 2}, {"a": {"value": 1, "fit": True}, "b": 0})
    runs = [dataset(TIME / 60, "min", b=start * (1 - np.exp(-0.3 * TIME))) for start in (2, 5)]
    summary = fit(app, runs).summary()
    assert summary["parameters"]["k"]["value"] == pytest.approx(0.3, rel=1e-5)
    assert [run["initial_states"]["a"]["value"] for run in summary["experiments"]] == pytest.approx([2, 5], rel=1e-5)


def test_values_that_the_data_cannot_tell_apart_are_named():
    u = binary(np.random.default_rng(0), 101, 10, 1)[:, 0]
    app = application("tau * der(x) = a * b * u - x\nspare = c", {"a": 1, "b": 1, "c": 1, "tau": 2}, {"x": 0}, ["u"])
    summary = fit(app, dataset(u=u, x=response(u, [6], [5, 1], 0))).summary()
    found = summary["parameters"]
    assert summary["indistinguishable"] == [["a", "b"], ["c"]]
    assert [found[name]["identifiable"] for name in found] == [False, False, False, True]
    assert [found["a"]["value"] * found["b"]["value"], found["tau"]["value"]] == pytest.approx([6, 5], rel=1e-3)


@pytest.mark.parametrize("norm", ["l2", "l1"])
def test_stiff_kinetics_on_uneven_times_with_outputs_of_different_size(norm):
    rng = np.random.default_rng(0)
    time, u = np.cumsum(rng.uniform(0.05, 0.3, 60)), 1.5 + binary(rng, 60, 6, 1)[:, 0]
    x = integrated(lambda t, x, u: [u - 3000 * x[0], 3000 * x[0] - 0.7 * x[1] ** 2], [0, 0], time, u)
    wide = {"value": 1000, "low": 1, "high": 1e6, "fit": True}
    app = application("der(a) = u - k1 * a\nder(b) = k1 * a - k2 * b^2", {"k1": wide, "k2": 2}, {"a": 0, "b": 0}, ["u"])
    noisy = x * (1 + 0.002 * rng.standard_normal(x.shape))
    result = fit(app, dataset(time, u=u, a=noisy[:, 0], b=noisy[:, 1]), FitSettings(norm=norm))
    assert values(result) == pytest.approx({"k1": 3000, "k2": 0.7}, rel=3e-3)


def test_implicit_equations_from_a_steady_start():
    def flow(h):
        return max(np.roots([0.5, 0, 1, -0.8 * h]).real)

    u = 1 + 0.3 * binary(np.random.default_rng(0), 41, 8, 1)[:, 0]
    h = integrated(lambda t, x, u: [(u - flow(x[0])) / 3], [(u[0] + 0.5 * u[0] ** 3) / 0.8], np.arange(41.0), u)[:, 0]
    app = application("area * der(h) = u - q\nq + 0.5 * q^3 = c * h", {"area": 1, "c": 1.5}, {"h": 1}, ["u"])
    result = fit(app, dataset(u=u, h=h, q=np.array([flow(level) for level in h])), FitSettings(initial="steady"))
    assert values(result) == pytest.approx({"area": 3, "c": 0.8}, rel=1e-4)


def test_an_oscillator_is_found_from_far_away():
    app = application("der(x) = v\nder(v) = -w^2 * x", {"w": 1.5}, {"x": 1, "v": 0})
    assert values(fit(app, dataset(TIME, x=np.cos(4 * TIME))))["w"] == pytest.approx(4, rel=1e-4)


def test_equations_that_cannot_be_run_say_where():
    app = application("der(x) = x^2 + k^2", {"k": 1}, {"x": 1})
    with pytest.raises(FitError, match=r"beyond time [01].* of test\.csv"):
        fit(app, dataset(TIME[:31], x=TIME[:31]))


def test_only_the_start_of_a_validation_run_is_used():
    app = application("der(x) = -k * x", {"k": 1}, {"x": {"value": 1, "fit": True}})
    training, y = dataset(TIME, x=2 * np.exp(-0.5 * TIME)), 7 * np.exp(-0.5 * TIME)
    honest = fit(app, training, validation=dataset(TIME, x=y)).validation
    assert_allclose(honest.predicted[:, 0], y, rtol=1e-3)
    y[honest.start_rows :] = 0
    assert_array_equal(fit(app, training, validation=dataset(TIME, x=y)).validation.predicted, honest.predicted)


TABLE_3 = {"l2": [0.585, 0.548, 0.0630, 0.0582, 3.444, -0.810], "l1": [0.627, 0.591, 0.0592, 0.0548, 3.543, -1.675]}


@pytest.mark.parametrize("norm", TABLE_3)
def test_hedengren_s_table_3(command, tmp_path, norm):
    app, file = need_shared() / "examples/quadruple-tank-fit.yaml", need_shared() / "data/quadruple-tank/prbs360.csv"
    result = command("fit", app, file, "--column", "h1=h[1]", "--column", "h2=h[2]", "--norm", norm, "--out", "out")
    assert result.exit_code == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    found = [each["value"] for each in summary["parameters"].values()]
    assert_allclose(found[:4], TABLE_3[norm][:4], rtol=0.025)
    assert summary["indistinguishable"] == [["km", "kb"]]
    assert plantwide.load("out/fitted.yaml").models["tanks"].parameters["c13"].value == pytest.approx(found[2])
    table = np.loadtxt(file, delimiter=",", skiprows=1)

    def error(g1, g2, c13, c24, km, kb):
        def rates(t, h, v):
            (qa, qb), out = km * v + kb, np.array([c13, c24, c13, c24]) * np.sqrt(2 * 981 * h)
            return ([g1 * qa + out[2], g2 * qb + out[3], (1 - g2) * qb, (1 - g1) * qa] - out) / [28, 32, 28, 32]

        errors = integrated(rates, [12.6, 13, 4.8, 4.9], table[:, 0], table[:, 1:3])[:, :2] - table[:, 3:5]
        return np.abs(errors).mean() if norm == "l1" else np.sqrt(np.mean(errors**2))

    assert error(*found) <= error(*TABLE_3[norm])


def test_the_manual_s_physical_model_of_tclab():
    training, held_out = (read_data(need_shared() / f"data/tclab/mimo_{part}.csv") for part in ("train", "validation"))
    run = fit(
        parse_application(fenced_blocks("docs/fitting.md", "yaml", "A larger model")[0]), training, validation=held_out
    )
    assert run.validation.start_rows == 0
    assert np.abs(run.validation.predicted - np.column_stack([held_out["T1"], held_out["T2"]])).mean() <= 0.70


def test_bad_requests_are_refused(command, tmp_path):
    app = application("der(x) = u - k * x", {"k": 1}, {"x": 2}, ["u"])
    (tmp_path / "app.json").write_text(app.model_dump_json(exclude_unset=True))
    (tmp_path / "run.csv").write_text("time,u,level,X\n0,1,2,0\n1,1,1.5,0\n2,1,1.2,0\n")
    for words, message in (
        (["app.json"], "--column 'x=level'"),
        (["app.json", "--column", "x=lvl"], "did you mean 'level'"),
        (["app.json", "--column", "z=level"], "'z' is not"),
        (["app.json", "--column", "x=level", "--norm", "l3"], "--norm"),
        (["app.json", "--column", "x=level", "--dead-band", "1"], "--norm l1"),
        (["app.json", "--column", "x=level", "--prior", "k=many"], "--prior"),
        (["wood-berry"], "nothing is marked fit: true"),
    ):
        result = command("fit", words[0], "run.csv", *words[1:], "--out", "out")
        assert (result.exit_code, message in result.stderr) == (2, True), words
    assert not (tmp_path / "out").exists()
