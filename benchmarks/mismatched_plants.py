"""Seeded multivariable plants with limits, costs and ramps, on which each curve's gain and dead time are 30 % off.

python -m benchmarks.mismatched_plants [first seed] [count]
"""

import sys
from copy import deepcopy
from typing import Any

import numpy as np

import plantwide
from benchmarks.measuring import publish
from plantwide.studies.tuning_review.review import review

ERROR = 0.3
CYCLES = 800
_LAST = 120  # cycles over which a settled plant is at rest
AT_REST = 0.01  # of an MV's range
_FIRST_FRESH_SEED = 6000  # the defaults were chosen on seeds below it


def seeded_plant(seed: int) -> dict[str, Any]:
    """Two to four MVs and up to six CVs. A setpoint change and an unmeasured upset come in the first 100 cycles."""
    rng = np.random.default_rng(seed)
    n_mvs = int(rng.integers(2, 5))
    n_cvs, n_setpoints = int(rng.integers(n_mvs, 7)), int(rng.integers(0, n_mvs + 1))
    ramp = int(rng.integers(n_cvs)) if rng.random() < 0.4 else None
    mvs = {f"u{j}": {"nominal": 50, "low": 40, "high": 60, "max_move": rng.choice([0.5, 1, 2])} for j in range(n_mvs)}
    for mv in mvs.values() if n_setpoints < n_mvs else ():
        mv["cost"] = rng.normal()
    cvs, responses = {}, {}
    for i in range(n_cvs):
        spec = {"setpoint": 0} if i < n_setpoints else {"low": -rng.uniform(3, 8), "high": rng.uniform(3, 8)}
        cvs[f"y{i}"] = {"nominal": 0, "rank": int(rng.integers(1, 4)), **spec}
        inputs = [j for j in range(n_mvs) if j == i % n_mvs or rng.random() < 0.6]
        responses[f"y{i}"] = {f"u{j}": _curve(rng, main=j == i % n_mvs, ramp=i == ramp) for j in inputs}
        responses[f"y{i}"]["upset"] = _curve(rng, main=False, ramp=i == ramp)
    plant = deepcopy(responses)
    for curve in (curve for row in plant.values() for curve in row.values()):
        curve["gain"] *= 1 + ERROR * rng.choice([-1, 1])
        curve["delay"] *= 1 + ERROR * rng.choice([-1, 1])
    events: list[dict[str, Any]] = [{"at": 10, "setpoints": {"y0": 2}}] * (n_setpoints > 0)
    return {
        "format": 2,
        "name": f"seeded-{seed}",
        "time_unit": "min",
        "sample_time": 1,
        "mvs": mvs,
        "cvs": cvs,
        "dvs": {"upset": {"nominal": 0, "measured": False}},
        "models": {
            "model": {"type": "transfer_function", "responses": responses},
            "plant": {"type": "transfer_function", "responses": plant},
        },
        "controllers": {"main": {"type": "linear", "model": "model", "mvs": list(mvs), "cvs": list(cvs)}},
        "scenarios": {
            "trial": {"plant": "plant", "duration": CYCLES, "events": [*events, {"at": 100, "set": {"upset": 3}}]}
        },
    }


def _curve(rng: np.random.Generator, *, main: bool, ramp: bool) -> dict[str, Any]:
    gain = rng.choice([-1, 1]) * (rng.uniform(0.8, 2) if main else rng.uniform(0.2, 1))
    if ramp:
        return {"gain": gain / 30, "integrator": True, "delay": rng.uniform(0, 6)}
    return {"gain": gain, "lags": rng.uniform(3, 30, rng.integers(1, 3)).tolist(), "delay": rng.uniform(0, 12)}


def unrest(run: Any) -> float:
    """The widest swing of an MV at the end of the run, as a share of its range."""
    return max(float(np.ptp(run[name][-_LAST:])) / (mv.high - mv.low) for name, mv in run.app.mvs.items())


def outcome(seed: int) -> tuple[bool, bool]:
    """Whether the plant settles, and whether `check` warns."""
    app = plantwide.loads(seeded_plant(seed))
    run = plantwide.simulate(app)
    return not run.failed_cycles and unrest(run) < AT_REST, bool(review(app)["warnings"])


def main(first: int = _FIRST_FRESH_SEED, count: int = 100) -> int:
    settled, warned = np.array([outcome(seed) for seed in range(first, first + count)]).T
    print(f"Seeds that do not settle: {first + np.flatnonzero(~settled)}")
    unwarned = ~settled & ~warned
    counts = [int(each.sum()) for each in (settled, ~settled & warned, unwarned, settled & warned)]
    header = ["Plants", "Settle", "Do not, with a warning", "Do not, with none", "Settle despite a warning"]
    publish("mismatched-plants", header, [[count, *counts]])
    return int(settled.mean() < 0.95 or unwarned.any())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
