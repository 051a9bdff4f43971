"""The link against `plantwide opcua-server`, signed and encrypted. The server's own log is the judge."""

import asyncio
import json

import numpy as np
import pytest
from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

from tests.services.coordinator.opcua.plant import Server, allow, dcs_link, heater, reason_becomes
from tests.services.jobs.client import Jobs
from tests.support.platform import PLANTWIDE, ok, run
from tests.support.servers import free_port, wait_until

PORT = free_port()
LINK = dcs_link(PORT)
SOURCE = heater("linked", LINK, temperature=", max_age: 2")


@pytest.fixture(scope="module")
def dcs(folder, tmp_path_factory):
    own = tmp_path_factory.mktemp("dcs")
    (own / "app.yaml").write_text(SOURCE)
    run(PLANTWIDE, "opcua-certificate", folder / "dcs", "--uri", "urn:plantwide:simulator")
    keys = [
        "--certificate",
        folder / "dcs.der",
        "--private-key",
        folder / "dcs.pem",
        "--trust",
        folder / "plantwide.der",
    ]
    server = Server(own, PLANTWIDE, "opcua-server", own / "app.yaml", "--watchdog", 6, *keys).start()
    yield server
    server.stop()


@pytest.fixture(scope="module")
def app(up, dcs):
    yield (app := up.deploy("linked", SOURCE))
    app.remove()


@pytest.fixture
def controlling(app, folder):
    allow(folder, LINK["endpoint"], server_certificate="dcs.der")
    app.mode("control")
    wait_until(lambda: app.get()["mode"] == "control", "control")
    return app


@pytest.fixture
def write(folder):
    """As another client of the DCS. Returns the status of each value."""

    async def send(values):
        client = Client(LINK["endpoint"], timeout=30)
        client.application_uri = "urn:plantwide"
        await client.set_security(SecurityPolicyBasic256Sha256, folder / "plantwide.der", folder / "plantwide.pem")
        async with client:
            items = [ua.WriteValue(ua.NodeId.from_string(n), ua.AttributeIds.Value, Value=v) for n, v in values.items()]
            return [status.name for status in await client.uaclient.write(ua.WriteParameters(items))]

    return lambda values: asyncio.run(send({node: ua.DataValue(value) for node, value in values.items()}))


def taken(dcs):
    return [move["value"] for move in dcs.events("move") if move["status"] == "Good"]


def test_no_cycle_runs_until_the_endpoint_is_allowed_and_both_certificates_are_right(app, dcs, folder):
    reason_becomes(app, "not among the endpoints that the administrator allows")
    allow(folder, LINK["endpoint"], server_certificate="plantwide.der")
    reason_becomes(app, "its certificate must be plantwide.der")
    allow(folder, LINK["endpoint"], server_certificate="dcs.der", certificate="dcs.der", private_key="dcs.pem")
    reason_becomes(app, "BadUserAccessDenied")
    assert app.get()["cycle"] is None
    allow(folder, LINK["endpoint"], server_certificate="dcs.der", security="sign")
    app.reach(1)
    assert (app.get()["variables"]["temperature"]["value"], dcs.events("move")) == (50, [])


def test_control_waits_for_the_dcs_and_then_reaches_its_setpoint(app, dcs, write):
    write({"ns=1;s=Simulator.Permit": False})
    app.change("temperature", setpoint=54)
    app.mode("control")
    reason_becomes(app, "the DCS does not grant remote mode")
    assert (app.get()["mode"], dcs.events("move")) == ("advisory", [])
    write({"ns=1;s=Simulator.Permit": True})
    wait_until(lambda: abs((app.get()["variables"]["temperature"]["value"] or 0) - 54) < 0.1, "the setpoint")
    moves = taken(dcs)
    assert (max(moves) <= 12.3, np.abs(np.diff([10, *moves])).max() <= 0.7) == (True, True)
    assert set(moves) <= set(app.get("/history")["values"]["power"])

    write({"ns=1;s=Simulator.Permit": False})
    reason_becomes(app, "shed to standby: the DCS does not grant remote mode")
    count = len(taken(dcs))
    write({"ns=1;s=Simulator.Permit": True})
    app.run_on(2)
    assert (app.get()["mode"], len(taken(dcs))) == ("standby", count)


def test_a_step_test_asks_for_remote_mode_and_gives_it_back(up, app, dcs, folder):
    allow(folder, LINK["endpoint"], server_certificate="dcs.der")
    app.mode("standby")
    settings = {"amplitude": {"power": 0.25}, "hold": 1, "duration": 4}
    job, _ = Jobs(up.http).run("step-test", file={"application": app.name}, settings=settings)
    base, count, returns = app.get()["variables"]["power"]["value"], len(dcs.events("move")), len(dcs.events("local"))
    ok(app.send("POST", "/step-test", json={"job": job}))
    wait_until(lambda: len(dcs.events("local")) > returns, "the end of remote mode")
    moves = dcs.events("move")[count:]
    assert (app.get("/step-test")["phase"], {move["status"] for move in moves}) == ("finished", {"Good"})
    assert (min(move["value"] for move in moves), moves[-1]["value"]) == pytest.approx((base - 0.25, base))


def test_status_codes_timestamps_and_flags_reach_the_cycle(controlling, write):
    def shows(tag, key, value):
        wait_until(lambda: controlling.get()["variables"][tag][key] == value, f"{key} of {tag} to be {value}")

    faults = {"temperature": {"type": "bad"}, "power": {"type": "windup", "direction": "down"}}
    write({f"ns=1;s=Simulator.Fault.{tag}": json.dumps(fault) for tag, fault in faults.items()})
    shows("temperature", "fault", "bad quality")
    shows("power", "windup", "down")
    write({"ns=1;s=Simulator.Fault.temperature": '{"type": "stale"}', "ns=1;s=Simulator.Fault.power": ""})
    shows("temperature", "fault", "too old")
    write({"ns=1;s=Simulator.Fault.temperature": ""})
    shows("temperature", "fault", None)
    shows("power", "windup", None)


def test_the_dcs_refuses_a_move_from_an_old_epoch_or_of_another_type(controlling, dcs, write):
    node = LINK["nodes"]["power"]["write"]
    assert write({LINK["epoch"]: ua.Variant(0, ua.VariantType.UInt32), node: 3.0}) == ["BadInvalidState"] * 2
    assert write({node: ua.Variant(3.0, ua.VariantType.Float)}) == ["BadTypeMismatch"]
    assert 3 not in taken(dcs)


def test_a_paused_coordinator_trips_the_watchdog_and_writes_nothing_when_it_wakes(up, controlling, dcs):
    coordinator, trips = up.service("coordinator"), len(dcs.events("watchdog"))
    coordinator.suspend()
    try:
        wait_until(lambda: len(dcs.events("watchdog")) > trips, "the watchdog")
        count = len(dcs.events("move"))
    finally:
        coordinator.resume()
    reason_becomes(controlling, "shed to standby")
    controlling.run_on(2)
    assert len(dcs.events("move")) == count


def test_a_lost_server_sheds_and_the_link_comes_back_by_itself(controlling, dcs):
    dcs.stop()
    wait_until(lambda: controlling.get()["mode"] == "standby", "standby")
    last = controlling.get()
    assert "failed in" in controlling.get(f"/cycles/{last['cycle']}")["reason"]
    reason_becomes(controlling, "nothing answers there")
    dcs.start()
    controlling.reach(last["cycle"] + 3)
    wait_until(lambda: controlling.get()["variables"]["power"]["value"] == 10, "the new plant's readings")
    assert (controlling.get()["mode"], dcs.events("move")) == ("standby", [])
