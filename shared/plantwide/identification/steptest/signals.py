"""The patterns that a test's MVs follow, between -1 and 1, and how alike two of them are."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from plantwide.messages import Array

_SWEEPS = 12  # over all the MVs
_FLIPS = 60  # of one sequence in one sweep
_TABU_FLIPS = 7  # for which a flipped hold may not be flipped back
_MOST_WORK = 1e9  # multiplications in the whole search, which is about a second


def binary_sequences(n_u: int, cycles: int, hold: int, settling: int, seed: int) -> Array:
    """(cycles, n_u): for each MV a sequence of -1 and 1 that changes only after whole holds.

    Each starts as a random sequence of its own, so none is a delayed copy of another, which a fit could take for a
    dead time. Holds are then flipped to

        minimise    the sum of r_ij(k)^2 over all MVs i and j, and all lags k up to the settling time

    where r_ij is the cross-correlation, or for i = j the autocorrelation away from lag 0. Each sequence's mean and
    trend count too, so that the plant stays about its operating point and a drift is not taken for a response.
    """
    count = math.ceil(cycles / hold)
    lags = min(math.ceil(settling / hold), count - 1)
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.permutation(np.resize([1.0, -1.0], count)) for _ in range(n_u)])
    work_of_sweep = n_u * _FLIPS * count * n_u * (2 * lags + 1)
    # A test too large to search is so long that chance alone leaves little correlation.
    for _ in range(min(_SWEEPS, int(_MOST_WORK / work_of_sweep))):
        for j in range(n_u):
            x[:, j] = _decorrelated(x[:, j], np.delete(x, j, axis=1), lags)
    return np.repeat(x, hold, axis=0)[:cycles]


def _decorrelated(start: Array, others: Array, lags: int) -> Array:
    """One sequence, improved by tabu search while the others stay as they are."""
    count = len(start)
    shifted = sliding_window_view(np.pad(others, [(lags, lags), (0, 0)]), 2 * lags + 1, axis=0).reshape(count, -1)
    fixed = np.column_stack([shifted, np.ones(count), np.linspace(-1, 1, count)])
    fixed_power = (fixed**2).sum(axis=1)
    padded = np.pad(start, lags)
    x, around = padded[lags : lags + count], sliding_window_view(padded, 2 * lags + 1)  # both are views of `padded`
    best, least_cost, free_from = start, math.inf, np.zeros(count)
    for flip in range(_FLIPS):
        neighbours = around[:, lags + 1 :] + around[:, lags - 1 :: -1]
        cross, auto = x @ fixed, x @ neighbours / 2
        if (cost := cross @ cross + auto @ auto) < least_cost:
            best, least_cost = x.copy(), cost
        # A quarter of what the flip of each hold would add to the cost.
        change = fixed_power + (neighbours**2).sum(axis=1) - x * (fixed @ cross + neighbours @ auto)
        chosen = np.argmin(np.where(free_from > flip, np.inf, change))
        x[chosen], free_from[chosen] = -x[chosen], flip + 1 + min(_TABU_FLIPS, count // 2)
    return best


def single_steps(n_u: int, cycles: int, hold: int, seed: int) -> Array:
    """(cycles, n_u), one MV at a time: up and down for one hold, then for two and for one again, then a rest."""
    turn = np.repeat([1.0, -1.0, 1.0, 1.0, -1.0, -1.0, 1.0, -1.0, 0.0], hold) * (-1) ** (seed % 2)
    if cycles < n_u * len(turn):
        turn = turn[np.linspace(0, len(turn), max(cycles // n_u, 1), endpoint=False).astype(int)]
    return np.resize(np.kron(np.eye(n_u), turn[:, None]), (cycles, n_u))


def largest_correlation(pattern: Array, lags: int) -> float:
    """Between two different MVs, at any lag up to `lags` cycles. `pattern` is (cycles, n_u)."""
    centred = pattern - pattern.mean(axis=0)
    lags = min(lags, len(pattern) - 1)
    length = 2 ** math.ceil(math.log2(len(pattern) + lags))
    spectra = np.fft.rfft(centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300), length, axis=0)
    largest = 0.0
    for j in range(1, pattern.shape[1]):
        correlation = np.fft.irfft(spectra[:, :j] * spectra[:, [j]].conj(), length, axis=0)
        largest = max(largest, float(np.abs(correlation[np.arange(-lags, lags + 1)]).max()))
    return largest
