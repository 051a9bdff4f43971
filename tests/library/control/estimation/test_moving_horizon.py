"""Moving-horizon estimation, and lab results that come late."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import plantwide
from plantwide.coordination import Mode, SettingsError
from plantwide.simulation import SimulatedPlant
from tests.library.plants import Loop, application, curves, equations, example, lag, run

TANKS = equations("4 * der(x) = u - x\n6 * der(y) = x - y\nz = x + y", ["u"], {"x": 0, "y": 0})


def _estimates(data, rows, key="cvs"):
    loop = Loop(data)
    records = [next(iter(loop.step(row, Mode.STANDBY).controllers.values())) for row in rows]
    assert not any(record.failed or record.estimate["detail"] for record in records)
    return np.array([list(record.estimate[key].values()) for record in records])


def _rows(count=40):
    rng = np.random.default_rng(2)
    return [dict(zip("uyz", rng.normal(0, 0.3, 3), strict=True)) for _ in range(count)]


@pytest.mark.parametrize("window", [1, 5, 60])
@pytest.mark.parametrize("form", ["linear", "nonlinear", "delayed"])
def test_unconstrained_mhe_equals_the_kalman_filter(form, window):
    model = curves(y={"u": lag(1, 4, 2.5)}, z={"u": lag(2, 3)}) if form == "delayed" else TANKS
    rows = _rows()
    rows[7]["y"] = rows[8]["y"] = rows[8]["z"] = None
    kind = "nonlinear" if form == "nonlinear" else "linear"
    kalman, mhe = (
        _estimates(application(model, {"u": {}}, {"y": {"setpoint": 0}, "z": {}}, type=kind, estimator=estimator), rows)
        for estimator in ({}, {"type": "mhe", "window": window})
    )
    assert_allclose(mhe, kalman, atol=1e-5 if form == "nonlinear" else 1e-6)


@pytest.mark.parametrize("norm, band", [("squared", 0), ("squared", 0.2), ("l1", 0), ("l1", 0.2)])
def test_the_fit_is_the_stated_optimum_within_bounds(norm, band):
    readings, a, q, r = [0.5, 0.9, 3.0, -2.0, -1.5, 0.3, 0.2], np.exp(-0.1), 0.3, 0.4
    model = equations("10 * der(y) = u - y", ["u"], {"y": {"value": 0, "low": -0.1}})
    estimator = {"type": "mhe", "norm": norm, "dead_band": {"y": band}, "disturbance": "none"}
    estimator |= {"noise": {"y": r}, "state_noise": {"y": q}}
    data = application(model, {"u": {}}, {"y": {"setpoint": 0}}, estimator=estimator)
    found = _estimates(data, [{"u": 0, "y": y} for y in [0, *readings]])[-1, 0]

    P = 0
    for _ in range(500):
        P = 1 / (1 / (a * a * P + q * q) + 1 / r**2)

    def cost(v):  # of the path, and then the misfits beyond the band
        loss = np.sqrt(2) / r * v[8:].sum() if norm == "l1" else (v[8:] ** 2).sum() / r**2 / 2
        return v[0] ** 2 / P / 2 + ((v[1:8] - a * v[:7]) ** 2).sum() / q**2 / 2 + loss

    beyond = [{"type": "ineq", "fun": lambda v, s=s: v[8:] + band - s * (v[1:8] - readings)} for s in (1, -1)]
    best = minimize(cost, np.full(15, 3.0), bounds=[(-0.1, None)] * 8 + [(0, None)] * 7, constraints=beyond, tol=1e-12)
    assert best.x[:8].min() == pytest.approx(-0.1) or norm == "l1"
    assert found == pytest.approx(best.x[7], abs=0.006 if norm == "l1" else 1e-5)


def test_l1_shrugs_off_outliers_on_the_quadruple_tank():
    data, rng = example("quadruple-tank"), np.random.default_rng(0)
    plant = SimulatedPlant(plantwide.loads(data))
    state, truth, rows, moves = plant.start(), [], [], {}
    for k in range(300):
        now = plant.truth(state)
        truth.append([now["h1"], now["h2"]])
        errors = rng.normal(0, 0.05, 2) + (k > 0) * (rng.random(2) < 0.05) * rng.choice([-5, 5], 2)
        rows.append(now | dict(zip(("h1", "h2"), truth[-1] + errors, strict=True)))
        moves = dict(zip(("v1", "v2"), rng.uniform(2, 4, 2), strict=True)) if k % 30 == 0 else moves
        state = plant.advance(state, moves)
    rms = {}
    for norm in ("squared", "l1"):
        data["controllers"]["levels"]["estimator"]["norm"] = norm
        rms[norm] = np.sqrt(np.mean((_estimates(data, rows) - truth) ** 2))
    assert rms["l1"] < rms["squared"] / 3


ESTIMATORS = [("linear", "kalman"), ("nonlinear", "kalman"), ("linear", "mhe"), ("nonlinear", "mhe")]


def _with_lab(kind, estimator, lab):
    return application(
        TANKS, {"u": {}}, {"y": {"setpoint": 0, "lab": lab}, "z": {}}, type=kind, estimator={"type": estimator}
    )


@pytest.mark.parametrize("kind, estimator", ESTIMATORS)
def test_a_late_result_counts_once_at_its_sampling_time(kind, estimator):
    rows, samples = _rows(90), {10: 0.4, 30: -0.2, 75: 0.1}
    on_time = [row | {"y": samples.get(k)} for k, row in enumerate(rows)]
    held = [
        row | {"y": next((v for at, v in reversed(samples.items()) if at + 6 <= k), None)} for k, row in enumerate(rows)
    ]
    prompt, late = (
        _estimates(_with_lab(kind, estimator, None), on_time),
        _estimates(_with_lab(kind, estimator, {"delay": 6}), held),
    )
    waiting = np.array([any(at <= k < at + 6 for at in samples) for k in range(90)])
    assert_allclose(late[~waiting], prompt[~waiting], atol=1e-9)
    assert np.abs(late - prompt)[waiting].max(axis=1).min() > 1e-3


def test_an_operators_result_counts_once_too():
    rows = [row | {"y": None} for row in _rows(20)]
    expected = _estimates(_with_lab("linear", "kalman", None), [*rows[:4], rows[4] | {"y": 0.7}, *rows[5:]])
    loop = Loop(_with_lab("linear", "kalman", {"max_delay": 8}))
    for k, row in enumerate(rows):
        if k == 11:
            loop.change("y", result={"value": 0.7, "age": 7})
        record = loop.step(row, Mode.STANDBY)
    assert list(record.controllers["c"].estimate["cvs"].values()) == pytest.approx(expected[-1], abs=1e-9)
    assert (record.values["y"], record.tags["y"]["status"]) == (0.7, "good")
    with pytest.raises(SettingsError, match="at most 8 s old"):
        loop.change("y", result={"value": 0.7, "age": 9})


def test_control_on_lab_results_alone_is_offset_free_until_they_stop():
    cvs = {"y": {"setpoint": 1, "lab": {"every": 10, "delay": 15}}}
    data = application(curves(y={"u": lag()}), {"u": {}}, cvs, plant=curves(y={"u": lag(1.3)}), duration=200)
    assert run(data)["y"][-1] == pytest.approx(1, abs=1e-3)
    loop = Loop(data)
    assert [loop.step({"u": 0, "y": 1}).tags["y"]["status"] for _ in range(33)] == ["good"] * 31 + ["lost"] * 2


def test_mhe_runs_a_batch_with_one_input_and_no_disturbance():
    data = example("batch-reactor")
    data["controllers"]["yield"]["estimator"] = {"type": "mhe"}
    result = run(data, keep_records=True)
    records = [record.controllers["yield"] for record in result.records[:20]]
    assert not any(record.failed or record.estimate["detail"] for record in records)
    assert result["B"][20] == pytest.approx(0.573298, abs=1e-4)
