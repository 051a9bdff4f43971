"""Nonlinear MPC on the plants of Hedengren, Eaton and Emebu, and on small ones with known answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plantwide
from benchmarks import three_tanks
from tests.library.plants import Loop, application, columns, curves, equations, example, faults, lag, last, run
from tests.support.needs import ROOT


def test_the_quadruple_tank_enters_its_bands_and_rests():
    result = run(example("quadruple-tank"))
    levels, pumps = columns(result, ["h1", "h2"]), columns(result, ["v1", "v2"])
    assert (np.abs(levels[100:] - [10, 15]) <= 0.1).all()
    assert pumps.min() >= 1 and pumps.max() <= 6 and np.abs(np.diff(pumps, axis=0)).max() <= 1
    moves = np.abs(np.diff(pumps[-130:], axis=0)).max(axis=1)  # the upper tanks take minutes more to settle
    assert np.count_nonzero(moves) <= 3 and moves.sum() < 0.05


def _bioreactor(estimator):
    data = example("bioreactor")
    data["controllers"]["growth"]["estimator"] = estimator
    result = plantwide.simulate(plantwide.loads(data))
    assert result.failed_cycles == 0
    return result, last(result, "estimate", "growth")


def test_state_reset_holds_the_bioreactors_unstable_state():
    result, estimate = _bioreactor({"type": "reset"})
    assert_allclose(columns(result, ["x", "s", "D"])[-30:], [[0.9951, 1.5122, 0.3]] * 30, atol=2e-3)
    assert estimate["states"] == pytest.approx({"x": 0.9951, "s": 1.5122}, abs=2e-3)


def test_with_bias_alone_the_model_drifts_from_the_plant():
    result, estimate = _bioreactor({"type": "bias"})
    assert abs(estimate["states"]["s"] - result["s"][-1]) > 0.5


@pytest.mark.parametrize("kind", ["kalman", "mhe"])
def test_parameter_update_finds_the_plants_growth_rate(kind):
    data = example("bioreactor")
    data["models"]["model"]["parameters"] |= {"km": 0.12, "mu_max": {"value": 0.636, "low": 0.4, "high": 0.8}}
    data["controllers"]["growth"]["estimator"] = {"type": kind, "parameters": ["mu_max"], "disturbance": "none"}
    data["scenarios"]["to-unstable"]["events"].append({"at": 12, "set": {"mu_max": 0.5}})
    result = run(data)
    assert last(result, "estimate", "growth")["disturbances"] == pytest.approx({"parameter mu_max": 0.5}, abs=1e-3)
    assert result["x"][-1] == pytest.approx(0.9951, abs=1e-3)


def test_the_three_state_system_needs_its_terminal_constraint():
    data = example("three-state")
    for scenario in data["scenarios"]:
        assert np.abs(columns(run(data, scenario), "xyz")[-1]).max() < 0.005
    data["controllers"]["origin"] |= {"terminal": "none", "starts": 1}
    assert run(data, "offset")["z"][-1] > 0.03


def test_a_batch_in_closed_loop_makes_the_open_loop_optimum_and_then_holds():
    result = run(example("batch-reactor"), keep_records=True)
    assert result["B"][20] == pytest.approx(0.573298, abs=1e-4)
    assert [len(record.controllers["yield"].plan["steps"]) for record in result.records[:20]] == list(range(20, 0, -1))
    assert "its batch has ended" in result.records[-1].reason


def test_a_batch_meets_its_end_constraint_after_an_upset_and_follows_its_clock():
    model = equations("der(y) = u\nder(t) = 1", ["u"], {"y": 0, "t": 0})
    plant = equations("der(y) = u + d\nder(t) = 1", ["u", "d"], {"y": 0, "t": 0})
    keys = {"batch": {"duration": 10, "clock": "t"}, "minimize": "integral(u^2)", "end": ["y = 5"], "type": "nonlinear"}
    events = [{"at": 5, "set": {"d": -1}}, {"at": 6, "set": {"d": 0}}]
    tags = {"u": {"low": -3, "high": 3, "move_weight": 0}}, {"y": {}, "t": {}}
    data = application(model, *tags, dvs={"d": {"measured": False}}, plant=plant, events=events, duration=9, **keys)
    data["controllers"]["c"]["estimator"] = {"type": "reset"}
    data["scenarios"]["s"]["initial"] = {"t": 2}
    assert_allclose(run(data)["u"][:8], [5 / 8] * 6 + [5 / 8 + 1 / 2] * 2, atol=1e-3)


@pytest.mark.parametrize("row", three_tanks.ROWS, ids=str)
def test_the_table_of_the_three_tanks_is_current(row):
    line = (ROOT / "docs/papers.md").read_text().split(f"\n| {row[0]} | {row[1]} |")[1].splitlines()[0]
    assert_allclose(three_tanks.figures(*row), np.array(line.split("|")[:-1], dtype=float), rtol=0.02, atol=0.006)


BENT = equations("3 * der(y) = u * (2 - y) - y^2\nmade = y^2", ["u"], {"y": 1})


def _bent(y=None, **keys):
    mvs, cvs = {"u": {"nominal": 1, "low": 0, "high": 6}}, {"y": {"nominal": 1, **(y or {})}}
    return application(BENT, mvs, cvs, **{"type": "nonlinear", "horizon": 6, "duration": 25} | keys)


@pytest.mark.parametrize(
    "keys", [{"solver": "ipopt"}, {"transcription": "multiple_shooting"}, {"transcription": "sequential"}], ids=str
)
def test_every_way_to_solve_gives_the_same_moves(keys):
    aim = {"setpoint": 1.4, "high": 1.402}
    assert_allclose(run(_bent(aim, duration=6, **keys))["u"], run(_bent(aim, duration=6))["u"], atol=1e-3)


def test_an_uneven_grid_plans_far_with_few_steps():
    result = run(_bent({"setpoint": 1.4}, horizon=None, grid=[1, 1, 2, 4, 12], duration=50), keep_records=True)
    plan = result.records[0].as_dict()["controllers"]["c"]["plan"]["mvs"]["u"]
    assert np.flatnonzero(np.diff(plan)).tolist() == [0, 1, 3, 7] and len(plan) == 20
    assert result["y"][-1] == pytest.approx(1.4, abs=1e-3)


def test_an_economic_objective_settles_at_its_steady_optimum():
    """At rest u = y^2 / (2 - y), so the profit 3 y - u has its peak at y = 1."""
    data = _bent(maximize="3 * y - u", duration=40)
    data["scenarios"]["s"]["initial"] = {"u": 4}
    result = run(data)
    assert (result["y"][-1], result["u"][-1], result.lines["u"]["target"][-1]) == pytest.approx((1, 1, 1), abs=2e-3)


def test_a_path_constraint_holds_in_the_plan_and_in_the_target():
    result = run(_bent({"setpoint": 1.5}, constraints=["made + 0.1 * u <= 1.62"]))
    assert (result["y"][1:] ** 2 + 0.1 * result["u"][:-1]).max() < 1.621
    assert (result["y"][-1], result["u"][-1]) == pytest.approx((1.2, 1.8), abs=1e-3)
    assert last(result, "target")["given_up"][0]["for"] == ["made + 0.1 * u <= 1.62 constraint"]


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_l1_follows_its_trajectory_into_the_band_and_stops(kind):
    model = equations("5 * der(y) = u - y", ["u"], {"y": 0})
    cvs = {"y": {"setpoint": 1, "dead_band": 0.1, "trajectory": 8, "weight": 100}}
    result = run(application(model, {"u": {"move_weight": 1}}, cvs, type=kind, objective="l1", horizon=15, duration=60))
    path = 0.9 * (1 - np.exp(-result.time / 8))
    assert (result["y"] >= path - 1e-6).all() and 0.9 <= result["y"][-1] <= 1.1
    assert np.ptp(result["u"][25:]) == 0


def test_l1_costs_push_a_cv_to_the_edge_of_its_zone():
    mvs, cvs = {"u": {"low": -5, "high": 5, "cost": -1, "move_weight": 0.1}}, {"y": {"low": 0, "high": 2, "weight": 50}}
    result = run(application(curves(y={"u": lag(2, 5, 1.5)}), mvs, cvs, objective="l1", horizon=20, duration=40))
    assert result["y"].max() <= 2 + 1e-6 and result["y"][-1] == pytest.approx(2, abs=0.02)


def test_a_model_that_blows_up_fails_one_cycle_and_the_next_works():
    model = equations("der(y) = u - y + d * exp(y^2)", ["u", "d"], {"y": 0})
    loop = Loop(
        application(
            model, {"u": {"low": -1, "high": 1}}, {"y": {"setpoint": 0}}, dvs={"d": {}}, type="nonlinear", horizon=5
        )
    )
    records = [loop.step({"u": 0, "y": 0, "d": d}) for d in (0, 500, 0, 0)]
    assert [record.failed for record in records] == [False, True, False, False]
    assert [record.moves["u"] for record in records] == pytest.approx([0] * 4, abs=1e-6)


@pytest.mark.parametrize(
    "keys, words",
    [
        ({"type": "linear", "maximize": "y"}, "only a nonlinear controller"),
        ({"end": ["y <= 1"]}, "only a batch has an end"),
        ({"grid": [1, 2]}, "give either grid or horizon"),
        ({"constraints": ["mad <= 1"]}, "did you mean 'made'"),
        ({"estimator": {"parameters": ["k"]}}, "'k' is not a parameter or an unmeasured DV"),
    ],
)
def test_keys_that_do_not_fit_are_refused(keys, words):
    assert words in faults(_bent(**keys))
