"""What the inputs do not explain: white noise, a wandering disturbance, and a little more colour.

Errors are whitened with this model before they are squared. That keeps drift out of the gains, makes the
uncertainty honest, and is what lets data taken under feedback be used.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dpttrf, dtbtrs
from scipy.optimize import minimize
from scipy.signal import lfilter

from plantwide.messages import Array

_MOST_COLOUR = 6
_WHITE_FLOOR = 0.05  # of the errors' spread: stops a smooth misfit from being differenced away


@dataclass(frozen=True)
class Noise:
    """error = white + v, with v[k] = pole v[k-1] + a random step. `colour` whitens what is left."""

    pole: float = 0.0
    ratio: float = 0.0  # of the variances of v and of the white part
    colour: Array = field(default_factory=lambda: np.ones(1))


class Whitener:
    """Exact with missing samples: `gaps` has the samples since the reading before, and inf at a stretch's start."""

    def __init__(self, noise: Noise, gaps: Array) -> None:
        self._noise, self.log_determinant = noise, 0.0
        self._starts = [*np.flatnonzero(np.isinf(gaps)), len(gaps)]
        if noise.ratio:
            self._carry = carry = noise.pole**gaps
            diagonal, lower, _ = dpttrf(noise.ratio * (1 - carry**2) + 1 + carry**2, -carry[1:])
            root = np.sqrt(diagonal)
            self._factor = np.asfortranarray([root, np.append(lower * root[:-1], 0.0)])
            self.log_determinant = float(np.log(diagonal).sum())

    def __call__(self, X: Array) -> Array:
        """Columns in, columns out."""
        if self._noise.ratio and X.shape[1]:
            steps = np.array(X, order="F")
            steps[1:] -= self._carry[1:, None] * X[:-1]
            X = dtbtrs(self._factor, steps, uplo="L", overwrite_b=True)[0]
        if len(self._noise.colour) > 1 and X.shape[1]:
            parts = [X[a:b] for a, b in pairwise(self._starts)]
            parts = [lfilter(self._noise.colour, [1.0, 0.0], part.T).T for part in parts]
            X = parts[0] if len(parts) == 1 else np.vstack(parts)
        return X


def fit_noise(errors: Array, gaps: Array) -> Noise:
    """By maximum likelihood, each part only if it earns its parameters."""
    n, spread = len(errors), float(errors.std())
    if n < 20 or not spread:
        return Noise()
    errors = (errors / spread + _WHITE_FLOOR * np.random.default_rng(0).standard_normal(n))[:, None]

    def model(x: Array) -> Noise:
        return Noise(float(np.exp(-np.exp(-x[0]))), float(np.exp(x[1])))

    def deviance(noise: Noise) -> float:
        whitener = Whitener(noise, gaps)
        return n * float(np.log(np.mean(whitener(errors) ** 2))) + whitener.log_determinant

    longest = np.log(10 * np.sum(gaps[np.isfinite(gaps)]) + 10)
    tries = [np.array([memory, ratio]) for memory in np.linspace(0, longest - 1, 5) for ratio in (-3.0, 0.0, 4.0)]
    found = minimize(
        lambda x: deviance(model(x)),
        min(tries, key=lambda x: deviance(model(x))),
        method="Nelder-Mead",
        bounds=[(-1.0, longest), (-7.0, 9.0)],
        options={"xatol": 0.1, "fatol": 0.1, "maxfev": 80},
    )
    noise = model(found.x) if found.fun + 6 < deviance(Noise()) else Noise()
    return replace(noise, colour=_colour(Whitener(noise, gaps)(errors)[:, 0]))


def _colour(errors: Array) -> Array:
    n = len(errors)
    moments = np.array([errors[lag:] @ errors[: n - lag] for lag in range(_MOST_COLOUR + 1)]) / n
    polynomial, variance = np.ones(1), moments[0]
    best, least = polynomial, n * np.log(variance)
    for order in range(1, _MOST_COLOUR + 1):  # Levinson's recursion
        reflection = -(polynomial @ moments[order:0:-1]) / variance
        polynomial = np.append(polynomial, 0) + reflection * np.append(0, polynomial[::-1])
        variance *= 1 - reflection**2
        if (score := n * np.log(variance) + order * np.log(n)) < least:
            best, least = polynomial, score
    return best


def fresh_readings(readings: Array) -> Array:
    """Which are no mere repeats, if an analyser holds each result for a fixed time. Otherwise all of them.

    A coarse resolution also repeats readings, but for uneven times.
    """
    fresh = np.diff(readings, prepend=np.nan) != 0
    holds = np.diff(np.flatnonzero(fresh))
    is_held = len(holds) >= 10 and holds.mean() > 1.2 and np.ptp(np.percentile(holds, [5, 95])) <= 1
    return fresh if is_held else np.ones(len(readings), bool)


def white_spread(errors: Array) -> float:
    """The standard deviation of the white part of errors that also wander.

    For white noise of variance r on a random walk, the changes d from one reading to the next have
    E d[k] d[k-1] = -r, whatever the size of the walk.
    """
    changes = np.diff(errors)
    if len(changes) < 2:
        return 0.0
    return float(np.sqrt(np.clip(-np.mean(changes[1:] * changes[:-1]), 0.0, np.mean(changes**2) / 2)))
