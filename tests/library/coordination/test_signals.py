"""Readings that cannot be believed, wound-up MVs and engineering limits."""

import pytest

from plantwide.coordination import CycleInputs, CycleState, Mode, Settings, SettingsError, run_cycle, run_directly
from tests.library.plants import Loop, application, curves, equations, lag

START = {"u": 50.0, "v": 50.0, "y": 350.0}


def _loop(y=None, u=None, model=None, **keys):
    mvs = {"u": {"nominal": 50, "low": 0, "high": 100, **(u or {})}, "v": {"nominal": 50, "low": 0, "high": 100}}
    cvs = {"y": {"nominal": 350, "setpoint": 350, **(y or {})}}
    return Loop(application(model or curves(y={"u": lag(), "v": lag()}), mvs, cvs, **keys))


def _faults(loop, readings):
    return [loop.step(START | {"y": y}).tags["y"]["fault"] for y in readings]


def _once(loop, **keys):
    inputs = CycleInputs(0, START, Mode.CONTROL, Settings(loop.app, loop.overrides), **keys)
    return run_directly(run_cycle(loop.blocks.layout, CycleState(), inputs), loop.blocks.run)[1]


@pytest.mark.parametrize("absurd", [9999, -9999, 32767, 1e30])
def test_the_defaults_reject_an_absurd_value_however_long_it_lasts(absurd):
    loop = _loop()
    records = [loop.step(START | {"y": y}) for y in [350, *[absurd] * 15, 350]]
    assert all(record.moves in ({"u": 50, "v": 50}, {}) for record in records)
    assert [record.tags["y"]["status"] for record in records[-3:]] == ["lost", "lost", "good"]


def test_a_tag_with_no_size_of_its_own_is_judged_by_the_model():
    loop = Loop(application(curves(y={"u": lag()}), {"u": {"low": -1, "high": 1}}, {"y": {"setpoint": 0}}))
    records = [loop.step({"u": 0, "y": y}) for y in (0, 99999, 0)]
    assert [record.tags["y"]["fault"] for record in records] == [None, "absurdly far from its prediction", None]
    assert not any(record.moves["u"] for record in records)


def test_a_spike_is_passed_over_but_a_new_level_is_believed():
    found = _faults(_loop({"max_change": 2}), [350, 360, 351, 370, 370.5, 370, 371])
    assert found == [None, "a spike", None, "a spike", "a spike", None, None]


def test_a_frozen_reading_is_bad_until_it_moves():
    assert _faults(_loop({"frozen_after": 2}), [350, 351, 351, 351, 351, 350]) == [None] * 3 + ["frozen"] * 2 + [None]


def test_an_old_reading_is_bad():
    assert [_once(_loop(), ages={"y": age}).tags["y"]["fault"] for age in (3, 3.5)] == [None, "too old"]


def test_a_bad_critical_tag_sheds_with_the_reason():
    record = _loop({"critical": True, "valid": [300, 400]}).step(START | {"y": 401})
    assert (record.mode, record.shed, record.moves) == (Mode.STANDBY, True, {})
    assert "critical tag y" in record.reason and "outside its valid range" in record.reason


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
@pytest.mark.parametrize("flag, blocked", [("up", True), ("both", True), ("down", False)])
def test_a_wound_up_mv_leaves_the_work_to_another(kind, flag, blocked):
    model = equations("5 * der(y) = 250 + u + v - y", ["u", "v"], {"y": 350})
    record = _once(_loop({"setpoint": 360}, {"back_off": 5}, model, type=kind), windup={"u": flag})
    assert (record.targets["u"], record.targets["v"]) == pytest.approx((50, 60) if blocked else (55, 55))
    assert (record.moves["u"] == 50) == blocked and record.moves["v"] > 50


def test_operator_limits_lie_inside_engineering_limits():
    with pytest.raises(SettingsError, match=r"high \(101\) is above the engineering limit, 100"):
        _loop().change("u", high=101)
    loop = _loop({"engineering": [340, 360]}, {"engineering": [-5, 120], "max_move": 1})
    loop.change("u", high=110)
    for tag, keys in (("u", {"low": -6}), ("u", {"max_move": 2}), ("y", {"setpoint": 361})):
        with pytest.raises(SettingsError, match="limit"):
            loop.change(tag, **keys)
    assert loop.overrides == {"u": {"high": 110}}
