"""Collocation: a polynomial through each element that meets the equations at its nodes.

The method is implicit, so it stays right where a plant is stiff or about to ignite; explicit steps do not.
"""

import casadi as ca
import numpy as np
from numpy.polynomial.legendre import Legendre

from plantwide.messages import Array
from plantwide.models.dae import Dae
from plantwide.models.symbolic import Evaluator


def node_times(points: str, nodes: int) -> Array:
    """The nodes after an element's start, from 0 to 1. The last is the element's end."""
    degree = nodes - 1
    if points == "radau":
        roots = (Legendre.basis(degree) - Legendre.basis(degree - 1)).roots()[:-1]
    else:
        roots = Legendre.basis(degree).deriv().roots()
    return np.append((roots.real + 1) / 2, 1.0)


def integration_matrix(times: Array) -> Array:
    """N, such that x at the nodes less x at the start is N times dx/dt at the nodes (Hedengren's Table 5)."""
    powers = np.arange(1, len(times) + 1)
    values = times[:, None] ** powers  # of t, t^2, .. at the nodes
    slopes = powers * times[:, None] ** (powers - 1)
    return values @ np.linalg.inv(slopes)


class Collocation:
    """The equations of many steps at once, in numbers, for Newton's method.

    An element of length h has m nodes, each a v = [x; z] of n values. With N the integration matrix, they satisfy

        inv(N) (x - x_start) - h f(x, z, q) = 0        g(x, z, q) = 0

    V (steps, nodes, n) holds the nodes of each step, through all its elements. `starts` (steps, n_x) is x at the
    start of each step, `q` (steps, n_q) is constant over it, and `lengths` (steps,) is its length.
    """

    def __init__(self, dae: Dae, times: Array, elements: int, steps: int, by: slice) -> None:
        """`by` is the part of q whose effect is wanted."""
        self.n_x = dae.x.numel()
        self.n = self.n_x + dae.n_z
        self._m = len(times)
        self._elements = elements
        self.nodes = len(times) * elements
        self.times = ((np.arange(elements)[:, None] + times) / elements).ravel()
        self._differentiation = np.linalg.inv(integration_matrix(times))

        v, h = ca.vertcat(dae.x, dae.z), ca.SX.sym("h")
        model_terms = ca.vertcat(-h * dae.f, dae.g)
        wanted = dae.q[by, 0]  # with one index, an empty slice of a 1 by 1 matrix is a row, which vertcat would count
        J = ca.jacobian(model_terms, ca.vertcat(v, wanted))
        nonzeros = ca.vertcat(*J.nonzeros()) if J.nnz() else ca.SX(0, 1)
        self._model_terms = Evaluator([v, dae.q, h], [model_terms], count=steps * self.nodes)
        self._model_terms_and_jacobian = Evaluator([v, dae.q, h], [model_terms, nonzeros], count=steps * self.nodes)

        # Newton's system for an element has the columns [slopes by its nodes | residual | by x_start | by q].
        # Only the residual and the model's Jacobian change, so each call writes them into a prepared copy.
        system = self._constant_system(n_q=J.shape[1] - self.n)
        self._jacobian_places = self._places_of(J, width=system.shape[1])
        self._constants_there = system.ravel()[self._jacobian_places]
        self._systems = np.tile(system, (steps * elements, 1, 1))

    def residuals(self, starts: Array, V: Array, q: Array, lengths: Array) -> Array:
        return self._residuals(self._model_terms, starts, V, q, lengths)[0]

    def linearised(self, starts: Array, V: Array, q: Array, lengths: Array) -> tuple[Array, Array]:
        """The residuals, and Newton's step: the change in each step's V is `step @ [1; change in start; in q]`."""
        residuals, jacobian = self._residuals(self._model_terms_and_jacobian, starts, V, q, lengths)
        n_unknowns = self._m * self.n  # in an element
        count = len(V) * self._elements
        places = self._jacobian_places
        systems = self._systems[:count]
        systems.reshape(count, -1)[:, places] = jacobian.reshape(count, len(places)) + self._constants_there
        systems[:, :, n_unknowns] = residuals.reshape(count, n_unknowns)
        step = np.linalg.solve(systems[:, :, :n_unknowns], -systems[:, :, n_unknowns:])

        # Each element starts where the one before it ends. Substitute that, so all refer to their step's start.
        width = step.shape[-1]
        step = step.reshape(len(V), self._elements, n_unknowns, width)
        by_start = slice(1, 1 + self.n_x)
        last_x = slice(n_unknowns - self.n, n_unknowns - self.n + self.n_x)
        for element in range(1, self._elements):
            through_start = step[:, element, :, by_start] @ step[:, element - 1, last_x]
            step[:, element, :, by_start] = 0
            step[:, element] += through_start
        return residuals, step.reshape(len(V), self.nodes * self.n, width)

    def _constant_system(self, n_q: int) -> Array:
        """What inv(N) (x - x_start) puts into an element's system."""
        n_rows = self._m * self.n
        x_in_node = np.eye(self.n, self.n_x)
        by_nodes = np.kron(self._differentiation, x_in_node @ x_in_node.T)
        by_start = -np.kron(self._differentiation.sum(axis=1, keepdims=True), x_in_node)
        return np.hstack([by_nodes, np.zeros((n_rows, 1)), by_start, np.zeros((n_rows, n_q))])

    def _places_of(self, J: ca.SX, width: int) -> Array:
        """Where J's nonzeros go in an element's flattened system, node by node. J's columns are [v; q]."""
        n = self.n
        rows, columns = (np.array(indices, dtype=int) for indices in J.sparsity().get_triplet())
        node_offsets = n * np.arange(self._m)[:, None]
        first_q_column = self._m * n + 1 + self.n_x
        columns = np.where(columns < n, columns + node_offsets, columns - n + first_q_column)
        return ((rows + node_offsets) * width + columns).ravel()

    def _residuals(self, evaluate: Evaluator, starts: Array, V: Array, q: Array, lengths: Array) -> list[Array]:
        """The residuals, (steps * elements, m, n), and whatever else `evaluate` gives."""
        n_x, nodes = self.n_x, self.nodes
        count = len(V) * self._elements
        h = (lengths / self._elements).repeat(nodes)[:, None]
        residuals, *others = evaluate(V.reshape(len(V) * nodes, self.n), q.repeat(nodes, axis=0), h)
        residuals = residuals.reshape(count, self._m, self.n)
        x = V.reshape(count, self._m, self.n)[:, :, :n_x]
        x_start = starts
        if self._elements > 1:
            x_start = np.roll(x[:, -1], 1, axis=0)
            x_start[:: self._elements] = starts
        residuals[:, :, :n_x] += self._differentiation @ (x - x_start[:, None])
        return [residuals, *others]
