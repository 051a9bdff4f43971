"""A CV that does not answer, and a swing: in closed loop with a furnace that is written out here."""

import numpy as np
import pytest

from plantwide.coordination import Mode, encode
from tests.library.plants import Loop, application, curves, example, lag, run


class Furnace(Loop):
    """The model has gain 1, a lag of 10 and no dead time. The plant has what a test gives it."""

    def __init__(self, gain=1.0, delay=0, noise=0.0, quantum=0.0, cv=(), every=1):
        mv = {"nominal": 50, "low": 30, "high": 70, "max_move": 1}
        tag = {"nominal": 150, "setpoint": 150, "low": 140, "high": 160, **dict(cv)}
        data = application(curves(T={"fuel": lag(1, 10)}), {"fuel": mv}, {"T": tag})
        data["controllers"]["c"]["sample_time"] = every
        super().__init__(data)
        self.gain, self.delay, self.noise, self.quantum = gain, delay, noise, quantum
        self.rng, self.fuel, self.heat, self.true = np.random.default_rng(1), [50.0] * (delay + 1), 0.0, 150.0
        self.raised, self.in_force = [], {}

    def run(self, cycles, load=lambda k: 0.0, dead_at=None, mode=Mode.CONTROL):
        for k in range(cycles):
            self.true = 150 + self.heat + load(k)
            reading = (self.true if dead_at is None else dead_at) + self.noise * self.rng.normal()
            reading = round(reading / self.quantum) * self.quantum if self.quantum else reading
            record = self.step({"fuel": self.fuel[-1], "T": float(reading)}, mode)
            self.fuel.append(record.moves.get("fuel", self.fuel[-1]))
            self.heat += (1 - np.exp(-0.1)) * (self.gain * (self.fuel[-1 - self.delay] - 50) - self.heat)
            self.in_force = {(alarm["kind"], alarm["subject"]): alarm["message"] for alarm in record.alarms}
            self.raised += [(a["kind"], a["subject"], self.true) for a in record.alarms if a["since"] == record.cycle]

    def true_at(self, kind, subject="T"):
        """The true temperature at each raise."""
        return [true for *key, true in self.raised if key == [kind, subject]]


@pytest.mark.parametrize(("dead_at", "cycles"), [(149.0, 60), (151.0, 60), (149.9, 250)])
def test_a_frozen_sensor_alarms_long_before_the_true_value_reaches_a_limit(dead_at, cycles):
    furnace = Furnace()
    furnace.run(10)
    furnace.run(cycles, dead_at=dead_at)
    (true,) = furnace.true_at("cv_not_answering")
    assert abs(true - 150) < 5
    way = "higher" if true > dead_at else "lower"
    assert furnace.in_force["cv_not_answering", "T"].endswith(f"frozen at {dead_at:g}, and the true value may be {way}")


def test_the_alarm_stands_in_standby_and_clears_when_the_reading_moves():
    furnace = Furnace()
    furnace.run(60, dead_at=149.0)
    furnace.run(10, dead_at=149.0, mode=Mode.STANDBY)
    assert ("cv_not_answering", "T") in furnace.in_force
    furnace.run(4)
    assert ("cv_not_answering", "T") not in furnace.in_force


def test_a_frozen_sensor_of_a_slow_controller_alarms():
    furnace = Furnace(every=3)
    furnace.run(120, dead_at=149.0)
    assert len(furnace.true_at("cv_not_answering")) == 1


@pytest.mark.parametrize(("dead_at", "setpoint"), [(149.0, 150), (150.0, 152)])
def test_a_dead_sensor_with_noise_alarms(dead_at, setpoint):
    furnace = Furnace(noise=0.05)
    furnace.run(40)
    furnace.change("T", setpoint=setpoint)
    furnace.run(150, dead_at=dead_at)
    (true,) = furnace.true_at("cv_not_answering")
    assert true < 156


@pytest.mark.parametrize(
    "plant", [{"quantum": 0.5}, {"gain": 0.3, "quantum": 0.2}, {"delay": 8}, {"noise": 0.1, "gain": 1.6, "delay": 2}]
)
def test_a_working_sensor_on_a_wrong_model_raises_nothing(plant):
    furnace = Furnace(**plant)
    furnace.run(40)
    furnace.change("T", setpoint=152.25)
    furnace.run(160)
    assert furnace.raised == []


@pytest.mark.parametrize("load", [lambda k: 4.0, lambda k: 0.08 * k], ids=["step", "ramp"])
def test_a_load_that_is_being_rejected_raises_nothing(load):
    furnace = Furnace(noise=0.05)
    furnace.run(40)
    furnace.run(150, load)
    assert furnace.raised == []


def test_a_frozen_level_alarms_before_the_drum_is_far_off():
    mv, cv = {"low": -20, "high": 20, "max_move": 1}, {"setpoint": 0, "low": -20, "high": 20}
    loop = Loop(application(curves(level={"flow": {"gain": 0.05, "integrator": True}}), {"flow": mv}, {"level": cv}))
    flow, true, alarms = 0.0, 0.0, []
    while not alarms and loop.cycle < 300:
        record = loop.step({"flow": flow, "level": -0.5 if loop.cycle > 5 else 0.0})
        flow, alarms = record.moves["flow"], record.alarms
        true += 0.05 * flow
    assert [alarm["kind"] for alarm in alarms] == ["cv_not_answering"]
    assert true < 10


def test_a_lab_cv_stands_still_without_alarm():
    furnace = Furnace(cv={"lab": {"delay": 0}})
    furnace.run(100, dead_at=147.0)
    assert furnace.fuel[-1] > 52
    assert furnace.true_at("cv_not_answering") == []


@pytest.mark.parametrize("period", [3, 12, 60])
def test_a_lasting_swing_warns_once_with_its_period_and_clears_when_it_ends(period):
    furnace = Furnace(noise=0.05)
    furnace.run(max(6 * period, 130), lambda k: 2 * np.sin(2 * np.pi * k / period))
    assert float(furnace.in_force["swing", "T"].split()[-2]) == pytest.approx(period, rel=0.15)
    furnace.run(3 * period + 30)
    assert len(furnace.true_at("swing")) == 1
    assert furnace.in_force == {}


def test_an_unstable_loop_warns_of_its_mv():
    furnace = Furnace(gain=5, delay=6)
    furnace.change("T", setpoint=151)
    furnace.run(300)
    assert ("swing", "fuel") in furnace.in_force


def test_noise_and_a_dying_transient_are_no_swing():
    noisy, ringing = Furnace(noise=1.0), Furnace()
    noisy.run(400)
    ringing.run(250, lambda k: 5 * 0.75 ** (k / 20) * np.sin(2 * np.pi * k / 20))
    assert noisy.raised == ringing.raised == []


def test_regular_setpoint_steps_are_no_swing():
    furnace = Furnace()
    for k in range(14):
        furnace.change("T", setpoint=150 + 3 * (-1) ** k)
        furnace.run(20)
    assert furnace.raised == []


def test_the_watch_does_not_grow_with_time():
    furnace = Furnace(noise=0.1)
    furnace.run(300, lambda k: np.sin(k / 3))
    assert len(encode(furnace.state.watch)) < 1500


@pytest.mark.parametrize("name", ["wood-berry", "surge-drum", "batch-reactor"])
def test_an_example_raises_no_false_alarm(name):
    kinds = {alarm["kind"] for record in run(example(name), keep_records=True).records for alarm in record.alarms}
    assert not kinds & {"cv_not_answering", "swing", "nothing_controlled", "mv_not_following", "mv_out_of_service"}
