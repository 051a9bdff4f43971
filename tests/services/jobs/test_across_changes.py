"""Step tests on MVs that do not read back exactly, and what-ifs across a deployment."""

import itertools

import pytest

from tests.services.jobs.client import Heater, heater
from tests.support.platform import ok


@pytest.fixture(scope="module")
def plan(jobs):
    settings = {"amplitude": {"power": 2}, "hold": 5, "duration": 30}
    return jobs.run("step-test", file=jobs.upload(heater("any")), settings=settings)[0]


def under_test(up, name, plan):
    plant = Heater(up.deploy(name, heater(name)))
    plant.cycle()
    ok(plant.app.send("POST", "/step-test", json={"job": plan}))
    return plant


def test_a_step_test_moves_from_its_last_write_and_not_from_the_read_back(up, plan):
    moves = []
    for offset in (0.0, 0.2):
        plant = under_test(up, f"offset-{offset}", plan)
        answers = [plant.cycle()] + [plant.cycle(power=plant.power + offset) for _ in range(25)]
        moves.append([answer["moves"]["power"] for answer in answers])
        assert plant.app.get("/cycles/20")["variables"]["power"]["command"] == moves[-1][19]
    assert moves[1] == moves[0]
    assert max(abs(after - before) for before, after in itertools.pairwise(moves[1])) == 1


def test_a_step_test_stops_when_its_mv_does_not_follow(up, plan):
    plant = under_test(up, "leaping", plan)
    for _ in range(3):
        plant.cycle()
    answer = plant.cycle(power=1.0)
    assert (answer["mode"], answer["moves"]) == ("standby", {})
    assert plant.app.get("/step-test")["reason"].startswith("power does not follow what is written to it")


def test_a_what_if_keeps_plant_time_and_the_state_as_a_deployment_does(up, jobs):
    plant = Heater(up.deploy("slowed", heater("slowed").replace("sample_time: 1", "sample_time: 3")))
    for _ in range(10):
        plant.cycle()
    ok(plant.app.put(heater("slowed")))
    ok(plant.app.send("POST", "/deployments", json={"version": 2}))
    plant.app.mode("control")
    plant.app.change("temperature", setpoint=58, preview=[{"after": 500, "value": 40}])
    for _ in range(4):
        plant.cycle()
    ok(plant.app.put(heater("slowed") + "description: new words\n"))
    _, result = jobs.run("what-if", application="slowed", version=3, cycles=5)
    assert result["time"] == [34, 35, 36, 37, 38]
    assert result["proposed"]["values"]["power"] == pytest.approx(result["unchanged"]["values"]["power"], abs=1e-9)


def test_no_job_mixes_the_units_of_two_versions(up, jobs):
    plant = Heater(up.deploy("converted", heater("converted", extra=", unit: degF")))
    for _ in range(5):
        plant.cycle()
    ok(plant.app.put(heater("converted", extra=", unit: degC")))
    ok(plant.app.send("POST", "/deployments", json={"version": 2}))
    for _ in range(3):
        plant.cycle()
    settings = {"inputs": ["power"], "outputs": ["temperature"]}
    refused = jobs.ended(jobs.submit("identify", data=[{"history": "converted"}], settings=settings))
    assert "the unit of temperature differs between versions 1 and 2" in str(refused)
    job, _ = jobs.run("what-if", application="converted", cycles=5)
    rows = jobs.send("GET", f"/jobs/{job}/files/history.csv").text.split()
    assert [float(row.split(",")[0]) for row in rows[1:]] == [5, 6, 7]
