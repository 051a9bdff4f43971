"""Events, health and history through the API, on the furnace: on SQLite, and on PostgreSQL."""

import csv
import gzip
from dataclasses import replace
from datetime import datetime, timedelta, timezone

import pytest
from prometheus_client.parser import text_string_to_metric_families

from plantwide import simulate
from plantwide.application import parse_application
from plantwide.data import read_data
from plantwide_services.api import alarms
from plantwide_services.bus.live import Status
from plantwide_services.runtime.deployment import Deployment, Progress
from tests.services.furnace_unit import FURNACE, STEADY, drive_with_stuck_fuel
from tests.services.plants import variant
from tests.support.needs import ROOT
from tests.support.platform import Up, ok
from tests.support.servers import wait_until
from tests.support.site import Site


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def platform(request, tmp_path_factory):
    if request.param == "sqlite":
        yield request.getfixturevalue("up")
        return
    folder = tmp_path_factory.mktemp("events")
    (folder / "plant.yaml").write_text(variant("first", source=FURNACE))
    with Site(folder, request.getfixturevalue("postgres"), "plant.yaml", admin_token="token-of-the-site") as site:
        yield site
    assert "Traceback" not in site.output()


@pytest.fixture
def app(platform):
    app = platform.deploy("eventful", variant("eventful", source=FURNACE))
    app.mode("control")
    yield app
    app.remove()


def redeploy(app, old, new, link="{type: rest}"):
    assert old in FURNACE
    version = ok(app.put(variant(app.name, link, FURNACE.replace(old, new))))["version"]
    ok(app.send("POST", "/deployments", json={"version": version}))


def alarms_of(app, kind, type="raise"):
    return [each for each in app.get("/events")["events"] if each["type"] == type and each["alarm"]["kind"] == kind]


def samples(platform, name):
    families = text_string_to_metric_families(platform.http.get("/metrics").text)
    return [each for family in families if family.name == name for each in family.samples if each.value]


def test_alarms_stand_beside_changes_and_the_first_acknowledgement_stays(platform, app):
    app.mode("standby")
    app.cycle(STEADY)
    app.cycle(STEADY | {"T": 165})
    (alarm,) = app.get("/health")["alarms"]
    assert (alarm["kind"], alarm["subject"], alarm["since"]) == ("cv_limit", "T", 1)
    (raised,) = app.get("/events", unacknowledged=True)["events"]
    assert datetime.fromisoformat(raised["at"]) == datetime.fromisoformat(app.get("/cycles/1")["recorded_at"])

    route = f"/alarms/{raised['alarm']['id']}/acknowledgement"
    viewer, operator = ({"Authorization": f"Bearer {platform.new_token(f'e-{r}', r)}"} for r in ("viewer", "operator"))
    assert app.send("PUT", route, headers=viewer).status_code == 403
    first = ok(app.send("PUT", route, headers=operator))
    assert (first["acknowledged_by"], first["cleared_at"]) == ("e-operator", None)
    assert ok(app.send("PUT", route)) == first
    assert app.send("PUT", "/alarms/999999/acknowledgement").status_code == 404
    assert (app.get("/events", unacknowledged=True)["events"], app.get("/health")["alarms"]) == ([], [alarm])

    app.change("T", high=170)
    while app.get("/health")["alarms"]:
        last = app.cycle(STEADY)["cycle"]
        assert last < 50
    whole = app.get("/events")["events"]
    assert [(each["type"], each["cycle"], each["subject"], each["actor"], each["message"]) for each in whole] == [
        ("clear", last, "T", None, alarm["message"]),
        ("variable", 2, "T", "admin", "high from 160 to 170"),
        ("acknowledge", 2, "T", "e-operator", alarm["message"]),
        ("raise", 1, "T", None, alarm["message"]),
        ("mode", 0, app.name, "admin", "from control to standby"),
        ("mode", 0, app.name, "admin", "from standby to control"),
        ("deploy", 0, app.name, "admin", "version 1 deployed"),
        ("store", 0, app.name, "admin", "version 1 stored"),
    ]
    pages = [app.get("/events", limit=3)]
    while pages[-1]["next"]:
        pages.append(ok(app.http.get(pages[-1]["next"])))
    assert [page["events"] for page in pages] == [whole[:3], whole[3:6], whole[6:]]
    assert app.get("/events", **{"from": 1, "to": whole[2]["at"]})["events"] == whole[2:4]


