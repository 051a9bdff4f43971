"""Factorises H + diag(d) + A' diag(w) A again and again, for changing weights."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsv, strsv
from scipy.linalg.lapack import dpbtrf, dpbtrs, dpotrf, spotrf
from scipy.sparse.csgraph import reverse_cuthill_mckee

from plantwide.messages import Array

_MOST_SCATTERED = 50_000_000  # entries of the families' products
_MOST_OVERLAP = 30  # the same, as a multiple of the entries of the whole matrix
_MOST_STACKED = 100_000  # entries multiplied at once, so that they stay in the cache
_LEAST_PIVOT = 1e-4  # of its diagonal entry, in single precision: three digits are then left
_LARGEST_SINGLE = 1e20  # weight that single precision is tried with
_SINGLE_FLOOR = 1e-10  # of H's least diagonal entry

LinearSolve = Callable[[Array], Array]
"""From b to the x with K x = b."""


class _Stack(NamedTuple):
    """Families of one shape, whose products are formed by one call."""

    rows: Array  # (families, rows, 1) their rows of A
    blocks: Array  # (families, rows, columns) their entries of A
    triangle: Array  # where one triangle of a flattened product is
    destination: Array  # where in K's storage those entries go, family by family


class NormalMatrix:
    """K = H + diag(d) + A' diag(w) A, for H (n, n), A (m, n), d (n,) and w (m,).

    `families`, (m,), gives each row of A a number. Rows of one family touch much the same variables, so each family's
    part of K is one small dense product. The variables are put in reverse Cuthill-McKee order, and K is kept as a band
    if that makes it a narrow one.
    """

    def __init__(self, H: sparse.csr_array, A: sparse.csr_array, families: Array) -> None:
        n = H.shape[0]
        family_rows, family_columns = _rows_and_columns(A, families)
        pattern = H.toarray() != 0
        for columns in family_columns:
            pattern[np.ix_(columns, columns)] = True
        self._order = reverse_cuthill_mckee(sparse.csr_array(pattern), symmetric_mode=True)
        self._position = np.argsort(self._order)  # of each variable in that order
        bandwidth = _bandwidth(pattern[np.ix_(self._order, self._order)])
        self._banded = bandwidth < n / 2

        # In LAPACK's storage, whole or as a band, the entry (i, j) of the lower triangle is at i + stride * j.
        stride = bandwidth if self._banded else n
        stored_rows = bandwidth + 1 if self._banded else n
        lower = np.tril(H[self._order][:, self._order].toarray())
        i, j = np.nonzero(lower)
        self._H = np.zeros(n * stored_rows)
        self._H[i + stride * j] = lower[i, j]
        self._diagonal = self._position * (stride + 1)
        self._stacks = self._stacked(A, family_rows, family_columns, stride)
        # The floor keeps the factor's products clear of subnormal numbers, on which some processors are very slow.
        self._H_single = None if self._banded else (self._H + _SINGLE_FLOOR * H.diagonal().min()).astype(np.float32)

    def _stacked(
        self, A: sparse.csr_array, family_rows: list[Array], family_columns: list[Array], stride: int
    ) -> list[_Stack]:
        groups = defaultdict(list)
        for family, (rows, columns) in enumerate(zip(family_rows, family_columns, strict=True)):
            if n_columns := len(columns):
                batch = family * n_columns**2 // _MOST_STACKED
                groups[n_columns, len(rows), batch].append((rows, np.sort(self._position[columns])))
        stacks = []
        for (n_columns, _, _), group in groups.items():
            blocks = np.array([A[rows][:, self._order[positions]].toarray() for rows, positions in group])
            all_rows = np.array([rows for rows, _ in group])
            all_positions = np.array([positions for _, positions in group])
            j, i = np.triu_indices(n_columns)
            destination = (all_positions[:, i] + stride * all_positions[:, j]).ravel()
            stacks.append(_Stack(all_rows[:, :, None], blocks, i + n_columns * j, destination))
        return stacks

    def factorised(self, d: Array, w: Array) -> LinearSolve | None:
        """A solve by K's Cholesky factor, or None if K is not positive definite."""
        K = self._assemble(self._H, d, w)
        if self._banded:
            L, failed = dpbtrf(K, lower=1, overwrite_ab=1)
            return None if failed else partial(self._substitute_banded, L)
        L, failed = dpotrf(K, lower=1, clean=0, overwrite_a=1)
        return None if failed else partial(self._substitute, dtrsv, L)

    def factorised_in_single(self, d: Array, w: Array) -> LinearSolve | None:
        """The same in single precision and half the time. None if too few digits are left, or for a band."""
        if self._H_single is None or not max(d.max(), w.max(initial=0.0)) < _LARGEST_SINGLE:
            return None
        K = self._assemble(self._H_single, d, w)
        least_pivots = _LEAST_PIVOT * K.diagonal()
        L, failed = spotrf(K, lower=1, clean=0, overwrite_a=1)
        if failed or not (L.diagonal() ** 2 > least_pivots).all():
            return None
        return partial(self._substitute, strsv, L)

    def _assemble(self, H: Array, d: Array, w: Array) -> Array:
        """K in LAPACK's storage, and in the precision of H."""
        K = H.copy()
        K[self._diagonal] += d
        root_w = np.sqrt(w)
        for rows, blocks, triangle, destination in self._stacks:
            weighted = blocks * root_w[rows]
            products = (weighted.transpose(0, 2, 1) @ weighted).reshape(len(rows), -1)
            np.add.at(K, destination, products.take(triangle, axis=1).ravel().astype(K.dtype, copy=False))
        return K.reshape(len(d), -1).T

    def _substitute(self, trsv: Callable[..., Array], L: Array, b: Array) -> Array:
        """Forward and back substitution, which is quicker on one vector than LAPACK's potrs."""
        forward = trsv(L, b[self._order], lower=1)
        return trsv(L, forward, lower=1, trans=1)[self._position].astype(float)

    def _substitute_banded(self, L: Array, b: Array) -> Array:
        return dpbtrs(L, b[self._order], lower=1)[0][self._position]


def _rows_and_columns(A: sparse.csr_array, families: Array) -> tuple[list[Array], list[Array]]:
    """Each family's rows, and the columns that they touch. Families that overlap too much become a single one."""
    m, n = A.shape
    family_rows = [np.flatnonzero(families == family) for family in np.unique(families)]
    family_columns = [np.unique(A[rows].indices) for rows in family_rows]
    entries = sum(len(columns) ** 2 for columns in family_columns)
    if entries > min(_MOST_OVERLAP * n**2, _MOST_SCATTERED):
        return [np.arange(m)], [np.arange(n)]
    return family_rows, family_columns


def _bandwidth(pattern: Array) -> int:
    """How far below the diagonal the entries of a symmetric pattern reach."""
    n = len(pattern)
    first_column = (pattern | np.eye(n, dtype=bool)).argmax(axis=1)
    return int((np.arange(n) - first_column).max())
