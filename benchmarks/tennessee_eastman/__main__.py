"""Tennessee Eastman from a step test to control, with no flag and no tuning, beside its PI loops.

    python -m benchmarks.tennessee_eastman                       the benchmark, which renews the tutorial's table
    python -m benchmarks.tennessee_eastman test --out FOLDER     one step test
    python -m benchmarks.tennessee_eastman control APP --out FOLDER

Seeds 1 to 6 served to develop the method, and the benchmark's are others. It exits 1 if a run misses a goal.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any

import httpx

from benchmarks.measuring import DOCS, publish
from benchmarks.tennessee_eastman.plant import TAGS, TAGS_FILE
from benchmarks.tennessee_eastman.plots import OF_CONTROL, OF_THE_TEST, plot
from benchmarks.tennessee_eastman.runs import (
    UPSET_AT_H,
    Run,
    fixed_at,
    pi_alone,
    run_over_rest,
    run_step_test,
    run_under,
)
from plantwide.reports.files import write_json
from tests.support.platform import PLANTWIDE, Up

SEEDS, UPSETS = (7, 8, 9), (0, 1, 8, 13)
PICTURED = (7, 1)  # the seed and the upset
MOST_COST, MOST_G_ERROR = 0.75, 1.3  # of the PI loops' alone
LATE_H = 20


@contextmanager
def empty_platform(application: Path) -> Iterator[httpx.Client]:
    """`plantwide up` on a free port, with its data in a folder of its own."""
    with (
        tempfile.TemporaryDirectory() as folder,
        redirect_stderr(StringIO()),  # `Up` ends by printing the services' logs
        Up(Path(folder), application.resolve()) as up,
    ):
        up.app(TAGS.name).remove()
        yield up.http


def three_ways(http: httpx.Client, application: Path, seed: int, idv: int) -> dict[str, Run]:
    """All on the same noise."""
    ours = run_over_rest(http, application, seed, idv)
    fixed = run_under(fixed_at(ours.last_mvs()), seed, idv)
    return {"Plantwide": ours, "PI alone": run_under(pi_alone, seed, idv), "PI, fixed": fixed}


def figures(run: Run) -> dict[str, Any]:
    return {
        "shutdown": run.shutdown,
        "cost": run.cost(),
        "late_cost": run.cost(LATE_H),
        "g_error": run.g_error(),
        "rate": float(run.trend("rate", UPSET_AT_H).mean()) if not run.shutdown else None,
        "cycles_outside": run.cycles_outside(),
    }


def plot_control(runs: dict[str, Run], idv: int, file: Path) -> None:
    plot({name: runs[name] for name in ("Plantwide", "PI alone")}, OF_CONTROL, file, UPSET_AT_H if idv else None)


def step_test(seed: int, folder: Path) -> Run:
    folder.mkdir(parents=True, exist_ok=True)
    run = run_step_test(seed)
    run.save(folder / "data.csv")
    plot({"test": run}, OF_THE_TEST, folder / "test.png")
    return run


def control(application: Path, seed: int, idv: int, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with empty_platform(application) as http:
        runs = three_ways(http, application, seed, idv)
    runs["Plantwide"].save(folder / "trend.csv")
    write_json(folder / "summary.json", {name: figures(run) for name, run in runs.items()})
    plot_control(runs, idv, folder / "control.png")
    for name, run in runs.items():
        print(f"{name}:", run.shutdown or f"{run.cost():.1f} $/h, and G's RMS error is {run.g_error():.2f} mol%")


def identified(seed: int, folder: Path) -> Path:
    step_test(seed, folder)
    command = [PLANTWIDE, "identify", folder / "data.csv", "--app", TAGS_FILE, "--out", folder]
    subprocess.run(command, check=True, capture_output=True)
    return folder / "application.yaml"


def benchmark(folder: Path) -> bool:
    """Whether every run met the goals."""
    applications = {seed: identified(seed, folder / str(seed)) for seed in SEEDS}
    (DOCS / "tennessee-eastman-test.png").write_bytes((folder / str(PICTURED[0]) / "test.png").read_bytes())
    rows, met = list[list[Any]](), True
    with empty_platform(applications[SEEDS[0]]) as http:
        for idv, seed in ((idv, seed) for idv in UPSETS for seed in SEEDS):
            runs = three_ways(http, applications[seed], seed, idv)
            if (seed, idv) == PICTURED:
                plot_control(runs, idv, DOCS / "tennessee-eastman-control.png")
            ours, alone = runs["Plantwide"], runs["PI alone"]
            cost, g_error = ours.cost() / alone.cost(), ours.g_error() / alone.g_error()
            met &= cost <= MOST_COST and g_error <= MOST_G_ERROR  # a shutdown gives NaN
            costs = [
                "shut down" if run.shutdown else f"{run.cost():.0f} ({run.cost(LATE_H):.0f})" for run in runs.values()
            ]
            errors = ", ".join(f"{run.g_error():.2f}" for run in runs.values())
            rows.append([f"IDV {idv}" if idv else "none", seed, *costs, f"{cost:.0%}", errors, f"{g_error:.2f}"])
            print(rows[-1], figures(ours), flush=True)
    header = ["upset", "seed", *(f"cost: {name}" for name in runs), "ours over PI", "G's errors", "ours over PI"]
    publish("tennessee-eastman", header, rows)
    return met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    steps = parser.add_subparsers(dest="step")
    testing, controlling = steps.add_parser("test"), steps.add_parser("control")
    controlling.add_argument("application", type=Path)
    controlling.add_argument("--idv", type=int, default=0, choices=range(21), metavar="N", help="the upset; 0 for none")
    for step in (testing, controlling):
        step.add_argument("--seed", type=int, default=SEEDS[0])
        step.add_argument("--out", type=Path, required=True)
    asked = parser.parse_args()
    if asked.step == "test":
        print(f"{len(step_test(asked.seed, asked.out).rows)} rows in {asked.out / 'data.csv'}")
    elif asked.step == "control":
        control(asked.application, asked.seed, asked.idv, asked.out)
    else:
        with tempfile.TemporaryDirectory() as folder:
            return 0 if benchmark(Path(folder)) else 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
