"""The target layer on problems small enough to solve by hand."""

import pytest

from tests.library.plants import Loop, application, curves, equations, lag

LINEAR = curves(y={"a": lag(1), "b": lag(1)}, z={"a": lag(2), "b": lag(0)})
AS_EQUATIONS = equations("5 * der(y) = a + b - y\n5 * der(z) = 2 * a - z", ["a", "b"], {"y": 0, "z": 0})
AT_REST = dict.fromkeys("abyz", 0.0)


@pytest.fixture(params=["linear", "nonlinear"])
def loop(request):
    def make(a=None, b=None, y=None, z=None):
        mvs = {"a": {"low": -5, "high": 5, **(a or {})}, "b": {"low": -1, "high": 1, **(b or {})}}
        model = LINEAR if request.param == "linear" else AS_EQUATIONS
        return Loop(application(model, mvs, {"y": y or {}, "z": z or {}}, type=request.param, horizon=10))

    return make


def _target(loop):
    record = loop.step(AT_REST)
    assert not record.failed, record.reason
    return record.targets, record.controllers["c"].target


def test_a_better_rank_is_met_first_and_the_loss_is_explained(loop):
    values, target = _target(loop(y={"setpoint": 4, "rank": 2}, z={"high": 2, "rank": 1}))
    assert values == pytest.approx({"a": 1, "b": 1, "y": 2, "z": 2}, abs=1e-6)
    [loss] = target["given_up"]
    assert (loss["tag"], loss["wish"], set(loss["for"])) == ("y", "setpoint", {"b high", "z high"})
    assert loss["by"] == pytest.approx(-2)

    values, _ = _target(loop(y={"setpoint": 4, "rank": 1}, z={"high": 2, "rank": 2}))
    assert values == pytest.approx({"a": 3, "b": 1, "y": 4, "z": 6}, abs=1e-6)


def test_one_rank_shares_its_misses_by_equal_concern(loop):
    values, _ = _target(loop(y={"low": 4, "rank": 1, "concern": 1}, z={"high": 2, "rank": 1, "concern": 4}))
    assert values["a"] == pytest.approx(2.6, abs=1e-6)  # minimises (3 - a)^2 + ((2 a - 2) / 4)^2


def test_costs_run_to_the_limits_and_the_limits_have_prices(loop):
    values, target = _target(loop(a={"cost": -3}, b={"cost": -1}, y={"high": 2}))
    assert values == pytest.approx({"a": 3, "b": -1, "y": 2, "z": 6}, abs=1e-6)
    prices = {(limit["tag"], limit["limit"]): limit["price"] for limit in target["active_limits"]}
    assert prices == pytest.approx({("y", "high"): 3, ("b", "low"): 2}, abs=1e-5)


def test_back_off_keeps_the_target_inside_the_limits(loop):
    values, _ = _target(loop(b={"cost": 1, "back_off": 0.25}, y={"high": 2, "back_off": 0.5}, z={"cost": -0.1}))
    assert (values["b"], values["y"]) == pytest.approx((-0.75, 1.5), abs=1e-6)


def test_resting_values_take_the_freedom_that_is_left(loop):
    values, _ = _target(loop(b={"rest": 0.5}, y={"setpoint": 2}))
    assert (values["a"], values["b"]) == pytest.approx((1.5, 0.5), abs=1e-6)


def test_an_mv_with_no_reason_to_move_stays_still(loop):
    record = loop(y={"low": -9, "high": 9}, z={"setpoint": 1}).step(AT_REST)
    assert record.targets["b"] == record.moves["b"] == 0
    assert record.moves["a"] > 0


def test_an_external_target_beats_costs_until_it_expires(loop):
    running = loop(b={"cost": 1}, y={"setpoint": 0})
    running.change("b", external_target=0.3, expires_in=2)
    assert [_target(running)[0]["b"] for _ in range(3)] == pytest.approx([0.3, 0.3, -1], abs=1e-6)


def test_an_unbounded_cost_is_ignored_aloud():
    record = Loop(application(LINEAR, {"a": {"cost": 1}, "b": {}}, {"y": {"setpoint": 0}})).step(AT_REST)
    assert record.moves == {"a": 0, "b": 0}
    assert "no limit bounds them" in record.reason
