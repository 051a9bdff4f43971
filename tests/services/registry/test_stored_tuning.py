"""A version keeps the tuning that was chosen for it, and says what that is."""

import hashlib

import pytest
import sqlalchemy as sa

import plantwide
from plantwide.application.resolution import Resolution, pack
from plantwide_services.store.tables import applications, versions
from tests.services.jobs.client import Jobs
from tests.services.registry.test_deployments import AT_REST, FURNACE, assert_replays, store, switch
from tests.support.platform import ok

FORMAT_2 = ("format: 1", "format: 2")


def setting(found, key, tag):
    (each,) = (each for each in found["controllers"]["main"]["settings"] if (each["key"], each["of"]) == (key, tag))
    return each


def test_going_to_format_2_retunes_without_a_bump(up, deploy):
    app = deploy(source=FURNACE)
    app.mode("control")
    app.cycle(AT_REST)
    version = store(app, FORMAT_2)
    source = app.send("GET", f"/versions/{version}").text
    assert "move_weight" not in source
    assert app.get("/versions")[-1]["digest"] == hashlib.sha256(source.encode()).hexdigest()
    answer = switch(app, version)
    assert (answer["retuned"], answer["standby"]) == (["main"], None)
    assert answer["warnings"][0].startswith("main: its estimator starts again")
    assert app.cycle(AT_REST)["moves"] == pytest.approx({"fuel": 50, "air": 50})

    chosen = plantwide.loads(source).controllers["main"].tuning["fuel"].move_weight
    assert setting(answer["tuning"], "move_weight", "fuel")["value"] == chosen
    assert ok(up.http.post("/api/v1/checks", content=source))["tuning"] == answer["tuning"] == app.get("/tuning")
    app.change("fuel", move_weight=9)
    shown = setting(app.get("/tuning"), "move_weight", "fuel")
    assert (shown["value"], shown["source"], shown["in_version"]) == (9, "operator", chosen)
    assert setting(app.get("/tuning", version=1), "move_weight", "fuel")["by_rule"]
    assert app.send("GET", "/tuning", params={"version": 9}).status_code == 404
    assert switch(app, store(app, FORMAT_2, ("high: 70", "high: 70.0")))["retuned"] == []


def test_a_version_runs_on_its_stored_values_and_not_on_todays_choice(up, deploy):
    """Version 2 is made to look as if another release had stored version 1's file, and had chosen otherwise."""
    app = deploy(
        source=FURNACE.replace(*FORMAT_2) + "scenarios: {step: {plant: plant, duration: 5, initial: {fuel: 55}}}\n"
    )
    source = app.send("GET", "/versions/1").content
    store(app, ("high: 70", "high: 70.0"))
    still = Resolution({"main": {"tuning": {mv: {"move_weight": 1e12} for mv in ("fuel", "air")}}}).as_json()
    digests = {"digest": hashlib.sha256(source).hexdigest()}
    digests["resolved_digest"] = hashlib.sha256(pack(source, still)).hexdigest()
    engine = sa.create_engine(f"sqlite:///{up.data / 'plantwide.db'}")
    with engine.begin() as connection:
        owner = sa.select(applications.c.id).where(applications.c.name == app.name).scalar_subquery()
        second = versions.update().where(versions.c.application_id == owner, versions.c.version == 2)
        connection.execute(second.values(source=source, resolution=still, review=None, **digests))
    engine.dispose()

    app.mode("control")
    moves, values = [], AT_REST | {"T": 145}
    for version in (2, 1, 2):
        switch(app, version)
        before, values = values, values | app.cycle(values)["moves"]
        moves.append(abs(values["fuel"] - before["fuel"]))
    assert max(moves[::2]) < 1e-3 < 0.1 < moves[1]
    assert setting(app.get("/tuning"), "move_weight", "fuel")["value"] == 1e12
    assert_replays(up, app.name, 3)

    jobs = Jobs(up.http)
    files = [{"application": app.name, "version": version} for version in (2, 1)]
    still_run, tuned_run = (jobs.run("simulate", file=file)[1] for file in files)
    assert still_run["mvs"]["fuel"]["travel"] < 1e-3 < 0.1 < tuned_run["mvs"]["fuel"]["travel"]
