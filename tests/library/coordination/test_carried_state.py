"""A deployment keeps the state of whatever it does not change."""

import copy
import math
from dataclasses import replace

import pytest

import plantwide
from plantwide.control.blocks import Blocks
from plantwide.coordination import Mode, carry_changes, carry_state, decode, encode
from plantwide.coordination.carried_state import lost_out_of_service
from tests.library.plants import Loop, application, curves, equations, lag

POLE = math.exp(-1 / 10)
VALVE = {"nominal": 50, "low": 30, "high": 70, "max_move": 1, "valid": [0, 100]}
AT_REST = {"fuel": 50.0, "T": 150.0}
CURVE = curves(T={"fuel": lag(1, 10)})
EQUATION = equations("10 * der(T) = fuel + 100 - T", ["fuel"], {"T": 150})


def furnace(model=CURVE, fuel=None, T=None, **controller):
    cv = {"nominal": 150, "unit": "degF", "setpoint": 150} | (T or {})
    return application(model, {"fuel": VALVE | (fuel or {})}, {"T": cv}, **controller)


def deploy(loop, data):
    new = plantwide.loads(data)
    loop.state = decode(encode(carry_state(loop.app, new, loop.state, loop.cycle)))
    loop.overrides = carry_changes(loop.app, new, loop.overrides).overrides
    loop.app, loop.run_block = new, (blocks := Blocks(new)).run
    loop.blocks = blocks


def described(data):
    changed = copy.deepcopy(data) | {"description": "new words"}
    for part in (changed["cvs"]["T"], changed["controllers"]["c"], changed["models"]["model"]):
        part["description"] = "new words"
    return changed


def stepped(cycle):
    """The furnace's readings, 2 degrees off its model, after fuel went up by 5 at cycle 60."""
    return {"fuel": 50.0 + 5 * (cycle > 60), "T": 152 + 5 * (1 - POLE ** max(cycle - 60, 0))}


def test_new_descriptions_change_no_move():
    moves = []
    for deploys in (False, True):
        loop, fuel, rise = Loop(furnace()), 50.0, 0.0
        loop.change("T", setpoint=155)
        moves.append([])
        for cycle in range(20):
            if deploys and cycle == 4:
                deploy(loop, described(furnace()))
            fuel = loop.step({"fuel": fuel, "T": 149 + rise}).moves["fuel"]
            rise = POLE * rise + (1 - POLE) * (fuel - 50)
            moves[-1].append(fuel)
    assert moves[1] == pytest.approx(moves[0], abs=1e-9)


@pytest.mark.parametrize(
    ("model", "controller"),
    [
        *((CURVE, {"estimator": {"type": kind}}) for kind in ("kalman", "mhe", "reset", "bias")),
        (CURVE, {"estimator": {"type": "factors", "factors": {"T": 0.5}}}),
        (CURVE, {"estimator": {"type": "poles", "poles": [0.5]}}),
        (CURVE, {"estimator": {"disturbance": "innovation"}}),
        (CURVE, {"estimator": {"disturbance": "input"}}),
        *((EQUATION, {"type": "nonlinear", "estimator": {"type": kind}}) for kind in ("kalman", "mhe", "bias")),
    ],
)
def test_an_estimator_outlasts_new_ranges_weights_and_names(model, controller):
    """In the middle of a step response, which an estimator that starts again would take for rest."""
    loop = Loop(furnace(model, **controller))
    for cycle in range(63):
        loop.step(stepped(cycle), Mode.STANDBY)
    new = furnace(model, {"low": 45, "high": 58}, {"setpoint": 151, "weight": 3}, horizon=15, **controller)
    deploy(loop, new | {"controllers": {"main": new["controllers"]["c"]}})
    for cycle in range(63, 70):
        estimate = loop.step(stepped(cycle) | {"T": None}, Mode.STANDBY).controllers["main"].estimate
        assert estimate["cvs"]["T"] == pytest.approx(stepped(cycle)["T"], abs=0.01)


@pytest.mark.parametrize(
    "new",
    [
        furnace(curves(T={"fuel": lag(2, 10)})),
        furnace(estimator={"type": "bias"}),
        furnace(T={"nominal": 100}),
        furnace(T={"unit": "degC"}),
        furnace(sample_time=2),
    ],
    ids=["model", "estimator", "nominal", "unit", "sample_time"],
)
def test_an_estimator_starts_again_when_its_state_would_mean_something_else(new):
    loop = Loop(furnace())
    for cycle in range(63):
        loop.step(stepped(cycle), Mode.STANDBY)
    deploy(loop, new)
    errors = loop.step({"fuel": 55.0, "T": 140.0}, Mode.STANDBY).controllers["c"].estimate["prediction_errors"]
    assert errors["T"] == pytest.approx(0, abs=1e-9)


def test_an_estimator_of_the_first_release_is_not_carried_into_other_ranges():
    loop = Loop(furnace())
    loop.step(AT_REST)
    memory = loop.state.controllers["c"]
    memory.estimator[0] = replace(memory.estimator[0], scaling=b"")
    same, other = (plantwide.loads(data) for data in (described(furnace()), furnace(fuel={"high": 60})))
    assert carry_state(loop.app, same, loop.state, 1).controllers["c"].estimator is memory.estimator
    assert carry_state(loop.app, other, loop.state, 1).controllers["c"].estimator is None


