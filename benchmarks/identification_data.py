"""Free runs on the public data in ../shared/data, beside N4SID from the `nfoursid` package.

    python -m benchmarks.identification_data

N4SID has 20 block rows, the order up to 10 whose free run fits the training data best, and an initial state from the
first 20 rows or of zero, whichever does better. Plantwide has no settings but the tags.
"""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from nfoursid.nfoursid import NFourSID
from scipy.signal import dlsim

from benchmarks.measuring import publish
from plantwide.data import Dataset, Series
from plantwide.identification import IdentifySettings, identify
from plantwide.messages import Array

SHARED = Path(__file__).resolve().parents[2] / "shared"
_START_ROWS = 20


@dataclass(frozen=True)
class Split:
    """The inputs come first among the columns."""

    training: Array
    validation: Array
    n_u: int


def public_sets() -> dict[str, Split]:
    def table(file: str, columns: slice | list[int]) -> Array:
        has_header = not file.endswith(".dat")
        return np.loadtxt(SHARED / "data" / file, delimiter="," if has_header else None, skiprows=int(has_header))[
            :, columns
        ]

    def split(values: Array, n_u: int, rows: int | None = None) -> Split:
        return Split(*np.split(values, [rows or 2 * len(values) // 3]), n_u)

    return {
        "air heater": split(table("daisy/dryer.dat", np.s_[:]), 1),
        "glass furnace": split(table("daisy/glassfurnace.dat", np.s_[1:]), 3),
        "heat exchanger": split(table("daisy/exchanger.dat", np.s_[1:]), 1, 3000),
        "stirred reactor": split(table("daisy/cstr.dat", np.s_[1:]), 1),
        "steam generator": split(table("daisy/steamgen.dat", np.s_[1:]), 4),
        "four tanks": split(table("quadruple-tank/prbs360.csv", np.s_[1:5]), 2),
        "TCLab": Split(*(table(f"tclab/mimo_{part}.csv", np.s_[1:]) for part in ("train", "validation")), 2),
        "TCLab under PID": split(table("tclab/closed_loop_pid.txt", [1, 3, 4]), 1),
    }


def mean_fit(y: Array, predicted: Array) -> float:
    return float(np.mean(100 * (1 - np.linalg.norm(y - predicted, axis=0) / np.linalg.norm(y - y.mean(0), axis=0))))


def as_dataset(values: Array, n_u: int) -> tuple[Dataset, IdentifySettings]:
    names = [f"u{j}" if j < n_u else f"y{j - n_u}" for j in range(values.shape[1])]
    tags = {name: Series(column.copy()) for name, column in zip(names, values.T, strict=True)}
    data = Dataset("data.csv", np.arange(float(len(values))), tags, "s")
    return data, IdentifySettings(inputs=names[:n_u], outputs=names[n_u:])


def by_plantwide(split: Split) -> float:
    validation = as_dataset(split.validation, split.n_u)[0]
    run = identify(*as_dataset(split.training, split.n_u), validation=validation).validation
    assert run is not None
    return mean_fit(run.measured, run.predicted)


def by_n4sid(split: Split) -> float:
    mean, spread, n_u = split.training.mean(axis=0), split.training.std(axis=0), split.n_u
    training, validation = ((part - mean) / spread for part in (split.training, split.validation))
    names = [str(column) for column in range(len(mean))]
    n4sid = NFourSID(pd.DataFrame(training, columns=names), names[n_u:], names[:n_u], num_block_rows=20)
    n4sid.subspace_identification()

    def fit(order: int, values: Array) -> float:
        model = n4sid.system_identification(rank=order)[0]
        system, u, y = (model.a, model.b, model.c, model.d, 1), values[:, :n_u], values[:, n_u:]
        with np.errstate(all="ignore"):
            from_zero = dlsim(system, u)[1]
            seen = np.vstack([model.c @ np.linalg.matrix_power(model.a, k) for k in range(_START_ROWS)])
            start = np.linalg.lstsq(seen, (y - from_zero)[:_START_ROWS].ravel())[0]
            fits = [mean_fit(y, predicted) for predicted in (from_zero, dlsim(system, u, x0=start)[1])]
        return float(np.nan_to_num(fits, nan=-np.inf).max())

    return fit(max(range(1, 11), key=lambda order: fit(order, training)), validation)


def main() -> None:
    rows = []
    for name, split in public_sets().items():
        started = time.process_time()
        ours = by_plantwide(split)
        seconds = time.process_time() - started
        rows.append([name, ours, by_n4sid(split), seconds])
    means = np.mean([row[1:3] for row in rows], axis=0).tolist()
    publish(
        "identification-data", ["data", "Plantwide, %", "N4SID, %", "our CPU time, s"], [*rows, ["mean", *means, ""]]
    )


if __name__ == "__main__":
    main()
