"""The alarms that one record shows, and their hysteresis. The test chooses every reading."""

import numpy as np
import pytest

from plantwide.coordination import CONTROLLER, Mode, decode, encode
from plantwide.coordination.alarms import Watch, keep_subjects, review
from tests.library.plants import Loop, application, curves, lag

AT_REST = {"fuel": 50.0, "air": 50.0, "T": 150.0}


def furnace(**controller):
    mv = {"nominal": 50, "low": 30, "high": 70, "max_move": 1, "valid": [0, 100]}
    cv = {"nominal": 150, "setpoint": 150, "low": 140, "high": 160, "unit": "K"}
    model = curves(T={"fuel": lag(1, 10), "air": lag(0.5, 10)})
    return application(model, {"fuel": mv, "air": mv}, {"T": cv}, **controller)


def two_loops(**second):
    mv, cv = {"low": -10, "high": 10}, {"setpoint": 0, "low": -10, "high": 10}
    data = application(curves(a={"p": lag()}, b={"q": lag()}), {"p": mv, "q": mv}, {"a": cv, "b": cv})
    data["controllers"] = {
        "first": {"type": "linear", "model": "model", "mvs": ["p"], "cvs": ["a"]},
        "second": {"type": "linear", "model": "model", "mvs": ["q"], "cvs": ["b"], **second},
    }
    return data


class Panel(Loop):
    """The MVs read back what was written, unless a test says otherwise. It keeps every record."""

    def __init__(self, data):
        super().__init__(data)
        self.readings = {name: float(tag.nominal) for name, tag in self.app.tags.items()}
        self.records = []

    def run(self, cycles=1, mode=Mode.CONTROL, **spoilt):
        for _ in range(cycles):
            self.records.append(self.step(self.readings | spoilt, mode))
            self.readings |= self.records[-1].moves
        return {(alarm["kind"], alarm["subject"]): alarm for alarm in self.records[-1].alarms}

    def raised(self, kind):
        return [r.cycle for r in self.records for a in r.alarms if a["kind"] == kind and a["since"] == r.cycle]

    def cleared(self, kind):
        return [r.cycle for r in self.records for a in r.cleared if a["kind"] == kind]


def test_a_plant_at_rest_has_no_alarm():
    panel = Panel(furnace())
    panel.run(20)
    assert [(record.alarms, record.cleared) for record in panel.records] == [([], [])] * 20


def test_a_cv_that_rides_its_limit_alarms_once():
    panel = Panel(furnace())
    for noise in np.random.default_rng(0).normal(0, 0.1, 100):
        alarms = panel.run(mode=Mode.STANDBY, T=159.95 + noise)
    assert (len(panel.raised("cv_limit")), panel.cleared("cv_limit")) == (1, [])
    assert alarms["cv_limit", "T"]["message"] == "T is above its high limit, 160 K"


@pytest.mark.parametrize(("back_at", "cycles"), [(140.5, 20), (141.5, 3)])
def test_a_limit_alarm_clears_sooner_well_inside(back_at, cycles):
    panel = Panel(furnace())
    panel.run(mode=Mode.STANDBY, T=139.0)
    panel.run(25, Mode.STANDBY, T=back_at)
    assert (panel.raised("cv_limit"), panel.cleared("cv_limit")) == ([0], [cycles])


def test_switching_a_cv_off_clears_its_limit_alarm_at_once():
    panel = Panel(furnace())
    assert ("cv_limit", "T") in panel.run(mode=Mode.STANDBY, T=165.0)
    panel.change("T", enabled=False)
    assert panel.run(mode=Mode.STANDBY, T=165.0) == {}


def test_a_bad_reading_is_one_alarm_that_grows_graver_and_then_clears():
    panel = Panel(furnace())
    panel.run(2)
    first, later = panel.run(T=None)["bad_reading", "T"], panel.run(12, T=None)["bad_reading", "T"]
    assert (first["severity"], later["severity"], later["since"]) == ("warning", "alarm", 2)
    assert later["message"] == "T has a bad reading (bad quality)"
    assert panel.run(5) == {}
    assert panel.cleared("bad_reading") == [19]


@pytest.mark.parametrize(("every", "most"), [(2, 1), (5, 1), (8, 2), (30, 4)])
def test_a_flickering_sensor_ends_as_one_standing_alarm(every, most):
    panel = Panel(furnace())
    for k in range(180):
        alarms = panel.run(mode=Mode.STANDBY, T=None if k % every == 1 else 150.0)
    assert len(panel.raised("bad_reading")) == most
    assert ("bad_reading", "T") in alarms


def test_a_setpoint_given_up_by_a_slow_controller_stands_while_it_waits():
    panel = Panel(two_loops(sample_time=15))
    panel.change("q", low=-0.001, high=0.001)
    panel.change("b", setpoint=5)
    alarms = panel.run(59)
    assert (panel.raised("given_up"), panel.cleared("given_up")) == ([0], [])
    assert alarms["given_up", "b"]["message"] == "b has its setpoint given up"
    assert panel.raised("nothing_controlled") == []
    assert panel.run(mode=Mode.STANDBY) == {}


