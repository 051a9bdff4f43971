"""A model's free run beside the data."""

from dataclasses import dataclass

import numpy as np

from plantwide.messages import Array

MOST_START_ROWS = 20


def start_rows(samples: int, asked: int | None) -> int:
    """The rows of a validation run that may set its initial state: the first 5 %, and no more than 20."""
    return max(min(MOST_START_ROWS, samples // 20), 1) if asked is None else min(asked, samples)


@dataclass(frozen=True)
class FreeRun:
    """A free run beside the data. Time comes first in each array."""

    time: Array
    u: Array
    measured: Array
    predicted: Array
    start_rows: int  # whose readings set the initial state
    origin: str = ""

    def agreement(self, i: int) -> dict[str, float | None]:
        return agreement(self.measured[:, i], self.predicted[:, i])


def agreement(measured: Array, predicted: Array) -> dict[str, float | None]:
    """The fit is 100 (1 - |error| / |measured - its mean|)."""
    both = ~np.isnan(measured) & ~np.isnan(predicted)
    if not both.any():
        return {"fit_percent": None, "rms_error": None, "mean_absolute_error": None}
    errors, spread = (measured - predicted)[both], float(measured[both].std())
    rms = float(np.sqrt(np.mean(errors**2)))
    fit = 100 * (1 - rms / spread) if spread else None
    return {"fit_percent": fit, "rms_error": rms, "mean_absolute_error": float(np.abs(errors).mean())}
