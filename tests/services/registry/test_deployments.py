"""A deployment keeps what the operator meant: switches, limits, units, the state of the signals, and plant time."""

import gzip
from pathlib import Path

import pytest

from tests.support.platform import Up, ok, plantwide

FURNACE = """
format: 1
name: furnace
time_unit: min
sample_time: 1
mvs:
  fuel: {nominal: 50, low: 30, high: 70, max_move: 1, valid: [0, 100]}
  air: {nominal: 50, low: 30, high: 70, max_move: 1, valid: [0, 100]}
cvs:
  T: {unit: degF, nominal: 150, setpoint: 150, low: 140, high: 160}
models:
  plant:
    type: transfer_function
    responses: {T: {fuel: {gain: 1, lags: [10 min]}, air: {gain: 0.5, lags: [10 min]}}}
controllers:
  main: {type: linear, model: plant, mvs: [fuel, air], cvs: [T]}
"""
AT_REST = {"fuel": 50, "air": 50, "T": 150}
SLOWER = ("sample_time: 1", "sample_time: 2")


def store(app, *replacements):
    """A version that differs from the first by these replacements."""
    source = app.send("GET", "/versions/1").text
    for before, after in replacements:
        assert before in source
        source = source.replace(before, after)
    return ok(app.put(source))["version"]


def switch(app, version, **keys):
    return ok(app.send("POST", "/deployments", json={"version": version, **keys}))


def assert_replays(up, name, cycles):
    assert up.app(name).get("/history")["complete"]
    done = plantwide("replay", name, "--data", up.data, cwd=up.data.parent)
    assert f"Replayed {cycles} cycles, from 0 to {cycles - 1}: none differ" in done.stdout, done.stdout + done.stderr


@pytest.fixture
def furnace(deploy):
    app = deploy(source=FURNACE)
    app.mode("control")
    return app


def test_an_mv_stays_off_when_another_of_its_changes_is_dropped(furnace):
    furnace.change("fuel", enabled=False, high=68)
    answer = switch(furnace, store(furnace, ("high: 70", "high: 65")))
    assert (len(answer["dropped"]), answer["standby"]) == (1, None)
    cycle = furnace.cycle(AT_REST | {"T": 145})
    assert (cycle["mode"], list(cycle["moves"])) == ("control", ["air"])


def test_a_dry_run_tells_of_a_lost_off_and_the_deployment_goes_to_standby(furnace):
    ok(furnace.send("PATCH", "/controllers/main", json={"enabled": False}))
    version = store(furnace, ("main:", "firing:"))
    before = furnace.get(), furnace.get("/audit")
    foreseen = switch(furnace, version, dry_run=True)
    assert (furnace.get(), furnace.get("/audit")) == before
    assert furnace.send("POST", "/deployments", json={"version": 9, "dry_run": True}).status_code == 404

    answer = switch(furnace, version)
    assert foreseen == answer | {"dry_run": True}
    reason = answer["standby"]
    assert (reason, answer["dry_run"]) == ("the controller main is switched off, and is no longer there", False)
    cycle = furnace.cycle(AT_REST | {"T": 145})
    assert (cycle["mode"], cycle["moves"], furnace.get()["reason"]) == ("standby", {}, reason)
    mode, deployed = furnace.get("/audit")[:2]
    assert (mode["subject"], mode["after"], deployed["after"]["standby"]) == (reason, "standby", reason)


def test_a_rollback_to_another_unit_drops_the_setpoint_and_goes_to_standby(furnace):
    assert switch(furnace, store(furnace, ("degF", "degC")))["standby"] is None
    furnace.change("T", setpoint=152)
    assert switch(furnace, 1)["standby"] == "T: setpoint (152) is lost, because its unit changes from degC to degF"
    state = furnace.get()
    assert (state["requested_mode"], state["variables"]["T"]["setpoint"]) == ("standby", 150)


def test_renaming_an_mv_that_is_out_of_service_goes_to_standby(furnace):
    for fuel in (50, 50, 50, 0, 0):
        furnace.cycle(AT_REST | {"fuel": fuel})
    assert switch(furnace, store(furnace, ("fuel", "gas")))["standby"].startswith("fuel is out of service")


