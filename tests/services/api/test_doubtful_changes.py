"""Warnings, dry runs, and who may change what."""

import re

import pytest

from plantwide.coordination import TagChange
from plantwide_services.api.operators_keys import OPERATORS_KEYS
from tests.services.plants import BLENDER
from tests.support.needs import ROOT
from tests.support.platform import ok

LIMITED = BLENDER.replace("setpoint: 44,", "setpoint: 44, low: 40, high: 50,")


@pytest.fixture(scope="module")
def operator(up):
    return {"Authorization": f"Bearer {up.new_token('board-operator', 'operator')}"}


def documented_roles() -> dict[str, str]:
    section = (ROOT / "docs/application-file.md").read_text().split("## Changes while it runs")[1].split("\n## ")[0]
    rows = re.findall(r"(?m)^\| (`.*?) \| (\w+) \|", section)
    return {key: role for keys, role in rows for key in re.findall(r"`(\w+)`", keys)}


def test_a_setpoint_outside_the_limits_is_accepted_with_a_warning(deploy):
    app = deploy(source=LIMITED)
    answer = app.change("temperature", setpoint=440)
    assert answer["warnings"] == ["temperature: the setpoint, 440 degC, is above its high limit, 50 degC"]
    assert app.get()["variables"]["temperature"]["setpoint"] == 440
    assert app.change("temperature", setpoint=45)["warnings"] == []


def test_a_dry_run_answers_as_the_change_would_and_changes_nothing(deploy):
    app = deploy(source=LIMITED)
    before, trail = app.get(), app.get("/audit")
    tried = ok(app.send("PATCH", "/variables/temperature?dry_run=true", json={"setpoint": 440}))
    switched = ok(app.send("PATCH", "/controllers/quality?dry_run=true", json={"enabled": False}))
    assert (switched["enabled"], switched["warnings"]) == (False, [])
    assert app.send("PATCH", "/variables/temperature?dry_run=true", json={"low": 60}).status_code == 422
    assert (app.get(), app.get("/audit")) == (before, trail)

    seen = {"If-Match": tried["revision"]}
    done = ok(app.send("PATCH", "/variables/temperature", json={"setpoint": 440}, headers=seen))
    assert done | {"revision": tried["revision"]} == tried


def test_the_manual_gives_each_key_the_role_that_it_takes(deploy, operator):
    app, roles = deploy(), documented_roles()
    assert roles.keys() == TagChange.model_fields.keys()
    assert {key for key, role in roles.items() if role == "operator"} == OPERATORS_KEYS
    for key, role in roles.items():
        reply = app.send("PATCH", "/variables/hot", json={key: None}, headers=operator)
        assert (reply.status_code == 403) == (role == "engineer"), key


def test_an_operator_may_tighten_max_move_but_not_pass_the_file(deploy, operator):
    app = deploy(source=BLENDER.replace("horizon: 10}", "horizon: 10, tuning: {hot: {max_move: 0.2}}}"))

    def status(mv, **change):
        return app.send("PATCH", f"/variables/{mv}", json=change, headers=operator).status_code

    assert [status("cold", max_move=value) for value in (0.1, 0.5, 0.6, None)] == [200, 200, 422, 200]
    assert [status("hot", max_move_up=value) for value in (0.1, 0.3)] == [200, 403]
    assert app.change("hot", max_move_up=0.3)["max_move_up"] == 0.3
