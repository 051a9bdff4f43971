"""Constraints on several tags of a linear controller."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plantwide
from plantwide.coordination.explanation import explain
from plantwide.studies.tuning.assessment import assess
from tests.library.plants import application, curves, faults, lag, last, run

VALVES = {"u1": {"low": 0, "high": 1}, "u2": {"low": 0, "high": 1}}
MODEL = curves(y={"u1": lag(2, 10), "u2": lag(1, 3)})
PLANT = curves(y={"u1": lag(2.4, 8, 1), "u2": lag(0.8, 4)})
FORMS = [{}, {"formulation": "sparse"}, {"solver": "osqp"}, {"objective": "l1"}, {"blocking": [4, 4, 8]}]


def shared_supply(constraint="u1 + u2 <= 1.2", mvs=VALVES, **keys):
    return application(MODEL, mvs, {"y": {"setpoint": 3}}, constraints=[constraint], **{"plant": PLANT} | keys)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_no_move_breaks_it_and_the_stronger_mv_gets_the_supply(form):
    result = run(shared_supply(duration=60, **form))
    assert (result["u1"] + result["u2"]).max() <= 1.2 + 1e-5  # OSQP's tolerance
    assert_allclose([result["u1"][-1], result["u2"][-1]], [1, 0.2], atol=1e-3)


def test_its_shadow_price_is_that_of_the_linear_program_and_is_explained():
    """The least -3 a - 2 b with 2 a + 4 b <= 100 and a <= 10 is at (10, 20). A unit more gives b a quarter."""
    mvs = {"a": {"low": 0, "high": 10, "cost": -3}, "b": {"nominal": 5, "low": 0, "high": 80, "cost": -2}}
    data = application(curves(y={"a": lag(), "b": lag()}), mvs, {"y": {}}, constraints=["2*a + 4*b <= 100"], duration=3)
    result = run(data)
    target = last(result, "target")
    assert target["mvs"] == pytest.approx({"a": 10, "b": 20})
    assert {each["tag"]: each["price"] for each in target["active_limits"]} == pytest.approx(
        {"a": 2, "2*a + 4*b <= 100": 0.5}
    )
    why = explain(result.records[-1].as_dict(), plantwide.loads(data))
    assert why.mvs[1].driver == "constraint"
    assert "Relaxing the constraint 2*a + 4*b <= 100 would lower the cost by 0.5 per unit." in [
        limit.text for limit in why.limits
    ]


@pytest.mark.parametrize("announce", [0, 10])
def test_a_dv_outside_the_model_sets_the_limit_and_move_limits_come_first(announce):
    mvs = {name: keys | {"max_move": 0.05} for name, keys in VALVES.items()}
    events = [{"at": 40, "set": {"steam.free": 0.7}, "announce": announce}]
    result = run(
        shared_supply("u1 + u2 <= steam.free", mvs, dvs={"steam.free": {"nominal": 1.2}}, events=events, duration=70)
    )
    used = result["u1"] + result["u2"]
    if announce:
        assert (used <= result["steam.free"] + 1e-8).all()
    else:  # both fall at their move limits, until u2 is shut
        assert_allclose(used[39:46], [1.2, 1.1, 1.0, 0.9, 0.8, 0.75, 0.7], atol=1e-5)
        assert used[46:].max() < 0.7 + 1e-8
        assert "keep this move from meeting u1 + u2 <= steam.free" in result.notes[0][1]
    assert result["u1"][-1] == pytest.approx(0.7, abs=1e-3)


def test_an_equation_holds_a_ratio():
    result = run(shared_supply("u1 = 2 * u2", mvs={"u1": {}, "u2": {}}))
    assert_allclose(result["u1"], 2 * result["u2"], atol=1e-8)
    assert result["u2"][-1] == pytest.approx(3 / (2 * 2.4 + 0.8), abs=1e-3)


def test_one_that_an_operators_limits_forbid_is_given_up_by_name():
    mvs = {name: keys | {"engineering": [0, 2]} for name, keys in VALVES.items()}
    result = run(shared_supply("u1 + u2 >= 2.5", mvs, duration=5))
    given_up = last(result, "target")["given_up"][0]
    assert (given_up["tag"], given_up["by"]) == ("u1 + u2 >= 2.5", pytest.approx(-0.5))
    assert_allclose([result["u1"], result["u2"]], 1, atol=1e-6)


@pytest.mark.parametrize("form", [{}, {"formulation": "sparse"}, {"objective": "l1"}], ids=str)
def test_one_on_cvs_holds_on_the_plant_and_not_just_on_the_model(form):
    model, plant = curves(a={"u": lag(2)}, b={"u": lag(1, 8)}), curves(a={"u": lag(2.4)}, b={"u": lag(0.9, 8)})
    cvs = {"a": {"nominal": 10, "setpoint": 20}, "b": {"nominal": 4}}
    result = run(application(model, {"u": {}}, cvs, plant=plant, constraints=["a - b + u/2 <= 8"], **form))
    assert result["u"][-1] == pytest.approx(2 / (2.4 - 0.9 + 0.5), abs=2e-3)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("u1 * u2 <= 1", "'u1 * u2 <= 1': it has a product of tags"),
        ("u1 / u2 <= 1", "a division by a tag"),
        ("sqrt(u1) <= 1", "it has sqrt()"),
        ("u1 + u3 <= 1", "'u3' is not a tag"),
        ("u1 - u1 <= 1", "no move could hold it"),
        ("u1 + u2 >= 2.5", "cannot be met within the MVs' limits"),
        ("u1 / 0 <= 1", "divides by zero"),
        ("u1 + u2 < 1", "expected '=' or '<=' or '>='"),
    ],
)
def test_what_is_not_linear_or_cannot_be_met_is_refused_by_name(text, words):
    found = faults(shared_supply(text))
    assert "controllers.c.constraints" in found
    assert words in found


@pytest.mark.parametrize("constraint", ["u1 + u2 = 1", "u1 + u2 + z <= 1.5"])
def test_the_gain_margin_on_a_binding_constraint_is_the_simulated_one(constraint):
    """The hard one is an equation, since a swing would leave an inequality for half of the time."""

    def file(factor):
        def model(k):
            return curves(
                y={"u1": lag(2 * k, 6, 3), "u2": lag(k, 3, 3)}, z={"u1": lag(0.3 * k, 4, 3), "u2": lag(0.5 * k, 4, 3)}
            )

        mvs = {"u1": {"low": -50, "high": 50}, "u2": {"low": -50, "high": 50, "cost": -1}}
        cvs = {"y": {"setpoint": 1.5}, "z": {"limit_weight": 1, "weight": 1}}
        return application(model(1), mvs, cvs, plant=model(factor), constraints=[constraint], duration=300)

    def dies_away(factor):
        moves = np.abs(np.diff(run(file(factor))["u1"]))
        return moves[-40:].max() < 0.5 * moves[100:140].max()

    loop = assess(plantwide.loads(file(1)))["c"].loops[0]
    assert loop.limits == [constraint]
    assert dies_away(0.9 * loop.all_mvs.gain_high)
    assert not dies_away(1.1 * loop.all_mvs.gain_high)


@pytest.mark.parametrize("move_weight", [1e-3, 1e-4, 1e-5, 1e-7])
@pytest.mark.parametrize("form", ["auto", "lqr"])
def test_exactly_collinear_gains_have_a_tail(move_weight, form):
    row = {"u1": lag(1, 10), "u2": lag(1, 10)}
    mvs = {name: {"move_weight": move_weight} for name in row}
    cvs = {name: {"setpoint": 1, "weight": 1} for name in "ab"}
    result = run(application(curves(a=row, b=row), mvs, cvs, duration=30, formulation=form))
    assert not result.notes
    assert_allclose([result["u1"][-1], result["u2"][-1], result["a"][-1]], [0.5, 0.5, 1], atol=1e-4)


def test_constraints_that_contradict_each_other_are_refused():
    data = shared_supply()
    data["controllers"]["c"]["constraints"] += ["u1 <= 0.9", "u1 + u2 >= 1.3"]
    assert "constraints[2]: 'u1 + u2 >= 1.3' cannot be met" in faults(data)
