"""What the file's keys do to a plan, in the linear and the nonlinear regulator alike."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.library.plants import Loop, application, curves, equations, lag, last, run

TANK = equations("5 * der(y) = u + v - y", ["u", "v"], {"y": 0})


@pytest.fixture(params=["linear", "nonlinear"])
def tank(request):
    def make(u=None, y=None, v=None, **keys):
        mvs = {"u": {"move_weight": 1, **(u or {})}, "v": {"enabled": False, **(v or {})}}
        cvs = {"y": {"weight": 1, **(y or {"setpoint": 1})}}
        return application(TANK, mvs, cvs, type=request.param, **{"horizon": 15, "duration": 60} | keys)

    return make


def _plan(data):
    return Loop(data).step({"u": 0, "v": 0, "y": 0}).as_dict()["controllers"]["c"]["plan"]


def test_the_objective_is_the_stated_one(tank):
    N, M, a = 15, 4, np.exp(-0.2)
    effect = np.array([[1 - a ** (k - j) if k > j else 0 for j in range(M)] for k in range(1, N + 1)])
    rows = np.vstack([np.sqrt(3) * effect, np.sqrt(2) * np.eye(M), np.sqrt(0.5) * np.tri(M)])
    moves = np.linalg.lstsq(rows, np.concatenate([np.full(N, np.sqrt(3)), np.zeros(M), np.full(M, np.sqrt(0.5))]))[0]
    data = tank(
        {"move_weight": 2, "rest_weight": 0.5}, {"setpoint": 1, "weight": 3}, control_horizon=M, terminal="none"
    )
    assert_allclose(_plan(data)["mvs"]["u"], np.cumsum([*moves, *[0] * (N - M)]), atol=1e-5)


def test_moves_are_even_within_a_block(tank):
    moves = np.diff(_plan(tank(blocking=[1, 2, 3]))["mvs"]["u"], prepend=0)
    assert_allclose(moves, np.repeat([moves[0], moves[1], moves[3], 0], [1, 2, 3, 9]), atol=1e-6)
    assert abs(moves[1] - moves[3]) > 0.01


def test_one_coincidence_point_is_hit_exactly():
    mvs, cvs = {"u": {"move_weight": 0}}, {"y": {"setpoint": 1, "weight": 1}}
    keys = {"horizon": 10, "control_horizon": 1, "coincidence_points": [4], "terminal": "none"}
    assert _plan(application(curves(y={"u": lag()}), mvs, cvs, **keys))["cvs"]["y"][4] == pytest.approx(1, abs=1e-6)


def test_up_and_down_move_limits_differ(tank):
    events = [{"at": 30, "setpoints": {"y": -1}}]
    moves = np.diff(run(tank({"max_move_up": 0.1, "max_move_down": 0.3}, events=events))["u"])
    assert (moves.max(), moves.min()) == pytest.approx((0.1, -0.3), abs=1e-7)


def test_a_reference_trajectory_is_followed(tank):
    result = run(tank({"move_weight": 1e-6}, {"setpoint": 1, "trajectory": 8}))
    assert_allclose(result["y"], 1 - np.exp(-result.time / 8), atol=1e-3)


def test_a_zone_is_left_alone_until_its_limit_moves(tank):
    result = run(tank(y={"low": -1, "high": 1}, events=[{"at": 10, "tuning": {"y": {"low": 0.5}}}]))
    assert not result["u"][:10].any()
    assert 0.499 < result["y"][-1] < 1


def test_a_soft_limit_stops_an_overshoot(tank):
    free, limited = (run(tank({"move_weight": 2}, {"setpoint": 1, **keys})) for keys in ({}, {"high": 1}))
    assert limited["y"].max() < 1.002 < 1.02 < free["y"].max()


def test_an_mv_outside_new_limits_walks_back_at_its_move_limit(tank):
    result = run(tank({"max_move": 0.1}, events=[{"at": 50, "tuning": {"u": {"high": 0.25}}}]))
    assert_allclose(result["u"][49:57], 1 - 0.1 * np.arange(8), atol=1e-4)
    assert result["u"][57:].max() <= 0.25


def test_an_mv_switched_off_hands_over_to_another(tank):
    events = [{"at": 3, "tuning": {"u": {"enabled": False}, "v": {"enabled": True}}}]
    result = run(tank(events=events, duration=100))
    assert np.ptp(result["u"][2:]) == 0 and not result["v"][:3].any()
    assert result["y"][-1] == pytest.approx(1, abs=1e-4)


def test_a_cv_switched_off_gets_no_more_moves(tank):
    result = run(tank(events=[{"at": 2, "tuning": {"y": {"enabled": False}}}]))
    assert np.ptp(result["u"][1:]) == 0 < result["u"][1]


def test_a_plan_names_the_limits_that_it_meets(tank):
    plan = last(run(tank({"high": 0.5, "max_move": 0.2}, duration=1)), "plan")
    assert plan["active_limits"] == [
        {"tag": "u", "limit": "high", "first": 2},
        {"tag": "u", "limit": "max_move_up", "first": 0},
    ]
