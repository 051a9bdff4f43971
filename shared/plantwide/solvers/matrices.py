"""Matrices that may be dense or sparse, and their structure."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from plantwide.messages import Array

Matrix = Any
"""A NumPy array or a SciPy sparse array; both multiply with @."""

_DENSE_UP_TO = 20_000  # entries
_DENSE_ABOVE_FILL = 0.25  # the share of the entries that are not zero


def dense(M: Matrix) -> Array:
    return M.toarray() if sparse.issparse(M) else np.asarray(M)


def compact(M: Matrix) -> Matrix:
    """Dense if that multiplies faster, else sparse."""
    entries = M.shape[0] * M.shape[1]
    filled = M.nnz if sparse.issparse(M) else np.count_nonzero(M)
    if entries <= _DENSE_UP_TO or filled > _DENSE_ABOVE_FILL * entries:
        return np.ascontiguousarray(dense(M))
    return sparse.csr_array(M)


def rescale(M: Matrix, rows: Array, columns: Array) -> Matrix:
    """diag(rows) M diag(columns), sparse."""
    entries = sparse.coo_array(M)
    values = entries.data * rows[entries.row] * columns[entries.col]
    return sparse.csr_array((values, (entries.row, entries.col)), shape=M.shape)


def components(M: Matrix, connection: str = "weak") -> list[Array]:
    """The groups of indices that a square matrix connects."""
    if M.shape[0] == 0:
        return []
    count, labels = connected_components(sparse.csr_array(M) != 0, connection=connection)
    by_group = np.argsort(labels, kind="stable")
    group_ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(by_group, group_ends[:-1])


def reachable(A: Matrix, start: Array) -> Array:
    """Which states x = A x ever carries anything to, from the states marked in `start`."""
    links = (sparse.csr_array(A) != 0).astype(float)
    reached = frontier = start
    while frontier.any():
        frontier = (links @ frontier.astype(float) > 0) & ~reached
        reached = reached | frontier
    return reached
