"""Where a linear model comes to rest, integrators included."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from plantwide.messages import Array
from plantwide.models.linear import LinearModel
from plantwide.solvers.matrices import Matrix, components, dense


class SteadyState:
    """For a steady push b on the states, x = A x + b has the solutions x = X b + V a, provided that R b = 0.

    The columns of V are the integrating modes, free to stand at any level a. R b is their imbalance.
    """

    def __init__(self, model: LinearModel) -> None:
        n, first = model.n_x, model.n_history
        gap = sparse.eye_array(n, format="csr") - model.A
        right, left = [np.zeros((n, 0))], [np.zeros((n, 0))]
        diagonal = gap.diagonal()
        for group in (first + group for group in components(model.A[first:, first:])):
            U, sizes, Vt = np.linalg.svd(dense(gap[group][:, group]) if len(group) > 1 else diagonal[group][:, None])
            if (null := sizes <= 1e-10 * max(sizes[0], 1.0)).any():
                for found, vectors in ((right, Vt[null].T), (left, U[:, null])):
                    found.append(np.zeros((n, vectors.shape[1])))
                    found[-1][group] = vectors
        self.V, self.W = np.hstack(right), np.hstack(left)
        self.n_a = self.V.shape[1]
        self.H = dense(model.C @ self.V)  # the outputs per unit of a
        self.rates = self.H @ np.linalg.pinv(self.W.T @ self.V, rcond=1e-9)  # their slopes per unit of imbalance
        self._n = n
        border = sparse.block_array([[gap, sparse.csr_array(self.W)], [sparse.csr_array(self.V.T), None]])
        self._lu = splu(sparse.csc_array(border)) if n else None

    def solve(self, b: Matrix) -> tuple[Array, Array]:
        """X b and R b, for pushes in columns."""
        b = dense(b)
        if self._lu is None or b.shape[1] == 0:
            return b, np.zeros((self.n_a, b.shape[1]))
        both = self._lu.solve(np.vstack([b, np.zeros((self.n_a, b.shape[1]))]))
        return both[: self._n], both[self._n :]
