"""What must hold on any plant, tried on seeded random ones."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from tests.library.plants import Loop, application, columns, curves, run

SEEDS = range(12)
_IN_TAG_UNITS = ("nominal", "low", "high", "max_move", "setpoint", "concern")


def random_plant(seed, ramps=True):
    """More CVs than MVs, limits that conflict, costs, a wrong model and an upset too large to reject."""
    rng = np.random.default_rng(seed)
    mvs, cvs, responses = {}, {}, {}
    for j in range(rng.integers(1, 4)):
        centre, span = rng.uniform(-50, 50), rng.uniform(0.5, 5)
        mvs[f"u{j}"] = {"nominal": centre, "low": centre - span, "high": centre + span, "max_move": span / 7}
        mvs[f"u{j}"] |= {"cost": rng.normal()} if rng.random() < 0.4 else {}
    for i in range(len(mvs) + rng.integers(0, 3)):
        centre = rng.uniform(-50, 50)
        low = centre + rng.normal(0, 2)
        aim = {"setpoint": low} if rng.random() < 0.4 else {"low": low, "high": low + rng.uniform(0.1, 3)}
        cvs[f"y{i}"] = {"nominal": centre, "rank": rng.integers(1, 4), "concern": rng.uniform(0.1, 2), **aim}
        ramp = bool(ramps and i == 0 and rng.random() < 0.3)
        responses[f"y{i}"] = {
            name: {"gain": rng.normal() / (10 if ramp else 1), "lags": rng.uniform(1, 10, rng.integers(1, 3))}
            | {"delay": rng.uniform(0, 4), "integrator": ramp}
            for name in [*mvs, "d"]
        }
    true = copy.deepcopy(responses)
    for curve in (curve for row in true.values() for curve in row.values()):
        curve["gain"] *= rng.uniform(0.85, 1.15)
    events = [{"at": 20, "set": {"d": rng.normal(0, 10)}}]
    dvs = {"d": {"measured": False}}
    return application(curves(**responses), mvs, cvs, dvs=dvs, plant=curves(**true), events=events, duration=50)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("solver", ["auto", "piqp", "osqp"])
def test_hard_limits_hold_to_the_last_bit_and_soft_ones_never_fail_a_cycle(seed, solver):
    data = random_plant(seed)
    data["controllers"]["c"] |= {"solver": solver} | ({} if solver == "auto" else {"horizon": 20})
    result = run(data)
    for name, mv in data["mvs"].items():
        assert mv["low"] <= result[name].min() and result[name].max() <= mv["high"]
        assert np.abs(np.diff(result[name], prepend=mv["nominal"])).max() <= mv["max_move"]


@pytest.mark.parametrize("seed", range(16))
def test_a_change_of_units_changes_nothing(seed):
    data, tag, factor = random_plant(seed), ("u0", "y0")[seed % 2], (1e6, 1e-6)[seed // 2 % 2]
    other = copy.deepcopy(data)
    keys = other["mvs" if tag in data["mvs"] else "cvs"][tag]
    keys |= {key: keys[key] * factor for key in _IN_TAG_UNITS if key in keys}
    keys |= {"cost": keys["cost"] / factor} if "cost" in keys else {}
    for model in other["models"].values():
        for cv, row in model["responses"].items():
            for name, curve in row.items():
                curve["gain"] *= factor if cv == tag else 1 / factor if name == tag else 1
    per_unit = [factor if mv == tag else 1 for mv in data["mvs"]]
    assert_allclose(columns(run(other), data["mvs"]) / per_unit, columns(run(data), data["mvs"]), atol=1e-5)


def _nominal(data):
    return {name: tag["nominal"] for name, tag in (data["mvs"] | data["cvs"]).items()}


def _misses(data, targets):
    """By rank: the sum of squared misses, in equal-concern errors."""
    total = dict.fromkeys((1, 2, 3), 0.0)
    for name, cv in data["cvs"].items():
        low, high = (cv.get(side, cv.get("setpoint")) for side in ("low", "high"))
        total[cv["rank"]] += (max(low - targets[name], targets[name] - high, 0) / cv["concern"]) ** 2
    return total


@pytest.mark.parametrize("seed", range(40))
def test_a_lower_rank_never_costs_a_higher_one_anything(seed):
    data = random_plant(seed, ramps=False)
    with_all = _misses(data, Loop(data).step(_nominal(data)).targets)
    for rank in (1, 2, 3):
        alone = copy.deepcopy(data)
        for cv in alone["cvs"].values():
            cv["enabled"] = bool(cv["rank"] <= rank)
        for mv in alone["mvs"].values():
            mv.pop("cost", None)
        without = _misses(data, Loop(alone).step(_nominal(data)).targets)
        assert with_all[rank] == pytest.approx(without[rank], rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_economic_target_is_the_linear_programs(seed):
    data, rng = random_plant(seed, ramps=False), np.random.default_rng(seed)
    mvs, cvs = data["mvs"], data["cvs"]
    for name, cv in cvs.items():
        cvs[name] = {"nominal": cv["nominal"], "low": cv["nominal"] - 1, "high": cv["nominal"] + 0.5}
    for mv in mvs.values():
        mv["cost"] = rng.normal()
    G = np.array([[data["models"]["model"]["responses"][cv][mv]["gain"] for mv in mvs] for cv in cvs])
    bounds = [(mv["low"] - mv["nominal"], mv["high"] - mv["nominal"]) for mv in mvs.values()]
    best = linprog([mv["cost"] for mv in mvs.values()], np.vstack([G, -G]), np.repeat([0.5, 1], len(G)), bounds=bounds)
    targets = Loop(data).step(_nominal(data)).targets
    assert_allclose([targets[name] - mv["nominal"] for name, mv in mvs.items()], best.x, atol=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_plant_at_rest_on_target_gets_no_move_however_far_from_nominal(seed):
    data, rng = random_plant(seed), np.random.default_rng(seed)
    readings = {name: rng.uniform(mv["low"], mv["high"]) for name, mv in data["mvs"].items()}
    readings |= {name: cv.get("setpoint") or rng.uniform(cv["low"], cv["high"]) for name, cv in data["cvs"].items()}
    for mv in data["mvs"].values():
        mv.pop("cost", None)
    loop = Loop(data)
    for _ in range(5):
        assert loop.step(readings).moves == {name: readings[name] for name in data["mvs"]}
