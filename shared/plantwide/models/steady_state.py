"""Where a linear model comes to rest, integrators included."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from plantwide.messages import Array
from plantwide.models.linear import LinearModel
from plantwide.solvers.matrices import Matrix, components, dense

_INTEGRATING = 1e-10  # a singular value of I - A this small marks an integrating mode
_LEAST_RAMP_GAIN = 1e-7  # of an output on an integrator's level


class SteadyState:
    """For a constant input b to the states, x = A x + b has the solutions x = X b + V a, provided that R b = 0.

    The columns of V (n_x, n_a) are the integrating modes, free to stand at any level a. R b is their imbalance.
    V and W span the right and left null spaces of I - A, and bordering with them makes that matrix regular:

        [I - A  W] [X b]   [b]
        [V'     0] [R b] = [0]
    """

    def __init__(self, model: LinearModel) -> None:
        self._n_x = model.n_x
        I_minus_A = sparse.eye_array(model.n_x, format="csr") - model.A
        self.V, self.W = _null_spaces(model, I_minus_A)
        self.n_a = self.V.shape[1]
        self.H = dense(model.C @ self.V)  # the outputs per unit of a
        self.integrating_outputs = np.abs(self.H).max(axis=1, initial=0.0) > _LEAST_RAMP_GAIN  # of a scaled model
        self.rates = self.H @ np.linalg.pinv(self.W.T @ self.V, rcond=1e-9)  # their slopes per unit of imbalance
        bordered = sparse.block_array([[I_minus_A, sparse.csr_array(self.W)], [sparse.csr_array(self.V.T), None]])
        self._lu = splu(sparse.csc_array(bordered)) if model.n_x else None

    def solve(self, b: Matrix) -> tuple[Array, Array]:
        """X b and R b, with one b in each column."""
        b = dense(b)
        zeros = np.zeros((self.n_a, b.shape[1]))
        if self._lu is None or b.shape[1] == 0:
            return b, zeros
        solution = self._lu.solve(np.vstack([b, zeros]))
        return solution[: self._n_x], solution[self._n_x :]


def _null_spaces(model: LinearModel, I_minus_A: Matrix) -> tuple[Array, Array]:
    """Right and left, by an SVD of each group of coupled states. The shift registers have no integrating mode."""
    n_x, first = model.n_x, model.n_history

    def among_all_states(vectors: Array, group: Array) -> Array:
        whole = np.zeros((n_x, vectors.shape[1]))
        whole[group] = vectors
        return whole

    right, left = [np.zeros((n_x, 0))], [np.zeros((n_x, 0))]
    diagonal = I_minus_A.diagonal()
    for component in components(model.A[first:, first:]):
        group = first + component
        block = dense(I_minus_A[group][:, group]) if len(group) > 1 else diagonal[group][:, None]
        U, singular_values, Vt = np.linalg.svd(block)
        null = singular_values <= _INTEGRATING * max(singular_values[0], 1.0)
        if null.any():
            right.append(among_all_states(Vt[null].T, group))
            left.append(among_all_states(U[:, null], group))
    return np.hstack(right), np.hstack(left)
