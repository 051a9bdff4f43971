"""Factorises H + diag(d) + A' diag(w) A again and again, for changing weights."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtrsv, strsv
from scipy.linalg.lapack import dpbtrf, dpbtrs, dpotrf, spotrf
from scipy.sparse.csgraph import reverse_cuthill_mckee

from plantwide.messages import Array

_MOST_SCATTERED = 50_000_000  # entries of the families' products
_MOST_STACKED = 100_000  # entries multiplied at once, so that they stay in the cache
_LEAST_PIVOT = 1e-4  # of its diagonal entry, in single precision: three digits are then left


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
        self._diagonal, self._stacks = place * (stride + 1), []
        alike = defaultdict(list)  # families of one shape are multiplied as one stack
        for number, (rows, columns) in enumerate(zip(members, touched, strict=True)):
            if size := len(columns):
                alike[size, len(rows), number * size**2 // _MOST_STACKED].append((rows, np.sort(place[columns])))
        for (size, *_), group in alike.items():
            rows, at = map(np.array, zip(*group, strict=True))
            blocks = np.array([A[its_rows][:, self._order[its_at]].toarray() for its_rows, its_at in group])
            j, i = np.triu_indices(size)
            self._stacks.append((rows[:, :, None], blocks, i + size * j, (at[:, i] + stride * at[:, j]).ravel()))
        # The floor keeps the factor's products clear of subnormal numbers, on which some processors are very slow.
        self._single = None if self._banded else (self._H + 1e-10 * H.diagonal().min()).astype(np.float32)

    def factorised(self, d: Array, w: Array) -> Callable[[Array], Array] | None:
        """What solves with the matrix, or None if it is not positive definite."""
        K = self._summed(self._H, d, w)
        if self._banded:
            root, failed = dpbtrf(K, lower=1, overwrite_ab=1)
            return None if failed else lambda b: dpbtrs(root, b[self._order], lower=1)[0][self._place]
        root, failed = dpotrf(K, lower=1, clean=0, overwrite_a=1)
        return None if failed else partial(self._substituted, dtrsv, root)

    def roughly(self, d: Array, w: Array) -> Callable[[Array], Array] | None:
        """The same in single precision and half the time. None if too few digits are left, or for a band."""
        if self._single is None or not max(d.max(), w.max(initial=0.0)) < 1e20:
            return None
        K = self._summed(self._single, d, w)
        least = _LEAST_PIVOT * K.diagonal()
        root, failed = spotrf(K, lower=1, clean=0, overwrite_a=1)
        return None if failed or not (root.diagonal() ** 2 > least).all() else partial(self._substituted, strsv, root)

    def _summed(self, H: Array, d: Array, w: Array) -> Array:
        K, roots = H.copy(), np.sqrt(w)
        K[self._diagonal] += d
        for rows, blocks, source, at in self._stacks:
            weighted = blocks * roots[rows]
            products = (weighted.transpose(0, 2, 1) @ weighted).reshape(len(rows), -1)
            np.add.at(K, at, products.take(source, axis=1).ravel().astype(K.dtype, copy=False))
        return K.reshape(len(d), -1).T

    def _substituted(self, trsv: Callable[..., Array], root: Array, b: Array) -> Array:
        """Quicker on one vector than LAPACK's potrs."""
        return trsv(root, trsv(root, b[self._order], lower=1), lower=1, trans=1)[self._place].astype(float)
