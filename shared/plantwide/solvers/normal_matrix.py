"""Factorises H + diag(d) + A' diag(w) A again and again, for changing weights."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpbtrf, dpbtrs, dpotrf, dpotrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from plantwide.messages import Array

_MOST_SCATTERED = 50_000_000  # entries of the families' products


class NormalMatrix:
    """Rows of one family touch much the same variables, so each family's part is one small dense product.

    The matrix is kept as a band if an order of the variables makes that a narrow one.
    """

    def __init__(self, H: sparse.csr_array, A: sparse.csr_array, families: Array) -> None:
        n = H.shape[0]
        members = [np.flatnonzero(families == family) for family in np.unique(families)]
        touched = [np.unique(A[rows].indices) for rows in members]
        if sum(len(columns) ** 2 for columns in touched) > min(30 * n**2, _MOST_SCATTERED):
            members, touched = [np.arange(A.shape[0])], [np.arange(n)]
        pattern = H.toarray() != 0
        for columns in touched:
            pattern[np.ix_(columns, columns)] = True
        self._order = reverse_cuthill_mckee(sparse.csr_array(pattern), symmetric_mode=True)
        self._place = place = np.argsort(self._order)
        ordered = pattern[np.ix_(self._order, self._order)]
        width = int((np.arange(n) - (ordered | np.eye(n, dtype=bool)).argmax(axis=1)).max())
        self._banded = width < n / 2

        # In LAPACK's storage, whole or as a band, the entry (i, j) of the lower triangle is at i + stride * j.
        stride, lower = width if self._banded else n, np.tril(H[self._order][:, self._order].toarray())
        self._H, (i, j) = np.zeros(n * (stride + self._banded)), np.nonzero(lower)
        self._H[i + stride * j] = lower[i, j]
        self._diagonal, self._parts = place * (stride + 1), []
        for rows, columns in zip(members, touched, strict=True):
            if len(at := np.sort(place[columns])):
                j, i = np.triu_indices(len(at))
                block = A[rows][:, self._order[at]].toarray(order="C")
                self._parts.append((rows, block.T, i + len(at) * j, at[i] + stride * at[j]))

    def factorised(self, d: Array, w: Array) -> Callable[[Array], Array] | None:
        """What solves with the matrix, or None if it is not positive definite."""
        K, roots = self._H.copy(), np.sqrt(w)
        K[self._diagonal] += d
        for rows, block, source, at in self._parts:
            K[at] += dsyrk(1.0, block * roots[rows], lower=1).ravel(order="F")[source]
        K = K.reshape(len(d), -1).T
        root, failed = dpbtrf(K, lower=1, overwrite_ab=1) if self._banded else dpotrf(K, lower=1, overwrite_a=1)
        solve = dpbtrs if self._banded else dpotrs
        return None if failed else lambda b: solve(root, b[self._order], lower=1)[0][self._place]