def test_a_shed_is_a_change_of_mode_and_an_alarm_until_an_operator_asks_for_a_mode(app):
    redeploy(app, "setpoint: 150,", "setpoint: 150, critical: true,")
    app.cycle(STEADY)
    reason = app.cycle(STEADY | {"T": None})["reason"]
    shed = app.get("/events")["events"][0]
    assert (shed["actor"], shed["cycle"], shed["message"]) == ("coordinator", 1, f"from control to standby: {reason}")
    app.mode("control")
    (cleared,) = wait_until(lambda: alarms_of(app, "forced_standby", "clear"), "the clear")
    assert (cleared["message"], cleared["alarm"]["raised_cycle"]) == (reason, 1)


def test_a_standby_that_a_deployment_forces_is_an_alarm(app):
    app.change("T", setpoint=152)
    redeploy(app, "unit: degF", "unit: degC")
    (raised,) = wait_until(lambda: alarms_of(app, "forced_standby"), "the alarm")
    assert [each["message"] for each in app.get("/health")["alarms"]] == [raised["message"]] == [app.get()["reason"]]


def test_a_caller_that_pauses_is_an_alarm_and_a_metric_until_it_is_back(platform, app):
    redeploy(app, "sample_time: 1\n", "sample_time: 1 s\n")
    app.cycle(STEADY)
    (raised,) = wait_until(lambda: alarms_of(app, "caller_paused"), "the alarm")
    assert [each["message"] for each in app.get("/health")["alarms"]] == [raised["message"]]
    labels = [(each.labels["application"], each.labels["kind"]) for each in samples(platform, "plantwide_condition")]
    assert (app.name, "caller_paused") in labels
    app.cycle(STEADY)
    assert wait_until(lambda: alarms_of(app, "caller_paused", "clear"), "the clear")[-1]["alarm"]["raised_cycle"] == 1


def test_a_stuck_mv_shows_its_command_and_its_read_back_in_history_and_in_the_metrics(platform, app):
    written = drive_with_stuck_fuel(app)
    trend = app.get("/history", tags="fuel,T", lines=["command", "read_back"])
    assert trend["lines"]["fuel"] == {"command": written, "read_back": [50] * len(written)}
    assert trend["values"]["fuel"][-1] == 50 < written[-1]
    assert set(trend["lines"]["T"]["command"]) == {None}
    assert [each["subject"] for each in alarms_of(app, "mv_not_following")] == ["fuel"]
    wanted = {"application": app.name, "kind": "mv_not_following", "subject": "fuel"}
    assert any(wanted.items() <= each.labels.items() for each in samples(platform, "plantwide_alarm"))


def test_history_is_chosen_by_clock_time_in_any_zone_or_by_its_stored_plant_time(app):
    for _ in range(3):
        app.cycle(STEADY)
    redeploy(app, "sample_time: 1\n", "sample_time: 2\n")
    for _ in range(3):
        app.cycle(STEADY)
    whole = app.get("/history")
    assert whole["time"] == [0, 1, 2, 3, 5, 7]
    assert app.get("/history", **{"from": 2, "to": 5})["cycle"] == [2, 3, 4]
    in_delhi = datetime.fromisoformat(whole["recorded_at"][1]).astimezone(timezone(timedelta(hours=5.5))).isoformat()
    assert app.get("/history", **{"from": in_delhi, "to": whole["recorded_at"][3]})["cycle"] == [1, 2, 3]
    assert ok(app.http.get(f"{app.url}/history?from={in_delhi}&to=2"))["cycle"] == [1, 2]  # with its + unescaped


