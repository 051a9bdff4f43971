"""Tokens, roles, wrong guesses, and edits that cross."""

import re
import secrets
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import httpx
import pytest

from plantwide_services.api.access import GUESS_WINDOW_S, MOST_GUESSES, Guesses
from tests.services.plants import AT_REST, variant
from tests.support.platform import ok

ROLES = ["viewer", "operator", "engineer", "admin"]
APP = "/api/v1/applications/{name}"
LEAST_ROLE = {  # any other GET is a viewer's
    ("get", "/api/v1/audit"): "engineer",
    ("get", "/api/v1/tokens"): "admin",
    ("post", "/api/v1/tokens"): "admin",
    ("delete", "/api/v1/tokens/{name}"): "admin",
    ("put", APP): "engineer",
    ("delete", APP): "engineer",
    ("post", APP + "/deployments"): "engineer",
    ("patch", APP + "/simulator"): "engineer",
    ("post", APP + "/simulator/restart"): "engineer",
    ("put", APP + "/mode"): "operator",
    ("post", APP + "/cycles"): "operator",
    ("patch", APP + "/variables/{tag}"): "operator",
    ("patch", APP + "/controllers/{controller}"): "operator",
}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture(scope="module")
def as_a(up):
    return {role: bearer(up.new_token(f"access-{role}", role)) for role in ROLES[:3]} | {"admin": bearer(up.token)}


def test_every_route_takes_the_roles_that_it_states_and_no_viewer_changes_anything(up, deploy, as_a):
    app, tried = deploy(), set()
    app.mode("control")  # so that it cannot be deleted
    for path, methods in ok(up.http.get("/openapi.json"))["paths"].items():
        for method, spec in methods.items() if path.startswith("/api/v1") else ():
            stated = [role for scheme in spec["security"] for roles in scheme.values() for role in roles]
            least = max(["viewer", *stated], key=ROLES.index)
            assert least == LEAST_ROLE.get((method, path), least)
            assert method == "get" or least != "viewer", (method, path)
            url = re.sub(r"{\w+}", "1", path.replace("{name}", app.name))
            for role in ROLES:
                with up.http.stream(method, url, headers=as_a[role], json={}) as reply:
                    assert (reply.status_code == 403) == (ROLES.index(role) < ROLES.index(least)), (role, method, path)
                    assert reply.status_code not in (401, 500), (role, method, path)
            tried.add((method, path))
    assert tried > LEAST_ROLE.keys()


def test_an_operator_sets_limits_and_only_an_engineer_tunes(deploy, as_a):
    app = deploy()
    refused = app.send("PATCH", "/variables/level", json={"setpoint": 1.1, "weight": 5}, headers=as_a["operator"])
    assert (refused.status_code, "weight needs the role engineer" in refused.text) == (403, True)
    ok(app.send("PATCH", "/variables/level", json={"setpoint": 1.2}, headers=as_a["operator"]))
    ok(app.send("PATCH", "/variables/level", json={"weight": 5}, headers=as_a["engineer"]))
    assert [(entry["actor"], entry["before"], entry["after"]) for entry in app.get("/audit", limit=2)] == [
        ("access-engineer", {"weight": 100}, {"weight": 5}),
        ("access-operator", {"setpoint": 1}, {"setpoint": 1.2}),
    ]


