"""Jobs about a running application, and a step test on one."""

import itertools

import numpy as np
import pytest

import plantwide
from tests.services.jobs.client import GAIN, POLE, Heater, heater
from tests.support.platform import ok

TRUE_GAIN = 3.0  # the file's model says 2
_numbers = itertools.count()


@pytest.fixture(scope="module")
def plan(jobs):
    settings = {"amplitude": {"power": 2}, "hold": 5, "duration": 100}
    return jobs.run("step-test", file=jobs.upload(heater("any")), settings=settings)[0]


def plant_of(up, **options):
    name = f"heater-{next(_numbers)}"
    plant = Heater(up.deploy(name, heater(name, extra=", critical: true")), **options)
    plant.cycle()
    return plant


def start(plant, plan):
    ok(plant.app.send("POST", "/step-test", json={"job": plan}))


def until_over(plant):
    return list(itertools.takewhile(lambda answer: answer["mode"] == "control", iter(plant.cycle, None)))


def test_from_a_live_step_test_to_a_better_model(up, jobs, plan):
    plant = plant_of(up, gain=TRUE_GAIN)
    app = plant.app
    start(plant, plan)
    assert app.send("POST", "/step-test", json={"job": plan}).status_code == 409
    moves = [answer["moves"]["power"] for answer in until_over(plant)]
    assert (min(moves), max(moves), moves[-1], np.abs(np.diff(moves)).max()) == (8, 12, 10, 1)
    test = app.get("/step-test")
    assert (test["phase"], test["active"], test["progress"], test["from"]) == ("finished", False, 1, 1)
    assert (app.get()["mode"], app.get()["requested_mode"]) == ("standby", "standby")
    span = {key: test[key] for key in ("from", "to")}
    assert app.get("/history", **span)["values"]["power"] == moves
    assert app.get("/cycles/20")["reason"] == "step test: running"
    assert app.get("/audit")[0]["after"]["amplitudes"] == {"power": 2}

    settings = {"method": "low-order", "order": 1}  # the tags are the application's
    job, found = jobs.run("identify", data=[{"history": app.name, **span}], settings=settings)
    assert (found["gains"]["temperature"]["power"], found["time_unit"]) == (pytest.approx(TRUE_GAIN, rel=0.01), "min")
    ok(jobs.send("POST", "/models/heater/versions", json={"job": job}))
    _, compared = jobs.run("compare-models", application=app.name, candidate={"model": "heater"})
    scores = compared["cvs"]["temperature"]
    assert scores["better"] == "candidate"
    assert scores["candidate"]["fit_percent"] > 99
    assert scores["running"]["fit_percent"] == pytest.approx(100 * GAIN / TRUE_GAIN, abs=0.01)
    ok(jobs.send("DELETE", "/models/heater"))


def test_a_step_test_keeps_to_the_operators_limits_and_pauses_outside_them(up, plan):
    plant = plant_of(up)
    plant.app.change("power", low=9.5, max_move=0.5)
    plant.app.change("temperature", high=52)
    start(plant, plan)
    seen = [(plant.temperature, plant.power, plant.cycle()) for _ in range(80)]
    moves = [answer["moves"]["power"] for *_, answer in seen]
    assert (min(moves), np.abs(np.diff(moves)).max()) == (9.5, pytest.approx(0.5))
    outside = [(power, answer) for temperature, power, answer in seen if temperature > 52]
    assert outside
    for power, answer in outside:
        assert answer["reason"].startswith("step test: paused, temperature is outside its limits")
        assert answer["moves"]["power"] == pytest.approx(max(power - 0.5, 10))

    while plant.power == 10:
        plant.cycle()
    ok(plant.app.send("DELETE", "/step-test"))
    assert until_over(plant)[-1]["moves"] == {"power": 10}
    assert plant.app.get("/step-test")["reason"] == "it was stopped"


@pytest.mark.parametrize("cause", ["a mode was requested", "power was switched off", "temperature is critical"])
def test_a_step_test_stops_where_it_is(up, plan, cause):
    plant = plant_of(up)
    start(plant, plan)
    while plant.power == 10:
        plant.cycle()
    if "mode" in cause:
        plant.app.mode("standby")
    elif "off" in cause:
        plant.app.change("power", enabled=False)
    answers = [plant.cycle(**({"temperature": None} if "critical" in cause else {})), plant.cycle()]
    assert [(answer["mode"], answer["moves"]) for answer in answers] == [("standby", {})] * 2
    assert plant.app.get("/step-test")["reason"].startswith(cause)
    plant.app.mode("control")
    assert plant.app.send("POST", "/step-test", json={"job": plan}).status_code == 409


def test_a_step_test_outlasts_its_coordinator(up, plan):
    undisturbed, disturbed = plant_of(up), plant_of(up)
    moves = []
    for plant in (undisturbed, disturbed):
        start(plant, plan)
        moves.append([plant.cycle()["moves"] for _ in range(8)])
        if plant is disturbed:
            up.service("coordinator").kill()
        moves[-1] += [plant.cycle()["moves"] for _ in range(12)]
    assert moves[0] == moves[1]
    assert len({each["power"] for each in moves[0]}) > 2


def test_a_what_if_shows_what_a_real_plant_then_does(up, jobs):
    plant = plant_of(up, offset=1.5)
    plant.app.mode("control")
    plant.app.change("temperature", setpoint=58)
    for _ in range(4):  # the plant is on the move, and off its model
        plant.cycle()
    _, result = jobs.run("what-if", application=plant.app.name, changes={"temperature": {"setpoint": 46}}, cycles=40)
    assert result["unchanged"]["values"]["temperature"][-1] == pytest.approx(58, abs=0.01)
    assert plant.app.get()["variables"]["temperature"]["setpoint"] == 58

    plant.app.change("temperature", setpoint=46)
    real = [(plant.temperature, plant.cycle()["moves"]["power"]) for _ in range(40)]
    foreseen = result["proposed"]["values"]
    assert result["time"][0] == 5
    np.testing.assert_allclose(np.column_stack([foreseen["temperature"], foreseen["power"]]), real, atol=1e-6)


def test_a_what_if_tries_another_version_on_the_simulated_plant(up, jobs):
    app = up.deploy("twin", heater("twin", "{speed: 600}"))
    app.reach(1)
    second = heater("twin", "{speed: 600}").replace("setpoint: 50", "setpoint: 60").replace("high: 20", "high: 12")
    ok(app.put(second))
    _, result = jobs.run("what-if", application="twin", version=2, cycles=30)
    assert result["unchanged"]["values"]["power"] == pytest.approx([10] * 30)
    proposed = result["proposed"]["values"]
    offline = plantwide.simulate(plantwide.loads(second.replace("duration: 900000", "duration: 30")))
    assert proposed["power"] == pytest.approx(offline["power"], abs=1e-6)
    assert max(proposed["power"]) == 12
    assert proposed["temperature"][:2] == pytest.approx([50, 50 + GAIN * (1 - POLE) * (proposed["power"][0] - 10)])
    assert app.get()["version"] == 1
    app.remove()
