"""The plant that the services' tests run, which is not among the examples, and the comparison with `simulate`."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from plantwide import simulate
from plantwide.application import parse_application

BLENDER = Path(__file__).with_name("blender.yaml").read_text()
AT_REST = {"cold": 3.0, "hot": 2.0, "level": 1.0, "temperature": 44.0, "supply": 80.0}


def variant(name: str, link: str = "{type: rest}", source: str = BLENDER) -> str:
    return re.sub(r"(?m)^name: .*$", f"name: {name}", source) + f"link: {link}\n"


def assert_moves_are_simulates(app, source: str, scenario: str, most_cycles: int | None = None, least_range=0.1):
    """The history of a simulator-linked application has the offline moves, in one row for every cycle."""
    spec = parse_application(source)
    offline = simulate(spec, scenario)
    cycles = len(offline.time[:most_cycles])
    app.reach(cycles - 1)
    online = app.get("/history", limit=cycles)
    assert online["cycle"] == list(range(cycles))
    assert_allclose(online["time"], offline.time[:cycles])
    for mv in spec.mvs:
        assert np.ptp(offline.values[mv][:cycles]) > least_range
        assert_allclose(online["values"][mv], offline.values[mv][:cycles], rtol=1e-9, atol=1e-9, err_msg=mv)


def assert_trends_follow_changes(app):
    """Version 2 has one more tag, in front of the others."""
    app.cycle(AT_REST)
    app.change("level", setpoint=1.1, high=1.7)
    app.cycle(AT_REST | {"level": 1.01})
    assert app.put(variant(app.name).replace("mvs:\n", "mvs:\n  spare: {nominal: 0, high: 9}\n", 1)).is_success
    assert app.send("POST", "/deployments", json={"version": 2}).is_success
    app.cycle(AT_REST | {"level": 1.02, "spare": 5})
    query = {"tags": "level,spare", "lines": ["setpoint", "high"]}
    trend = app.get("/history", **query)
    assert trend["values"] == {"level": [1, 1.01, 1.02], "spare": [None, None, 5]}
    assert trend["lines"]["level"]["setpoint"] == [1, 1.1, 1.1]
    assert trend["lines"]["spare"] == {"setpoint": [None] * 3, "high": [None, None, 9]}
    assert app.send("GET", "/history", params=query | {"format": "csv", "from": 5}).text.splitlines() == [
        "time,level,level setpoint,level high,spare,spare setpoint,spare high",
        "5.0,1.01,1.1,1.7,,,",
        "10.0,1.02,1.1,1.7,5.0,,9.0",
    ]


def assert_same_answers(answers: list[dict], expected: list[dict]):
    """To the last few bits, in which a solver that has kept its factorisation differs from a new one."""
    assert answers == [each | {"moves": pytest.approx(each["moves"], rel=1e-12)} for each in expected]
