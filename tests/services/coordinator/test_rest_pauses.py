"""A caller that states its times, and one that falls silent. The blender's sample time is 5 s."""

from types import SimpleNamespace

import pytest

from plantwide.application import parse_application
from plantwide_services.coordinator.pauses import longest_silence_s
from plantwide_services.runtime.deployment import Progress
from plantwide_services.runtime.rest_caller import RestCaller
from plantwide_services.store.changes import _cycles_overdue
from tests.services.plants import AT_REST, BLENDER, variant
from tests.support.platform import Up
from tests.support.servers import wait_until

QUICK = BLENDER.replace("sample_time: 5", "sample_time: 0.5")


def at(seconds: float) -> str:
    return f"2026-03-02T08:{seconds // 60:02.0f}:{seconds % 60:06.3f}+01:00"


def post(app, **extra):
    return app.send("POST", "/cycles", json={"values": AT_REST, **extra})


def alarms(app) -> list[str]:
    return [alarm["message"] for alarm in app.get("/health")["alarms"]]


@pytest.mark.parametrize("stated", [float, at], ids=["plant_time", "iso"])
def test_a_gap_is_skipped_cycles_in_which_timed_changes_lapse(deploy, stated):
    app = deploy()
    app.mode("control")
    app.change("level", external_target=1.2, expires_in=30)
    app.change("temperature", preview=[{"after": 60, "value": 45}])
    answers = [app.cycle(AT_REST, time=stated(seconds)) for seconds in (0, 5, 100)]

    assert [(each["cycle"], each["mode"]) for each in answers] == [(0, "control"), (1, "control"), (20, "control")]
    history = app.get("/history", lines="setpoint")
    assert history["time"] == [0, 5, 100]
    assert history["lines"]["level"]["setpoint"] == [1.2, 1.2, 1]
    assert history["lines"]["temperature"]["setpoint"] == [44, 44, 45]


@pytest.mark.parametrize(
    ("seconds", "cycles"),
    [
        ([0, 7.4, 9.6, 15.2, 19, 27.6, 30], [0, 1, 2, 3, 4, 5, 6]),
        ([0, 0.1, 0.2, 0.3, 50.3], [0, 1, 2, 3, 13]),
        ([0, 7, 14, 21, 28, 35], [0, 1, 3, 4, 5, 7]),
    ],
    ids=["jitter", "hurried", "tardy"],
)
def test_the_cycles_keep_to_an_uneven_clock(deploy, seconds, cycles):
    app = deploy()
    assert [app.cycle(AT_REST, time=at(each))["cycle"] for each in seconds] == cycles


def test_a_wrong_time_runs_no_cycle_and_the_caller_can_go_on(deploy):
    app = deploy()
    app.cycle(AT_REST, time=at(60))
    for time, status, cause in [
        (at(55), 409, "5 s before that of cycle 0"),
        ("2026-03-02T07:01:00Z", 409, "the same as that of cycle 0"),
        (0, 409, "The next cycle is at plant time 5"),
        ("2062-03-02T08:00:00Z", 422, "days after the latest cycle"),
        (1.8e9, 422, "A number is plant time"),
        *((bad, 422, "ISO 8601 time with a zone") for bad in ("2026-03-02T08:02:00", "soon", "5", True, -1, 10**400)),
    ]:
        reply = post(app, time=time)
        assert (reply.status_code, cause in reply.json()["detail"]) == (status, True), reply.text
    assert [app.cycle(AT_REST, time=time)["cycle"] for time in (None, at(0), at(10))] == [1, 2, 4]


def test_a_stated_gap_beyond_max_gap_sheds(deploy):
    app = deploy("{type: rest, max_gap: 10 min}")
    app.mode("control")
    assert [app.cycle(AT_REST, time=time)["mode"] for time in (0, 600)] == ["control"] * 2
    reason = "shed to standby: the caller has paused for longer than max_gap, 600 s"
    assert app.cycle(AT_REST, time=1205) == {"cycle": 241, "mode": "standby", "reason": reason, "moves": {}}
    assert alarms(app) == [reason]
    assert app.cycle(AT_REST, time=1210)["mode"] == "standby"
    app.mode("control")
    assert app.cycle(AT_REST, time=1215)["mode"] == "control"


