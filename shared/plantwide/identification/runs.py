"""A data file's times in a model's unit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from plantwide.application.faults import quote
from plantwide.data.dataset import SECONDS, DataError, Dataset
from plantwide.identification.times import has_unit, time_in
from plantwide.messages import Array

Span = tuple[float, float]


@dataclass(frozen=True)
class Run:
    """One file, with its times in the model's unit."""

    data: Dataset
    scale: float  # model time in one of the file's
    origin: float = 0.0
    time_unit: str = "s"  # the model's

    @classmethod
    def of(cls, data: Dataset, time_unit: str, row_time: float | None = None) -> "Run":
        """`row_time` is for a file that has no times."""
        scale = SECONDS[data.time_unit or time_unit] / SECONDS[time_unit]
        origin = data.time[0] if data.dated else 0.0
        return cls(data, row_time if row_time and not data.timed else scale, origin, time_unit)

    def in_model_time(self, time: Array) -> Array:
        return (time - self.origin) * self.scale

    @property
    def time(self) -> Array:
        return self.in_model_time(self.data.time)

    def samples(self, name: str) -> tuple[Array, Array]:
        time, values = self.data.samples(name)
        return self.in_model_time(time), values

    def good(self, name: str) -> tuple[Array, Array]:
        time, values = self.samples(name)
        if np.isnan(values).all():
            raise self.data.error(f"{quote(name)} has no good value")
        return time[~np.isnan(values)], values[~np.isnan(values)]

    def span(self, ends: tuple[str, str]) -> Span:
        """From the times of an --exclude. An empty one stands for the start or the end of the file."""
        times = [-np.inf, np.inf]
        for i, text in ((i, text.strip()) for i, text in enumerate(ends) if text.strip()):
            try:
                times[i] = self._moment(text)
            except ValueError:
                times[i] = np.nan
        if not times[0] <= times[1]:
            example = "..".join(self.data.time_text(self.data.time[i]) for i in (0, len(self.data.time) // 2))
            raise self.data.error(f"--exclude {quote('..'.join(ends))}: expected FROM..TO, such as {example}")
        return times[0], times[1]

    def _moment(self, text: str) -> float:
        """In a file with dates, a time that is no date counts from the first row."""
        if self.data.dated and "-" in text[1:]:
            return (np.datetime64(text.removesuffix("Z"), "us").astype(float) / 1e6 - self.origin) * self.scale
        if has_unit(text):
            return time_in(self.time_unit, text)
        return float(text) * (1.0 if self.data.dated else self.scale)

    def has_row_in(self, ends: tuple[str, str]) -> bool:
        (first, last), time = self.span(ends), self.time
        slack = 1e-6 * np.ptp(time) / len(time)
        return bool(((time >= first - slack) & (time <= last + slack)).any())


def model_time_unit(data: Dataset) -> str:
    """The unit of time of a model of this data, where no application gives one."""
    if data.dated and len(data.time) > 1:
        return "min" if np.median(np.diff(data.time)) >= 0.99 * SECONDS["min"] else "s"
    return {"min": "min", "h": "h", "d": "h"}.get(data.time_unit or "", "s")


def require_rows(runs: Sequence[Run], excluded: Iterable[tuple[str, str]]) -> None:
    """A stretch that holds no row of any run is a slip, which would leave the bad data in."""
    for ends in (ends for ends in excluded if not any(run.has_row_in(ends) for run in runs)):
        covered = "; ".join(
            f"{data.origin} goes from {data.time_text(data.time[0])} to {data.time_text(data.time[-1])}"
            for data in (run.data for run in runs)
        )
        raise DataError(f"--exclude {quote('..'.join(ends))} matches no row: {covered}")
