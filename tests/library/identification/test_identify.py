import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz

import plantwide
from plantwide.data import DataError, read_data, write_csv
from plantwide.identification import IdentifySettings, identify
from plantwide.identification.linear.noise import Noise, Whitener
from plantwide.simulation.plant import SimulatedPlant
from tests.library.identification.plants import WOOD_BERRY, binary, dataset, experiment, outputs, response
from tests.support.needs import need_shared

TOP = WOOD_BERRY[:1]
RAMP = [[([0.05], [1, 0], 2), ([-0.03], [5, 1, 0], 0)]]


def found(data, validation=None, **settings):
    tags = (data[0] if isinstance(data, list) else data).tags
    names = {key: [tag for tag in tags if tag[0] == letter] for key, letter in (("inputs", "u"), ("outputs", "y"))}
    return identify(data, IdentifySettings(**names, **settings), validation=validation)


def figures(result, key):
    return np.array([[curve[key] for curve in row.values()] for row in result.summary()["curves"].values()])


def exported_step(result, source, cycles):
    """The first output's step response, as a controller's simulated plant makes it from model.yaml."""
    app = plantwide.loads(result.model_text())
    plant, values = SimulatedPlant(app), []
    state = plant.start()
    for _ in range(cycles):
        values.append(plant.truth(state)["y0"] - app.cvs["y0"].nominal)
        state = plant.advance(state, {source: app.mvs[source].nominal + 1})
    return np.array(values)


@pytest.mark.parametrize("seed", range(4))
def test_random_lags_with_fractional_dead_times_are_recovered_without_noise(seed):
    rng = np.random.default_rng(seed)
    truth = np.array(
        [rng.choice([-1, 1], 2) * rng.uniform(1, 5, 2), rng.uniform(2, 30, 2), rng.integers(0, 90, 2) / 10]
    )
    u, y = experiment([[([k], [lag, 1], delay) for k, lag, delay in truth.T]], seed, rows=500, noise=0)
    size = 10.0 ** rng.integers(-6, 6)
    result = found(dataset(np.arange(500) * 0.25, u=u, y=y * size))
    assert_allclose(figures(result, "gain")[0], truth[0] * size, rtol=2e-3)
    assert_allclose(figures(result, "delay")[0], truth[2] * 0.25, atol=0.01)


def test_gain_margins_cover_the_truth_about_as_often_as_they_say():
    misses = []
    for seed in range(20):
        u, y = experiment([[([2.0], [6, 1], 2)]], seed, rows=250, hold=8, noise=0.3)
        result = found(dataset(u=u, y=y), method="low-order", order=1)
        misses.append((figures(result, "gain")[0, 0] - 2) / figures(result, "gain_margin")[0, 0] * 1.96)
    assert 0.6 < np.sqrt(np.mean(np.square(misses))) < 1.5  # 1 for honest margins, give or take 0.16


@pytest.mark.parametrize(
    ("plant", "method", "kind"),
    [
        ([[([-16, 2], [96, 20, 1], 2), ([1.5], [25, 2, 1], 4.5)]], "auto", "transfer_function"),
        (RAMP, "auto", "transfer_function"),
        (RAMP, "fir", "step_response"),
        (TOP, "fir", "step_response"),
        (TOP, "arx", "arx"),
        (TOP, "subspace", "state_space"),
    ],
    ids=["inverse and swinging", "ramp", "ramp by fir", "fir", "arx", "subspace"],
)
def test_the_exported_model_steps_like_the_plant_and_its_starter_controls(plant, method, kind, tmp_path):
    u, y = experiment(plant, rows=600, noise=0.02)
    result = found(
        dataset(time_unit="min", u=u, y=y), method=method, ramps=None if method == "auto" else ["y0"] * (plant is RAMP)
    )
    assert f"type: {kind}" in result.model_text()
    for j, curve in enumerate(plant[0]):
        truth = response(np.ones(100), *curve)
        assert_allclose(exported_step(result, f"u{j}", 100), truth, atol=0.03 * np.abs(truth).max())
    result.save(tmp_path)
    run = plantwide.simulate(tmp_path / "application.yaml")
    assert run.failed_cycles == 0
    assert abs(run.summary()["cvs"]["y0"]["final_error"]) < 0.01 * np.ptp(run["y0"])


def test_a_plant_that_no_low_order_curve_fits_gets_another_method():
    plant = [[([20, 1], np.polymul([16, 1.2, 1], [1500, 80, 1]), 0)]]
    u, y = experiment([[([1], [4, 0.4, 1], 0)]], hold=6, noise=0.01)
    y += outputs(plant, u - u[0])
    result = found(dataset(u=u, y=y))
    assert result.outputs[0].method != "low-order"
    assert_allclose(figures(result, "gain"), 2, rtol=0.05)


