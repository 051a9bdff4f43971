"""`plantwide optimize` against Eaton's examples and problems with closed forms."""

import copy
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import plantwide
from plantwide_services.cli.main import app
from tests.library.plants import application, equations, example, faults


def _solve(data, **keys):
    result = plantwide.optimize(plantwide.loads(data | {"optimize": data.get("optimize", {}) | keys}))
    assert not result.warning
    return result


@pytest.fixture(scope="module")
def batch():
    return _solve(example("batch-reactor"))


def _yield(u, alpha=0.5, p=2):
    loss = u + alpha * u**p
    A = np.exp(-np.cumsum(np.append(0, loss)) / len(u))
    return float((u / loss * -np.diff(A)).sum())


def test_batch_reactor_yield(batch):
    assert batch.objective == pytest.approx(0.573298, abs=1e-6)
    assert batch.objective == pytest.approx(_yield(batch.mvs["u"]), abs=1e-7)
    assert batch.mvs["u"][[0, -1]] == pytest.approx([0.757, 5], abs=1e-3)


@pytest.mark.parametrize(
    "how", ["multiple_shooting", "sequential", {"points": "lobatto", "nodes": 6}, {"nodes": 3}], ids=str
)
def test_the_transcriptions_agree(batch, how):
    other = _solve(example("batch-reactor"), transcription=how)
    assert other.objective == pytest.approx(batch.objective, abs=1e-7)
    assert_allclose(other.mvs["u"], batch.mvs["u"], atol=5e-3)


@pytest.mark.parametrize("name", ["alpha", "p"])
def test_sensitivities_match_finite_differences(batch, name):
    up, down = (_solve(example("batch-reactor"), initial={name: batch.parameters[name] + h}) for h in (1e-3, -1e-3))
    assert batch.objective_sensitivities[name] == pytest.approx((up.objective - down.objective) / 2e-3, rel=1e-4)
    assert_allclose(batch.sensitivities["u"][name], (up.mvs["u"] - down.mvs["u"]) / 2e-3, rtol=1e-3, atol=1e-3)
    assert batch.sensitivities["A"][name][-1] == pytest.approx((up.values["A"] - down.values["A"])[-1] / 2e-3, abs=1e-4)


def test_a_move_at_the_edge_of_its_band_costs_one_per_cent(batch):
    losses = []
    for edge in batch.bands["u"]:
        for k in np.flatnonzero(edge < 5):
            losses.append(1 - _yield(np.where(np.arange(20) == k, edge, batch.mvs["u"])) / batch.objective)
    assert len(losses) > 30
    assert_allclose(losses, 0.01, rtol=0.25)  # the band rests on a second-order expansion


def test_the_crystalliser_beats_constant_temperature(tmp_path):
    assert CliRunner().invoke(app, ["optimize", "crystalliser", "--out", str(tmp_path)]).exit_code == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    plain = copy.deepcopy(example("crystalliser"))
    plain["mvs"]["T"] |= {"low": 298.48, "high": 298.48}
    constant = _solve(plain, steps=1, end=[])
    assert (constant.objective, constant.values["c"][-1]) == pytest.approx((0.766, 0.13), rel=0.005)
    assert summary["final"]["c"] <= 0.13 + 1e-6
    assert constant.objective > 2.5 * summary["objective"]
    assert "Final size distribution" in (tmp_path / "report.html").read_text()

    (sizes, density), _ = constant.plots[0]  # of the nuclei: its third moment must be the model's
    assert -np.trapezoid(sizes**3 * density, sizes) == pytest.approx(constant.values["nuclei[4]"][-1], rel=0.1)


def _cart(**u):
    model = equations("der(x) = v\nder(v) = u", ["u"], {"x": 0, "v": 0})
    data = application(model, {"u": u}, {}) | {"controllers": {}, "scenarios": {}, "optimize": {"model": "model"}}
    return data | {"sample_time": None}


def test_least_time_is_bang_bang():
    keys = {"minimize": "time", "end": ["x = 9", "v = 0"], "duration": {"value": 10, "low": 1, "high": 20}}
    assert _solve(_cart(low=-1, high=1), **keys).objective == pytest.approx(6, abs=1e-5)
    limited = _solve(_cart(low=-1, high=1), constraints=["v <= 1.5"], grid=[1, 3, 1], **keys)
    assert (limited.objective, *limited.steps) == pytest.approx((7.5, 0, 1.5, 6, 7.5), abs=1e-5)


def test_bryson_and_denhams_path_constraint():
    keys = {"duration": 1, "steps": 60, "initial": {"v": 1}, "end": ["x = 0", "v = -1"], "constraints": ["x <= 1/9"]}
    assert _solve(_cart(), minimize="integral(u^2) / 2", **keys).objective == pytest.approx(4, rel=2e-3)


def test_move_limits_hold_between_steps():
    result = _solve(_cart(low=-9, high=9, max_move=0.5), duration=1, steps=5, maximize="x", end=["v = 0"])
    assert_allclose(result.mvs["u"], [1, 0.5, 0, -0.5, -1], atol=1e-6)


def test_several_starts_find_the_better_optimum():
    keys = {"duration": 1, "steps": 1, "minimize": "(v^2 - 1)^2 + 0.3 * v"}
    data = _cart(nominal=0.5, low=-2, high=2)
    assert _solve(data, **keys).mvs["u"][0] > 0 > _solve(data, starts=6, **keys).mvs["u"][0]


def test_an_infeasible_problem_names_its_constraint():
    with pytest.raises(plantwide.OptimizationError, match="unable to meet x >= 5"):
        _solve(_cart(low=-1, high=1), duration=1, minimize="v", end=["x >= 5"])


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"minimize": "xx"}, "optimize.minimize: 'xx' is not a name in 'model'; did you mean 'x'"),
        ({"minimize": "x", "constraints": ["x < 1"]}, "optimize.constraints[0]: expected '=' or '<=' or '>='"),
        ({"minimize": "integral(integral(x))"}, "cannot stand inside itself"),
        ({}, "it needs an objective"),
    ],
)
def test_faults_in_the_section(keys, words):
    assert words in faults(_cart() | {"optimize": {"model": "model", "duration": 1, **keys}})
