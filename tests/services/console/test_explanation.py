"""The explanation of real cycles, against targets and prices worked out by hand."""

import math
from dataclasses import replace

import pytest
from pytest import approx

from plantwide import simulate
from plantwide.application import parse_application
from plantwide.control.blocks import Blocks
from plantwide.coordination import CycleInputs, CycleState, Mode, Settings, run_cycle, run_directly
from plantwide.coordination.explanation import explain
from plantwide_services.api.statistics import of_errors
from plantwide_services.registry.responses import step_responses
from tests.services.console.mixer import MIXER, NOMINAL, changed


def explained(source=MIXER, mode=Mode.CONTROL, overrides=None, readings=NOMINAL):
    app = parse_application(source)
    blocks = Blocks(app)
    inputs = CycleInputs(0, readings, mode, Settings(app, overrides))
    _, record = run_directly(run_cycle(blocks.layout, CycleState(), inputs), blocks.run)
    found = explain(record.as_dict(), app)
    return found, {mv.tag: mv for mv in found.mvs}, record


def test_cost_drives_an_mv_to_its_limit_and_the_price_is_the_saving():
    found, mvs, record = explained()
    assert (mvs["a"].driver, mvs["a"].target) == ("own limit", approx(8))
    assert mvs["a"].reasons[0] == "Its target is its high limit, 8 t/h: lowering the cost would take it further."
    assert mvs["a"].move == approx(record.moves["a"] - 5)
    assert mvs["a"].action.startswith("Moving up by")
    assert (mvs["b"].driver, mvs["b"].reasons[0]) == ("setpoint", "Its target, 2 t/h, helps to hold flow at setpoint.")
    assert "Its own cost, 3 per t/h, pulls it down." in mvs["b"].reasons
    (limit,) = found.limits  # a tonne more of a, at 1, replaces a tonne of b, at 3
    assert (limit.tag, limit.price, limit.price_of) == ("a", approx(2), "cost")
    assert limit.text == "Raising the high limit of a would lower the cost by 2 per t/h."
    assert found.given_up == []


def test_a_cv_limit_takes_over_when_it_binds_first():
    found, mvs, _ = explained(overrides={"purity": {"high": 56}})  # purity = 50 + 3 (a - 5), and a saves 2
    assert (mvs["a"].driver, mvs["a"].target) == ("cv limit", approx(7))
    assert "purity at its high limit" in mvs["a"].reasons[0]
    assert [(each.tag, each.limit, each.price) for each in found.limits] == [("purity", "high", approx(2 / 3))]


def test_a_setpoint_out_of_reach_is_given_up_for_the_limits_in_its_way():
    found, mvs, _ = explained(overrides={"flow": {"setpoint": 20}})
    (concession,) = found.given_up
    assert (concession.tag, concession.wish, concession.by) == ("flow", "setpoint", approx(-2))
    assert concession.text.startswith(
        "flow will settle 2 t/h below its setpoint (rank 2), because of the high limit of"
    )
    assert (
        mvs["b"].reasons[0]
        == "Its target is its high limit, 10 t/h: meeting the setpoint of flow would take it further."
    )
    assert "This move is as large as its move limit allows." in mvs["b"].reasons
    assert all("would help with the setpoint of flow" in each.text for each in found.limits)


def test_a_target_that_is_backed_off_is_not_called_the_limit():
    _, mvs, _ = explained(overrides={"a": {"back_off": 1}})
    assert mvs["a"].reasons[0].startswith("Its target is backed off from its high limit, 7 t/h")


def test_advisory_moves_are_not_said_to_be_made():
    found, mvs, _ = explained(mode=Mode.ADVISORY)
    assert "none was written" in found.summary
    assert mvs["a"].action.startswith("Would move up")


@pytest.mark.parametrize(
    ("circumstances", "words"),
    [
        ({"mode": Mode.STANDBY}, "standby"),
        ({"overrides": {"a": {"enabled": False}}}, "It is switched off"),
        ({"overrides": {"/blend": {"enabled": False}}}, "blend is switched off"),
        ({"readings": NOMINAL | {"a": None}}, "reading is bad"),
    ],
)
def test_an_mv_that_is_not_moved_says_why(circumstances, words):
    _, mvs, record = explained(**circumstances)
    assert "a" not in record.moves
    assert (mvs["a"].driver, mvs["a"].move, mvs["a"].action) == ("none", None, "Not moved.")
    assert words in mvs["a"].reasons[0]


