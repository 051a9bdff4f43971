"""`plantwide opcua-server` under sessions of the link, with no coordinator: its fence, and the faults of its MVs."""

import asyncio
import json

import pytest
from asyncua import Client, ua
from asyncua.crypto import cert_gen, uacrypto
from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID

from plantwide.application import parse_application
from plantwide_services.coordinator.opcua_endpoints import Allowed
from plantwide_services.coordinator.opcua_rounding import Move
from plantwide_services.coordinator.opcua_session import Session
from tests.services.coordinator.opcua.plant import Server, dcs_link, heater
from tests.services.coordinator.opcua.reversing_plc import connected
from tests.support.platform import PLANTWIDE, run
from tests.support.servers import free_port

pytestmark = pytest.mark.anyio

PATIENCE_S = 30


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
def serve(tmp_path):
    servers = []

    def start(*options):
        link = dcs_link(free_port(), nodes={"power": "ns=2;s=JIC1.SP", "temperature": "ns=2;i=7"})
        (tmp_path / "app.yaml").write_text(source := heater("faulty", link, "0.1 s"))
        command = [PLANTWIDE, "opcua-server", tmp_path / "app.yaml", "--watchdog", 10_000, *options]
        servers.append(Server(tmp_path, *command).start())
        return parse_application(source)

    yield start
    for server in servers:
        server.stop()


async def always():
    return True


async def move(session, value, epoch=1, may_move=always):
    moves = {} if value is None else {"power": Move(value, value, {})}
    return await session.write(moves, True, epoch, PATIENCE_S, may_move)


async def play(app, node, value):
    async with Client(app.link.endpoint, timeout=PATIENCE_S) as client:
        target = client.get_node(f"ns=1;s=Simulator.{node}")
        await target.write_attribute(ua.AttributeIds.Value, ua.DataValue(value))


async def read_back(session):
    return (await session.scan(PATIENCE_S)).readings["power"]


async def test_a_takeover_between_a_sessions_epoch_and_its_moves_fences_those_moves(serve):
    app = serve()
    async with connected(app) as old, connected(app) as new:
        await move(old, None)

        async def overtaken_unawares():
            return await move(new, 10.5, epoch=2) == {}

        assert await move(old, 9.5, may_move=overtaken_unawares) == {"ns=2;s=JIC1.SP": "BadInvalidState"}
        assert await read_back(new) == 10.5


async def test_a_move_by_hand_a_trip_and_a_spoilt_read_back(serve):
    app = serve()
    async with connected(app) as session:
        await move(session, None)
        await play(app, "Set.power", 8.0)
        assert await read_back(session) == 8

        await play(app, "Fault.power", json.dumps({"type": "stuck"}))
        await play(app, "Set.power", 0.0)
        assert (await move(session, 1.0), await read_back(session)) == ({}, 0)

        await play(app, "Fault.power", json.dumps({"type": "quantized", "size": 0.5}))
        await move(session, 1.4)
        while (seen := await read_back(session)) == 0:
            await asyncio.sleep(0.01)
        assert seen == 1.5
        with pytest.raises(ua.uaerrors.BadOutOfRange):
            await play(app, "Fault.temperature", json.dumps({"type": "stuck"}))


async def test_a_certificate_as_0_1_0_made_it_still_works_on_either_side(serve, tmp_path):
    """It has CA:TRUE and no organisation."""
    key, names = cert_gen.generate_private_key(), [x509.UniformResourceIdentifier("urn:plantwide:simulator")]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    old = cert_gen.generate_self_signed_app_certificate(key, "Plantwide", {}, [*names, x509.DNSName("localhost")], uses)
    (tmp_path / "old.der").write_bytes(uacrypto.der_from_x509(old))
    (tmp_path / "old.pem").write_bytes(cert_gen.dump_private_key_as_pem(key))
    run(PLANTWIDE, "opcua-certificate", tmp_path / "new")
    trusted = ["--trust", tmp_path / "old.der", "--trust", tmp_path / "new.der"]
    app = serve("--certificate", tmp_path / "old.der", "--private-key", tmp_path / "old.pem", *trusted)
    for own in ("old", "new"):
        keys = {"server_certificate": "old.der", "certificate": f"{own}.der", "private_key": f"{own}.pem"}
        await (session := Session(app)).open(str(tmp_path), Allowed(url=app.link.endpoint, **keys))
        try:
            assert await read_back(session) == 10
        finally:
            await session.close()
