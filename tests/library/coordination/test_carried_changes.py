"""What becomes of operators' changes when another version is deployed."""

import copy

import pytest

import plantwide
from plantwide.coordination import Settings, TagChange, carry_changes, carry_over, change_tag
from tests.library.plants import application, curves, lag

VALVE = {"nominal": 50, "low": 30, "high": 70, "max_move": 1}
FURNACE = application(
    curves(T={"fuel": lag(1, 10), "air": lag(0.5, 10), "feed": lag(2, 10)}),
    {"fuel": VALVE, "air": VALVE},
    {"T": {"nominal": 150, "unit": "degF", "setpoint": 150, "low": 140, "high": 160, "lab": {"delay": 2}}},
    dvs={"feed": {"nominal": 20}},
) | {"time_unit": "min"}
OLD = plantwide.loads(FURNACE)


def version(**tags):
    data = copy.deepcopy(FURNACE)
    for tag, keys in tags.items():
        data[next(kind for kind in ("mvs", "cvs", "dvs") if tag in data[kind])][tag] |= keys
    return plantwide.loads(data)


def renamed(name, to):
    return plantwide.loads(repr(FURNACE).replace(f"'{name}'", f"'{to}'"))


def changes(now=0.0, **by_tag):
    overrides = {}
    for tag, keys in by_tag.items():
        overrides = change_tag(OLD, overrides, tag, TagChange.model_validate(keys), now)
    return overrides


def test_an_mv_stays_off_when_another_of_its_changes_does_not_fit():
    overrides = changes(fuel={"enabled": False, "high": 68, "low": 40, "move_weight": 3})
    carried = carry_changes(OLD, version(fuel={"high": 65}), overrides)
    assert carried.overrides == {"fuel": {"enabled": False, "low": 40, "move_weight": 3}}
    assert carried.dropped == ["fuel: high (68) is dropped, because high (68) is above the engineering limit, 65"]
    assert carried.lost == []  # the file's 65 is tighter still
    assert carry_over(version(fuel={"high": 65}), overrides) == (carried.overrides, carried.dropped)


def test_limits_that_fit_only_together_are_kept_together():
    overrides = {"T": {"low": 165.0, "high": 170.0, "setpoint": 300.0}}
    carried = carry_changes(OLD, version(T={"valid": [0, 200]}), overrides)
    assert (carried.overrides, carried.lost) == ({"T": {"low": 165, "high": 170}}, [])


@pytest.mark.parametrize(
    ("change", "new", "named"),
    [
        ({"fuel": {"enabled": False}}, renamed("fuel", "gas"), "fuel: being switched off is lost"),
        ({"T": {"enabled": False}}, renamed("T", "outlet"), "T: being switched off is lost"),
        ({"/c": {"enabled": False}}, renamed("c", "main"), "the controller c is switched off"),
        ({"fuel": {"high": 55}}, renamed("fuel", "gas"), "fuel: high (55) is lost"),
        ({"fuel": {"max_move": 0.2}}, renamed("fuel", "gas"), "fuel: max_move (0.2) is lost"),
        ({"T": {"high": 155}}, version(T={"engineering": [140, 170], "low": 156, "setpoint": 158}), "high (155)"),
        ({"fuel": {"low": 66}}, version(fuel={"high": 65}), "fuel: low (66) is lost"),
        ({"T": {"setpoint": 152}}, version(T={"unit": "degC"}), "its unit changes from degF to degC"),
        ({"T": {"setpoint": 152}}, version(T={"unit": ""}), "its unit changes from degF to none"),
        ({"T": {"preview": [{"after": 9, "value": 152}]}}, version(T={"unit": "degC"}), "preview is lost"),
        ({"fuel": {"max_move": 0.2}}, version(fuel={"unit": "t/h", "nominal": 40}), "max_move (0.2) is lost"),
    ],
)
def test_what_must_not_be_lost_in_silence(change, new, named):
    carried = carry_changes(OLD, new, changes(**change), now=1)
    (reason,) = carried.lost
    assert named in reason
    assert (carried.overrides, len(carried.dropped)) == ({}, 1)


