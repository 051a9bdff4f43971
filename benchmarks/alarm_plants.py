"""Generated plants for judging the alarms. Each differs from its controller's model, and meets one kind of day."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import plantwide
from plantwide.control.blocks import Blocks
from plantwide.coordination import (
    CycleInputs,
    CycleRecord,
    CycleState,
    Mode,
    Overrides,
    Settings,
    TagChange,
    change_tag,
    run_cycle,
    run_directly,
)

ZONE = 20.0  # of every CV, about its nominal 150
ONSET = 100  # the cycle at which a fault begins
HEALTHY = ("setpoint steps", "load steps", "drift", "ramps")
DEAD = ("frozen", "dead with noise")
SWINGING = ("too much gain", "sticking valve", "periodic load")


@dataclass(frozen=True)
class Sample:
    record: CycleRecord
    state: CycleState
    true: float  # the first CV, which is the one that a fault strikes


class Plant:
    """One or two CVs and MVs, joined by lags with dead time. `calm` leaves out the noise and the day."""

    def __init__(self, seed: int, day: str, calm: bool = False) -> None:
        self.day, self.calm = day, calm
        self._rng = rng = np.random.default_rng(seed)
        n_y = int(rng.integers(1, 3))
        shape = (n_y, max(n_y, int(rng.integers(1, 3))))
        self.cvs, self.mvs = [f"y{i}" for i in range(shape[0])], [f"u{j}" for j in range(shape[1])]
        gains = rng.uniform(0.7, 2, shape) * rng.choice([-1, 1], shape) * np.where(np.eye(*shape), 1, 0.3)
        lags, delays = np.exp(rng.uniform(np.log(3), np.log(40), shape)), rng.integers(0, 9, shape)
        self.blocks = Blocks(plantwide.loads(self._file(gains, lags, delays, float(rng.choice([0.5, 1, 3, 10])))))
        self._gains = gains * np.exp(rng.uniform(np.log(0.5), np.log(1.8), shape))
        self._poles = np.exp(-1 / (lags * rng.uniform(0.7, 1.4, shape)))
        self._delays = np.maximum(delays + rng.integers(-2, 5, shape), 0)
        if day == "too much gain":
            self._gains, self._delays = gains * rng.uniform(3, 6), delays + rng.integers(2, 8)
        noisy = day == "dead with noise" or rng.random() < 0.7
        self.noise = ZONE * np.exp(rng.uniform(np.log(0.001), np.log(0.015))) * noisy
        self._colour = float(rng.choice([0, 0, 0.7]))
        self.quantum = ZONE * np.exp(rng.uniform(np.log(0.002), np.log(0.025))) * (rng.random() < 0.4)
        self.offset = ZONE * np.exp(rng.uniform(np.log(0.0025), np.log(0.15))) * rng.choice([-1, 1])
        self.period = float(np.exp(rng.uniform(np.log(3), np.log(100))))
        self._stiction = rng.uniform(1.5, 4) * (day == "sticking valve" and not calm)

    def _file(self, gains: np.ndarray, lags: np.ndarray, delays: np.ndarray, max_move: float) -> dict[str, Any]:
        responses = {
            cv: {
                mv: {"gain": float(gains[i, j]), "lags": [float(lags[i, j])], "delay": int(delays[i, j])}
                for j, mv in enumerate(self.mvs)
            }
            for i, cv in enumerate(self.cvs)
        }
        return {
            "format": 1,
            "name": "generated",
            "time_unit": "min",
            "sample_time": 1,
            "mvs": {mv: {"nominal": 50, "low": 30, "high": 70, "max_move": max_move} for mv in self.mvs},
            "cvs": {cv: {"nominal": 150, "setpoint": 150, "low": 140, "high": 160} for cv in self.cvs},
            "models": {"model": {"type": "transfer_function", "responses": responses}},
            "controllers": {"main": {"type": "linear", "model": "model", "mvs": self.mvs, "cvs": self.cvs}},
        }

    def run(self, cycles: int) -> Iterator[Sample]:
        loads, setpoints, errors = self._loads(cycles), self._setpoints(cycles), self._errors(cycles)
        app, state, columns = self.blocks.layout.app, CycleState(), np.arange(len(self.mvs))
        overrides: Overrides = {}
        settings, commands = Settings(app), dict.fromkeys(self.mvs, 50.0)
        valves, responses = np.zeros((cycles + 20, len(self.mvs))), np.zeros_like(self._gains)
        for k in range(cycles):
            if k in setpoints:
                overrides = change_tag(app, overrides, "y0", TagChange.model_validate({"setpoint": setpoints[k]}), k)
                settings = Settings(app, overrides)
            true = 150 + responses.sum(axis=1) + loads[k]
            readings = dict(zip(self.cvs, self._read(k, true, errors[k]).tolist(), strict=True))
            inputs = CycleInputs(k, {**commands, **readings}, Mode.CONTROL, settings)
            state, record = run_directly(run_cycle(self.blocks.layout, state, inputs), self.blocks.run)
            yield Sample(record, state, float(true[0]))
            commands = commands | record.moves
            wanted = np.array(list(commands.values())) - 50
            valves[k] = np.where(np.abs(wanted - valves[k - 1]) >= self._stiction, wanted, valves[k - 1])
            responses = self._poles * responses + (1 - self._poles) * self._gains * valves[k - self._delays, columns]

    def _read(self, k: int, true: np.ndarray, errors: np.ndarray) -> np.ndarray:
        readings = true + errors
        if self.day in DEAD and k >= ONSET:
            readings[0] = 150 + self.offset + errors[0] * (self.day == "dead with noise")
        if self.quantum and not self.calm:
            readings = np.round(readings / self.quantum) * self.quantum
        return readings

    def _errors(self, cycles: int) -> np.ndarray:
        white = self._rng.normal(size=(cycles, len(self.cvs))) * self.noise * (not self.calm)
        return _lagged(white, self._colour) * np.sqrt((1 + self._colour) / (1 - self._colour))

    def _setpoints(self, cycles: int) -> dict[int, float]:
        if self.calm or self.day in ("too much gain", "sticking valve"):
            return {10: 153.0}
        if self.day != "setpoint steps":
            return {}
        every = int(self._rng.integers(15, 120))
        return {k: 150 + (-1) ** (k // every) * self._rng.uniform(2, 5) for k in range(every, cycles, every)}

    def _loads(self, cycles: int) -> np.ndarray:
        """What unmeasured disturbances add to each CV."""
        rng, shape, time = self._rng, (cycles, len(self.cvs)), np.arange(cycles)[:, None]
        loads = np.zeros(shape)
        if self.calm:
            return loads
        if self.day == "load steps":
            steps = rng.normal(0, 2.5, shape) * (rng.random(shape) < 0.015)
            loads = _lagged(np.cumsum(steps, axis=0), rng.choice([0, 0.8, 0.95]))
        elif self.day == "drift":
            loads = _lagged(np.cumsum(rng.normal(0, rng.uniform(0.03, 0.3), shape), axis=0), rng.choice([0, 0.8]))
        elif self.day == "ramps":
            loads += np.clip((time - ONSET) / rng.uniform(30, 400), 0, 1) * rng.uniform(-12, 12, shape[1])
        elif self.day == "periodic load":
            loads[:, :1] = rng.uniform(1, 3) * np.sin(2 * np.pi * np.maximum(time - ONSET, 0) / self.period)
        return loads


def _lagged(signal: np.ndarray, pole: float) -> np.ndarray:
    lagged = (1 - pole) * signal
    for k in range(1, len(signal)):
        lagged[k] += pole * lagged[k - 1]
    return lagged
