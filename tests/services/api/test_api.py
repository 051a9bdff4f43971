"""The routes other than the two links."""

import csv
import json
import re
import socket
import sqlite3
from contextlib import closing

import httpx
import jsonschema
import pytest
from prometheus_client.parser import text_string_to_metric_families
from ruamel.yaml import YAML

from plantwide.application import MAX_FILE_BYTES
from plantwide_services.runtime.names import ServiceName
from tests.services.plants import AT_REST, BLENDER, assert_trends_follow_changes, variant
from tests.support.platform import ok
from tests.support.servers import wait_until

JSON = {"Content-Type": "application/json"}


def problem(reply, status):
    assert (reply.status_code, reply.headers["content-type"]) == (status, "application/problem+json"), reply.text
    body = reply.json()
    assert body["status"] == status
    assert body["title"]
    return body["detail"]


def operations(up):
    paths = ok(up.http.get("/openapi.json"))["paths"]
    return [(method, path, spec) for path, methods in paths.items() for method, spec in methods.items()]


def test_every_route_under_api_needs_the_token(up):
    with httpx.Client(base_url=up.address, trust_env=False) as stranger:
        for method, path, spec in operations(up):
            for header in ({}, {"Authorization": "Bearer wrong"}, {"Authorization": b"Bearer \xe9"}):
                reply = stranger.request(method, re.sub(r"{\w+}", "1", path), headers=header, content="{")
                if path in ("/healthz", "/readyz", "/metrics"):
                    assert reply.status_code == 200
                else:
                    problem(reply, 401)
                    assert reply.headers["www-authenticate"] == "Bearer"
                    assert spec["security"]


def test_the_openapi_examples_fit_their_schemas_and_the_example_file_deploys(up):
    document = ok(up.http.get("/openapi.json"))
    examples = 0
    for name, schema in document["components"]["schemas"].items():
        for example in schema.get("examples", []):
            jsonschema.validate(example, {"$ref": f"#/components/schemas/{name}", "components": document["components"]})
            examples += 1
    assert examples > 10
    put = document["paths"]["/api/v1/applications/{name}"]["put"]
    tank = up.deploy("tank", put["requestBody"]["content"]["application/yaml"]["example"])
    request = document["components"]["schemas"]["CycleRequest"]["examples"][0]
    assert ok(tank.send("POST", "/cycles", json=request))["cycle"] == 0
    tank.remove()


def test_versions_are_stored_deployed_and_rolled_back(deploy):
    app = deploy()
    first = variant(app.name)
    assert app.put(first).status_code == 200
    second = YAML(typ="safe").load(first.replace("supply", "boiler").replace("high: 8", "high: 7"))
    stored = app.send("PUT", json=second)
    assert (stored.status_code, stored.json()["version"], app.get()["version"]) == (201, 2, 1)
    app.mode("control")
    app.change("level", setpoint=1.2)
    app.change("cold", low=7.5)
    app.cycle(AT_REST)

    answer = ok(app.send("POST", "/deployments", json={"version": 2}))
    (dropped,) = answer["dropped"]
    assert dropped.startswith("cold: ")
    assert answer["standby"].startswith("cold: low (7.5) is lost")
    app.mode("control")
    renamed = {tag.replace("supply", "boiler"): value for tag, value in AT_REST.items()}
    assert app.cycle(renamed)["mode"] == "control"
    variables = app.get()["variables"]
    assert (variables["level"]["setpoint"], variables["cold"]["low"], variables["cold"]["high"]) == (1.2, 0, 7)
    ok(app.send("POST", "/deployments", json={"version": 1}))
    assert app.cycle(AT_REST)["cycle"] == 2

    assert app.get("/history", tags="supply,boiler")["values"] == {"supply": [80, None, 80], "boiler": [None, 80, None]}
    assert [app.get(f"/cycles/{n}")["version"] for n in range(3)] == [1, 2, 1]
    assert [(each["version"], each["deployed"]) for each in app.get("/versions")] == [(1, True), (2, False)]
    assert app.send("GET", "/versions/1").text == first
    assert "no version 3" in problem(app.send("POST", "/deployments", json={"version": 3}), 404)


