"""The cycle on a bad day: failed solvers, bad readings, modes and refused changes."""

import math
from dataclasses import replace

import numpy as np
import pytest

from plantwide.coordination import BlockReply, Mode, SettingsError
from plantwide.messages import Status, no_plan
from plantwide.solvers.qp import SOLVERS, Solution
from tests.library.plants import Loop, application, curves, lag

START = {"u": 0.0, "y": 0.0, "d": 0.0}


@pytest.fixture
def loop():
    mvs, cvs = {"u": {"low": -5, "high": 5, "max_move": 0.1}}, {"y": {"setpoint": 1, "high": 9}}
    return Loop(application(curves(y={"u": lag(), "d": lag()}), mvs, cvs, dvs={"d": {}}))


def _break_regulator(loop, spoil):
    loop.run_block = lambda call: spoil(loop.blocks.run(call)) if call.kind == "regulator" else loop.blocks.run(call)


SPOILED = {
    "error": lambda reply: BlockReply(error="no answer in time"),
    "status": lambda reply: replace(reply, result=no_plan(Status.INFEASIBLE, "daqp", "flag -1")),
    "nan": lambda reply: replace(reply, result=replace(reply.result, u=reply.result.u * math.nan)),
}


@pytest.mark.parametrize("how", SPOILED)
def test_a_failed_solve_follows_the_last_plan_and_says_so(loop, how):
    good = loop.step(START)
    planned = good.as_dict()["controllers"]["c"]["plan"]["mvs"]["u"]
    _break_regulator(loop, SPOILED[how])
    bad = loop.step(START | good.moves)
    assert bad.failed and bad.moves["u"] == pytest.approx(planned[1])
    assert "following the plan of cycle 0" in bad.reason
    assert loop.state.controllers["c"].regulator is None

    loop.run_block = loop.blocks.run
    assert not loop.step(START | bad.moves).failed


def test_with_no_plan_it_holds_still_and_then_sheds(loop):
    _break_regulator(loop, SPOILED["error"])
    records = [loop.step(START) for _ in range(5)]
    assert [record.moves for record in records] == [{}] * 5
    assert (records[-1].mode, records[-1].shed) == (Mode.STANDBY, True)
    assert "5 failed cycles in a row" in records[-1].reason


def test_a_wild_plan_is_cut_back_to_the_hard_limits(loop):
    _break_regulator(loop, lambda reply: replace(reply, result=replace(reply.result, u=reply.result.u + 100)))
    assert loop.step(START).moves == {"u": 0.1}
    for _ in range(2):
        loop.step(START | {"u": 4.95}, Mode.STANDBY)
    assert loop.step(START | {"u": 4.95}).moves == {"u": 5}


@pytest.mark.parametrize("name", SOLVERS)
def test_a_solvers_answer_is_checked(name, monkeypatch):
    qp, box = SOLVERS[name](np.eye(2), np.ones((1, 2)), 2), (np.array([-1.0, -1, -9]), np.array([1.0, 1, 1]))
    assert qp.solve(np.array([-3.0, -3]), *box).x == pytest.approx([0.5, 0.5], abs=1e-6)
    assert qp.solve(np.zeros(2), np.array([-1.0, -1, 5]), np.array([1.0, 1, 6])).x is None
    assert qp.solve(np.array([math.nan, 0]), *box).status is Status.FAILED
    monkeypatch.setattr(qp, "_solve", lambda *_: Solution(Status.OPTIMAL, np.array([2.0, 0])))
    assert "misses a limit" in qp.solve(np.zeros(2), *box).detail


def test_only_control_writes(loop):
    standby, advisory = (loop.step(START, mode) for mode in (Mode.STANDBY, Mode.ADVISORY))
    assert standby.moves == advisory.moves == standby.targets == {}
    assert standby.controllers["c"].estimate and advisory.targets["u"] == pytest.approx(1)


@pytest.mark.parametrize("bad", [None, math.nan, math.inf, 1e9])
def test_a_bad_cv_runs_on_its_prediction_and_is_then_dropped(loop, bad):
    records = [loop.step(START)]
    mvs = dict(records[0].moves)
    for _ in range(12):
        records.append(loop.step(START | mvs | {"y": bad}))
        mvs |= records[-1].moves
    assert [record.tags["y"]["status"] for record in records[1:]] == ["predicted"] * 10 + ["lost"] * 2
    assert records[5].moves["u"] > records[0].moves["u"]
    assert records[-1].moves == records[-2].moves == {}
    assert "none of its CVs can be read" in records[-1].reason


def test_an_mv_that_cannot_be_read_back_is_not_written(loop):
    assert loop.step(START | {"u": None}).moves == {}


@pytest.mark.parametrize(
    "tag, keys, words",
    [
        ("u", {"low": 3, "high": 2}, "low (3) is above high (2)"),
        ("u", {"setpoint": 1}, "MVs have no setpoint"),
        ("y", {"external_target": 1}, "together"),
        ("y", {"gains": {"uu": 2}}, "did you mean 'u'"),
    ],
)
def test_a_wrong_change_is_refused_whole(loop, tag, keys, words):
    with pytest.raises(SettingsError) as refusal:
        loop.change(tag, **keys)
    assert words in str(refusal.value)
    assert loop.overrides == {}
