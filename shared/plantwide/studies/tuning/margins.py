"""Gain and dead-time margins, from a loop's complementary sensitivity T on a grid of frequencies."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from plantwide.messages import Array

_NEGLIGIBLE = 1e-3  # a T this small takes a gain of a thousand to matter
_REAL = 1e-6  # relative


@dataclass(frozen=True)
class Margins:
    """The loop stays stable while the plant's gain is between the two factors, or its dead time between the changes."""

    gain_low: float  # 0 if no loss of gain upsets it
    gain_high: float  # inf if no gain does
    shorter: float  # cycles; inf if no change does
    longer: float


def margins_of(T: Array, frequencies: Array) -> Margins:
    """T is (n_frequencies, loops). The margins are the least over those loops.

    With the gain k times the model's, the loop is lost where 1 + (k - 1) T = 0, so at k = 1 - 1 / T wherever T is real.
    With a further dead time, it is lost where the loop gain L = T / (1 - T) has size 1 and is turned on to -1. Size 1
    means that the real part of T is a half.
    """
    T = T.copy()
    T[-1] = np.where(np.abs(T[-1].imag) < _REAL * np.abs(T[-1]), T[-1].real, T[-1])  # at pi, a sampled loop is real
    real_values = _at_crossings(T[1:], T[1:].imag, frequencies[1:])[0].real
    factors = 1 - 1 / real_values[np.abs(real_values) > _NEGLIGIBLE]
    at_size_one, crossovers = _at_crossings(T, T.real - 0.5, frequencies)
    phase_margins = (np.angle(at_size_one / (1 - at_size_one)) + np.pi) % (2 * np.pi)
    return Margins(
        gain_low=float(factors[(factors > _NEGLIGIBLE) & (factors < 1)].max(initial=0.0)),
        gain_high=float(factors[factors > 1].min(initial=np.inf)),
        shorter=float(((2 * np.pi - phase_margins) / crossovers).min(initial=np.inf)),
        longer=float((phase_margins / crossovers).min(initial=np.inf)),
    )


def _at_crossings(T: Array, crossing: Array, frequencies: Array) -> tuple[Array, Array]:
    """T and the frequency wherever `crossing` passes through zero. T is interpolated in size and in phase."""
    k, loop = np.nonzero((crossing[:-1] * crossing[1:] <= 0) & (crossing[:-1] != 0))
    share = crossing[k, loop] / (crossing[k, loop] - crossing[k + 1, loop])
    before, after = T[k, loop], T[k + 1, loop]
    ratio = np.divide(after, before, out=np.ones(len(k), dtype=complex), where=before != 0)
    return before * ratio**share, frequencies[k] + share * (frequencies[k + 1] - frequencies[k])


def characteristic_loci(T: Array) -> Array:
    """The eigenvalues of T, (n_frequencies, n, n), sorted into continuous curves.

    The same change of gain or dead time at every MV acts on each curve as it would on a single loop.
    """
    loci = np.linalg.eigvals(T)
    for k in range(1, len(loci) if loci.shape[1] > 1 else 0):
        _, order = linear_sum_assignment(np.abs(loci[k - 1][:, None] - loci[k]))
        loci[k] = loci[k, order]
    return loci