@pytest.mark.parametrize("trouble", ["trend", "walk", "gaps", "excluded", "seldom", "jitter", "two runs"])
def test_troubled_data_still_gives_the_gains(trouble):
    u, y = experiment(TOP, noise=0.3)
    rng, time, settings = np.random.default_rng(1), np.arange(800.0), {}
    if trouble == "trend":
        y += 0.05 * time[:, None]
    elif trouble == "walk":
        y += 0.15 * np.cumsum(rng.standard_normal(y.shape), axis=0)
    elif trouble == "gaps":
        y[rng.random(800) < 0.05], u[300:340], y[[50, 222, 640]] = np.nan, np.nan, 200
        time, u, y = (np.delete(each, np.s_[500:600], axis=0) for each in (time, u, y))
    elif trouble == "excluded":
        y[200:350], settings = 20, {"exclude": [("200", "349")]}
    elif trouble == "seldom":
        y[time % 6 > 0] = np.nan
    elif trouble == "jitter":
        time += rng.uniform(-0.05, 0.05, 800)
    data = dataset(time, u=u, y=y)
    if trouble == "two runs":
        data = [dataset(u=u[:400], y=y[:400]), dataset(u=u[450:], y=y[450:] + 30)]
    result = found(data, method="low-order", **settings)
    assert_allclose(figures(result, "gain"), [[12.8, -18.9]], rtol=0.05)
    assert_allclose(figures(result, "delay"), [[1, 3]], atol=1)


def test_a_ramp_is_found_among_spikes():
    u, y = experiment(RAMP, rows=300, noise=0.02)
    y[[40, 170, 171]] += 9
    result = found(dataset(u=u, y=y), method="low-order", order=1)
    assert (figures(result, "ramp").all(), result.outputs[0].spikes) == (True, 3)
    assert_allclose(figures(result, "gain"), [[0.05, -0.03]], rtol=0.05)


def test_whitening_with_gaps_is_that_of_the_full_covariance():
    rows, noise = np.array([0, 1, 2, 5, 6, 20, 21]), Noise(pole=0.9, ratio=3.0)
    covariance = (np.eye(22) + 3.0 * toeplitz(0.9 ** np.arange(22)))[np.ix_(rows, rows)]
    whitener = Whitener(noise, np.diff(rows.astype(float), prepend=-np.inf))
    W = whitener(np.eye(len(rows)))
    assert_allclose(W @ covariance @ W.T, np.eye(len(rows)), atol=1e-12)
    assert_allclose(whitener.log_determinant, np.linalg.slogdet(covariance)[1])


def test_known_gains_are_kept():
    u, y = experiment(TOP, rows=400)
    for method in ("low-order", "arx"):
        result = found(dataset(u=u, y=y), method=method, order=1, ramps=[], gain={"y0": {"u0": "0", "u1": "+"}})
        assert figures(result, "gain")[0, 0] == 0
        assert figures(result, "gain")[0, 1] >= -1e-9
        assert figures(result, "grade")[0, 0] == "given"


def test_warnings_of_inputs_that_moved_too_little_or_together():
    u, y = experiment(TOP, rows=400)
    assert found(dataset(u=u, y=y)).warnings == []
    u = np.column_stack([u, 2 * u[:, 1] + 1e-3 * u[::-1, 0], np.full(400, 7.0)])
    result = found(dataset(u=u, y=y), method="low-order")
    assert [text[:24] for text in result.warnings[:2]] == ["u3 moved too little: it ", "u1 and u2 moved together"]
    assert list(figures(result, "grade")[0]) == ["A", "D", "D", "D"]


def test_feedback_is_named_and_does_not_bias_the_gain():
    rng, a = np.random.default_rng(0), np.exp(-0.1)
    setpoint, u, y = binary(rng, 1000, 60, 1)[:, 0], np.zeros(1000), np.zeros(1000)
    x = upset = integral = 0.0
    for k in range(1000):
        upset = 0.98 * upset + 0.03 * rng.normal()
        y[k] = x + upset + 0.05 * rng.normal()
        integral += setpoint[k] - y[k]
        u[k] = 0.8 * (setpoint[k] - y[k]) + 0.08 * integral
        x = a * x + 2 * (1 - a) * u[k - 2]
    result = found(dataset(u0=u, y0=y))
    assert result.warnings[0].startswith("feedback")
    assert_allclose(figures(result, "gain"), 2, rtol=0.08)


