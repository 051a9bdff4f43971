"""What the ARX and subspace methods share: the signals that poles are estimated from, and which poles are usable."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plantwide.identification.linear.regression import Fit, Regression
from plantwide.identification.linear.terms import delayed
from plantwide.messages import Array

_MOST_ROWS = 5_000
_MOST_COEFFICIENTS = 80


def filled(y: Array) -> Array:
    """A line through each gap in the readings."""
    read = np.flatnonzero(~np.isnan(y))
    return np.interp(np.arange(len(y)), read, y[read]) if len(read) else np.zeros(len(y))


def standardised(parts: list[Array]) -> list[Array]:
    """Each stretch about its own mean, and each signal with a spread of one."""
    parts = [part - part.mean(axis=0) for part in parts]
    spread = np.vstack(parts).std(axis=0)
    return [part / np.where(spread > 0, spread, 1.0) for part in parts]


def signals_of(regression: Regression, delays: dict[int, int], ramps: bool) -> list[Array]:
    """By stretch: the output, or a ramp's changes, then the delayed inputs."""
    parts = []
    for u, y in zip(regression.u, map(filled, regression.y), strict=True):
        output = np.diff(y, prepend=y[0]) if ramps else y
        parts.append(np.column_stack([output, *(delayed(u[:, j], max(delay, 0)) for j, delay in delays.items())]))
    return standardised(parts)


def windows_of(signals: list[Array], length: int, spacing: int = 1) -> Array:
    """Shape (rows, signals, length). A window's samples are `spacing` apart."""
    stride, span = 1 + sum(map(len, signals)) // _MOST_ROWS, (length - 1) * spacing + 1
    views = [sliding_window_view(part, span, axis=0)[::stride, :, ::spacing] for part in signals if len(part) >= span]
    return np.concatenate(views) if views else np.empty((0, signals[0].shape[1], length))


def stable(poles: Array, regression: Regression) -> Array:
    """Mirrored into the unit circle, and fast enough to show in the data."""
    sizes = np.maximum(np.abs(poles), 1e-9)
    longest = min(regression.longest_lag / 2, regression.slowest)
    return poles / sizes * np.minimum(np.minimum(sizes, 1 / sizes), np.exp(-1 / longest))


def slow_poles(regression: Regression) -> Array:
    """Real poles to try beside those in hand, which were estimated over a short horizon."""
    return np.exp(-1 / np.geomspace(1.1, regression.longest_lag / 10, 4))


def affordable(order: int, regression: Regression) -> bool:
    return (order + 1) * (len(regression.inputs) + 1) <= min(len(regression.readings) / 3, _MOST_COEFFICIENTS)


def ranking(fit: Fit, regression: Regression) -> tuple[bool, float]:
    """Lower is better. A mode that outlasts the data is fitting the drift, so such a fit comes last."""
    return any(term.memory >= 4 * regression.longest_lag for term in fit.terms), fit.score
