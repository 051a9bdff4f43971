"""One output's model: its terms and their coefficients."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plantwide.identification.linear.terms import Term
from plantwide.messages import Array

_NUDGE = 1e-6
_ROUNDING = 1e-11


def gain_row(terms: list[Term], j: int) -> Array:
    """From the coefficients to one input's gain, or to its slope if it ramps."""
    ramps = any(term.integrates and j in term.owners for term in terms)
    return np.concatenate([[], *(term.gains * (term.owners == j) * (term.integrates == ramps) for term in terms)])


def unit_step(j: int, n_u: int, length: int) -> Array:
    return np.broadcast_to(np.eye(n_u)[j], (length, n_u))


@dataclass(frozen=True)
class Model:
    terms: list[Term]
    coefficients: Array
    n_u: int

    def parts(self) -> Iterator[tuple[Term, Array]]:
        start = 0
        for term in self.terms:
            yield term, self.coefficients[start : (start := start + len(term.owners))]

    def of_input(self, j: int) -> "Model":
        """Its terms must each have one input."""
        parts = [(term, own) for term, own in self.parts() if j in term.owners]
        return Model([term for term, _ in parts], np.concatenate([[], *(own for _, own in parts)]), self.n_u)

    def simulate(self, u: Array) -> Array:
        """From rest at zero."""
        return sum((term.output(u, own) for term, own in self.parts()), np.zeros(len(u)))

    def step(self, j: int, length: int) -> Array:
        """From the sample at which input j steps by one."""
        u = unit_step(j, self.n_u, length)
        return sum((term.output(u, own) for term, own in self.parts() if j in term.owners), np.zeros(length))

    def ramps(self, j: int) -> bool:
        return any(term.integrates and j in term.owners for term in self.terms)

    def responds(self, j: int) -> bool:
        return any(own[term.owners == j].any() for term, own in self.parts())

    @property
    def integrates(self) -> bool:
        return any(term.integrates for term in self.terms)

    @cached_property
    def gains(self) -> Array:
        """By input. A ramp's is its slope for each sample. One that is zero but for rounding is exactly zero."""
        gains = np.array([gain_row(self.terms, j) @ self.coefficients for j in range(self.n_u)])
        owners = np.concatenate([[], *(term.owners for term in self.terms)])
        sizes = np.array([np.abs(self.coefficients[owners == j]).max(initial=0.0) for j in range(self.n_u)])
        return np.where(np.abs(gains) > _ROUNDING * sizes, gains, 0.0)

    @property
    def ramping(self) -> Array:
        return np.array([self.ramps(j) for j in range(self.n_u)])

    def fading(self, j: int, length: int) -> Array:
        """What remains to come of a step in input j at the first sample. For a ramp, apart from a change of level."""
        return self.step(j, length) - self.gains[j] * (np.arange(length) if self.ramps(j) else 1.0)

    def settling(self, j: int, within: float = 0.02, longest: int = 20_000) -> int:
        """Samples until the step response, or a ramp's slope, stays within that share of its peak from its end."""
        memory = max((term.memory for term in self.terms if j in term.owners), default=0.0)
        response = self.step(j, int(min(memory, longest)) + 3)
        response = np.diff(response) if self.ramps(j) else response
        away = np.abs(response - self.gains[j]) > within * np.abs(response).max()
        return int(np.flatnonzero(away).max(initial=0)) + 1


def weighted_sum(models: list[Model], weights: Array) -> Model:
    coefficients = [weight * model.coefficients for model, weight in zip(models, weights, strict=True)]
    return Model([term for model in models for term in model.terms], np.concatenate(coefficients), models[0].n_u)


def slopes(term: Term, own: Array, output_of: Callable[[Term, Array], Array]) -> list[Array]:
    """How a term's output changes with each of its nonlinear parameters."""
    if not len(term.theta):
        return []
    base = output_of(term, own)
    return [(output_of(term.at(term.theta + nudge), own) - base) / _NUDGE for nudge in _NUDGE * np.eye(len(term.theta))]