@pytest.mark.parametrize(
    ("change", "new"),
    [
        ({"fuel": {"move_weight": 2}}, renamed("fuel", "gas")),
        ({"fuel": {"enabled": True}}, renamed("fuel", "gas")),
        ({"/c": {"enabled": True}}, renamed("c", "main")),
        ({"T": {"high": 165}}, renamed("T", "outlet")),
        ({"fuel": {"max_move": 0.8}}, version(fuel={"max_move": 0.5})),
        ({"T": {"result": {"value": 151}}}, version(T={"unit": "degC"})),
    ],
)
def test_what_is_safely_dropped_is_only_listed(change, new):
    carried = carry_changes(OLD, new, changes(**change), now=1)
    assert (carried.overrides, len(carried.dropped), carried.lost) == ({}, 1, [])


def test_a_max_move_is_kept_in_the_direction_in_which_it_is_still_the_tighter():
    carried = carry_changes(OLD, version(fuel={"max_move_up": 0.1}), changes(fuel={"max_move": 0.5}))
    assert (carried.overrides, carried.lost) == ({"fuel": {"max_move_down": 0.5}}, [])


def test_an_mv_of_a_controller_that_is_off_is_not_handed_to_another_in_silence():
    data = copy.deepcopy(FURNACE)
    data["controllers"] = {name: data["controllers"]["c"] | {"mvs": [mv]} for name, mv in [("c", "fuel"), ("d", "air")]}
    off = {"/c": {"enabled": False}}
    assert carry_changes(OLD, plantwide.loads(data), off).lost == [
        "the controller c is switched off, and d would move air in its place"
    ]
    assert carry_changes(OLD, plantwide.loads(data), off | {"air": {"enabled": False}}).lost == []


def test_a_change_of_unit_keeps_what_has_no_unit_and_is_no_loss_for_what_has_lapsed():
    overrides = changes(T={"enabled": False, "rank": 3, "external_target": 151, "expires_in": 5})
    new = version(T={"unit": "degC"})
    early, late = (carry_changes(OLD, new, overrides, now) for now in (4, 5))
    assert early.overrides == late.overrides == {"T": {"enabled": False, "rank": 3}}
    assert (len(early.lost), late.lost, late.dropped) == (1, [], [])


def test_naming_a_unit_for_the_first_time_keeps_the_values():
    overrides = changes(fuel={"high": 55})
    carried = carry_changes(OLD, version(fuel={"unit": "%"}), overrides)
    assert (carried.overrides, carried.dropped) == (overrides, [])


def test_an_announced_setpoint_in_force_outlasts_a_later_one_that_does_not_fit():
    overrides = changes(T={"preview": [{"after": 2, "value": 152}, {"after": 20, "value": 159}]})
    carried = carry_changes(OLD, version(T={"valid": [0, 155]}), overrides, now=5)
    assert carried.overrides == {"T": {"setpoint": 152}}


def test_the_time_at_which_an_mv_was_returned_survives():
    overrides = changes(7.0, fuel={"enabled": True, "high": 68})
    carried = carry_changes(OLD, version(fuel={"high": 65, "unit": "t/h", "nominal": 40}), overrides)
    assert carried.overrides == {"fuel": {"enabled": True, "returned_at": 7}}


def test_times_are_converted_to_a_new_time_unit():
    timed = {"preview": [{"after": 30, "value": 152}], "trajectory": 2, "max_imbalance": 6, "result": {"value": 151}}
    overrides = changes(10.0, T=timed, fuel={"enabled": True, "external_target": 51, "expires_in": 5})
    new = plantwide.loads(FURNACE | {"time_unit": "s", "sample_time": 60})
    carried = carry_changes(OLD, new, overrides, now=11)
    assert carried.overrides["T"] == {
        "preview": [[2400, 152]],
        "trajectory": 120,
        "max_imbalance": pytest.approx(0.1),
        "results": [[1, 600, 151]],
    }
    assert (carried.overrides["fuel"]["expires_at"], carried.dropped, carried.lost) == (900, [], [])
    assert Settings(new, carried.overrides).cycle_at(carried.overrides["fuel"]["returned_at"]) == 10
