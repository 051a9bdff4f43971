"""`fit` beside GEKKO on the quadruple tank of Hedengren and Asgharzadeh Shishavan, in both norms.

    python -m benchmarks.fitting APP PRBS360.CSV

Both start from the listed values and initial levels, in this process, with their imports done; each time includes
building the problem. GEKKO runs locally with its default of two collocation nodes, which is its quickest and amounts to
implicit Euler. It exits 1 if `fit` is not five times as fast in each norm.
"""

import os
import platform
import sys
import time
from collections.abc import Callable
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from gekko import GEKKO

from plantwide.application import Application, parse_application, read_source
from plantwide.data import Dataset, read_data
from plantwide.identification import FitSettings, fit

REPEATS, GOAL = 5, 5
COLUMNS = {"h1": "h[1]", "h2": "h[2]"}


def by_plantwide(app: Application, data: Dataset, norm: str) -> dict[str, float]:
    result = fit(app, data, FitSettings(norm=norm, column=COLUMNS))
    return {name: found["value"] for name, found in result.summary()["parameters"].items()}


def by_gekko(app: Application, data: Dataset, norm: str) -> dict[str, float]:
    spec, m = app.models["tanks"], GEKKO(remote=False)
    m.time = data.time
    p = {name: m.FV(q.value, lb=q.low, ub=q.high) for name, q in spec.parameters.items() if q.fit}
    for unknown in p.values():
        unknown.STATUS = 1
    # GEKKO applies a row's value to the interval that ends there.
    qa, qb = (p["km"] * m.Param(np.append(data[v][0], data[v][:-1])) + p["kb"] for v in ("v1", "v2"))
    h = [m.CV(np.append(spec.states[name].value, data[column][1:]), lb=0) for name, column in COLUMNS.items()]
    for level in h:
        level.FSTATUS, level.MEAS_GAP = 1, 0
    h += [m.Var(spec.states[name].value, lb=0) for name in ("h3", "h4")]
    out = [p[c] * m.sqrt(2 * 981 * level) for c, level in zip(("c13", "c24") * 2, h, strict=True)]
    m.Equation(28 * h[0].dt() == p["gamma1"] * qa + out[2] - out[0])
    m.Equation(32 * h[1].dt() == p["gamma2"] * qb + out[3] - out[1])
    m.Equation(28 * h[2].dt() == (1 - p["gamma2"]) * qb - out[2])
    m.Equation(32 * h[3].dt() == (1 - p["gamma1"]) * qa - out[3])
    m.options.IMODE, m.options.EV_TYPE = 5, {"l1": 1, "l2": 2}[norm]
    try:
        m.solve(disp=False)
    finally:
        m.cleanup()
    return {name: unknown.value[-1] for name, unknown in p.items()}


def timed(work: Callable[[], dict[str, float]]) -> tuple[float, dict[str, float]]:
    started = time.perf_counter()
    values = work()
    return time.perf_counter() - started, values


def main(app_path: str, data_path: str) -> int:
    app, data = parse_application(*read_source(app_path)), read_data(data_path)
    print(f"{platform.machine()}, {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f}; median of {REPEATS}, in turns")
    ratios, entries = [], {"plantwide": by_plantwide, "GEKKO": by_gekko}
    for norm in ("l2", "l1"):
        turns = [[timed(partial(by, app, data, norm)) for by in entries.values()] for _ in range(REPEATS)]
        medians = np.median([[seconds for seconds, _ in turn] for turn in turns], axis=0)
        for name, seconds, (_, values) in zip(entries, medians, turns[0], strict=True):
            print(
                f"{norm} {name:9} {seconds:6.2f} s  " + "  ".join(f"{key} {value:.4g}" for key, value in values.items())
            )
        ratios.append(medians[1] / medians[0])
        print(f"{norm} {ratios[-1]:.1f} times as fast")
    return int(min(ratios) < GOAL)


if __name__ == "__main__":
    raise SystemExit(main(*sys.argv[1:]) if len(sys.argv) == 3 else __doc__)
