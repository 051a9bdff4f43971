"""A plant on OPC UA, the servers that stand in for it, and the administrator's list."""

import json
import subprocess
from pathlib import Path

from tests.support.platform import environment
from tests.support.servers import wait_until


def heater(name, link, sample_time="0.5 s", temperature=""):
    return f"""
format: 1
name: {name}
time_unit: s
sample_time: {sample_time}
max_failed_cycles: 8
max_bad_cycles: 4
mvs:
  power: {{nominal: 10, low: 0, high: 12.3, max_move: 0.7}}
cvs:
  temperature: {{nominal: 50, setpoint: 50{temperature}}}
models:
  lag:
    type: transfer_function
    responses: {{temperature: {{power: {{gain: 2, lags: [1]}}}}}}
controllers:
  main: {{type: linear, model: lag, mvs: [power], cvs: [temperature]}}
link: {json.dumps(link)}
"""


def dcs_link(port, **changes):
    power = {key: f"ns=2;s=JIC1.{key}" for key in ("read", "write", "no_increase", "no_decrease")}
    link = {"type": "opcua", "endpoint": f"opc.tcp://127.0.0.1:{port}"}
    link |= {key: f"ns=2;s=APC.{key}" for key in ("heartbeat", "request", "remote", "epoch")}
    return link | {"nodes": {"power": power, "temperature": "ns=2;i=7"}} | changes


def allow(folder: Path, url, **entry):
    path = folder / "endpoints.yaml"
    others = [each for each in json.loads(path.read_text()) if each["url"] != url]
    (draft := folder / "draft").write_text(json.dumps([*others, {"url": url, **entry}]))
    draft.replace(path)


def reason_becomes(app, text):
    wait_until(lambda: text in (app.get()["reason"] or ""), f"the reason {text!r}")


class Server:
    """A program that prints its events as JSON lines."""

    def __init__(self, folder: Path, *command, **variables):
        self._command, self._log, self._variables = list(map(str, command)), folder / "events", variables

    def start(self):
        with self._log.open("w") as log:
            options = {"env": environment() | self._variables, "stdin": subprocess.PIPE, "stdout": log, "bufsize": 0}
            self.process = subprocess.Popen(self._command, **options)
        wait_until(lambda: self.process.poll() is not None or self.events("ready"), "the OPC UA server", 120)
        assert self.process.poll() is None, self._log.read_text()
        return self

    def stop(self):
        self.process.terminate()
        self.process.communicate()

    def events(self, kind):
        lines = self._log.read_text().split("\n")[:-1]
        return [event for line in lines if line.startswith('{"') and (event := json.loads(line))["event"] == kind]
