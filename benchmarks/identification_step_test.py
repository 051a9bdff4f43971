"""The model of the Tennessee Eastman step test in ../shared/cases against the plant's true gains, and how the time
grows with rows and outputs.

    python -m benchmarks.identification_step_test
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.identification_data import SHARED
from benchmarks.measuring import publish
from plantwide.data import Dataset, read_data
from plantwide.identification import IdentifySettings, identify

CASE = SHARED / "cases" / "tennessee-eastman"
N_MVS = 9
COST_MVS = ["press_sp", "temp_sp", "yA_sp", "yAC_sp"]

Table = dict[str, dict[str, float]]  # by MV, then by CV


def true_responses() -> tuple[Table, Table]:
    """The steady gains and the peaks."""
    cvs = (CASE / "step-test.csv").read_text().partition("\n")[0].split(",")[1 + N_MVS :]
    tables: dict[str, Table] = {"gain": {}, "peak": {}}
    for mv, kind, *values in map(str.split, (CASE / "true-gains.txt").read_text().splitlines()[1:]):
        tables[kind][mv] = dict(zip(cvs, map(float, values), strict=True))
    return tables["gain"], tables["peak"]


def judged(data: Dataset, curves: dict[str, Any]) -> tuple[list[str], list[str]]:
    """The curves of known gain that are graded A or B, and those of them that mislead.

    One misleads if its error is more than twice its margin and, over the test's amplitude, more than a tenth of its
    CV's largest response.
    """
    gains, peaks = true_responses()
    amplitudes = {mv: np.ptp(data[mv]) / 2 for mv in gains}
    trusted, misleading = [], []
    for cv, row in curves.items():
        largest = max(abs(peaks[mv][cv]) * amplitudes[mv] for mv in gains)
        for mv in (mv for mv in gains if row[mv]["grade"] in "AB"):
            error = abs(row[mv]["gain"] - gains[mv][cv])
            trusted.append(f"{mv} to {cv}")
            if error > 2 * row[mv]["gain_margin"] and error * amplitudes[mv] >= 0.1 * largest:
                misleading.append(trusted[-1])
    return trusted, misleading


def timed(data: Dataset, rows: int, outputs: int) -> tuple[dict[str, Any], float]:
    """The curves from the first rows and outputs, and the seconds of CPU time that they took."""
    tags = {name: replace(series, values=series.values[:rows]) for name, series in data.tags.items()}
    settings = IdentifySettings(inputs=list(tags)[:N_MVS], outputs=list(tags)[N_MVS : N_MVS + outputs])
    started = time.process_time()
    curves = identify(replace(data, time=data.time[:rows], tags=tags), settings).summary()["curves"]
    return curves, time.process_time() - started


def main() -> None:
    data = read_data(CASE / "step-test.csv")
    curves, seconds = timed(data, 2000, 12)
    trusted, misleading = judged(data, curves)
    gains = true_responses()[0]
    rows: list[list[Any]] = [["curves of known gain that are graded A or B, of 84", len(trusted), ""]]
    rows.append(["those of them that mislead", len(misleading), ""])
    for mv in COST_MVS:
        curve = curves["cost"][mv]
        rows.append(
            [f"gain of `cost` from `{mv}`", f"{curve['gain']:.3g} ± {curve['gain_margin']:.2g}", gains[mv]["cost"]]
        )
    publish("identification-step-test", ["", "found", "true"], rows)
    times = [[2000, 12, seconds], *([rows, n, timed(data, rows, n)[1]] for rows, n in ((2000, 4), (1000, 4)))]
    publish("identification-time", ["rows", "outputs", "CPU time, s"], times)


if __name__ == "__main__":
    main()
