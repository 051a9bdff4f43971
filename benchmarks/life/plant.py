"""The true plant. Valves are in per cent, temperatures in degrees Celsius and times in minutes."""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[np.float64]

NOMINAL_INPUT, NOMINAL_OUTPUT = 50.0, 150.0
NOISE_BOUND = 3.0  # standard deviations, at which a read-back's noise is cut off


@dataclass(frozen=True)
class Curves:
    """First-order lags with dead time, each of shape (n_cv, n_mv + 1). The last input is the DV."""

    gain: Array
    lag: Array
    dead_time: NDArray[np.int64]


def draw_model(rng: Generator, n_mv: int, n_cv: int) -> Curves:
    """Each CV has an MV of its own that acts more strongly than the others, so the plant can be controlled."""
    shape = (n_cv, n_mv + 1)
    size = rng.uniform(0.15, 0.45, shape)
    size[range(n_cv), range(n_cv)] = rng.uniform(0.9, 1.5, n_cv)
    return Curves(size * rng.choice([-1, 1], shape), rng.uniform(4, 9, shape), rng.integers(0, 3, shape))


def draw_truth(rng: Generator, model: Curves) -> Curves:
    shape = model.gain.shape
    dead_time = np.maximum(model.dead_time + rng.integers(-1, 2, shape), 0)
    return Curves(model.gain * rng.uniform(0.7, 1.3, shape), model.lag * rng.uniform(0.8, 1.2, shape), dead_time)


@dataclass(frozen=True)
class Flaws:
    """What is wrong with a read-back. `lag` and `late` are in scans."""

    offset: float = 0.0
    noise: float = 0.0
    quantum: float = 0.0
    lag: float = 0.0
    late: int = 0

    @property
    def scatter(self) -> float:
        """The most that noise and quantisation add to a reading."""
        return NOISE_BOUND * self.noise + self.quantum / 2


@dataclass
class Valve:
    position: float
    flaws: Flaws = field(default_factory=Flaws)
    stuck: bool = False
    wild: float | None = None  # read in place of the position
    unread: bool = False

    def __post_init__(self) -> None:
        self.delayed = self._lagged = self.position  # `delayed` is the position as lag and lateness show it
        self._on_the_way: deque[float] = deque()

    def read(self, rng: Generator) -> float | None:
        """Once a scan. A read-back that becomes late stalls, and never goes back in time."""
        flaws = self.flaws
        self._lagged = self.position + (self._lagged - self.position) * (math.exp(-1 / flaws.lag) if flaws.lag else 0)
        self._on_the_way.append(self._lagged)
        while len(self._on_the_way) > flaws.late:
            self.delayed = self._on_the_way.popleft()
        noise = float(np.clip(rng.standard_normal(), -NOISE_BOUND, NOISE_BOUND))
        reading = self.delayed + flaws.offset + flaws.noise * noise
        if self.unread or self.wild is not None:
            return None if self.unread else self.wild
        return round(reading / flaws.quantum) * flaws.quantum if flaws.quantum else reading

    def write(self, value: float) -> None:
        if not self.stuck:
            self.position = value


@dataclass
class Sensor:
    noise: float
    missing: bool = False
    frozen: bool = False
    last: float | None = None

    def read(self, value: float, rng: Generator) -> float | None:
        fresh = value + self.noise * rng.standard_normal()
        if not self.frozen or self.last is None:
            self.last = fresh
        return None if self.missing else self.last


class Plant:
    """It starts away from rest: its valves are off their nominal point, and its lags are not where those put them."""

    def __init__(self, rng: Generator, truth: Curves) -> None:
        n_cv, n_inputs = truth.gain.shape
        self.truth = truth
        self.valves = [Valve(NOMINAL_INPUT + rng.uniform(-6, 6)) for _ in range(n_inputs - 1)]
        self.sensors = [Sensor(rng.uniform(0.005, 0.03)) for _ in range(n_cv)]
        self.feed, self.feed_sensor = NOMINAL_INPUT + rng.uniform(-3, 3), Sensor(0.01)
        self._lags = rng.uniform(-2, 2, truth.gain.shape)
        depth = int(truth.dead_time.max()) + 1
        self._inputs = deque([self._deviations()] * depth, maxlen=depth)  # the newest first

    def _deviations(self) -> Array:
        return np.array([*(valve.position for valve in self.valves), self.feed]) - NOMINAL_INPUT

    def outputs(self) -> list[float]:
        return (NOMINAL_OUTPUT + self._lags.sum(axis=1)).tolist()

    def run(self, minutes: int) -> None:
        truth = self.truth
        for _ in range(minutes):
            self._inputs.appendleft(self._deviations())
            steady = truth.gain * np.array(self._inputs)[truth.dead_time, np.arange(truth.gain.shape[1])]
            self._lags = steady + (self._lags - steady) * np.exp(-1 / truth.lag)