def test_changes_are_audited_and_the_trail_outlives_the_application(up, deploy):
    app = deploy()
    app.change("level", setpoint=1.2)
    assert "low" in problem(app.send("PATCH", "/variables/cold", json={"low": 9}), 422)
    app.mode("control")
    app.cycle(AT_REST, id=1)
    problem(app.send("DELETE"), 409)
    app.remove()

    problem(app.send("GET"), 404)
    assert app.name not in [each["name"] for each in ok(up.http.get("/api/v1/applications"))]
    trail = app.get("/audit")
    assert [entry["action"] for entry in trail] == ["delete", "mode", "mode", "variable", "deploy", "store"]
    assert [trail[3][key] for key in ("actor", "subject", "before", "after")] == [
        *("admin", "level"),
        *({"setpoint": 1}, {"setpoint": 1.2}),
    ]
    assert app.get("/audit", before=trail[1]["id"], limit=2) == trail[2:4]

    ok(app.put(variant(app.name)))  # a namesake inherits nothing
    assert app.get()["variables"]["level"]["setpoint"] == 1
    assert app.cycle(AT_REST, id=1) == {"cycle": 0, "mode": "standby", "reason": None, "moves": {}}


@pytest.mark.parametrize(
    ("source", "path"),
    [
        (variant("refused").replace("horizon: 20", "horizn: 20"), "controllers.inventory.horizn"),
        (variant("another"), "name"),
        (variant("refused", "{type: opcua}"), "link.endpoint"),
        (re.sub(r"(?s)controllers:.*", "", variant("refused")), "controllers"),
        (b"\xff\x00\xfe", ""),
        ("", ""),
    ],
    ids=["misspelt", "other name", "opcua", "no controller", "binary", "empty"],
)
def test_a_refused_file_is_named_and_not_stored(up, source, path):
    reply = up.app("refused").put(source)
    assert problem(reply, 422)
    assert path in [fault["path"] for fault in reply.json()["faults"]]
    problem(up.app("refused").send("GET"), 404)


def test_history_pages_and_csv_and_the_sql_view_agree(up, deploy):
    app = deploy()
    levels = [1.0, 1.01, None, 1.03, 1.04]
    for level in levels:
        app.cycle(AT_REST | {"level": level})

    seen, url = [], f"{app.url}/history?tags=level&limit=2"
    while url:
        page = ok(up.http.get(url))
        seen.append(page["values"]["level"])
        url = page["next"]
    assert seen == [levels[:2], levels[2:4], levels[4:]]
    assert app.get("/history", **{"from": 5, "to": 15})["time"] == [5, 10, 15]
    as_csv = app.send("GET", "/history?tags=level,cold", headers={"Accept": "text/csv"})
    assert as_csv.text == app.send("GET", "/history?tags=level,cold&format=csv").text
    rows = list(csv.reader(as_csv.text.splitlines()))
    assert rows == [["time", "level", "cold"], *([f"{5.0 * n}", f"{x or ''}", "3.0"] for n, x in enumerate(levels))]
    with closing(sqlite3.connect(up.data / "plantwide.db")) as database:
        query = "SELECT value FROM history WHERE application = ? AND tag = 'level' ORDER BY cycle"
        assert [value for (value,) in database.execute(query, [app.name])] == levels


def test_no_tag_can_be_a_spreadsheet_formula(up):
    for start in "=+-@":
        source = variant("refused", source=BLENDER.replace("dvs:\n", f'dvs:\n  "{start}A1": {{nominal: 0}}\n'))
        assert "cannot be a name" in problem(up.app("refused").put(source), 422)


