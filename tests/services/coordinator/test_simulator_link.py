"""The simulated plant, on embedded Valkey and SQLite."""

import pytest

from plantwide.application import read_source
from tests.services.plants import AT_REST, BLENDER, assert_moves_are_simulates
from tests.support.platform import ok
from tests.support.servers import wait_until

QUIET = BLENDER.replace("    noise: {level: 0.001, temperature: 0.02}\n", "")


def test_the_demo_is_in_control_as_soon_as_the_platform_is_ready(up):
    first = up.app("reactor-column").get("/cycles/0")
    assert (first["mode"], first["failed"], set(first["moves"])) == ("control", False, {"Tc", "L", "V"})


@pytest.mark.parametrize(
    ("source", "scenario"),
    [(read_source("reactor-column")[0].decode(), "grade-change"), (BLENDER, "shift")],
    ids=["reactor-column", "blender"],
)
def test_the_services_give_the_moves_of_simulate(deploy, source, scenario):
    app = deploy(f"{{scenario: {scenario}, speed: 100000}}", source)
    waiting = app.get()
    assert (waiting["mode"], waiting["cycle"]) == ("standby", None)
    assert waiting["reason"] == f"the scenario {scenario} starts when control is requested"
    app.mode("control")
    assert_moves_are_simulates(app, source, scenario)


def test_a_disturbance_is_rejected_and_the_plant_outlasts_a_deployment(deploy):
    app = deploy("{speed: 100000}", QUIET)
    app.mode("control")
    ok(app.send("PATCH", "/simulator", json={"set": {"leak": 0.4}}))
    app.run_on(150)
    plant = app.get("/simulator")["values"]
    assert plant["level"] == pytest.approx(1, abs=2e-3)
    assert plant["cold"] + plant["hot"] == pytest.approx(5.4, abs=0.01)

    app.mode("standby")
    retuned = app.send("GET", "/versions/1").text.replace("horizon: 20", "horizon: 25")
    ok(app.send("POST", "/deployments", json={"version": ok(app.put(retuned))["version"]}))
    app.run_on(2)
    assert app.get("/simulator")["values"]["leak"] == 0.4
    ok(app.send("POST", "/simulator/restart"))
    app.run_on(3)
    assert app.get("/simulator")["values"] == pytest.approx(AT_REST | {"leak": 0})
    cycles = app.get("/history", tags="level")["cycle"]
    assert cycles == list(range(len(cycles)))


def test_faults_change_the_readings_and_not_the_plant(deploy):
    app = deploy("{speed: 250}", QUIET)

    def readings_with(faults, **values):
        first = ok(app.send("PATCH", "/simulator", json={"faults": faults, "set": values}))["cycle"]
        app.reach(first + 3)
        return [app.get(f"/cycles/{first + n}")["readings"] for n in range(4)]

    faults = {"level": {"type": "bad"}, "temperature": {"type": "bias", "size": 2}, "supply": {"type": "frozen"}}
    assert readings_with(faults)[-1] == pytest.approx(AT_REST | {"level": None, "temperature": 46})
    assert app.get("/simulator")["values"]["temperature"] == pytest.approx(44)
    seen = readings_with({"level": {"type": "spike", "size": 0.5}, "temperature": None}, supply=70)
    assert [reading["level"] for reading in seen].count(pytest.approx(1.5)) == 1
    assert seen[-1]["supply"] == 80
    assert seen[-1]["temperature"] < 44

    ok(app.send("PATCH", "/simulator", json={"faults": {"hot": {"type": "stuck"}}}))
    app.mode("control")
    app.run_on(5)
    record = app.get(f"/cycles/{app.get()['cycle']}")
    assert record["moves"]["hot"] > record["readings"]["hot"] == 2


def test_a_refused_change_to_the_plant_changes_nothing(up):
    app = up.app("reactor-column")
    for change, path in [
        ({"set": {"nothing": 1}, "faults": {"T": {"type": "bad"}}}, "set"),
        ({"faults": {"T": {"type": "bad"}, "xd": {"type": "bad"}}}, "faults.xd"),
        ({"faults": {"T": {"type": "stuck"}}}, "faults.T"),
        ({"faults": {"T": {"type": "bias"}}}, "faults.T"),
    ]:
        reply = app.send("PATCH", "/simulator", json=change)
        assert (reply.status_code, reply.json()["faults"][0]["path"]) == (422, path)
    assert app.get("/simulator")["faults"] == {}
    assert app.send("POST", "/cycles", json={"values": {}}).status_code == 409


def test_a_plant_whose_model_breaks_down_gives_bad_readings_and_says_why(deploy):
    app = deploy("{speed: 250}", QUIET)
    ok(app.send("PATCH", "/simulator", json={"set": {"leak": 500}}))  # the level goes below 0, under a square root
    wait_until(lambda: app.get("/simulator")["error"])
    app.run_on(2)
    assert app.get()["variables"]["level"]["value"] is None
