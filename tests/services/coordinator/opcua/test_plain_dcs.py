"""A server with no security, a remote flag for the MV and none for the application."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Client, ua
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from tests.services.coordinator.opcua.plant import Server, allow, dcs_link, heater, reason_becomes
from tests.support.platform import PLANTWIDE
from tests.support.servers import free_port, wait_until

LINK = dcs_link(free_port())
del LINK["remote"], LINK["request"]
FLAGGED = dcs_link(0, endpoint=LINK["endpoint"])
FLAGGED["nodes"]["power"]["remote"] = "ns=2;s=JIC1.remote"
del FLAGGED["remote"]


@pytest.fixture(scope="module")
def dcs(tmp_path_factory):
    own = tmp_path_factory.mktemp("plain")
    (own / "app.yaml").write_text(heater("plain", FLAGGED))
    server = Server(own, PLANTWIDE, "opcua-server", own / "app.yaml").start()
    yield server
    server.stop()


def permit(value):
    async def send():
        async with Client(LINK["endpoint"], timeout=30) as client:
            await client.get_node("ns=1;s=Simulator.Permit").write_attribute(ua.AttributeIds.Value, ua.DataValue(value))

    asyncio.run(send())


def heartbeat():
    async def read():
        async with Client(LINK["endpoint"], timeout=30) as client:
            return await client.get_node(LINK["heartbeat"]).read_value()

    return asyncio.run(read())


def test_an_expired_certificate_is_named_and_an_mv_in_local_is_left_alone(up, folder, dcs):
    key, now = serialization.load_pem_private_key((folder / "plantwide.pem").read_bytes(), None), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=old")
    old = x509.CertificateBuilder(name, name, key.public_key(), 1, now - timedelta(9), now - timedelta(1))
    (folder / "old.der").write_bytes(old.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.DER))
    allow(folder, LINK["endpoint"], server_certificate="old.der")
    app = up.deploy("plain", heater("plain", FLAGGED))
    reason_becomes(app, "the certificate old.der is valid only from")

    permit(False)
    allow(folder, LINK["endpoint"], security="none")
    app.change("temperature", setpoint=54)
    app.mode("control")
    wait_until(lambda: app.get()["mode"] == "control", "control")
    app.run_on(2)
    assert (app.get()["variables"]["power"]["windup"], dcs.events("move")) == ("both", [])
    permit(True)
    assert wait_until(lambda: dcs.events("move"), "a move")[0]["value"] == pytest.approx(10.7)
    app.remove()


def test_writes_that_are_refused_again_and_again_shed(up, folder, dcs):
    """This application does not see that the MV is in local."""
    permit(False)
    allow(folder, LINK["endpoint"], security="none")
    app, before = up.deploy("refused", heater("refused", LINK)), len(dcs.events("move"))
    app.change("temperature", setpoint=46)
    app.mode("control")
    reason_becomes(app, "was refused: BadInvalidState")
    reason_becomes(app, "shed to standby: the link to the plant failed in 8 cycles in a row")
    moves = dcs.events("move")[before:]
    assert {move["status"] for move in moves} == {"BadInvalidState"}
    assert len({move["value"] for move in moves}) == 1  # each starts from the MV as it is read back
    app.remove()


def test_the_dcs_is_asked_before_the_first_move_where_it_cannot_say_that_it_grants(up, folder, dcs):
    permit(True)
    allow(folder, LINK["endpoint"], security="none")
    app = up.deploy("asking", heater("asking", LINK | {"request": FLAGGED["request"]}))
    app.reach(1)
    before = len(dcs.events("move"))
    app.change("temperature", setpoint=46)
    app.mode("control")
    assert wait_until(lambda: dcs.events("move")[before:], "a move")[0]["status"] == "Good"

    app.change("power", enabled=False)
    app.run_on(2)
    before, beat = len(dcs.events("move")), heartbeat()
    wait_until(lambda: heartbeat() >= beat + 3, "three heartbeats")
    assert (app.get()["mode"], len(dcs.events("move"))) == ("control", before)
    app.remove()
