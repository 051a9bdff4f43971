"""Setpoint ramps and announced limits."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plantwide
from plantwide.coordination import Settings, SettingsError, TagChange
from plantwide.coordination.carried_changes import carry_changes
from plantwide.coordination.change_warnings import change_warnings
from plantwide.coordination.explanation import explain
from plantwide.studies.tuning_review.review import review
from tests.library.plants import Loop, application, curves, equations, faults, lag, run

MODEL, PLANT = curves(y={"u": lag(2, 6)}), curves(y={"u": lag(2.2, 7)})
ROOM = equations("der(y) = (2 * u - y) / 6", ["u"], {"y": 0})
KINDS = [{}, {"formulation": "sparse"}, {"objective": "l1"}, {"type": "nonlinear"}, {"blocking": [1, 2, 3, 6, 10]}]


def loop_file(events=(), u=None, y=None, **keys):
    y = {"setpoint": 0} if y is None else y
    keys = {"plant": PLANT, "duration": 70} | keys
    return application(ROOM, {"u": {"low": -9, "high": 9} | (u or {})}, {"y": y}, events=events, **keys)


def setpoints(loop, cycles):
    settings = Settings(loop.app, json.loads(json.dumps(loop.overrides)))  # as after a restart
    return [settings.of("y", None, cycle)["setpoint"] for cycle in cycles]


@pytest.mark.parametrize("keys", [*KINDS, {"sample_time": 0.5}], ids=str)
def test_the_cv_follows_a_ramp_without_lag(keys):
    """Setpoint steps that are not seen ahead would leave it at least a cycle's rise, 0.1, behind."""
    result = run(loop_file([{"at": 10, "ramp": 40, "setpoints": {"y": 4}}], plant=ROOM, **keys))
    line = np.interp(result.time, [10, 50], [0, 4])
    assert_allclose(result.lines["y"]["setpoint"], line, atol=1e-12)
    middle = (result.time >= 25) & (result.time <= 35)
    assert_allclose(result["y"][middle], line[middle], atol=0.03)
    assert result["y"][-1] == pytest.approx(4, abs=0.01)


def test_a_ramp_longer_than_the_horizon_is_followed_beside_economics():
    """The economics draw the MV to its steady target, which costs a little of the plant's lag of six cycles."""
    model = curves(y={"u": lag(2, 6), "w": lag(1, 4)})
    mvs = {"u": {"low": -9, "high": 9}, "w": {"low": 0, "high": 1, "cost": 1}}
    events = [{"at": 0, "ramp": 3000, "setpoints": {"y": -300}}]
    result = run(application(model, mvs, {"y": {"setpoint": 0}}, events=events, duration=60))
    assert_allclose(result["y"][30:], -0.1 * result.time[30:], atol=0.15)


def test_a_scenario_may_announce_ramps_that_cut_each_other_short():
    events = [
        {"at": 10, "announce": 8, "ramp": 20, "setpoints": {"y": 4}},
        {"at": 20, "announce": 5, "ramp": 10, "setpoints": {"y": -1}},
        {"at": 25, "announce": 24, "setpoints": {"y": 3}},
    ]
    result = run(loop_file(events, duration=40))
    expected = np.where(result.time < 25, np.interp(result.time, [10, 20, 30], [0, 2, -1]), 3)
    assert_allclose(result.lines["y"]["setpoint"], expected, atol=1e-12)
    assert result["u"][9] > 0.01


def test_an_operators_ramp_outlasts_other_changes_and_ends_with_a_new_setpoint():
    loop = Loop(loop_file())
    loop.change("y", setpoint=10, ramp=10)
    loop.cycle = 2
    loop.change("y", high=20, preview=[{"after": 20, "value": 0, "ramp": 5}])
    assert setpoints(loop, [2, 9, 10, 22, 23, 27]) == pytest.approx([2, 9, 10, 10, 8, 0])
    record = loop.step({"u": 0, "y": 0})
    assert record.tags["y"]["ramp"] == {"to": 10, "ends_at": 10}
    assert "The setpoint of y is ramping, to reach 10 in 8 s." in explain(record.as_dict(), loop.app).mvs[0].reasons
    loop.change("y", setpoint=-1, ramp=2)
    assert setpoints(loop, [3, 4, 5, 30]) == pytest.approx([3, 1, -1, -1])
    loop.change("y", setpoint=5)
    assert loop.overrides == {"y": {"setpoint": 5, "high": 20}}


def test_both_are_carried_into_a_version_with_another_time_unit():
    loop = Loop(loop_file())
    loop.change("y", setpoint=6, ramp=120, limit_preview=[{"after": 60, "high": 7}])
    new = plantwide.loads(loop_file() | {"time_unit": "min", "sample_time": "1 s"})
    carried = carry_changes(loop.app, new, loop.overrides, now=0)
    before, after = (Settings(new, carried.overrides).of("y", None, cycle) for cycle in (59, 60))
    assert (before.get("high"), after["high"], after["setpoint"]) == (None, 7, pytest.approx(3))


