"""The link against a server that we did not write: 32-bit values, a password, namespace URIs and a slow write."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.services.coordinator.opcua.plant import Server, allow, heater, reason_becomes
from tests.support.needs import need_node_opcua, need_program
from tests.support.platform import ok
from tests.support.servers import free_port, wait_until

NAMESPACE = "nsu=urn:tests:plc;"
LINK = {
    "type": "opcua",
    "endpoint": f"opc.tcp://127.0.0.1:{(PORT := free_port())}",
    "heartbeat": f"{NAMESPACE}g=09087e75-8e5e-499b-954f-f2a9603db28a",
    "nodes": {"power": f"{NAMESPACE}s=PLC.DB1;Power", "temperature": f"{NAMESPACE}i=7001"},
}


@pytest.fixture(scope="module")
def plc(folder, tmp_path_factory):
    own, script = tmp_path_factory.mktemp("plc"), Path(__file__).with_name("plc.js")
    variables = {"NODE_PATH": str(need_node_opcua()), "XDG_CONFIG_HOME": str(own)}
    server = Server(own, need_program("node"), script, PORT, own, folder / "plantwide.der", **variables).start()
    yield server
    server.stop()


def command(plc, **state):
    plc.process.stdin.write(json.dumps(state).encode() + b"\n")


def test_control_of_a_plc(up, folder, plc):
    entry = {
        "server_certificate": plc.events("ready")[0]["certificate"],
        "policy": "Aes128Sha256RsaOaep",
        "user": "apc",
    }
    allow(folder, LINK["endpoint"], password="mistyped", **entry)
    misspelt = LINK | {"nodes": LINK["nodes"] | {"temperature": f"{NAMESPACE}i=7002"}}
    app = up.deploy("plc", heater("plc", misspelt))
    reason_becomes(app, "BadUserAccessDenied")
    allow(folder, LINK["endpoint"], password="the tests' password", **entry)
    reason_becomes(app, f"the server has no variable {NAMESPACE}i=7002")
    assert plc.events("write") == []
    ok(app.send("POST", "/deployments", json={"version": ok(app.put(heater("plc", LINK)))["version"]}))

    command(plc, status="UncertainLastUsableValue")
    wait_until(lambda: app.get()["variables"]["temperature"].get("fault") == "bad quality", "a bad reading")
    command(plc, status="GoodLocalOverride")
    app.run_on(2)
    assert app.get()["variables"]["temperature"]["fault"] == "bad quality"
    command(plc, status="Good", late=1500)
    wait_until(lambda: app.get()["variables"]["temperature"]["value"] == 50, "a good reading")

    app.change("temperature", setpoint=70)  # out of reach, and the first move lands without an answer
    app.mode("control")
    wait_until(lambda: any(move["value"] > 12.29 for move in plc.events("move")), "the high limit")
    app.mode("standby")
    wait_until(lambda: app.get()["mode"] == "standby", "standby")
    records = [app.get(f"/cycles/{cycle}") for cycle in app.get("/history")["cycle"]]
    app.remove()
    moves = plc.events("move")
    values = [move["value"] for move in moves]
    assert (moves[0]["late"], {move["type"] for move in moves}) == (1500, {"Float"})
    assert "may or may not have landed" in up.output()
    assert values[:2] == pytest.approx([10.7, 11.4], abs=1e-5)  # the second starts from the first, as read back
    decided = iter(record["moves"]["power"] for record in records if record["moves"])
    assert all(pytest.approx(value, abs=1e-5) in decided for value in values)  # each has a record of its own
    assert (max(values) <= 12.3, np.abs(np.diff([10, *values])).max() <= 0.7) == (True, True)
    writes = plc.events("write")
    assert not any(write["stamped"] for write in writes)
    assert {write["value"] for write in writes if isinstance(write["value"], bool)} == {True, False}
