"""Gains and their margins on generated plants whose truth is known.

    python -m benchmarks.identification_gains [--release CHECKOUT] [--first SEED] [--plants N]

Each plant has one output and three inputs. With `--release`, that checkout's `identify` is run on the same data, and
the table in docs/identification.md is renewed. Seeds from 0 served to choose the method; those from 1000 judge it.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from plantwide.data import Dataset, Series
from plantwide.identification import IdentifySettings, identify

SHAPES = ["lag", "two lags", "overshoot", "overshoot", "swinging", "inverse", "dies away", "none"]
INPUTS = ["u0", "u1", "u2"]
_RUN_IN = 200  # samples before the data begins, so that the plant is on the move

Array = NDArray[np.float64]
Trial = dict[str, Any]


def random_curve(rng: np.random.Generator, shape: str, lag: float) -> tuple[list[float], list[float]]:
    """The numerator and the denominator in s. The gain's size is from 0.5 to 2, or it is zero."""
    k, short = rng.choice([-1, 1]) * rng.uniform(0.5, 2), lag * rng.uniform(0.15, 0.6)
    two = [lag * short, lag + short, 1]
    return {
        "lag": ([k], [lag, 1]),
        "two lags": ([k], two),
        "overshoot": ([k * lag * rng.uniform(1.5, 3), k], two),
        "swinging": ([k], [(lag / 2) ** 2, lag * rng.uniform(0.3, 0.6), 1]),
        "inverse": ([-k * lag * rng.uniform(0.3, 1), k], two),
        "dies away": ([2 * k * lag, 0], two),
        "none": ([0], [lag, 1]),
    }[shape]


def response(u: Array, numerator: list[float], denominator: list[float], delay: float) -> Array:
    """By SciPy, on a grid four times as fine as the samples."""
    if not any(numerator):
        return np.zeros(len(u))
    fine = np.concatenate([np.zeros(round(4 * delay)), np.repeat(u, 4)])[: 4 * len(u)]
    b, a, _ = signal.cont2discrete((numerator, denominator), 1 / 4)
    return signal.lfilter(b[0], a, fine)[::4]


def generated(seed: int) -> tuple[Dataset, list[float], list[str]]:
    """A test of 600 to 1,200 samples with white noise and drift, the true gains, and the curves' shapes."""
    rng = np.random.default_rng(seed)
    rows, lag = int(rng.integers(600, 1201)), rng.uniform(6, 20)
    hold, n = round(lag * rng.uniform(0.6, 1.5)), rows + _RUN_IN
    u = np.repeat(rng.choice([-1.0, 1.0], (n // hold + 1, len(INPUTS))), hold, axis=0)[:n]
    shapes = [str(rng.choice(SHAPES[:-2])), *map(str, rng.choice(SHAPES, len(INPUTS) - 1))]
    curves = [random_curve(rng, shape, lag * rng.uniform(0.6, 1.6)) for shape in shapes]
    y = np.sum([response(u[:, j], *curve, rng.uniform(0, 15)) for j, curve in enumerate(curves)], axis=0)[_RUN_IN:]
    drift = signal.lfilter([1], [1, -rng.choice([0.95, 0.99, 1.0])], rng.standard_normal(n))[_RUN_IN:]
    y += y.std() * (rng.uniform(0.05, 0.3) * rng.standard_normal(rows) + rng.uniform(0.1, 0.7) * drift / drift.std())
    tags = {name: Series(10 + u[_RUN_IN:, j]) for j, name in enumerate(INPUTS)} | {"y": Series(50 + y)}
    return Dataset("generated.csv", np.arange(float(rows)), tags, "min"), [float(top[-1]) for top, _ in curves], shapes


def trials(seeds: range) -> list[Trial]:
    """For each curve: its entry in summary.json, with its true gain."""
    found = []
    for seed in seeds:
        data, gains, shapes = generated(seed)
        curves = identify(data, IdentifySettings(inputs=INPUTS, outputs=["y"])).summary()["curves"]["y"]
        found += [
            curves[name] | {"truth": gain, "shape": shape, "seed": seed}
            for name, gain, shape in zip(INPUTS, gains, shapes, strict=True)
        ]
    return found


def figures(found: list[Trial]) -> dict[str, float]:
    errors = np.abs([each["gain"] - each["truth"] for each in found])
    margins = np.array([each["gain_margin"] or 0.0 for each in found])
    return {
        "curves": len(found),
        "within the margin, %": 100 * float(np.mean(errors <= margins)),
        "RMS gain error": float(np.sqrt(np.mean(errors**2))),
        "median gain error": float(np.median(errors)),
        "median margin": float(np.median(margins)),
        "false ramps": sum(each["ramp"] for each in found),
    }


def by_release(checkout: Path, seeds: range) -> list[Trial]:
    """The same trials, by another checkout's library."""
    words = ["-m", "benchmarks.identification_gains", "--json", f"--first={seeds.start}", f"--plants={len(seeds)}"]
    environment = os.environ | {"PYTHONPATH": str(checkout / "shared")}
    return json.loads(subprocess.run([sys.executable, *words], env=environment, check=True, capture_output=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", type=Path, help="a checkout of the release, or a file of its --json")
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("--plants", type=int, default=80)
    parser.add_argument("--json", action="store_true", help="print every trial")
    asked = parser.parse_args()
    seeds = range(asked.first, asked.first + asked.plants)
    ours = trials(seeds)
    if not asked.release:
        print(json.dumps(ours if asked.json else figures(ours)))
        return
    from benchmarks.measuring import publish  # not at the top, since the release cannot import it

    theirs = by_release(asked.release, seeds) if asked.release.is_dir() else json.loads(asked.release.read_text())
    rows = [[name, *figures(found).values()] for name, found in (("this version", ours), ("release 0.1.0", theirs))]
    publish("identification-gains", ["", *figures(ours)], rows)


if __name__ == "__main__":
    main()
