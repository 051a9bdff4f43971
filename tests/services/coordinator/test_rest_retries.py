"""A repeated id gets its first answer only while that answer is safe to apply."""

import pytest

from tests.services.plants import AT_REST, variant
from tests.support.platform import ok

COOL = AT_REST | {"temperature": 42.0}


@pytest.fixture
def moved(deploy):
    """An application whose latest cycle, with the id 7, raised `hot` from 2, and that cycle's answer."""
    app = deploy()
    app.mode("control")
    answer = app.cycle(COOL, id=7)
    assert 2.05 < answer["moves"]["hot"] <= 2.5
    return app, answer


def refusal(app, values=COOL, **extra) -> str:
    latest = app.get()["cycle"]
    reply = app.send("POST", "/cycles", json={"values": values, **extra})
    assert (reply.status_code, app.get()["cycle"]) == (409, latest), reply.text
    return reply.json()["detail"]


def deploy_again(app):
    ok(app.put(variant(app.name) + "description: the same plant\n"))
    ok(app.send("POST", "/deployments", json={"version": 2}))


def test_a_caller_that_restarts_its_ids_is_told_how_to_go_on(moved):
    app, _ = moved
    app.mode("standby")
    app.cycle(COOL, id=8)
    cause = refusal(app, id=7)
    assert "id: 7 was used for cycle 0, and the latest cycle is 1" in cause
    assert "an id that has not been used" in cause
    assert app.cycle(COOL, id="second start/7") == {"cycle": 2, "mode": "standby", "reason": None, "moves": {}}


def test_a_cycle_without_an_id_makes_the_one_before_old(moved):
    app, _ = moved
    app.cycle(COOL)
    assert "the latest cycle is 1" in refusal(app, id=7)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda app: app.mode("standby"), "the requested mode is now standby"),
        (lambda app: app.mode("advisory"), "the requested mode is now advisory"),
        (lambda app: [app.mode("standby"), app.mode("control")], "the mode has been changed since"),
        (lambda app: app.change("hot", enabled=False), "hot has been switched off"),
        (lambda app: app.send("PATCH", "/controllers/quality", json={"enabled": False}), "quality, which moves hot"),
        (lambda app: app.change("hot", high=2.01), "beyond its new high limit, 2.01"),
        (lambda app: app.change("hot", low=2.6), "beyond its new low limit, 2.6"),
        (lambda app: app.change("hot", max_move=0.01), "beyond its new max_move_up, 0.01"),
        (deploy_again, "version 2 has been deployed since"),
    ],
    ids=["standby", "advisory", "and_back", "mv_off", "controller_off", "high", "low", "max_move", "deployment"],
)
def test_a_retry_whose_moves_are_no_longer_allowed_is_refused(moved, change, cause):
    app, _ = moved
    change(app)
    assert cause in refusal(app, id=7)
    assert app.cycle(COOL, id=8)["cycle"] == 1


def test_a_retry_keeps_its_answer_through_changes_that_allow_its_moves(moved):
    app, answer = moved
    app.change("hot", high=3, max_move_down=0.01)
    app.change("temperature", setpoint=45)
    app.mode("control")
    assert app.cycle(COOL, id=7) == answer


def test_a_move_on_the_way_back_to_a_limit_can_be_retried(deploy):
    app = deploy()
    app.change("hot", high=1)
    app.mode("control")
    answer = app.cycle(AT_REST, id=1)
    assert answer["moves"]["hot"] == pytest.approx(1.5)
    assert app.cycle(AT_REST, id=1) == answer


def test_a_retry_with_fresh_readings_stands_unless_its_move_has_become_a_leap(moved):
    app, answer = moved
    assert app.cycle(COOL | answer["moves"] | {"temperature": 42.1}, id=7) == answer
    assert "hot now reads 0" in refusal(app, COOL | {"hot": 0.0}, id=7)
    assert "hot now has no good reading" in refusal(app, COOL | {"hot": None}, id=7)
    assert "hot now cannot move up" in refusal(app, id=7, windup={"hot": "up"})


@pytest.mark.parametrize("times", [(0, 5), ("2026-03-02T08:00:00Z", "2026-03-02T08:00:05Z")], ids=["plant", "iso"])
def test_the_same_id_at_the_time_of_another_cycle_is_no_retry(deploy, times):
    app = deploy()
    answer = app.cycle(COOL, id=1, time=times[0])
    assert app.cycle(COOL, id=1, time=times[0]) == answer
    assert "the time of another cycle" in refusal(app, id=1, time=times[1])
