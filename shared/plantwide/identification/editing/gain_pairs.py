"""Nearly collinear 2 x 2 parts of a gain matrix, and the least change of the gains that repairs them.

The relative gain of [[a, b], [c, d]] is 1 / (1 - bc / ad), whatever the units. If ad and bc have the same sign, the
larger of it and its complement is 1 / (1 - exp(-|gap|)), with gap = log|a| + log|d| - log|b| - log|c|. So in the
logarithms of the gains, both "exactly collinear" and "distinct" are linear conditions.
"""

import math
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import null_space

from plantwide.messages import Array
from plantwide.solvers.qp import Daqp

Repair = Literal["collinear", "distinct"]

_EXACT = 1e-9  # a smaller gap is rounding error
_CLEARANCE = 1e-6  # by which a pair that is made distinct passes the limit
_LARGEST_SHARE = 0.9  # of a gain that a repair may change, so that it keeps its sign
_LARGEST_RUN = 300  # pairs that one repair takes on


class GainPair(NamedTuple):
    """Two outputs and two inputs, by position."""

    i: int
    k: int
    j: int
    m: int

    def gap(self, G: Array) -> float:
        return math.log(G[self.i, self.j] / G[self.i, self.m] * G[self.k, self.m] / G[self.k, self.j])

    def relative_gain(self, G: Array) -> float:
        """Infinite if the pair is exactly collinear."""
        gap = abs(self.gap(G))
        return math.inf if gap < _EXACT else -1 / math.expm1(-gap)

    def row(self, shape: tuple[int, ...]) -> Array:
        """From the logarithms of all the gains, flattened, to the gap."""
        row = np.zeros(shape)
        row[[self.i, self.k], [self.j, self.m]], row[[self.i, self.k], [self.m, self.j]] = 1.0, -1.0
        return row.ravel()


def _pairs_within(G: Array, least: float, most: float) -> list[GainPair]:
    """Those whose gap has a size from `least` to below `most`, the smallest first."""
    found = []
    for i, k in combinations(range(len(G)), 2):
        columns = np.flatnonzero((G[i] != 0) & (G[k] != 0))
        ratios = G[i, columns] / G[k, columns]
        logs = np.log(np.abs(ratios))
        gaps = np.abs(logs[:, None] - logs)
        near = np.triu((np.sign(ratios)[:, None] == np.sign(ratios)) & (gaps >= least) & (gaps < most), 1)
        found += [(gaps[a, b], GainPair(i, k, int(columns[a]), int(columns[b]))) for a, b in np.argwhere(near)]
    return [pair for _, pair in sorted(found)]


def _gap_at(relative_gain: float) -> float:
    return -math.log1p(-1 / relative_gain)


def nearly_collinear(G: Array, limit: float) -> list[GainPair]:
    """The pairs of G (n_y, n_u) whose relative gain is above `limit` but finite, the worst first."""
    return _pairs_within(G, _EXACT, _gap_at(limit))


def repaired(G: Array, margins: Array, limit: float, how: Repair, free: Array | None = None) -> Array:
    """The gains with as many of the pairs repaired as their margins allow, the worst first.

        minimise    the sum of (log(g_new / g) * g / margin)^2
        subject to  |g_new - g| <= margin
                    gap = 0 for each pair that is made collinear, or that is so already
                    |gap| >= its value at `limit` for each pair that is made distinct

    A pair that the change makes nearly collinear is repaired in its turn. Only pairs whose four gains are all `free`,
    a mask of G's shape, are taken on.
    """
    shares = np.minimum(np.divide(margins, np.abs(G), out=np.zeros(G.shape), where=G != 0), _LARGEST_SHARE)
    free = np.ones(G.shape, bool) if free is None else free
    problem = _LeastChange(G, shares * free, _gap_at(limit) + _CLEARANCE)
    collinear, distinct = _pairs_within(G, 0.0, _EXACT), list[tuple[GainPair, float]]()
    best, tried = G, set[GainPair]()
    while len(tried) < _LARGEST_RUN:
        pair = next((pair for pair in nearly_collinear(best * free, limit) if pair not in tried), None)
        if pair is None:
            break
        tried.add(pair)
        side = math.copysign(1.0, pair.gap(G))
        options = [([*collinear, pair], distinct)]
        if how == "distinct":
            options = [(collinear, [*distinct, (pair, sign)]) for sign in (side, -side)]
        for option in options:
            if (gains := problem.solve(*option)) is not None:
                best, (collinear, distinct) = gains, option
                break
    return best


class _LeastChange:
    """The QP of `repaired`, in z = log(g_new / g) / share, where a share is a margin over its gain."""

    def __init__(self, G: Array, shares: Array, least_gap: float) -> None:
        self.G, self.shares, self.least_gap = G, shares.ravel(), least_gap

    def solve(self, collinear: list[GainPair], distinct: list[tuple[GainPair, float]]) -> Array | None:
        """None if the margins do not allow it. A distinct pair comes with the sign that its gap is to have."""
        G, pairs = self.G, [*collinear, *(pair for pair, _ in distinct)]
        signs = np.array([1.0] * len(collinear) + [sign for _, sign in distinct])
        rows = np.array([pair.row(G.shape) for pair in pairs]) * signs[:, None] * self.shares
        gaps, n = np.array([pair.gap(G) for pair in pairs]) * signs, len(collinear)
        moved = np.flatnonzero(rows.any(axis=0))
        if not len(moved):
            return None
        E, A, shares = rows[:n, moved], rows[n:, moved], self.shares[moved]

        # The equalities may repeat each other, so they are solved first: z = z0 + N w, with z0 at right angles to N.
        z0 = np.linalg.lstsq(E, -gaps[:n], rcond=1e-10)[0] if n else np.zeros(len(moved))
        N = null_space(np.linalg.qr(E, mode="r"), 1e-10) if n else np.eye(len(moved))
        if np.abs(E @ z0 + gaps[:n]).max(initial=0.0) > _EXACT / 10:
            return None
        low = np.concatenate([np.log1p(-shares) / shares - z0, self.least_gap - gaps[n:] - A @ z0])
        high = np.concatenate([np.log1p(shares) / shares - z0, np.full(len(A), np.inf)])
        w = _nearest_to_zero(np.vstack([N, A @ N]), low, high)
        if w is None:
            return None
        factors = np.ones(G.size)
        factors[moved] = np.exp(shares * (z0 + N @ w))
        return G * factors.reshape(G.shape)


def _nearest_to_zero(A: Array, low: Array, high: Array) -> Array | None:
    """The shortest w with low <= A w <= high."""
    n, acts = A.shape[1], np.abs(A).max(axis=1, initial=0.0) > 1e-12
    met = (low <= 0) & (high >= 0)
    if met.all():
        return np.zeros(n)
    return Daqp(np.eye(n), A[acts]).solve(np.zeros(n), low[acts], high[acts]).x if met[~acts].all() else None
