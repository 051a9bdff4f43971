"""The interior-point method, against DAQP's active set and PIQP."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plantwide
from benchmarks.plants import generated_plant
from plantwide.control.linear import problem
from plantwide.solvers import interior
from plantwide.solvers.interior import Interior
from plantwide.solvers.qp import Daqp
from tests.library.solvers.programs import soft_qp


@pytest.mark.parametrize(("n", "reach"), [(60, 3), (25, 10), (40, 40)])
@pytest.mark.parametrize("seed", range(15))
def test_it_finds_daqps_optimum(seed, n, reach):
    H, A, *data = soft_qp(seed, n, reach)
    found, expected = Interior(H, A, n, np.arange(2 * n) // 2).solve(*data), Daqp(H, A, n).solve(*data)
    assert_allclose(found.x[:n], expected.x[:n], atol=1e-6)
    assert_allclose(found.multipliers, expected.multipliers, atol=1e-5 * np.abs(expected.multipliers).max())


def test_with_no_limit_it_solves_the_equations():
    H, f, free = np.array([[2.0, 1], [1, 3]]), np.array([-3.0, -4]), np.full(2, np.inf)
    assert_allclose(Interior(H, np.empty((0, 2)), 2, np.empty(0)).solve(f, -free, free).x, [1, 1])


def test_limits_that_cannot_be_met_give_no_point():
    qp = Interior(np.eye(2), np.ones((1, 2)), 2, np.zeros(1))
    assert qp.solve(np.zeros(2), np.array([0.0, 0, 5]), np.array([1.0, 1, 6])).x is None


@pytest.fixture
def moves_by(monkeypatch):
    """A plant's moves, having checked which solver gave them. Any but DAQP's take it for a large plant."""
    solvers, solve = set(), problem.RegulatorQp.solve_qp

    def noted(*arguments):
        solution, name = solve(*arguments)
        solvers.add(name)
        return solution, name

    def moves_by(solver, data):
        solvers.clear()
        monkeypatch.setattr(problem, "_LARGEST_FOR_DAQP", 1000 * (solver == "daqp"))
        run = plantwide.simulate(plantwide.loads(data))
        assert (solvers, run.failed_cycles) == ({solver}, 0)
        return [run[mv] for mv in data["mvs"]]

    monkeypatch.setattr(problem.RegulatorQp, "solve_qp", noted)
    return moves_by


@pytest.mark.parametrize("scattered", [False, True])
def test_a_plant_moves_as_under_daqp(scattered, moves_by):
    data = generated_plant(12, 24, curves=2, scattered=scattered)
    walk_back = {"u0": {"high": -0.9}, "u5": {"low": 0.9}}  # at their move limits, which leaves the QP no interior
    data["scenarios"]["upset"]["events"].insert(0, {"at": 2, "tuning": walk_back})
    assert_allclose(moves_by("interior", data), moves_by("daqp", data), atol=1e-6)


def test_a_plant_at_rest_on_its_limits_gets_no_move(moves_by):
    data = generated_plant(4, 6, curves=3)
    data["mvs"] = {name: {"nominal": 0, "low": 0, "high": 1} for name in data["mvs"]}
    data["scenarios"]["upset"] = {"plant": "plant", "duration": 5}
    assert not np.any(moves_by("interior", data))


def test_piqp_takes_over_if_it_does_not_settle(moves_by, monkeypatch):
    monkeypatch.setattr(interior, "_ITERATIONS", 1)
    data = generated_plant(4, 6, curves=3)
    for mv in data["mvs"].values():
        mv["max_move"] = 1e-4  # so that every cycle meets a limit
    assert_allclose(moves_by("piqp", data), moves_by("daqp", data), atol=1e-6)
