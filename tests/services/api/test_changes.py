"""Every kind of change that PATCH carries, on a linear example: the services move as the library does."""

import pytest

import plantwide
from plantwide.application import read_source
from plantwide.control.blocks import Blocks
from plantwide.coordination import (
    CycleInputs,
    CycleState,
    Layout,
    Mode,
    Settings,
    TagChange,
    change_tag,
    run_cycle,
    run_directly,
)
from plantwide.simulation import SimulatedPlant
from tests.support.platform import ok

FRACTIONATOR = read_source("fractionator")[0].decode().replace("d1: {nominal: 0, measured: false}", "d1: {nominal: 0}")
CHANGES = {  # by cycle; a cycle is 2 min
    1: ("y1", {"preview": [{"after": 40, "value": 0.1}]}),
    3: ("d1", {"preview": [{"after": 10, "value": 0.3}]}),
    5: ("y2", {"external_target": 0.2, "expires_in": 8}),
    11: ("y1", {"gains": {"u1": 1.3}}),
    13: ("y2", {"weight": 20.0}),
    15: ("u2", {"move_weight": 30.0, "max_move": 0.01}),
    17: ("u3", {"external_target": 0.2, "expires_in": 6}),
    22: ("y1", {"gains": None}),
}


def test_each_kind_of_change_reaches_the_very_next_cycle(deploy):
    app, spec = deploy(source=FRACTIONATOR), plantwide.loads(FRACTIONATOR)
    layout, blocks, plant = Layout(spec), Blocks(spec), SimulatedPlant(spec, None)

    def offline(overrides):
        inputs = CycleInputs(cycle, readings, Mode.CONTROL, Settings(spec, overrides))
        return run_directly(run_cycle(layout, memory, inputs), blocks.run)

    app.mode("control")
    state, memory, overrides = plant.start(), CycleState(), {}
    for cycle in range(24):
        readings = plant.read(state)
        if cycle in CHANGES:
            tag, change = CHANGES[cycle]
            app.change(tag, **change)
            before, overrides = overrides, change_tag(spec, overrides, tag, TagChange(**change), 2.0 * cycle)
            assert offline(overrides)[1].moves != pytest.approx(offline(before)[1].moves, abs=1e-6), change
        memory, record = offline(overrides)
        answer = app.cycle(readings)
        assert (answer["reason"], answer["moves"]) == (None, pytest.approx(record.moves, abs=1e-9))
        state = plant.advance(state, answer["moves"])

    def setpoints(tag):
        return [app.get(f"/cycles/{n}")["variables"][tag]["setpoint"] for n in range(24)]

    assert setpoints("y2") == [0] * 5 + [0.2] * 4 + [0] * 15
    assert setpoints("y1") == [0] * 21 + [0.1] * 3
    assert "external_target" not in app.get()["variables"]["y2"]


def test_a_change_that_does_not_fit_its_tag_is_refused_whole(deploy):
    app = deploy(source=FRACTIONATOR)
    before = app.get()["variables"]
    for tag, change, cause in [
        ("y1", {"weight": 2, "external_target": 0.1}, "expires_in"),
        ("y1", {"weight": 2, "gains": {"u9": 2}}, "'u9' has no curve"),
        ("u1", {"low": -0.4, "setpoint": 0}, "MVs have no setpoint"),
        ("y1", {"preview": [{"after": -1, "value": 0}]}, "preview[0].after"),
        ("y1", {"wieght": 2}, "wieght"),
    ]:
        reply = app.send("PATCH", f"/variables/{tag}", json=change)
        assert (reply.status_code, cause in reply.json()["detail"]) == (422, True), reply.text
    assert app.get()["variables"] == before
    assert [entry["action"] for entry in ok(app.send("GET", "/audit"))] == ["deploy", "store"]