def test_bad_requests_get_a_problem_and_never_a_5xx(up, deploy):
    app = deploy()
    bodies = ["", "{", "[]", "null", '{"x": 1}', "[" * 100_000, b"\xff\xfe\xfd", '{"\\ud800": "\\u0000"}']
    bodies += ['{"mode": "on"}', '{"version": 1e30}', '{"setpoint": NaN}', '{"set": {"leak": Infinity}}']
    bodies += ['{"values": {"\\ud800": 1}}', '{"values": {"\\u0000": 1}}', json.dumps({"values": AT_REST, "id": []})]
    for method, path, spec in operations(up):
        route = path.replace("{name}", app.name).replace("{tag}", "level").replace("{controller}", "quality")
        takes_only_json = list(spec.get("requestBody", {}).get("content", {})) == ["application/json"]
        for body in bodies if takes_only_json else []:
            reply = up.http.request(method, route, content=body, headers=JSON)
            assert problem(reply, reply.status_code)
            assert reply.status_code in (400, 409, 422), (method, route, body[:40])
        for odd in ("%00", "%ff", "-1", "9" * 30, "a%20b'%22;--") if "{" in path else []:
            reply = up.http.request(method, re.sub(r"{\w+}", odd, path), json={})
            assert reply.status_code in (404, 422), (method, path, odd)
    for query in ("tags=levle", "tags=%00", "from=nan", "from=2&to=1", "limit=0", "after=" + "9" * 30, "format=xls"):
        assert query.partition("=")[0] in problem(app.send("GET", f"/history?{query}"), 422)
    assert "did you mean 'level'" in problem(app.send("PATCH", "/variables/levle", json={"low": 0}), 404)
    problem(app.send("PATCH", "/variables/leak", json={}), 422)
    assert "Content-Type" in problem(app.send("PUT", "/mode", data={"mode": "control"}), 422)
    problem(app.send("GET", "/cycles/0"), 404)
    problem(app.send("POST"), 405)
    assert app.cycle(AT_REST, id="\x00'; --")["cycle"] == app.get("/cycles/0")["cycle"] == 0


def test_bodies_past_their_limit_are_refused(up):
    app = up.app("reactor-column")
    assert "4 MiB" in problem(app.put(b"#" * (MAX_FILE_BYTES + 1)), 413)
    unannounced = (b" " * 2**16 for _ in range(17))
    assert "1 MiB" in problem(app.send("PUT", "/mode", content=unannounced, headers=JSON), 413)


def test_metrics_cover_every_service_and_go_with_their_application(up, deploy):
    def samples():
        families = text_string_to_metric_families(up.http.get("/metrics").text)
        return [sample for family in families for sample in family.samples]

    app = deploy()
    app.mode("control")
    for _ in range(3):
        app.cycle(AT_REST | {"level": 0.99})

    def value(name, **labels):
        wanted = {"application": app.name, **labels}.items()
        (found,) = [sample.value for sample in scraped if sample.name == name and wanted <= sample.labels.items()]
        return found

    scraped = samples()
    assert {sample.labels["service"] for sample in scraped} == set(ServiceName)
    assert value("plantwide_cycles_total", mode="control") == 3
    assert value("plantwide_stage_duration_seconds_count", stage="nmpc") == 3
    assert value("plantwide_control_seconds_total") == 15
    assert value("plantwide_tag_value", tag="level") == 0.99
    app.remove()
    wait_until(lambda: all(sample.labels.get("application") != app.name for sample in samples()))


def test_trends_have_each_cycles_limits_through_a_change_of_tags(deploy):
    assert_trends_follow_changes(deploy())


def test_headers_past_their_limit_are_refused(up):
    assert up.http.get("/healthz", headers={"X-Long": "x" * 40_000}).status_code == 200
    with socket.create_connection(("127.0.0.1", up.port)) as connection:
        connection.sendall(b"GET /healthz HTTP/1.1\r\nX-Long: " + b"x" * 2**16)
        assert connection.recv(1000).startswith(b"HTTP/1.1 400")
