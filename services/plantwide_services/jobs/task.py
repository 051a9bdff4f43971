"""A job as its own process sees it: the request, and the inputs in its folder."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.application import Application, parse_packed
from plantwide.application.resolution import unpack
from plantwide.data import Dataset, ReadSettings, read_data
from plantwide.messages import Array


class Failure(Exception):
    """The work itself failed. Whatever files it has written are kept."""


class Task:
    def __init__(self, folder: Path, progress: Callable[[int, int], None]) -> None:
        job = json.loads((folder / "job.json").read_bytes())
        self.request: dict[str, Any] = job["request"]
        self.sources: dict[str, dict[str, Any]] = job["sources"]
        self.folder, self.out, self.progress = folder, folder / "out", progress

    def source(self, key: str) -> tuple[bytes, str]:
        """An application file as it was written, and its name in messages."""
        return unpack((self.folder / key).read_bytes())[0], self.sources[key]["origin"]

    def application(self, key: str = "file") -> Application:
        """A stored version comes with the values that were chosen for it."""
        return parse_packed((self.folder / key).read_bytes(), self.sources[key]["origin"])

    def data(self, key: str) -> Dataset:
        source = self.sources[key]
        path = self.out / f"{key}.csv" if "history" in source else self.folder / key
        return read_data(path, ReadSettings(**source["reading"]), origin=source["origin"])

    def experiments(self) -> tuple[list[Dataset], Dataset | None]:
        """The runs to learn from, and the one to validate on."""
        runs = [self.data(key) for key in self.sources if key.startswith("data-")]
        return runs, self.data("validation") if "validation" in self.sources else None

    def recent_history(self, app: Application) -> tuple[Array, dict[str, Array]]:
        """The times and each tag's values, a row for every cycle. A bad reading or a skipped cycle is NaN."""
        table = np.genfromtxt(self.out / "history.csv", delimiter=",", skip_header=1, ndmin=2, encoding="utf-8")
        rows = np.round((table[:, 0] - table[:, 0].min()) / app.cycle_time).astype(int)
        values = np.full((rows.max() + 1, table.shape[1] - 1), np.nan)
        values[rows] = table[:, 1:]
        time = table[:, 0].min() + app.cycle_time * np.arange(len(values))
        return time, dict(zip(self.sources["history"]["tags"], values.T, strict=True))


def held(values: Array, otherwise: float) -> Array:
    """Each gap at the last good value, and one at the start at the first."""
    good = np.flatnonzero(~np.isnan(values))
    if not len(good):
        return np.full(len(values), otherwise)
    return values[good[np.maximum(np.searchsorted(good, np.arange(len(values)), side="right") - 1, 0)]]