def test_a_gap_outside_control_sheds_nothing(deploy):
    app = deploy("{type: rest, max_gap: 10 min}")
    app.cycle(AT_REST, time=0)
    app.mode("control")
    assert app.cycle(AT_REST, time=3600)["mode"] == "control"


def test_silence_beyond_max_gap_sheds_during_the_pause(deploy):
    app = deploy("{type: rest, max_gap: 1}", QUICK)
    app.mode("control")
    assert app.cycle(AT_REST, id=1)["mode"] == "control"
    wait_until(lambda: app.get("/audit")[0]["actor"] == "coordinator", "the stored drop to standby")

    state = app.get()
    assert (state["mode"], state["requested_mode"], state["cycle"]) == ("standby", "standby", 0)
    assert "longer than max_gap, 1 s" in state["reason"]
    assert state["reason"] in alarms(app)
    app.mode("control")
    assert "older than the link's max_gap" in post(app, id=1).json()["detail"]
    assert app.cycle(AT_REST, id=2)["mode"] == "control"


def test_without_max_gap_silence_alarms_and_control_goes_on(deploy):
    idle, app = deploy(source=QUICK), deploy(source=QUICK)
    idle.cycle(AT_REST)
    app.mode("control")
    app.cycle(AT_REST)
    wait_until(lambda: alarms(app), "the alarm")

    assert alarms(app) == ["the caller has paused: it has asked for no cycle since cycle 0"]
    assert alarms(idle) == []
    answer = app.cycle(AT_REST)
    assert (answer["cycle"], answer["mode"], app.get()["reason"]) == (1, "control", None)


def test_silence_is_judged_by_the_longer_of_the_rhythm_and_the_sample_time():
    assert longest_silence_s(RestCaller(intervals_s=(0.01,) * 5), sample_time_s=60) == 300
    assert longest_silence_s(RestCaller(intervals_s=(20,) * 5), sample_time_s=1) == 100
    assert longest_silence_s(RestCaller(intervals_s=(2, 2, 3600, 2, 2)), sample_time_s=2) == 10


@pytest.mark.parametrize(("in_real_time", "overdue"), [(True, 12), (False, 0)])
def test_a_change_during_a_pause_counts_from_the_clock_of_a_caller_in_real_time(in_real_time, overdue):
    progress = Progress(recorded_at=1000, period_s=5, caller=RestCaller(in_real_time=in_real_time))
    deployment = SimpleNamespace(link="rest", scenario=None)
    assert _cycles_overdue(deployment, parse_application(BLENDER), progress, now=1062) == overdue


@pytest.mark.parametrize(
    ("link", "cause"),
    [("{type: rest, max_gap: 5}", "longer than sample_time"), ("{max_gap: 1 min}", "only a rest link")],
)
def test_a_max_gap_that_cannot_work_is_a_fault_in_the_file(up, link, cause):
    (fault,) = up.app("gap").put(variant("gap", link)).json()["faults"]
    assert (fault["path"], cause in fault["message"]) == ("link.max_gap", True)


def test_another_coordinator_knows_the_callers_ids_and_clock(tmp_path):
    with Up(tmp_path) as up:
        app = up.deploy("relay", variant("relay"))
        app.mode("control")
        answers = [app.cycle(AT_REST, id=n, time=at(5 * n)) for n in range(2)]
        up.service("coordinator").kill()

        assert app.cycle(AT_REST, id=1, time=at(5)) == answers[1]
        assert [post(app, id=0).status_code, post(app, time=at(4)).status_code] == [409, 409]
        assert app.cycle(AT_REST, id=2, time=at(50))["cycle"] == 10
        assert app.get("/cycles/10")["epoch"] > app.get("/cycles/1")["epoch"]