@pytest.mark.parametrize("plant", [TOP, RAMP], ids=["lags", "ramp"])
def test_only_the_start_of_a_validation_run_is_used(plant):
    training, (u, y) = dataset(**dict(zip("uy", experiment(plant, rows=500), strict=True))), experiment(plant, 1, 400)
    settings = {"method": "low-order", "order": 1, "ramps": ["y0"] * (plant is RAMP)}
    honest = found(training, dataset(u=u, y=y), **settings)
    assert honest.validation.start_rows == 20
    assert honest.validation.agreement(0)["rms_error"] < 0.2  # the noise is 0.1
    y[20:] = 1000
    blind = found(training, dataset(u=u, y=y), **settings)
    assert_array_equal(blind.validation.predicted, honest.validation.predicted)


def test_too_little_data_is_refused():
    u, y = experiment(TOP, rows=100)
    with pytest.raises(DataError, match="too little data: 'y0'"):
        found(dataset(u=u[:12], y=y[:12]))
    with pytest.raises(DataError, match="no input moves"):
        found(dataset(u=0 * u, y=y))


def test_the_command_writes_its_files_and_keeps_names_as_text(command, tmp_path):
    u, y = experiment(TOP, rows=300)
    name = "=</script><b>y"
    data = replace(
        dataset(1.7e9 + 60 * np.arange(300), "s", **{"Feed flow": u[:, 0], "u1": u[:, 1], "y": y[:, 0]}), dated=True
    )
    with open("run.csv", "wb") as file:
        write_csv(data, file)
    words = ["identify", "run.csv", "--inputs", "Feed flow,u1", "--out", "out", "--outputs", name]
    (tmp_path / "run.csv").write_text((tmp_path / "run.csv").read_text().replace(",y\n", f",{name}\n"))
    assert command(*words, "--validate", "run.csv", "--dvs", "u1", "--gain", f"{name}:u1=-").exit_code == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["gains"] == {
        name: {"Feed flow": pytest.approx(12.8, rel=0.02), "u1": pytest.approx(-18.9, rel=0.02)}
    }
    header, *rows = csv.reader((tmp_path / "out/validation.csv").read_text().splitlines())
    assert (header, len(rows), rows[1][0]) == (["time", f"'{name}"], 300, "1.0")
    assert "<b>y" not in (tmp_path / "out/report.html").read_text()
    app = plantwide.load("out/model.yaml")
    assert (list(app.mvs), list(app.dvs), app.sample_time_s) == (["Feed_flow"], ["u1"], 60)
    for flags, message in (
        (["--inputs", "u2"], "did you mean 'u1'"),
        (["--inputs", "u1,u1"], "twice"),
        (["--method", "magic"], "--method"),
        (["--exclude", "5"], "FROM..TO"),
        (["--exclude", "x..y"], "FROM..TO"),
        (["--gain", "z:u1=0"], "--gain"),
        (["--sample-time", "1e-9"], "limit"),
    ):
        result = command(*words, *flags)
        assert (result.exit_code, message in result.stderr) == (2, True), flags


def _part(data, rows):
    tags = {name: replace(series, values=series.values[rows]) for name, series in data.tags.items()}
    return replace(data, time=data.time[rows], tags=tags)


@pytest.mark.parametrize(("file", "n_u", "n4sid"), [("dryer.dat", 1, 83.9), ("glassfurnace.dat", 3, 47.6)])
def test_daisy_data_is_predicted_better_than_by_n4sid(file, n_u, n4sid):
    data = read_data(need_shared() / "data" / "daisy" / file)
    split, tags = 2 * len(data.time) // 3, list(data.tags)
    settings = IdentifySettings(inputs=tags[:n_u], outputs=tags[n_u:])
    run = identify(_part(data, slice(split)), settings, validation=_part(data, slice(split, None))).validation
    y = np.column_stack([data[tag][split:] for tag in tags[n_u:]])
    fits = 100 * (1 - np.linalg.norm(y - run.predicted, axis=0) / np.linalg.norm(y - y.mean(axis=0), axis=0))
    assert fits.mean() > n4sid


def test_tclab_is_predicted_better_than_by_its_authors_arx():
    training, held_out = (read_data(need_shared() / f"data/tclab/mimo_{part}.csv") for part in ("train", "validation"))
    run = identify(
        training, IdentifySettings(inputs=["H1", "H2"], outputs=["T1", "T2"]), validation=held_out
    ).validation
    assert np.abs(run.predicted - np.column_stack([held_out["T1"], held_out["T2"]])).mean() < 2.66
