"""Seeded plants of any size."""

from typing import Any

import numpy as np


def generated_plant(n_mvs: int, n_cvs: int, seed: int = 0, curves: int = 5, scattered: bool = False) -> dict[str, Any]:
    """Each CV answers to a few MVs: near it, or if `scattered` anywhere in the plant.

    A tenth have setpoints and the rest zones, in three ranks. Every MV has a cost, so the plant runs against its
    limits. At cycle 20 an unmeasured upset hits every CV.
    """
    rng = np.random.default_rng(seed)
    mvs = {f"u{j}": {"nominal": 0, "low": -1, "high": 1, "max_move": 0.1, "cost": rng.normal()} for j in range(n_mvs)}
    cvs, responses = {}, {}
    for i in range(n_cvs):
        specification = {"setpoint": 0} if i % 10 == 0 else {"low": -1, "high": 1}
        cvs[f"y{i}"] = {"nominal": 0, "rank": int(rng.integers(1, 4)), **specification}
        span = n_mvs if scattered else min(n_mvs, 3 * curves)
        near = (i * n_mvs // n_cvs + rng.choice(span, curves, replace=False)) % n_mvs
        responses[f"y{i}"] = {
            f"u{j}": {
                "gain": rng.choice([-1, 1]) * rng.uniform(0.3, 1.5),
                "lags": rng.uniform(3, 20, rng.integers(1, 3)).tolist(),
                "delay": rng.uniform(0, 8),
            }
            for j in near
        } | {"upset": {"gain": rng.normal(0, 0.7), "lags": [3]}}
    return {
        "format": 1,
        "name": "generated",
        "time_unit": "min",
        "sample_time": 1,
        "mvs": mvs,
        "cvs": cvs,
        "dvs": {"upset": {"nominal": 0, "measured": False}},
        "models": {"plant": {"type": "transfer_function", "responses": responses}},
        "controllers": {
            "main": {"type": "linear", "model": "plant", "mvs": list(mvs), "cvs": list(cvs), "horizon": 120}
        },
        "scenarios": {"upset": {"plant": "plant", "duration": 35, "events": [{"at": 20, "set": {"upset": 1}}]}},
    }
