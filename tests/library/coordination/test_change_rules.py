"""Which values a change may bring, and which of those it warns of."""

import pytest

from plantwide import simulate
from plantwide.application import parse_application
from plantwide.coordination import Settings, SettingsError, TagChange, change_tag
from plantwide.coordination.change_warnings import change_warnings

SOURCE = """
format: 1
name: furnace
time_unit: min
sample_time: 1
mvs:
  fuel: {nominal: 50, low: 30, high: 70, valid: [0, 100]}
cvs:
  T: {nominal: 150, setpoint: 150, low: 140, high: 160, valid: [0, 400], lab: {}}
dvs:
  feed: {nominal: 20, valid: [0, 50]}
  draught: {nominal: 1}
models:
  plant:
    type: transfer_function
    responses:
      T: {fuel: {gain: 1, lags: [10]}, feed: {gain: 2, lags: [10]}, draught: {gain: 1, lags: [10]}}
controllers:
  main: {type: linear, model: plant, mvs: [fuel], cvs: [T], tuning: {T: {high: 158}}}
scenarios:
  flood: {plant: plant, duration: 6, events: [{at: 4, announce: 3, set: {feed: 60}}]}
"""
APP = parse_application(SOURCE)


def preview(*values):
    return {"preview": [{"after": 5 * (n + 1), "value": value} for n, value in enumerate(values)]}


def external(value):
    return {"external_target": value, "expires_in": 10}


def changed(overrides, tag, keys, now=0.0):
    return change_tag(APP, overrides, tag, TagChange(**keys), now)


@pytest.mark.parametrize(
    ("tag", "keys", "words"),
    [
        ("feed", preview(25, 500), "feed: a forecast (500) is outside the valid range, 0 to 50"),
        ("feed", preview(-1), "a forecast (-1) is outside"),
        ("draught", preview(1e9), "a forecast (1e+09) is outside"),
        ("fuel", external(101), "external_target (101) is outside the valid range, 0 to 100"),
        ("T", external(401), "external_target (401) is outside"),
        ("T", preview(401), "a value of preview (401) is outside"),
        ("T", {"setpoint": 401}, "setpoint (401) is outside"),
        ("T", {"result": {"value": 401}}, "401 is outside its valid range"),
    ],
)
def test_a_value_outside_valid_is_refused(tag, keys, words):
    with pytest.raises(SettingsError) as refusal:
        changed({}, tag, keys)
    assert words in str(refusal.value)


def test_a_stored_value_outside_valid_does_not_block_another_change():
    stored = {"fuel": {"external_target": 500.0, "expires_at": 10.0}}
    assert changed(stored, "fuel", {"enabled": False})["fuel"]["enabled"] is False


def test_a_scenario_may_still_announce_a_dv_outside_valid():
    run = simulate(APP, "flood")
    assert run.values["feed"].tolist() == [20] * 4 + [60] * 2
    assert run.values["fuel"][:4] == pytest.approx(50)


@pytest.mark.parametrize(
    ("tag", "earlier", "keys", "expected"),
    [
        ("T", {}, {"setpoint": 158}, []),
        ("T", {}, {"setpoint": 159}, ["T: the setpoint, 159, is above its high limit, 158"]),
        ("T", {}, {"low": 151}, ["T: the setpoint, 150, is below its low limit, 151"]),
        ("T", {}, {"setpoint": 170, "high": 175}, []),
        ("T", {}, preview(150, 130, 120), ["T: the previewed setpoint, 120, is below its low limit, 140"]),
        ("T", {}, external(200), ["T: the external target, 200, is above its high limit, 158"]),
        ("fuel", {}, external(20), ["fuel: the external target, 20, is below its low limit, 30"]),
        ("T", preview(155), {"high": 152}, ["T: the previewed setpoint, 155, is above its high limit, 152"]),
        ("T", external(155), {"high": 152}, []),
        ("T", {"setpoint": 300}, {"weight": 2}, []),
        ("feed", {}, preview(45), []),
    ],
)
def test_an_aim_outside_the_limits_is_warned_of(tag, earlier, keys, expected):
    """The earlier change was 20 min ago, so its preview has been reached and its external target has expired."""
    overrides = changed(changed({}, tag, earlier), tag, keys, now=20)
    assert change_warnings(APP, overrides, tag, TagChange(**keys), now=20) == expected


def test_an_external_target_replaces_a_setpoint_until_it_expires_or_a_new_one_comes():
    overrides = changed({}, "T", external(155))
    assert [Settings(APP, overrides).describe("T", cycle)["setpoint"] for cycle in (9, 10)] == [155, 150]
    assert Settings(APP, changed(overrides, "T", {"setpoint": 152})).describe("T", 1)["setpoint"] == 152