def test_a_frozen_sensor_stays_frozen_and_its_alarm_stands():
    data = furnace(T={"frozen_after": 5})
    loop = Loop(data)
    before = [loop.step(AT_REST) for _ in range(8)][-1]
    deploy(loop, described(data))
    after = loop.step(AT_REST)
    assert (after.tags["T"]["fault"], after.tags["T"]["status"]) == ("frozen", "predicted")
    assert ([alarm["since"] for alarm in after.alarms], after.alarms, after.cleared) == ([5], before.alarms, [])


def test_a_tag_in_another_unit_starts_afresh_and_its_alarm_is_cleared():
    loop = Loop(furnace(T={"frozen_after": 5, "max_change": 3}))
    before = [loop.step(AT_REST) for _ in range(8)][-1]
    deploy(loop, furnace(T={"frozen_after": 5, "max_change": 3, "unit": "degC", "nominal": 65, "setpoint": 65}))
    after = loop.step(AT_REST | {"T": 65.0})
    assert (after.tags["T"]["fault"], after.alarms, after.cleared) == (None, [], before.alarms)


@pytest.mark.parametrize(("sample_time", "cycles_left"), [(0.5, 12), (2, 3)])
def test_a_reading_freezes_at_the_same_plant_time_under_another_sample_time(sample_time, cycles_left):
    loop = Loop(furnace(T={"frozen_after": 10}))
    for _ in range(4):
        loop.step(AT_REST)
    deploy(loop, furnace(T={"frozen_after": 10}, sample_time=sample_time))
    assert [loop.step(AT_REST).tags["T"]["fault"] for _ in range(cycles_left + 1)] == [None] * cycles_left + ["frozen"]


@pytest.mark.parametrize(("bad_cycles", "new"), [(12, furnace() | {"max_bad_cycles": 50}), (2, furnace(sample_time=2))])
def test_a_bad_cv_is_out_of_use_if_it_was_or_if_its_prediction_has_gone(bad_cycles, new):
    loop = Loop(furnace())
    for cycle in range(1 + bad_cycles):
        loop.step(AT_REST | {"T": None if cycle else 140.0}, Mode.STANDBY)
    deploy(loop, new)
    record = loop.step(AT_REST | {"T": None})
    assert (record.tags["T"]["status"], record.moves) == ("lost", {})


@pytest.mark.parametrize("keys", [{"description": "new words"}, {"time_unit": "min", "sample_time": "1 s"}])
def test_an_old_lab_result_does_not_count_again(keys):
    data = furnace(T={"lab": {"every": "2 s", "delay": "1 s"}})
    loop = Loop(data)
    loop.change("T", result={"value": 153})
    before = [loop.step(AT_REST) for _ in range(12)][-1]
    deploy(loop, data | keys)
    after = loop.step(AT_REST)
    assert before.tags["T"]["fault"] == after.tags["T"]["fault"] == "no recent result"
    assert (after.controllers["c"].estimate["prediction_errors"]["T"], after.moves) == (
        pytest.approx(math.nan, nan_ok=True),
        {},
    )


def test_an_estimator_that_starts_again_is_told_the_newest_lab_result():
    loop = Loop(furnace(T={"lab": {"every": 50}}))
    for _ in range(3):
        loop.step(AT_REST | {"T": 156.0}, Mode.STANDBY)
    deploy(loop, furnace(curves(T={"fuel": lag(2, 10)}), T={"lab": {"every": 50}}))
    assert loop.step(AT_REST | {"T": 156.0}).controllers["c"].estimate["cvs"]["T"] == pytest.approx(156)


def tripped():
    loop = Loop(furnace())
    loop.change("fuel", enabled=True)
    for fuel in (50.0, 50.0, 50.0, 0.0, 0.0, 0.0):
        record = loop.step(AT_REST | {"fuel": fuel})
    assert record.tags["fuel"]["following"] == "out of service"
    return loop


@pytest.mark.parametrize(
    "new",
    [
        described(furnace()),
        furnace(curves(T={"fuel": lag(2, 10)})),
        furnace(fuel={"unit": "t/h", "nominal": 40}),
        furnace() | {"time_unit": "min", "sample_time": "1 s"},
    ],
    ids=["description", "model", "unit", "time_unit"],
)
def test_an_mv_stays_out_of_service_until_an_operator_returns_it(new):
    loop = tripped()
    assert lost_out_of_service(loop.app, plantwide.loads(new), loop.state, loop.overrides) == []
    deploy(loop, new)
    for fuel in (None, 40.0, 40.0):
        record = loop.step({"fuel": fuel, "T": 145.0})
        assert (record.tags["fuel"]["following"], record.moves) == ("out of service", {})
    loop.change("fuel", enabled=True)
    assert 40 < loop.step({"fuel": 40.0, "T": 145.0}).moves["fuel"] <= 41


def test_renaming_an_mv_that_is_out_of_service_loses_an_off():
    loop, new = tripped(), plantwide.loads(repr(furnace()).replace("'fuel'", "'gas'"))
    lost = lost_out_of_service(loop.app, new, loop.state, loop.overrides)
    assert lost == ["fuel is out of service, and is no longer there"]
    loop.change("fuel", enabled=True)
    assert lost_out_of_service(loop.app, new, loop.state, loop.overrides) == []
