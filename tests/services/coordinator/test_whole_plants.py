"""Many controllers, flags from the plant, lab results and replay, through the services."""

import csv
import json
import sqlite3
import zlib
from contextlib import closing

import pytest

from benchmarks.measuring import example
from plantwide import loads
from plantwide.application import parse_application, read_source
from plantwide.coordination import Layout
from plantwide_services.runtime.deployment import Deployment, Progress
from plantwide_services.store.changes import _cycles_overdue
from tests.services.plants import AT_REST, BLENDER, assert_moves_are_simulates, variant
from tests.support.platform import ok, plantwide
from tests.support.servers import wait_until

COOL = AT_REST | {"temperature": 42.0}


def replay(up, *arguments, data=None):
    return plantwide("replay", *arguments, "--data", data or up.data, cwd=up.data.parent)


def test_the_reactor_train_moves_as_in_simulate(deploy):
    source = read_source("reactor-train")[0].decode().replace("duration: 60", "duration: 2")
    app = deploy("{scenario: grade-change, speed: 100000}", source)
    app.mode("control")
    assert_moves_are_simulates(app, source, "grade-change")
    state = app.get()
    assert {name: part["failed"] for name, part in state["controllers"].items()} == dict.fromkeys(
        Layout(parse_application(source)).controllers, False
    )
    assert {("reactor1", "column1", "forecast")} <= {(e["from"], e["to"], e["kind"]) for e in state["exchanges"]}
    assert state["rounds"] == app.get("/cycles/0")["rounds"] == 1


def test_wind_up_ages_and_a_switch_reach_the_cycle(deploy):
    app = deploy()
    app.mode("control")
    assert app.cycle(COOL, windup={"hot": "up", "cold": None})["moves"]["hot"] <= 2
    assert app.get()["variables"]["hot"]["windup"] == "up"
    assert app.cycle(COOL, windup={"hot": "down"}, ages={"level": 15})["moves"]["hot"] > 2.05
    assert "bad reading of level (too old)" in app.cycle(COOL, ages={"level": 16})["reason"]
    assert app.get()["variables"]["level"]["fault"] == "too old"
    for key, given in [
        ("windup", {"level": "up"}),
        ("windup", {"hot": "left"}),
        ("ages", {"x": 1}),
        ("ages", {"hot": -1}),
    ]:
        reply = app.send("POST", "/cycles", json={"values": COOL, key: given})
        assert (reply.status_code, reply.json()["faults"][0]["path"]) == (422, f"{key}.{next(iter(given))}")

    assert ok(app.send("PATCH", "/controllers/quality", json={"enabled": False}))["enabled"] is False
    answer = app.cycle(COOL)
    assert (answer["cycle"], answer["mode"], set(answer["moves"])) == (3, "control", {"cold"})
    assert {name: part["status"] for name, part in app.get()["controllers"].items()} == {
        "inventory": "optimal",
        "quality": "off",
    }
    entry = app.get("/audit")[0]
    assert (entry["action"], entry["subject"], entry["after"]) == ("controller", "quality", {"enabled": False})
    assert "did you mean 'quality'" in app.send("PATCH", "/controllers/qualty", json={"enabled": True}).text


def test_a_scenario_switches_a_controller(deploy):
    source = BLENDER.replace("set: {leak: 0.3}", "controllers: {quality: false}").replace("at: 150", "at: 50")
    app = deploy("{scenario: shift, speed: 100000}", source.replace("at: 300", "at: 0"))
    app.mode("control")
    app.reach(10)
    assert [set(app.get(f"/cycles/{n}")["moves"]) for n in (9, 10)] == [{"cold", "hot"}, {"cold"}]


def test_an_mhe_counts_a_late_lab_result_at_its_sampling_time(deploy):
    """So once the result is in, its estimate is that of a twin which was told at once."""
    source = BLENDER.replace("weight: 0.5}", "weight: 0.5, lab: {max_delay: 60}}")
    source = source.replace("horizon: 10}", "horizon: 10, estimator: {type: mhe, window: 8}}")
    prompt, late = deploy(source=source), deploy(source=source)
    for cycle in range(9):
        for app, due in ((prompt, 3), (late, 7)):
            if cycle == due:
                app.change("temperature", result={"value": 45.5, "age": 5.0 * (cycle - 3)})
            app.cycle(AT_REST | {"temperature": 44.0 if cycle == 0 else None})

    def estimate(app, cycle):
        return app.get(f"/cycles/{cycle}")["controllers"]["quality"]["estimate"]["cvs"]["temperature"]

    assert estimate(late, 6) == pytest.approx(44, abs=1e-6)
    assert estimate(prompt, 6) > 44.5
    assert estimate(late, 8) == pytest.approx(estimate(prompt, 8), abs=1e-6)
    assert late.get("/audit")[0]["after"] == {"result": {"value": 45.5, "sampled_at": 15}}


