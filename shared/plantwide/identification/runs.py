"""A data file's times in a model's unit."""

from dataclasses import dataclass

import numpy as np

from plantwide.application.faults import quote
from plantwide.data.dataset import SECONDS, Dataset
from plantwide.messages import Array

Span = tuple[float, float]


@dataclass(frozen=True)
class Run:
    """One file, with its times in the model's unit."""

    data: Dataset
    scale: float  # model time in one of the file's
    origin: float = 0.0

    @classmethod
    def of(cls, data: Dataset, time_unit: str, row_time: float | None = None) -> "Run":
        """`row_time` is for a file that has no times."""
        scale = SECONDS[data.time_unit or time_unit] / SECONDS[time_unit]
        return cls(data, row_time if row_time and not data.timed else scale, data.time[0] if data.dated else 0.0)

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
                is_date = self.data.dated and "-" in text[1:]
                moment = np.datetime64(text.removesuffix("Z"), "us").astype(float) / 1e6 if is_date else None
                times[i] = (moment - self.origin) * self.scale if moment else float(text) * self._bare
            except ValueError:
                times[i] = np.nan
        if not times[0] <= times[1]:
            example = "..".join(self.data.time_text(self.data.time[i]) for i in (0, len(self.data.time) // 2))
            raise self.data.error(f"--exclude {quote('..'.join(ends))}: expected FROM..TO, such as {example}")
        return times[0], times[1]

    @property
    def _bare(self) -> float:
        return 1.0 if self.data.dated else self.scale
