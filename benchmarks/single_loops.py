"""Single loops with no tuning keys, simulated beside a PI controller that follows Skogestad's SIMC rules.

python -m benchmarks.single_loops
"""

import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import signal

import plantwide
from benchmarks.measuring import publish
from plantwide.studies.tuning.assessment import assess

CYCLES = 900
_LOAD, _LOAD_AT = 2.0, 10
_NOISE = 0.05
_FIRST_FRESH_SEED, _GENERATED = 7000, 20
MISMATCHES = [(0.5, 1), (2, 1), (1, 0.5), (1, 1.5), (0.7, 0.7), (0.7, 1.3), (1.3, 0.7), (1.3, 1.3)]
"""Factors on the gain and on the dead time."""


@dataclass(frozen=True)
class Process:
    gain: float
    lags: tuple[float, ...]
    delay: float
    inverse: float = 0.0  # the time of a lead that first takes it the wrong way
    ramp: bool = False

    def curve(self) -> dict[str, Any]:
        leads = [-self.inverse] * bool(self.inverse)
        return {
            "gain": self.gain,
            "lags": list(self.lags),
            "leads": leads,
            "delay": self.delay,
            "integrator": self.ramp,
        }


TEN_LOOPS = {
    "lag-dominant": Process(1, (100,), 2),
    "slow": Process(1, (400,), 10),
    "lag": Process(1, (50,), 5),
    "balanced": Process(1, (15,), 10),
    "dead time": Process(1, (3,), 30),
    "two lags": Process(1, (60, 10), 3),
    "four lags": Process(1, (10, 10, 10, 10), 0),
    "inverse response": Process(1, (20, 10), 2, inverse=10),
    "ramp": Process(0.02, (), 4, ramp=True),
    "ramp with a lag": Process(0.02, (10,), 2, ramp=True),
}