@pytest.mark.parametrize("keys", KINDS, ids=str)
@pytest.mark.parametrize("before", [{"low": -0.5, "high": 1}, {}], ids=["apart", "new"])
def test_a_cv_is_inside_announced_limits_in_time(keys, before):
    events = [{"at": 40, "announce": 30, "tuning": {"y": {"low": 3, "high": 4}}}]
    result = run(loop_file(events, u={"rest": 0, "max_move": 0.5}, y=before | {"limit_weight": 1e4}, **keys))
    assert_allclose(result["u"][:10], 0, atol=1e-6)
    assert 2.95 < result["y"][40:].min() < result["y"][40:].max() < 4


@pytest.mark.parametrize("keys", KINDS, ids=str)
def test_a_limit_that_will_be_lifted_holds_until_then(keys):
    events = [{"at": 40, "announce": 40, "tuning": {"y": {"high": 5}}}]
    result = run(loop_file(events, y={"setpoint": 4, "high": 1, "limit_weight": 1e5}, plant=ROOM, **keys))
    assert result["y"][:40].max() < 1.02
    assert result["y"][-1] == pytest.approx(4, abs=0.02)


@pytest.mark.parametrize("keys", KINDS, ids=str)
@pytest.mark.parametrize("announce", [20, 4])
def test_an_mv_walks_to_its_announced_limit_in_time_or_else_at_full_speed(keys, announce):
    events = [{"at": 50, "announce": announce, "tuning": {"u": {"high": 0}}}]
    u = run(loop_file(events, u={"max_move": 0.2}, y={"setpoint": 4}, plant=ROOM, **keys))["u"]
    assert u[29] == pytest.approx(2, abs=0.05)
    assert u[50:].max() < 1e-5 if announce == 20 else u[50] == pytest.approx(u[45] - 5 * 0.2, abs=1e-5)


def test_an_operators_announced_limits_fall_due_and_can_be_cancelled():
    loop = Loop(loop_file(y={"low": 0, "high": 1}))
    loop.change("y", limit_preview=[{"after": 2, "high": 5}, {"after": 9, "low": 3}])
    records = [loop.step({"u": 0, "y": 0.5}) for _ in range(3)]
    assert [record.tags["y"]["high"] for record in records] == [1, 1, 5]
    reasons = explain(records[-1].as_dict(), loop.app).mvs[0].reasons
    assert "It is announced that the low limit of y becomes 3 in 7 s." in reasons
    loop.change("y", limit_preview=None)
    assert loop.overrides == {"y": {"high": 5}}


@pytest.mark.parametrize(
    ("tag", "keys", "words"),
    [
        ("y", {"ramp": 5}, "together with the setpoint"),
        ("y", {"setpoint": 1, "ramp": 5}, "no setpoint for the ramp to start from"),
        ("u", {"ramp": 5}, "MVs have no ramp"),
        ("y", {"limit_preview": [{"after": 5}]}, "needs a low or a high"),
        ("y", {"limit_preview": [{"after": 5, "low": 2}]}, r"announced limits, low \(2\) is above high"),
        ("u", {"limit_preview": [{"after": 5, "high": 10}]}, "above the engineering limit"),
    ],
)
def test_changes_that_are_refused(tag, keys, words):
    with pytest.raises(SettingsError, match=words):
        Loop(loop_file(y={"high": 1})).change(tag, **keys)


@pytest.mark.parametrize(
    ("event", "keys", "words"),
    [
        ({"announce": 5, "tuning": {"y": {"high": 2, "weight": 3}}}, {}, "tuning.y.weight"),
        ({"announce": 5, "set": {"u": 1}}, {}, "set.u"),
        ({"announce": 5, "controllers": {"c": False}}, {}, "this cannot be announced"),
        ({"announce": 5, "setpoints": {"y": 1}}, {"formulation": "lqr"}, "does not look ahead"),
    ],
)
def test_what_cannot_be_announced_gets_a_warning_and_the_released_file_still_loads(event, keys, words):
    assert words in review(plantwide.loads(loop_file([{"at": 10} | event], **keys)))["warnings"][-1]


def test_an_announced_limit_that_will_pass_the_setpoint_gets_a_warning():
    loop, keys = Loop(loop_file(y={"setpoint": 4})), {"limit_preview": [{"after": 5, "high": 3}]}
    loop.change("y", **keys)
    (warning,) = change_warnings(loop.app, loop.overrides, "y", TagChange(**keys), 0)
    assert warning.endswith("4, will be above its high limit, 3")


def test_only_a_setpoint_can_ramp():
    assert "only setpoints ramp" in faults(loop_file([{"at": 10, "ramp": 5, "tuning": {"y": {"high": 2}}}]))
