"""The file and the commands of docs/opcua.md."""

import os
import shlex
from pathlib import Path

import pytest

from plantwide_services.coordinator.opcua_endpoints import allowed
from tests.services.coordinator.opcua.plant import Server, allow
from tests.support.docs import fenced_blocks
from tests.support.platform import PLANTWIDE, environment, ok, run
from tests.support.servers import free_port, wait_until


def test_the_manual_controls_its_simulated_dcs(up, folder, tmp_path, monkeypatch):
    port = free_port()
    source, setup, serve = (
        fenced_blocks("docs/opcua.md", language)[0].replace(":4840", f":{port}") for language in ("yaml", "bash", "sh")
    )
    monkeypatch.chdir(tmp_path)
    Path("tank.yaml").write_text(source)
    run("bash", "-ec", setup, env=environment() | {"PATH": f"{Path(PLANTWIDE).parent}:{os.environ['PATH']}"})
    assert Path("opcua/plantwide.pem").stat().st_mode & 0o777 == 0o600
    entry = allowed(str(tmp_path / "opcua"), f"opc.tcp://127.0.0.1:{port}")
    keys = ("server_certificate", "certificate", "private_key")
    allow(folder, entry.url, **{key: str(tmp_path / "opcua" / getattr(entry, key)) for key in keys})
    dcs = Server(tmp_path, PLANTWIDE, *shlex.split(serve)[1:]).start()
    try:
        app = up.deploy("tank", source)
        app.change("level", setpoint=3)
        app.mode("control")
        first, *_ = wait_until(lambda: dcs.events("move"), "a move")
        assert (first["status"], first["value"]) == ("Good", pytest.approx(5))

        rewired = ok(app.put(source.replace("LI101", "LI102")))["version"]
        ok(app.send("POST", "/deployments", json={"version": rewired}))
        assert app.get()["requested_mode"] == "standby"
        app.remove()
    finally:
        dcs.stop()
