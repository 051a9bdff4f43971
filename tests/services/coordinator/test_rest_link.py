"""A caller that is the plant and the clock."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.services.plants import AT_REST, BLENDER

COOL = AT_REST | {"temperature": 42.0}


def real_blender(_, state, cold, hot, supply):
    """The model says area 400, valve 5 and mains 20, and knows of no heat loss."""
    level, temperature = state
    heat = cold * (19.2 - temperature) + hot * (supply - temperature) - 0.1 * (temperature - 15)
    return [(cold + hot - 5.2 * np.sqrt(level)) / 385, heat / (385 * level)]


def test_a_plant_unlike_its_model_is_controlled_without_offset(deploy):
    app = deploy()
    state, mvs, sent = [0.8, 38.0], {"cold": 3.4, "hot": 1.3}, []
    for cycle in range(260):
        if cycle == 5:
            app.mode("control")
        if cycle == 60:
            app.change("temperature", setpoint=47)
        supply = 80.0 if cycle < 90 else 77.0
        answer = app.cycle({"level": state[0], "temperature": state[1], "supply": supply, **mvs})
        assert (answer["cycle"], answer["mode"]) == (cycle, "standby" if cycle < 5 else "control")
        assert set(answer["moves"]) == (set() if cycle < 5 else set(mvs))
        assert all(abs(value - mvs[mv]) <= 0.5 + 1e-12 for mv, value in answer["moves"].items())
        mvs |= answer["moves"]
        sent.append([state[0], mvs["hot"]])
        state = solve_ivp(real_blender, (0, 5), state, args=(*mvs.values(), supply), rtol=1e-9).y[:, -1].tolist()

    assert state[0] == pytest.approx(1, abs=1e-3)
    assert state[1] == pytest.approx(47, abs=0.01)
    assert mvs["cold"] + mvs["hot"] == pytest.approx(5.2, abs=0.01)  # the real valve's flow at 1 m
    history = app.get("/history", tags="level,hot")
    assert history["time"] == [5.0 * cycle for cycle in range(260)]
    assert history["values"] == dict(zip(("level", "hot"), np.transpose(sent).tolist(), strict=True))


def test_a_change_is_in_force_at_the_very_next_cycle(deploy):
    app = deploy()
    for _ in range(3):
        for mode in ("control", "advisory", "standby"):
            app.mode(mode)
            answer = app.cycle(COOL)
            assert (answer["mode"], bool(answer["moves"])) == (mode, mode == "control")
    app.mode("control")
    assert app.cycle(COOL)["moves"]["hot"] > 2.05
    assert app.change("hot", high=2.05)["high"] == 2.05
    assert app.cycle(COOL)["moves"]["hot"] <= 2.05
    app.change("hot", enabled=False)
    assert "hot" not in app.cycle(COOL)["moves"]


def test_concurrent_requests_run_in_turn_and_a_repeated_id_runs_nothing(deploy):
    app = deploy()
    app.mode("control")
    with ThreadPoolExecutor(8) as pool:
        bodies = [{"values": COOL, "id": f"scan {n // 4}"} for n in range(24)]
        replies = list(pool.map(lambda body: app.send("POST", "/cycles", json=body), bodies))

    assert {reply.status_code for reply in replies} <= {200, 409}  # a repeat may be overtaken by the next id
    answers = {(n // 4, reply.text) for n, reply in enumerate(replies) if reply.is_success}
    assert sorted(scan for scan, _ in answers) == list(range(6))
    assert sorted(json.loads(text)["cycle"] for _, text in answers) == list(range(6))
    assert app.get("/history")["cycle"] == list(range(6))


def test_bad_values_are_named_and_run_no_cycle(deploy):
    app = deploy()
    misspelt = {tag.replace("level", "levle"): value for tag, value in AT_REST.items()}
    reply = app.send("POST", "/cycles", json={"values": misspelt})
    assert reply.status_code == 422
    assert {fault["path"]: fault["message"] for fault in reply.json()["faults"]} == {
        "values.levle": "no such tag; did you mean 'level'?",
        "values.level": "missing; send null for a bad reading",
    }
    for text in ('"1.0"', "true", "NaN", "1e999", "[1]", "1" + "0" * 400):
        body = '{"values": {"cold": 3, "hot": 2, "temperature": 44, "supply": 80, "level": ' + text + "}}"
        reply = app.send("POST", "/cycles", content=body, headers={"Content-Type": "application/json"})
        assert (reply.status_code, reply.json()["faults"][0]["path"]) == (422, "values.level"), text

    assert app.cycle(AT_REST | {"level": None, "leak": 0.0})["cycle"] == 0
    assert app.get("/cycles/0")["readings"] == AT_REST | {"level": None}


def test_after_a_shed_it_takes_an_operator_to_return_to_control(deploy):
    app = deploy(source=BLENDER.replace("weight: 100}", "weight: 100, critical: true}") + "max_bad_cycles: 0\n")
    app.mode("control")
    assert app.cycle(COOL)["mode"] == "control"
    assert app.cycle(COOL | {"level": None})["mode"] == "standby"
    assert app.cycle(COOL)["moves"] == {}

    state = app.get()
    assert state["requested_mode"] == "standby"
    assert "critical tag level" in state["reason"]
    assert app.get("/history")["complete"]
    entry = app.get("/audit")[0]
    assert (entry["actor"], entry["before"], entry["after"]) == ("coordinator", "control", "standby")
    app.mode("control")
    assert app.cycle(COOL)["mode"] == "control"
    assert app.get()["reason"] is None
