"""Several controllers on one plant."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plantwide
from benchmarks.train import train, train_text
from plantwide.application import read_source
from plantwide.coordination import (
    CONTROLLER,
    BlockReply,
    CycleInputs,
    CycleState,
    Layout,
    Mode,
    Settings,
    run_cycle,
    run_directly,
)
from tests.library.plants import Loop, application, columns, curves, equations, example, faults, lag, run

COUPLED = curves(y={"a": lag(1, 3), "b": lag(0.6, 4, 1)}, z={"a": lag(-0.5, 5), "b": lag(1, 3)})
CHAIN = equations(
    "4 * der(y) = a - y + k * m\n3 * der(m) = b - m\n5 * der(z) = m - z + j * y", ["a", "b"], dict.fromkeys("ymz", 0)
)
AT_REST = dict.fromkeys("abyz", 0.0)


def _central(model=COUPLED, **keys):
    mvs = {name: {"low": -3, "high": 3, "max_move": 1, "move_weight": 2} for name in "ab"}
    cvs = {"y": {"setpoint": 1, "weight": 1}, "z": {"setpoint": -0.5, "weight": 2}}
    return application(model, mvs, cvs, **{"duration": 80} | keys)


def _pair(k=0.5, j=0.5, first=None, second=None, **keys):
    """Each controller has one end of the chain. k and j say who needs whom."""
    text = CHAIN["equations"].replace(" + k * m", f" + {k} * m" * bool(k)).replace(" + j * y", f" + {j} * y" * bool(j))
    data = _central(CHAIN | {"equations": text}, **keys)
    data["controllers"] = {
        "first": {"type": "linear", "model": "model", "states": ["y"], "mvs": ["a"], "cvs": ["y"], **(first or {})},
        "second": {
            "type": "nonlinear",
            "model": "model",
            "states": ["m", "z"],
            "mvs": ["b"],
            "cvs": ["z"],
            "horizon": 8,
        },
    }
    data["controllers"]["second"] |= second or {}
    return data


@pytest.mark.parametrize(
    "k, j, order",
    [
        (0, 0, [["first", "second"]]),
        (0, 0.5, [["first"], ["second"]]),
        (0.5, 0, [["second"], ["first"]]),
        (0.5, 0.5, [["first"], ["second"]]),
    ],
    ids=["apart", "linear-first", "nonlinear-first", "two-way"],
)
def test_the_order_follows_from_who_needs_whose_plan(k, j, order):
    result = run(_pair(k, j), keep_records=True)
    assert [[controller.name for controller in level] for level in Layout(result.app).levels] == order
    assert (result["y"][-1], result["z"][-1]) == pytest.approx((1, -0.5), abs=1e-3)
    flows = {flow["to"]: flow for flow in result.records[3].exchanges}
    assert {name: list(flow["disagreement"]) for name, flow in flows.items()} == {
        name: [tag] for name, tag, needed in (("first", "m", k), ("second", "y", j)) if needed
    }
    if k and j:
        assert (flows["first"]["plan_of_cycle"], flows["second"]["plan_of_cycle"]) == (2, 3)
        assert flows["first"]["disagreement"]["m"] > 1e-4 > flows["second"]["disagreement"]["y"]


def _cooperative(rounds):
    data = _central(horizon=40, terminal="none", duration=8)
    whole = data["controllers"]["c"]
    data["controllers"] = {name: whole | {"mvs": [name]} for name in "ab"}
    return data | {"coordination": {"rounds": rounds, "tolerance": 1e-7}}


def test_repeated_exchange_approaches_the_centralised_moves():
    central = columns(run(_central(horizon=40, terminal="none", duration=8)), "ab")
    results = [run(_cooperative(rounds), keep_records=True) for rounds in (1, 3, 60)]
    gaps = [np.abs(columns(result, "ab") - central).max() for result in results]
    assert gaps[0] > 2 * gaps[1] and gaps[2] < 1e-3 < 0.02 < gaps[0]
    assert 3 < results[2].records[0].rounds < 60


def test_the_exchange_stops_when_time_runs_out():
    loop = Loop(_cooperative(60))
    inputs = CycleInputs(0, AT_REST, Mode.CONTROL, Settings(loop.app), has_time=lambda rounds: rounds < 2)
    assert run_directly(run_cycle(loop.blocks.layout, CycleState(), inputs), loop.blocks.run)[1].rounds == 2


def test_a_slower_controller_moves_as_it_would_alone_and_only_on_its_own_cycles():
    slow = run(_pair(0, 0.5, first={"sample_time": 3}, duration=90))
    alone = _pair(0, 0.5, duration=90) | {"sample_time": 3}
    assert_allclose(slow["a"], run(alone)["a"].repeat(3), atol=1e-7)
    assert slow["z"][-1] == pytest.approx(-0.5, abs=1e-3)
    assert "whole times" in faults(_pair(first={"sample_time": 1.5}))


def test_the_plant_wide_target_shares_a_limit_by_economics_and_is_not_essential():
    model = curves(y={"a": lag()}, z={"b": lag()}, header={"a": {"gain": 1}, "b": {"gain": 1}})
    mvs = {name: {"low": 0, "high": 3, "max_move": 0.5} for name in "ab"}
    data = application(model, mvs, {"y": {"cost": -1}, "z": {"cost": -2}, "header": {"high": 4}})
    data["controllers"] = {
        mv: data["controllers"]["c"] | {"mvs": [mv], "cvs": [cv, "header"]} for mv, cv in ("ay", "bz")
    }
    selfish = run(data)
    data["coordination"] = {"target": {"model": "model", "sample_time": 5}}
    shared = run(data, keep_records=True)
    assert selfish["a"][-1] > 2.9 and selfish["header"].max() < 4.02  # the first to ask takes what it wants
    assert (shared["a"][-1], shared["b"][-1]) == pytest.approx((1, 3), abs=0.01)
    assert shared["header"].max() < 4.02
    assert {"from": "plant-wide", "to": "a", "kind": "target"} in shared.records[1].exchanges

    data["scenarios"]["s"]["events"] = [{"at": 0, "controllers": {"plant-wide": False}}]
    assert_allclose(columns(run(data), "ab"), columns(selfish, "ab"), atol=1e-9)


def _without_nmpc(loop):
    loop.run_block = lambda call: BlockReply(error="no answer") if call.kind == "nmpc" else loop.blocks.run(call)


def test_the_others_go_on_when_one_controller_fails_unless_it_is_critical():
    data = _pair()
    loop = Loop(data)
    _without_nmpc(loop)
    records = [loop.step(AT_REST) for _ in range(8)]
    assert all(r.failed and r.mode is Mode.CONTROL and "b" not in r.moves and r.moves["a"] > 0 for r in records)

    data["cvs"]["z"]["critical"] = True
    loop = Loop(data)
    _without_nmpc(loop)
    assert [loop.step(AT_REST).shed for _ in range(5)] == [False] * 4 + [True]


def test_a_linear_fallback_stands_in_at_once():
    data = _pair(second={"fallback": "spare"})
    data["controllers"]["spare"] = data["controllers"]["second"] | {"type": "linear", "fallback": None}
    loop, twin = Loop(data), Loop(data)
    _without_nmpc(loop)
    for _ in range(7):
        record, expected = loop.step(AT_REST), twin.step(AT_REST)
        assert not record.failed and "spare stands in" in record.reason
        assert record.moves == pytest.approx(expected.moves, abs=1e-4) and record.moves["b"] < 0


def test_a_shadow_mv_is_not_planned_while_its_controller_is_off():
    loop = Loop(example("reactor-column"))
    loop.change(CONTROLLER + "reactor", enabled=False)
    loop.change("T", setpoint=351)
    record = loop.step({name: tag.nominal for name, tag in loop.app.tags.items()}).as_dict()
    assert set(record["moves"]) == {"L", "V"} and record["controllers"]["reactor"]["status"] == "off"
    assert np.ptp(record["controllers"]["column"]["plan"]["mvs"]["Tc"]) == 0


def test_a_state_that_nobody_gives_is_a_fault():
    assert "these depend on m, which no CV shows" in faults(_pair(second={"states": ["z"]}))


def test_the_reactor_train_tracks_nearly_as_well_as_whole_plant_nmpc():
    assert read_source("reactor-train")[0].decode() == train_text(3)
    costs = {}
    for control in ("hybrid", "whole-plant", "uncoordinated"):
        data = train(3, control)
        data["scenarios"]["grade-change"]["duration"] = 20
        result = run(data)
        tracked = {name: cv for name, cv in result.app.cvs.items() if cv.setpoint}
        costs[control] = sum(
            cv.weight * ((result[n] - result.lines[n]["setpoint"]) ** 2).sum() for n, cv in tracked.items()
        )
        assert result["steam"].max() < result.app.cvs["steam"].high + 0.01 or control == "uncoordinated"
    assert costs["hybrid"] < min(1.15 * costs["whole-plant"], 0.5 * costs["uncoordinated"])
    assert len(plantwide.load("reactor-train").models["plant"].states) >= 60
