"""The commands and the routes of docs/jobs.md."""

import json
import os
import random
import re

import pytest

from tests.services.jobs.client import GAIN, POLE
from tests.support.docs import fenced_blocks
from tests.support.needs import ROOT, need_program
from tests.support.platform import ok, run


def test_the_commands_identify_a_model_and_keep_it(up, jobs, tmp_path):
    need_program("curl")
    draw, rise, rows = random.Random(1), 0.0, ["time,power,temperature"]
    for time, power in enumerate(power for _ in range(20) for power in [draw.choice([9, 11])] * 6):
        rows.append(f"{time},{power},{50 + rise + draw.gauss(0, 0.01)}")
        rise = POLE * rise + (1 - POLE) * GAIN * (power - 10)
    (tmp_path / "test.csv").write_text("\n".join(rows))
    variables = os.environ | {"API": f"{up.address}/api/v1", "TOKEN": up.token, "no_proxy": "127.0.0.1"}
    origin = json.loads(run("bash", "-ec", *fenced_blocks("docs/jobs.md", "bash"), cwd=tmp_path, env=variables))[
        "origin"
    ]
    assert origin["fit"]["gains"]["temperature"]["power"] == pytest.approx(GAIN, rel=0.02)
    assert "test.csv" in (tmp_path / "report.html").read_text()
    drawn = jobs.get(f"/jobs/{origin['job']}/files/fit.json")["outputs"]["temperature"]
    assert drawn["predicted"][30:] == pytest.approx(drawn["measured"][30:], abs=0.1)
    ok(jobs.send("DELETE", "/models/heater"))


def test_every_route_is_documented(up):
    documented = set(re.findall(r"(?m)^\| `([A-Z]+) (\S+)` \|", (ROOT / "docs/jobs.md").read_text()))
    paths = ok(up.http.get("/openapi.json"))["paths"]
    own = [path for path in paths if re.match("/api/v1/(jobs|uploads|models)", path)]
    assert documented == {(verb.upper(), path.removeprefix("/api/v1")) for path in own for verb in paths[path]}