def generated_process(seed: int) -> Process:
    rng = np.random.default_rng(seed)
    lags = tuple(sorted(np.exp(rng.uniform(np.log(2), np.log(150), rng.integers(1, 4))).tolist(), reverse=True))
    delay = float(rng.integers(0, 25))
    if rng.random() < 0.25:
        return Process(rng.uniform(0.005, 0.04), tuple(lag / 8 for lag in lags[1:]), delay // 2, ramp=True)
    inverse = rng.uniform(2, 12) if len(lags) > 1 and rng.random() < 0.3 else 0.0
    return Process(rng.choice([-1, 1]) * rng.uniform(0.3, 3), lags, delay, inverse)


def application(model: Process, plant: Process | None = None, noise: float = 0.0) -> dict[str, Any]:
    """With noise there is no load."""
    curve = (plant or model).curve()
    events = [] if noise else [{"at": _LOAD_AT, "set": {"load": _LOAD}}]
    return {
        "format": 2,
        "name": "loop",
        "time_unit": "s",
        "sample_time": 1,
        "mvs": {"u": {"nominal": 50, "low": 0, "high": 100}},
        "cvs": {"y": {"nominal": 50, "setpoint": 50}},
        "dvs": {"load": {"nominal": 0, "measured": False}},
        "models": {
            "model": {"type": "transfer_function", "responses": {"y": {"u": model.curve()}}},
            "plant": {"type": "transfer_function", "responses": {"y": {"u": curve, "load": curve}}},
        },
        "controllers": {"main": {"type": "linear", "model": "model", "mvs": ["u"], "cvs": ["y"]}},
        "scenarios": {"s": {"plant": "plant", "duration": CYCLES, "events": events, "noise": {"y": noise}, "seed": 1}},
    }


def simc(process: Process) -> tuple[float, float]:
    """The PI's gain and integral time, by the half rule. The effective dead time includes half a sample."""
    lags = [np.inf] * process.ramp + [*process.lags, 0.0]
    theta = process.delay + process.inverse + 0.5 + lags[1] / 2 + sum(lags[2:])
    if process.ramp:
        theta += lags[1] / 2
        return 1 / (2 * process.gain * theta), 8 * theta
    tau = lags[0] + lags[1] / 2
    return tau / (2 * process.gain * theta), min(tau, 8 * theta)


def under_pi(process: Process) -> tuple[float, float]:
    """The IAE after the load, and the MV's travel under the noise. The dead time is a whole number of cycles."""
    gain, reset = simc(process)
    denominator = np.array([1.0, 0.0] if process.ramp else [1.0])
    for lag in process.lags:
        denominator = np.polymul(denominator, [lag, 1])
    numerator = process.gain * np.array([-process.inverse, 1] if process.inverse else [1])
    (b,), a, _ = signal.cont2discrete((numerator, denominator), 1.0)
    b = np.concatenate([np.zeros(int(process.delay)), b])  # all are polynomials in 1 / z
    pi = gain * np.array([1 + 1 / reset, -1])
    closed = np.polynomial.polynomial.polyadd(np.convolve(a, [1, -1]), np.convolve(b, pi))
    error = signal.lfilter(np.convolve(b, [1, -1]), closed, _LOAD * (np.arange(CYCLES) >= _LOAD_AT))
    mv = signal.lfilter(np.convolve(a, pi), closed, np.random.default_rng(1).normal(0, _NOISE, 100 * CYCLES))
    return float(np.abs(error).sum()), float(np.abs(np.diff(mv)).mean() * CYCLES)


def settles(model: Process, gain_factor: float, delay_factor: float) -> bool:
    """The swing of the MV in the last ninth of the run is a small share of the load."""
    plant = replace(model, gain=gain_factor * model.gain, delay=delay_factor * model.delay)
    run = plantwide.simulate(plantwide.loads(application(model, plant)))
    return not run.failed_cycles and np.ptp(run["u"][-CYCLES // 9 :]) < 0.05 * _LOAD


@dataclass(frozen=True)
class Figures:
    iae_over_pi: float
    peak_sensitivity: float
    travel_over_allowed: float  # 1.5 times the PI's, or half the noise over the gain in each cycle if that is more


def figures(process: Process, file_format: int = 2) -> Figures:
    after_load, with_noise = (
        plantwide.loads(application(process, noise=noise) | {"format": file_format}) for noise in (0.0, _NOISE)
    )
    pi_iae, pi_travel = under_pi(process)
    allowed = max(1.5 * pi_travel, 0.0 if process.ramp else 0.5 * _NOISE / abs(process.gain) * CYCLES)
    return Figures(
        float(np.abs(plantwide.simulate(after_load)["y"] - 50).sum() / pi_iae),
        max(loop.peak_sensitivity or np.inf for loop in assess(after_load)["main"].loops),
        float(np.abs(np.diff(plantwide.simulate(with_noise)["u"])).sum() / allowed),
    )


def _row(process: Process) -> list[float]:
    found = figures(process)
    settled = sum(settles(process, *factors) for factors in MISMATCHES)
    in_format_1 = figures(process, 1).iae_over_pi
    return [in_format_1, found.iae_over_pi, found.peak_sensitivity, found.travel_over_allowed, settled]


def _summed_up(name: str, rows: list[list[float]]) -> list[list[Any]]:
    table = np.array(rows)
    means = np.exp(np.log(table[:, :2]).mean(axis=0))
    return [
        [f"{name}: geometric mean", *means.tolist(), "", "", ""],
        [f"{name}: the worst", *table[:, :4].max(axis=0).tolist(), int(table[:, 4].min())],
    ]


def main() -> int:
    ten = [_row(process) for process in TEN_LOOPS.values()]
    generated = [_row(generated_process(_FIRST_FRESH_SEED + k)) for k in range(_GENERATED)]
    rows = [[name, *row] for name, row in zip(TEN_LOOPS, ten, strict=True)]
    mean, worst = _summed_up("These ten", ten)
    header = ["Loop", "IAE over PI's, format 1", "IAE over PI's", "Peak sensitivity", "Travel over allowed"]
    header.append(f"Settles, of {len(MISMATCHES)}")
    publish("single-loops", header, [*rows, mean, *_summed_up(f"{_GENERATED} generated", generated)])
    return mean[2] > 0.7 or worst[2] > 1.1 or worst[3] > 2 or worst[4] > 1 or worst[5] < len(MISMATCHES)


if __name__ == "__main__":
    sys.exit(main())
