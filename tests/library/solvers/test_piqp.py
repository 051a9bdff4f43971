"""PIQP on the problems that it finds hard, against DAQP's active set."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plantwide
from benchmarks.plants import generated_plant
from plantwide.messages import Status
from plantwide.solvers.qp import Daqp, Piqp, Solution
from tests.library.solvers.programs import soft_qp


@pytest.mark.parametrize("seed", range(5))
def test_piqp_finds_it_too_with_a_fixed_variable(seed):
    H, A, *data = soft_qp(seed, 25, 10)
    found, expected = Piqp(H, A, 25).solve(*data), Daqp(H, A, 25).solve(*data)
    assert_allclose(found.x, expected.x, atol=1e-6)
    assert_allclose(found.multipliers, expected.multipliers, atol=1e-5 * np.abs(expected.multipliers).max())


def test_piqp_tries_again_if_it_misses_the_last_digits(monkeypatch):
    solve = Piqp._solve_to
    monkeypatch.setattr(
        Piqp, "_solve_to", lambda qp, to, *data: solve(qp, to, *data) if to > 1e-9 else Solution(Status.TIMED_OUT)
    )
    H, A, *data = soft_qp(0, 25, 10)
    found = Piqp(H, A, 25).solve(*data)
    assert found.status is Status.SUBOPTIMAL
    assert_allclose(found.x, Daqp(H, A, 25).solve(*data).x, atol=1e-5)


@pytest.mark.parametrize(("formulation", "seed"), [("condensed", 4), ("condensed", 5), ("sparse", 2)])
def test_piqp_settles_while_mvs_walk_back(formulation, seed):
    data = generated_plant(3, 6, curves=2, seed=seed)
    walk_back = {"at": 2, "tuning": {"u0": {"high": -0.9}, "u2": {"low": 0.9}}}
    data["scenarios"]["upset"] |= {"duration": 14, "events": [walk_back]}
    expected = plantwide.simulate(plantwide.loads(data))
    data["controllers"]["main"] |= {"formulation": formulation, "solver": "piqp"}
    run = plantwide.simulate(plantwide.loads(data), keep_records=True)
    assert run.failed_cycles == 0
    assert {record.controllers["main"].status for record in run.records} == {"optimal"}
    assert_allclose([run[mv] for mv in data["mvs"]], [expected[mv] for mv in data["mvs"]], atol=1e-6)