def test_a_bad_time_is_refused_with_its_cause(app):
    for query, words in [
        ({"from": "2026-03-02T08:15:00"}, "has no time zone"),
        ({"to": "yesterday"}, "is neither a number"),
        ({"to": "0001-01-01T00:00:00+05:00"}, "is neither a number"),
        ({"from": "nan"}, "finite"),
        ({"from": 2, "to": 1}, "from: 2 is later than to, 1"),
        ({"from": "2026-03-02T09:00:00Z", "to": "2026-03-02T09:30:00+01:00"}, "is later than"),
    ]:
        for route in ("/history", "/events"):
            reply = app.send("GET", route, params=query)
            assert (reply.status_code, words in reply.json()["detail"]) == (422, True), reply.text


def test_history_marks_a_change_of_unit_and_its_csv_can_still_be_read(app, tmp_path):
    app.cycle(STEADY)
    app.cycle(STEADY)
    redeploy(app, "unit: degF", 'unit: "deg;=C"')
    app.cycle(STEADY)
    app.cycle(STEADY)
    change = {"tag": "T", "cycle": 2, "time": 2, "before": "degF", "after": "deg;=C"}
    pages = [app.get("/history", **query) for query in ({}, {"after": 1}, {"after": 2}, {"tags": "fuel"})]
    assert [page["unit_changes"] for page in pages] == [[change], [change], [], []]

    def as_csv(**query):
        return app.send("GET", "/history", params={"format": "csv", "tags": "T,feed"} | query).text

    rows = list(csv.reader(as_csv().splitlines()))
    assert rows[0] == ["time", "T", "feed", "T unit 0=degF 1=deg_=C"]
    assert [row[-1] for row in rows[1:]] == ["0", "0", "1", "1"]
    assert as_csv(limit=1).splitlines() == as_csv().splitlines()[:2]
    assert as_csv(to=1).splitlines()[0] == "time,T,feed"
    (tmp_path / "history.csv").write_text(as_csv())
    assert list(read_data(tmp_path / "history.csv")["T"]) == [150] * 4


def test_the_audit_trail_of_the_first_release_is_among_the_events(tmp_path):
    (tmp_path / "data").mkdir()
    stored = gzip.decompress((ROOT / "tests/release/0.1.0/plantwide.db.gz").read_bytes())
    (tmp_path / "data/plantwide.db").write_bytes(stored)
    with Up(tmp_path) as up:
        app = up.app("wood-berry")
        trail, changes = app.get("/audit"), [each for each in app.get("/events")["events"] if each["actor"]]
        assert [(each["at"], each["type"]) for each in changes] == [(each["at"], each["action"]) for each in trail]
        assert [(each["subject"], each["cycle"]) for each in changes if each["type"] == "variable"] == [("top", 0)]
        assert app.get("/history", lines="command")["lines"]["steam"]["command"] == [None] * 5


def test_the_alarms_in_force_are_worked_out_from_a_record_of_the_first_release():
    spec = parse_application(FURNACE + "scenarios: {rest: {plant: plant, duration: 2}}\n")
    record = simulate(spec, keep_records=True).records[0]
    tags = record.tags | {"feed": record.tags["feed"] | {"fault": "missing", "status": "held"}}
    old = replace(record, alarms=None, values=record.values | {"T": 165.0}, tags=tags)
    deployment = Deployment.model_construct(version=1, mode_revision=0, requested_mode="control", mode_reason=None)
    found = alarms.in_force(deployment, Status(Progress(version=1), None, 1, None), old, spec)
    assert [(each.severity, each.subject, each.message) for each in found] == [
        ("alarm", "T", "above its high limit, 160 degF"),
        ("warning", "feed", "bad reading (missing)"),
    ]