def test_a_step_tests_moves_are_not_put_down_to_the_controller():
    _, _, record = explained(mode=Mode.ADVISORY)
    tested = replace(
        record, mode=Mode.CONTROL, moves={"a": 4.75}, reason="step test: running"
    )  # as the coordinator does
    a, b = explain(tested.as_dict(), parse_application(MIXER)).mvs
    assert (a.driver, a.action, b.driver) == ("step test", "Moving down by 0.25 t/h, to 4.75 t/h.", "none")


def test_a_cv_with_no_curve_from_the_mv_is_not_named():
    source = changed(("        b: {gain: -1, lags: [4]}\n", ""), ("high: 65", "high: 54"))
    _, mvs, _ = explained(source)
    assert "purity" in mvs["a"].reasons[0]
    assert "purity" not in " ".join(mvs["b"].reasons)


def test_a_slow_controller_is_explained_by_its_last_run():
    run = simulate(
        parse_application(changed(("horizon: 30", "horizon: 10, sample_time: 3"), ("duration: 1", "duration: 6"))),
        keep_records=True,
    )
    records = [record.as_dict() for record in run.records]
    found = explain(records[5], run.app, records[4::-1])
    assert found.notes == ["blend did not run in this cycle; its target is that of cycle 3"]
    assert [(each.tag, each.price) for each in found.limits] == [("a", approx(2))]
    assert explain(records[5], run.app).mvs[0].target is None  # with nothing to go on, it claims nothing


def test_what_the_plant_wide_layer_gave_up_is_told_once():
    source = changed(("setpoint: 10", "setpoint: 20")) + "coordination: {target: {type: linear, model: mixer}}\n"
    found, _, _ = explained(source)
    assert [(each.controller, each.tag, each.by) for each in found.given_up] == [("plant-wide", "flow", approx(-2))]


def test_step_responses_are_the_transfer_functions():
    found = step_responses(MIXER.encode(), "blend", 0, {})
    curve = found["responses"]["purity"]["a"]
    assert (found["inputs"], curve["gain"]) == (["a", "b"], approx(2))
    assert curve["values"] == approx([2 * (1 - math.exp(-max(t - 1, 0) / 4)) for t in found["time"]], abs=1e-5)
    integrating = changed(("a: {gain: 1, lags: [2]}", "a: {gain: 1, integrator: true}"))
    ramp = step_responses(integrating.encode(), "blend", 0, {})
    assert ramp["responses"]["flow"]["a"] == {"gain": None, "multiplier": 1, "values": approx(ramp["time"])}


def test_a_multiplier_is_reported_only_for_a_model_that_takes_it():
    rich = (
        "  rich: {type: state_space, inputs: [a, b], outputs: [flow, purity],\n"
        "    A: [[-1, 0], [0, -1]], B: [[1, 1], [3, -1]], C: [[1, 0], [0, 1]]}\n\ncontrollers:"
    )
    schedule = "horizon: 30, schedule: {by: flow, regions: [{above: 12, model: rich}]}"
    source = changed(("\ncontrollers:", rich), ("horizon: 30", schedule)).encode()
    for region, expected in enumerate([(3, 1.5), (3, 1)]):
        curve = step_responses(source, "blend", region, {"purity": {"gains": {"a": 1.5}}})["responses"]["purity"]["a"]
        assert (curve["gain"], curve["multiplier"]) == approx(expected)


def test_only_errors_that_lean_one_way_are_drift():
    alternating = [0.1 * (-1) ** k for k in range(100)]
    assert (of_errors(alternating, 10).rms, of_errors(alternating, 10).drifting) == (approx(0.1), False)
    leaning = of_errors([error + 0.05 for error in alternating], 10)
    assert (leaning.drift, leaning.path[-1], leaning.drifting) == (approx(5), approx(5), True)
    assert not of_errors([1e-9] * 100, 10).drifting
