"""Frequency responses of sampled linear models, with dead times exact and large sparse models kept sparse."""

import numpy as np
from scipy import sparse
from scipy.linalg import schur
from scipy.sparse.csgraph import breadth_first_order

from plantwide.application.graphs import strong_components
from plantwide.messages import Array
from plantwide.solvers.matrices import Matrix, dense

_LARGEST_DIRECT = 12  # states; a larger block is made triangular once, which is quicker than a solve at each frequency


def resolvent(A: Array, B: Array, z: Array) -> Array:
    """(zI - A)^-1 B at each z, as (n_z, n, m). A is dense; B is (n, m), or (n_z, n, m) if it varies with z."""
    n = len(A)
    if n == 1:
        return B / (z - A[0, 0])[:, None, None]
    B = np.broadcast_to(B, (len(z), *B.shape[-2:]))
    if n <= _LARGEST_DIRECT:
        return np.linalg.solve(z[:, None, None] * np.eye(n) - A, B)
    T, U = schur(A, output="complex")
    X = np.tensordot(U.conj().T, B, (1, 1))  # (n, n_z, m)
    for i in reversed(range(n)):
        X[i] = (X[i] + np.tensordot(T[i, i + 1 :], X[i + 1 :], 1)) / (z - T[i, i])[:, None]
    return np.tensordot(U, X, 1).transpose(1, 0, 2)


class StateResponse:
    """X(z) = (zI - A)^-1 B at the points z, kept only for the states that each input reaches."""

    def __init__(self, A: Matrix, B: Matrix, z: Array) -> None:
        A, B = sparse.csr_array(A), dense(B)
        self._shape = len(z), B.shape[1]
        self._groups = [
            (states, inputs, _by_substitution(A[states][:, states], B[states][:, inputs], z))
            for states, inputs in _reach(A, B)
        ]

    def times(self, M: Matrix) -> Array:
        """M X(z), as (n_z, rows, inputs)."""
        n_z, n_inputs = self._shape
        columns = sparse.csc_array(M) if sparse.issparse(M) else M
        product = np.zeros((n_z, M.shape[0], n_inputs), dtype=complex)
        for states, inputs, X in self._groups:
            product[:, :, inputs] = np.tensordot(dense(columns[:, states]), X, 1).transpose(1, 0, 2)
        return product


def _reach(A: Matrix, B: Array) -> list[tuple[Array, list[int]]]:
    """Sets of states, each with the inputs that reach just those."""
    n_x, n_inputs = B.shape
    feeds = sparse.block_array([[A.T != 0, sparse.csr_array((n_x, n_inputs))], [sparse.csr_array(B.T != 0), None]])
    feeds = sparse.csr_array(feeds, dtype=float)
    groups: dict[bytes, tuple[Array, list[int]]] = {}
    for j in range(n_inputs):
        states = np.sort(breadth_first_order(feeds, n_x + j, return_predecessors=False)[1:])
        if len(states):
            groups.setdefault(states.tobytes(), (states, []))[1].append(j)
    return list(groups.values())


def _by_substitution(A: Matrix, B: Array, z: Array) -> Array:
    """(n, n_z, m), block by block of states that feed each other, each after the blocks that feed it."""
    sources = np.split(A.indices, A.indptr[1:-1])
    links = np.split(A.data, A.indptr[1:-1])
    X = np.zeros((len(B), len(z) * B.shape[1]), dtype=complex)
    for block in strong_components([row.tolist() for row in sources]):
        driven = np.array([links[i] @ X[sources[i]] for i in block])  # the block's own states are still zero
        driven = driven.reshape(len(block), len(z), -1) + B[block, None]
        own = np.array([(sources[i][:, None] == block).T @ links[i] for i in block])
        X[block] = resolvent(own, driven.transpose(1, 0, 2), z).transpose(1, 0, 2).reshape(len(block), -1)
    return X.reshape(len(B), len(z), -1)