@pytest.mark.parametrize(("link", "period_s", "overdue"), [("simulator", 5, 4), ("simulator", 1, 0), ("rest", 5, 0)])
def test_a_samples_age_counts_from_the_plants_clock_while_cycles_are_skipped(link, period_s, overdue):
    deployment, progress = (
        Deployment.model_construct(link=link, scenario=None),
        Progress(recorded_at=100, period_s=period_s),
    )
    assert _cycles_overdue(deployment, parse_application(BLENDER), progress, now=123) == overdue


def test_replay_repeats_any_stretch_shows_a_difference_and_tries_another_version(up, deploy, tmp_path):
    app = deploy()
    calmer = variant(app.name).replace("high: 6, max_move: 0.5", "high: 6, max_move: 0.01")
    ok(app.put(calmer))
    steps = {
        2: lambda: app.mode("control"),
        4: lambda: app.change("level", setpoint=1.02),
        9: lambda: ok(app.send("POST", "/deployments", json={"version": 2})),
    }
    for cycle in range(12):
        steps.get(cycle, lambda: None)()
        app.cycle(
            COOL | {"level": None if cycle == 5 else 1 + cycle / 1000}, windup={"hot": "up"} if cycle == 6 else {}
        )
    assert app.get("/history")["complete"]

    done = replay(up, app.name, "--from", 5)
    assert (done.returncode, done.stdout.splitlines()[0]) == (
        0,
        "Replayed 7 cycles, from 5 to 11: none differ from their records.",
    ), done.stderr

    done = replay(up, app.name, "--from", 2, "--to", 3, "--version", 2, "--out", tmp_path)
    assert (done.returncode, "2 differ" in done.stdout) == (0, True), done.stderr
    rows = [row for row in csv.DictReader((tmp_path / "replay.csv").read_text().splitlines()) if row["tag"] == "hot"]
    assert [float(row["replayed"]) for row in rows] == pytest.approx([2.01, 2.01])
    assert [float(row["recorded"]) for row in rows] == app.get("/history")["values"]["hot"][2:4]

    with (
        closing(sqlite3.connect(up.data / "plantwide.db")) as database,
        closing(sqlite3.connect(tmp_path / "plantwide.db")) as copy,
    ):
        database.backup(copy)
        record = app.get("/cycles/7")
        record["moves"]["cold"] += 0.001
        copy.execute("UPDATE cycles SET record = ? WHERE cycle = 7", [zlib.compress(json.dumps(record).encode())])
        copy.commit()
    done = replay(up, app.name, data=tmp_path)
    assert (done.returncode, done.stdout.startswith("cycle 7: the move of cold was")) == (1, True), done.stderr
    assert "1 differ" in done.stdout

    for arguments, cause in [(("--from", 50), "no cycle to replay"), (("--file", "wood-berry"), "sample_time")]:
        done = replay(up, app.name, *arguments)
        assert (done.returncode, cause in done.stderr, "Traceback" in done.stderr) == (2, True, False), done.stderr


@pytest.mark.parametrize("name", ["batch-reactor", "bioreactor", "quadruple-tank", "three-state"])
def test_batches_the_state_reset_l1_and_a_terminal_constraint_move_as_in_simulate(deploy, name):
    data = example(name)
    scenario, keys = next(iter(data["scenarios"].items()))
    keys["duration"] = 15 * loads(data).cycle_time
    keys["events"] = [event | {"at": 0} for event in keys.get("events", [])[:1]]
    data.pop("link", None)
    source = "".join(f"{key}: {json.dumps(value)}\n" for key, value in data.items())
    app = deploy(f"{{scenario: {scenario}, speed: 1000000}}", source)
    app.mode("control")
    assert_moves_are_simulates(app, source, scenario, least_range=1e-3)


def test_an_exchange_that_would_never_agree_ends_before_the_deadline(deploy):
    """Two controllers that pull one CV two ways, each with moves to spare."""
    source = """
format: 1
name: rivals
time_unit: s
sample_time: 0.25
max_failed_cycles: 1000
mvs: {a: {nominal: 0, move_weight: 0.001}, b: {nominal: 0, move_weight: 0.001}}
cvs: {y: {nominal: 0, setpoint: 1}, z: {nominal: 0, setpoint: -1}}
models:
  plant:
    type: transfer_function
    responses:
      y: {a: {gain: 1, lags: [5]}, b: {gain: 0.999, lags: [5]}}
      z: {a: {gain: 0.999, lags: [5]}, b: {gain: 1, lags: [5]}}
controllers:
  first: {type: linear, model: plant, mvs: [a], cvs: [y], horizon: 20}
  second: {type: linear, model: plant, mvs: [b], cvs: [z], horizon: 20}
coordination: {rounds: 100, tolerance: 1e-12}
"""
    app = deploy("{type: simulator}", source)
    app.mode("control")

    def planned():
        record = app.get()["cycle"] is not None and app.get(f"/cycles/{app.get()['cycle']}")
        return record and record["rounds"] > 1 and not record["reason"] and record

    record = wait_until(planned, "a cycle of several rounds")
    assert (record["rounds"] < 100, set(record["moves"]), record["unanswered"]) == (True, {"a", "b"}, {})
    assert max(gap for flow in record["exchanges"] for gap in flow["disagreement"].values()) > 1e-6