def test_a_controller_that_fails_now_and_then_alarms_once():
    panel = Panel(furnace())
    healthy = panel.run_block

    def failing(call):
        reply = healthy(call)
        return type(reply)(None, None, "no answer") if call.kind == "regulator" and panel.cycle % 3 == 1 else reply

    panel.run_block = failing
    assert "no answer" in panel.run(12)["controller_failed", "c"]["message"]
    panel.run_block = healthy
    assert panel.run(5) == {}
    assert panel.raised("controller_failed") == [1]


def test_a_leap_alarms_at_once_and_a_trip_says_how_to_return_the_mv():
    panel = Panel(furnace())
    panel.run(5)
    assert "reads 35 against a command of 50" in panel.run(fuel=35.0)["mv_not_following", "fuel"]["message"]
    alarms = panel.run(10, fuel=0.0)
    assert ("mv_not_following", "fuel") not in alarms
    assert "switching the MV on (enabled: true)" in alarms["mv_out_of_service", "fuel"]["message"]


def test_a_stuck_mv_alarms_with_both_values():
    panel = Panel(furnace())
    panel.change("T", setpoint=155)
    message = panel.run(40, fuel=50.0)["mv_not_following", "fuel"]["message"]
    assert f"reads 50 against a command of {panel.records[-1].tags['fuel']['command']:g}" in message


@pytest.mark.parametrize(
    ("switched_off", "spoilt", "cause"),
    [
        (["fuel", "air"], {}, "no MV can be moved"),
        (["air"], {"fuel": None}, "no MV can be moved"),
        (["air"], {"fuel": 0.0}, "no MV can be moved"),
        (["T"], {}, "no CV is in use"),
        ([], {"T": None}, "no CV is in use"),
        ([CONTROLLER + "c"], {}, "every controller is switched off"),
    ],
)
def test_control_mode_with_nothing_controlled_alarms(switched_off, spoilt, cause):
    panel = Panel(furnace())
    panel.run(3)
    for name in switched_off:
        panel.change(name, enabled=False)
    assert cause in panel.run(12, **spoilt)["nothing_controlled", None]["message"]
    assert ("nothing_controlled", None) not in panel.run(mode=Mode.ADVISORY, **spoilt)


def test_one_idle_controller_of_two_is_named_unless_it_is_off():
    panel = Panel(two_loops())
    panel.change("q", enabled=False)
    assert list(panel.run()) == [("nothing_controlled", "second")]
    panel.change(CONTROLLER + "second", enabled=False)
    assert panel.run() == {}


def test_a_cv_that_is_only_watched_does_not_count_as_controlled():
    panel = Panel(application(curves(a={"p": lag()}, b={"p": lag()}), {"p": {}}, {"a": {"setpoint": 0}, "b": {}}))
    assert panel.run() == {}
    panel.change("a", enabled=False)
    assert list(panel.run()) == [("nothing_controlled", None)]


def test_a_deployment_keeps_the_given_subjects_and_reports_the_rest_as_cleared():
    panel = Panel(furnace())
    panel.run(3)
    panel.run(12, T=None, air=None)
    kept = keep_subjects(panel.state.watch, {"T", "fuel"})
    assert {latch.alarm["subject"] for latch in kept.latches} == {"T", None}
    assert set(kept.traces) == {"T", "fuel"}
    record = panel.step(AT_REST)
    assert review(panel.blocks.layout, kept, record).withdrawn == []
    assert {alarm["subject"] for alarm in record.cleared} == {"air", "c"}


def test_an_alarm_on_a_tag_that_is_gone_clears():
    old, new = Panel(furnace()), Panel(two_loops())
    old.run(T=None)
    new.run()
    review(new.blocks.layout, old.state.watch, new.records[-1])
    assert ("bad_reading", "T") in [(alarm["kind"], alarm["subject"]) for alarm in new.records[-1].cleared]


@pytest.mark.parametrize("seed", range(3))
def test_raises_and_clears_account_for_the_alarms_in_force(seed):
    """Whatever the readings, and with the watch before left as it was."""
    rng, panel, watch, in_force = np.random.default_rng(seed), Panel(furnace()), Watch(), set()
    for _ in range(25):
        spoilt = {tag: rng.choice([None, 0.0, 165.0, 139.0]) for tag in AT_REST if rng.random() < 0.25}
        mode = Mode.CONTROL if rng.random() < 0.8 else Mode.STANDBY
        for _ in range(rng.integers(1, 12)):
            panel.run(mode=mode, **spoilt)
            record, stored = panel.records[-1], encode(watch)
            after = review(panel.blocks.layout, watch, record)
            assert encode(watch) == stored
            cleared = {(a["kind"], a["subject"]) for a in record.cleared}
            raised = {(a["kind"], a["subject"]) for a in record.alarms if a["since"] == record.cycle}
            assert cleared <= in_force and not raised & in_force
            watch, in_force = decode(encode(after)), (in_force - cleared) | raised
            assert sorted(in_force, key=str) == sorted(((a["kind"], a["subject"]) for a in record.alarms), key=str)
            assert [a["severity"] for a in record.alarms] == sorted(a["severity"] for a in record.alarms)
            assert all(a["subject"] in a["message"] for a in record.alarms if a["subject"] in AT_REST)
    assert panel.cleared("bad_reading")
