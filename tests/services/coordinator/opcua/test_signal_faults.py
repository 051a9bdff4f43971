"""Each fault of a signal, injected through the simulator into an application that is in control."""

import itertools

import pytest

import plantwide
from tests.services.coordinator.opcua.plant import heater
from tests.support.platform import ok
from tests.support.servers import wait_until

_numbers = itertools.count()


@pytest.fixture
def in_control(up):
    apps = []

    def deploy(keys=""):
        name = f"faulty-{next(_numbers)}"
        apps.append(app := up.deploy(name, heater(name, {"speed": 25}, temperature=keys)))
        app.mode("control")
        app.run_on(2)
        return app

    yield deploy
    for app in apps:
        app.remove()


def cycles_with(app, tag, fault, count=9):
    """The records from the first cycle that has seen the fault."""
    first = ok(app.send("PATCH", "/simulator", json={"faults": {tag: fault}}))["cycle"]
    app.reach(first + count)
    return [app.get(f"/cycles/{first + n}") for n in range(count + 1)]


@pytest.mark.parametrize(
    ("keys", "fault", "cause"),
    [
        ("", {"type": "bad"}, "bad quality"),
        ("", {"type": "stale"}, "too old"),
        (", valid: [0, 80]", {"type": "bias", "size": 40}, "outside its valid range"),
        ("", {"type": "bias", "size": 1e9}, "outside its valid range"),
    ],
    ids=["quality", "age", "range", "absurd by the defaults"],
)
def test_a_bad_cv_runs_on_its_prediction_and_is_then_dropped(in_control, keys, fault, cause):
    app = in_control(keys)
    records = cycles_with(app, "temperature", fault, 11)
    seen = [record["variables"]["temperature"] for record in records]
    bad = [each["status"] for each in seen if each["fault"] == cause]
    assert bad[:5] == ["predicted"] * 4 + ["lost"]
    assert [record["readings"]["power"] for record in records] == pytest.approx([10] * len(records))
    assert records[-1]["moves"] == {}
    if cause == "too old":
        assert next(r["ages"]["temperature"] for r, each in zip(records, seen, strict=True) if each["fault"]) == 2
    assert cycles_with(app, "temperature", None, 1)[-1]["variables"]["temperature"]["status"] == "good"


def test_a_spike_moves_nothing(in_control):
    records = cycles_with(in_control(", max_change: 3"), "temperature", {"type": "spike", "size": 8}, 4)
    (spiked,) = [record for record in records if record["readings"]["temperature"] == pytest.approx(58)]
    assert spiked["variables"]["temperature"]["fault"] == "a spike"
    assert [record["moves"]["power"] for record in records] == pytest.approx([10] * 5)


def test_a_frozen_reading_is_found_out_before_the_mv_runs_away(up):
    source = heater("frozen", {"speed": 25}, temperature=", frozen_after: 1.5")
    app = up.deploy("frozen", source + "scenarios: {noisy: {plant: lag, duration: 1, noise: {temperature: 0.01}}}")
    app.mode("control")
    app.run_on(6)
    assert app.get()["variables"]["temperature"]["status"] == "good"
    records = cycles_with(app, "temperature", {"type": "frozen"})
    assert [record["variables"]["temperature"]["fault"] for record in records][5:] == ["frozen"] * 5
    assert (records[-1]["moves"], records[-1]["readings"]["power"]) == ({}, pytest.approx(10, abs=0.2))
    app.remove()


def test_a_wound_up_mv_moves_only_the_other_way(in_control):
    app = in_control()
    cycles_with(app, "power", {"type": "windup", "direction": "up"}, 1)
    app.change("temperature", setpoint=53)
    records = cycles_with(app, "power", {"type": "windup", "direction": "up"}, 5)
    assert {record["variables"]["power"]["windup"] for record in records} == {"up"}
    assert all(record["moves"]["power"] <= record["readings"]["power"] for record in records)
    app.change("temperature", setpoint=47)
    wait_until(lambda: app.get("/simulator")["values"]["power"] < 9)


def test_a_move_by_hand_and_a_trip_stay_where_they_were_put(in_control):
    app = in_control()
    app.change("power", enabled=False)
    app.run_on(2)
    ok(app.send("PATCH", "/simulator", json={"set": {"power": 9}}))
    assert [record["readings"]["power"] for record in cycles_with(app, "power", None, 3)][1:] == [9] * 3
    app.change("power", enabled=True)
    ok(app.send("PATCH", "/simulator", json={"set": {"power": 0}, "faults": {"power": {"type": "stuck"}}}))
    app.run_on(5)
    assert app.get("/simulator")["values"]["power"] == 0


def test_a_scenarios_faults_give_the_readings_and_moves_that_they_give_offline(up):
    source = (
        heater("scripted", {"scenario": "day", "speed": 1000})
        + """
scenarios:
  day:
    plant: lag
    duration: 20
    events:
      - {at: 0, setpoints: {temperature: 53}, faults: {power: {type: lag, size: 1}}}
      - {at: 3, faults: {power: {type: delay, size: 1}, temperature: {type: noise, size: 0.1}}}
      - {at: 6, faults: {power: {type: spike, size: -10}}}
      - {at: 8, set: {power: 9}, faults: {power: {type: quantized, size: 0.1}, temperature: {type: stale}}}
      - {at: 12, faults: {temperature: null}}
      - {at: 16, set: {power: 0}, faults: {power: {type: stuck}}}
"""
    )
    offline = plantwide.simulate(plantwide.loads(source), keep_records=True).records
    app = up.deploy("scripted", source)
    app.mode("control")
    app.reach(len(offline))
    online = [app.get(f"/cycles/{record.cycle}") for record in offline]
    app.remove()
    for key in ("readings", "moves"):
        assert [record[key] for record in online] == [pytest.approx(getattr(record, key)) for record in offline]
    assert online[-1]["readings"]["power"] == 0


def test_a_bad_critical_tag_sheds_until_an_operator_asks_again(in_control):
    app = in_control(", critical: true")
    (shed,) = [record for record in cycles_with(app, "temperature", {"type": "bad"}, 2) if record["shed"]]
    assert "the critical tag temperature" in shed["reason"]
    assert cycles_with(app, "temperature", None, 3)[-1]["mode"] == "standby"
    app.mode("control")
    wait_until(lambda: app.get()["mode"] == "control")
