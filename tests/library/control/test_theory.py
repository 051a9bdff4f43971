"""The regulators against LQR, each other, do-mpc, and the closed forms of Eaton's chapter 3."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are
from scipy.signal import cont2discrete

from tests.library.plants import application, columns, curves, equations, example, run


def _sampled(A, B, time):
    A, B = np.array(A, dtype=float), np.array(B, dtype=float)
    return cont2discrete((A, B, np.eye(len(A)), 0 * B), time)[:2]


@pytest.mark.parametrize("pole", [-0.3, 0.2], ids=["stable", "unstable"])
@pytest.mark.parametrize(
    "keys", [{"horizon": 1}, {"horizon": 7}, {"horizon": 7, "formulation": "sparse"}, {"formulation": "lqr"}], ids=str
)
def test_unconstrained_mpc_equals_lqr(pole, keys):
    A, B, C = [[pole, 1], [0, -0.5]], [[0, 0.3], [1, 0.2]], np.array([[1, 0], [0.5, 1]])
    q, s, r, goal = np.array([2, 5]), np.array([0.7, 3]), np.array([0.1, 0]), np.array([1, -0.5])
    model = {"type": "state_space", "inputs": ["a", "b"], "outputs": ["y", "z"], "A": A, "B": B, "C": C}
    mvs = {name: {"move_weight": s[i], "rest_weight": r[i]} for i, name in enumerate("ab")}
    cvs = {name: {"setpoint": goal[i], "weight": q[i]} for i, name in enumerate("yz")}
    result = run(application(model, mvs, cvs, duration=30, **keys))

    Ad, Bd = _sampled(A, B, 1)
    F, G = np.block([[Ad, Bd], [np.zeros((2, 2)), np.eye(2)]]), np.vstack([Bd, np.eye(2)])
    Q = np.block([[C.T * q @ C, np.zeros((2, 2))], [np.zeros((2, 2)), np.diag(r)]])
    P = solve_discrete_are(F, G, Q, np.diag(s))
    K = np.linalg.solve(np.diag(s) + G.T @ P @ G, G.T @ P @ F)
    rest = np.linalg.solve(np.block([[Ad - np.eye(2), Bd], [C, np.zeros((2, 2))]]), [0, 0, *goal])
    z, expected = np.zeros(4), []
    for _ in range(30):
        z = F @ z - G @ K @ (z - rest)
        expected.append(z[2:])
    assert_allclose(columns(result, "ab"), expected, atol=1e-5)


@pytest.mark.parametrize("keys", [{}, {"terminal": "none"}, {"blocking": [1, 2, 4]}], ids=str)
def test_nmpc_on_a_linear_model_equals_linear_mpc(keys):
    model = equations("der(y) = -0.2 * y + x\n2 * der(x) = u - x + d", ["u", "d"], {"y": 0, "x": 0})
    mvs = {"u": {"low": -1, "high": 0.5, "max_move": 0.2, "move_weight": 2}}
    cvs = {"y": {"setpoint": 2, "high": 2.02, "weight": 1}}
    events = [{"at": 15, "set": {"d": 0.3}}]
    linear, nonlinear = (
        run(application(model, mvs, cvs, dvs={"d": {}}, events=events, duration=30, horizon=12, type=kind, **keys))
        for kind in ("linear", "nonlinear")
    )
    assert linear["u"].max() == 0.5
    assert_allclose(nonlinear["u"], linear["u"], atol=1e-3)


def _four_tank(**keys):
    data = example("four-tank-linear")
    data["controllers"]["levels"] |= keys
    return columns(run(data), ["F1", "F2"])


@pytest.fixture(scope="module")
def four_tank_moves():
    return _four_tank()


@pytest.mark.parametrize(
    "formulation, solver",
    [("condensed", "piqp"), ("condensed", "osqp"), ("sparse", "piqp"), ("sparse", "osqp")],
)
def test_formulations_and_back_ends_agree(four_tank_moves, formulation, solver):
    assert_allclose(_four_tank(formulation=formulation, solver=solver), four_tank_moves, atol=0.05)


def test_four_tank_moves_equal_do_mpc(four_tank_moves):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from benchmarks.peers.with_do_mpc import four_tank_linear

    assert_allclose(four_tank_moves, four_tank_linear(example("four-tank-linear")).moves, atol=0.05)


def _ise(result, step):
    return float(((result["y"] - result.lines["y"]["setpoint"]) ** 2).sum() * step)


def _step_at(time, announce):
    return [{"at": time, "setpoints": {"y": 1}, "announce": announce}]


def _eaton(model, events, limits=None, **keys):
    mvs, cvs = {"u": {"move_weight": 1e-7, **(limits or {})}}, {"y": {"setpoint": 0, "weight": 1}}
    return run(application(model, mvs, cvs, events=events, **{"sample_time": 0.1, "duration": 20} | keys))


def test_preview_moves_before_the_setpoint_does():
    model, limits = curves(y={"u": {"gain": 1, "lags": [1]}}), {"low": -0.1, "high": 1.1}
    told, surprised = (_eaton(model, _step_at(10, ahead), limits, horizon=50) for ahead in (10, 0))
    at_limit = told.time[told["u"] > 1.1 - 1e-6]
    assert (at_limit[0], at_limit[-1]) == pytest.approx((9.4, 11.7), abs=0.11)  # in theory 9.39 to 11.79
    assert _ise(told, 0.1) == pytest.approx(0.15, abs=0.01)
    assert _ise(surprised, 0.1) == pytest.approx(0.48, abs=0.01)


@pytest.mark.parametrize("announce, ise", [(0, 2), (1, 1), (2, 0)])
def test_preview_hides_as_much_dead_time_as_it_is_long(announce, ise):
    result = _eaton(curves(y={"u": {"gain": 1, "delay": 2}}), _step_at(10, announce), horizon=50)
    assert _ise(result, 0.1) == pytest.approx(ise, abs=1e-4)


@pytest.mark.parametrize("a, preview", [(1, 0.5), (1, 1), (2, 0.5)])
def test_all_pass_error_falls_with_preview(a, preview):
    model = curves(y={"u": {"numerator": [-1, a], "denominator": [1, a]}})
    result = _eaton(model, _step_at(2, preview), sample_time=0.02, duration=8, horizon=100)
    assert _ise(result, 0.02) == pytest.approx(2 / a * np.exp(-2 * a * preview), rel=0.06)


def test_unstable_first_order_plant_is_held():
    model = curves(y={"u": {"numerator": [1], "denominator": [1, -1]}})
    result = _eaton(model, _step_at(1, 0), {"low": -2, "high": 2}, horizon=10, duration=5)
    rise = np.log(1.5)  # dx/dt = x + 2 from zero reaches 1 in this time, and nothing is faster
    assert result.time[result["y"] > 1 - 1e-4][0] - 1 == pytest.approx(rise, abs=0.1)
    assert (result["y"][-1], result["u"][-1]) == pytest.approx((1, -1), abs=1e-6)
    assert result["y"].max() < 1.001