def test_a_token_is_stored_as_a_hash_and_stops_when_it_is_revoked(up):
    token = up.new_token("night-shift", "operator")
    assert ok(up.http.get("/api/v1/me", headers=bearer(token))) == {"name": "night-shift", "role": "operator"}
    with closing(sqlite3.connect(up.data / "plantwide.db")) as database:
        stored = repr([database.execute(f"SELECT * FROM {table}").fetchall() for table in ("tokens", "audit")])
    assert "night-shift" in stored
    assert token not in stored + up.output() + up.http.get("/api/v1/tokens").text

    for _ in range(2):
        ok(up.http.delete("/api/v1/tokens/night-shift"))
    assert up.http.get("/api/v1/me", headers=bearer(token)).status_code == 401
    trail = [entry for entry in ok(up.http.get("/api/v1/audit")) if entry["subject"] == "night-shift"]
    role = {"role": "operator"}
    assert [(each["actor"], each["before"], each["after"]) for each in trail] == [
        ("admin", role, None),
        ("admin", None, role),
    ]
    for name, role, status in [
        ("night-shift", "viewer", 409),
        ("Admin", "viewer", 409),
        ("a b", "viewer", 422),
        ("new", "admin", 422),
    ]:
        assert up.http.post("/api/v1/tokens", json={"name": name, "role": role}).status_code == status


@pytest.mark.parametrize(("address", "known"), [("127.0.0.2", True), ("127.0.0.3", False)])
def test_wrong_guesses_are_limited_and_lock_nobody_out_who_was_in(up, as_a, address, known):
    elsewhere = httpx.HTTPTransport(local_address=address)  # so that the other tests still get their 401
    with httpx.Client(base_url=up.address, transport=elsewhere, trust_env=False) as http:
        ok(http.get("/api/v1/me", headers=as_a["admin" if known else "viewer"]))
        replies = [http.get("/api/v1/me", headers=bearer(secrets.token_hex())) for _ in range(MOST_GUESSES + 2)]
        assert [reply.status_code for reply in replies] == [401] * MOST_GUESSES + [429] * 2
        assert 0 < int(replies[-1].headers["retry-after"]) <= GUESS_WINDOW_S
        statuses = [http.get("/api/v1/me", headers=as_a[role]).status_code for role in ROLES]
        assert statuses == [200, 200, 200, 200 if known else 429]


def test_the_count_of_guesses_is_by_address_and_lapses():
    now = 0.0
    guesses = Guesses(lambda: now)
    assert not any(guesses.wait_after("a", b"the same") for _ in range(100))
    assert [guesses.wait_after("a", b"%d" % n) for n in range(MOST_GUESSES)][-2:] == [0, GUESS_WINDOW_S]
    assert guesses.wait_after("b", b"0") == 0
    assert not guesses.may_try_admin("a")
    now = GUESS_WINDOW_S
    assert guesses.may_try_admin("a")
    assert guesses.wait_after("a", b"new") == 0


def test_of_edits_made_on_the_same_revision_only_one_lands(deploy):
    app = deploy()
    seen = app.get()

    def send(method, route, revision, **options):
        return app.send(method, route, headers={"If-Match": f'"{revision}"'}, **options).status_code

    def edit(setpoint):
        return send("PATCH", "/variables/level", seen["variables"]["level"]["revision"], json={"setpoint": setpoint})

    wanted = [1.1, 1.2, 1.3, 1.4]
    with ThreadPoolExecutor(4) as pool:
        statuses = list(pool.map(edit, wanted))
    assert sorted(statuses) == [200, 412, 412, 412]
    assert app.get()["variables"]["level"]["setpoint"] == wanted[statuses.index(200)]

    app.cycle(AT_REST)  # neither a cycle nor another tag's change makes a revision stale
    for route, revision, body in [
        ("/variables/cold", seen["variables"]["cold"]["revision"], {"high": 7}),
        ("/controllers/quality", seen["controllers"]["quality"]["revision"], {"enabled": False}),
    ]:
        assert [send("PATCH", route, revision, json=body) for _ in range(2)] == [200, 412]
    assert [send("PUT", "/mode", seen["revision"], json={"mode": "advisory"}) for _ in range(2)] == [200, 412]
    assert send("POST", "/deployments", seen["revision"], json={"version": 1}) == 412
    digest = app.get("/versions")[0]["digest"]
    assert [send("PUT", "", digest, content=f"{variant(app.name)}# {n}\n") for n in range(2)] == [201, 412]