def test_the_state_and_plant_time_outlast_deployments_and_their_coordinator(up, deploy):
    app = deploy(source=FURNACE.replace("high: 160", "high: 160, frozen_after: 3"))
    app.mode("control")
    app.change("T", preview=[{"after": 14, "value": 155}])
    for _ in range(6):
        app.cycle(AT_REST)
    switch(app, store(app, ("format: 1", "format: 1\ndescription: new words")))
    assert "(frozen)" in app.cycle(AT_REST)["reason"]

    switch(app, store(app, SLOWER))
    app.change("fuel", external_target=51, expires_in=4)  # before the new version's first cycle, at 7
    up.service("coordinator").kill()
    assert "(frozen)" in app.cycle(AT_REST)["reason"]
    assert app.get()["variables"]["fuel"]["external_target"] == 51
    for _ in range(4):
        app.cycle(AT_REST)
        state = app.get()
        assert state["variables"]["T"]["setpoint"] == (155 if state["time"] + 2 >= 14 else 150)

    assert app.get("/history")["time"] == [0, 1, 2, 3, 4, 5, 6, 7, 9, 11, 13, 15]
    assert app.get("/history", **{"from": 5, "to": 11})["cycle"] == [5, 6, 7, 8, 9]
    records = [app.get(f"/cycles/{n}")["variables"] for n in range(7, 12)]
    assert [each["T"]["setpoint"] for each in records] == [150, 150, 150, 150, 155]
    assert [each["fuel"].get("external_target") for each in records] == [51, 51, None, None, None]
    assert_replays(up, app.name, 12)


def test_a_new_time_unit_keeps_announced_setpoints_on_time(up, furnace):
    furnace.change("T", preview=[{"after": 4, "value": 155}])
    for _ in range(2):
        furnace.cycle(AT_REST)
    answer = switch(furnace, store(furnace, ("time_unit: min", "time_unit: s"), ("sample_time: 1", "sample_time: 30")))
    assert (answer["dropped"], answer["standby"]) == ([], None)
    for _ in range(5):
        furnace.cycle(AT_REST)
    records = [furnace.get(f"/cycles/{n}") for n in range(2, 7)]
    seen = [(each["time"], each["variables"]["T"]["setpoint"]) for each in records]
    assert seen == [(120, 150), (150, 150), (180, 150), (210, 150), (240, 155)]
    assert_replays(up, furnace.name, 7)


def test_a_replayed_what_if_does_not_take_the_recorded_moves_for_a_fault(up, furnace, tmp_path):
    values = AT_REST | {"T": 142}
    for _ in range(8):
        values |= furnace.cycle(values)["moves"]
    recorded = furnace.get("/history")["values"]["fuel"]
    version = store(furnace, ("max_move: 1", "max_move: 0.1"))
    plantwide("replay", furnace.name, "--version", version, "--data", up.data, "--out", tmp_path, cwd=tmp_path)
    rows = [line.split(",") for line in (tmp_path / "replay.csv").read_text().splitlines() if ",fuel," in line]
    assert [float(row[-1]) for row in rows] == pytest.approx([before + 0.1 for before in [50, *recorded[:-1]]])


def test_a_history_that_spans_the_upgrade_replays_and_its_time_outlasts_the_loss_of_redis(tmp_path):
    """The first release ran five cycles. The next is run under another sample time."""
    (tmp_path / "data").mkdir()
    stored = Path(__file__).parents[2] / "release/0.1.0/plantwide.db.gz"
    (tmp_path / "data/plantwide.db").write_bytes(gzip.decompress(stored.read_bytes()))
    values = {"reflux": 1.95, "steam": 1.71, "feed": 2.45, "top": 96, "bottom": 0.5}
    with Up(tmp_path) as first:
        app = first.app("wood-berry")
        switch(app, store(app, SLOWER))
        for _ in range(2):
            values |= app.cycle(values)["moves"]
        assert app.get("/history")["complete"]
    (tmp_path / "without-redis").mkdir()
    for file in (tmp_path / "data").glob("plantwide.db*"):
        file.rename(tmp_path / "without-redis" / file.name)
    with Up(tmp_path, data="without-redis") as second:
        app = second.app("wood-berry")
        app.cycle(values)
        assert app.get("/history")["time"] == [0, 1, 2, 3, 4, 5, 7, 9]
        assert_replays(second, "wood-berry", 8)
