"""How far a fit may be off, and how well it predicts data that it has not seen. The data is divided into
blocks, and each is left out in turn.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import ndtri, stdtrit

from plantwide.identification.linear.model import Model, gain_row, slopes, unit_step
from plantwide.identification.linear.regression import Fit, Regression, inverse_root
from plantwide.identification.linear.settings import Method
from plantwide.messages import Array

BLOCKS = 8
_VAGUE = 0.1  # the weight of a prior on the nonlinear parameters, for those that the data cannot see


def blocks_of(rows: int) -> list[slice]:
    return [slice(a, b) for a, b in pairwise(np.linspace(0, rows, BLOCKS + 1).astype(int))]


def step_and_gain(model: Model, j: int, length: int) -> Array:
    return np.append(model.step(j, length) if length else [], model.gains[j])


def _jackknife(estimates: Array) -> Array:
    """The variance, from a row for each block left out. Student's factor allows for how few they are."""
    return (BLOCKS - 1) * np.var(estimates, axis=0) * (stdtrit(BLOCKS - 1, 0.975) / ndtri(0.975)) ** 2


@dataclass(frozen=True)
class Refitted:
    """A model that was fitted again with each block left out."""

    method: Method
    regression: Regression
    model: Model
    folds: list[Model]

    @cached_property
    def held_out_errors(self) -> Array:
        """The simulation errors in each block, of the model fitted to the other blocks."""
        blocks = blocks_of(len(self.regression.readings))
        return np.concatenate([self.regression.leftovers(f)[rows] for f, rows in zip(self.folds, blocks, strict=True)])

    def variances(self, j: int, length: int) -> Array:
        """Of input j's step response, and last of its gain."""
        return _jackknife(np.array([step_and_gain(fold, j, length) for fold in self.folds]))

    def gain_scatter(self, j: int) -> float:
        return float(self.variances(j, 0)[-1])


@dataclass(frozen=True)
class Linearised:
    """A fit, linearised in all its parameters: the coefficients, and then the terms' `theta`."""

    method: Method
    regression: Regression
    fit: Fit
    whitened: bool = True  # False if it minimises the plain simulation error, whatever the errors' colour

    @property
    def model(self) -> Model:
        return self.fit.model

    @cached_property
    def _jacobian(self) -> Array:
        return np.hstack([*map(self.regression.columns, self.fit.terms), self.regression.slopes(self.fit.model)])

    @cached_property
    def _spread(self) -> float:
        """Of the whitened errors."""
        errors, regression = self.fit.errors, self.regression
        used = regression.n_nuisances + sum(len(term.theta) + (term.firmness == 0).sum() for term in self.fit.terms)
        return float(np.sqrt(errors @ errors / max(len(errors) - used, 1)) + 1e-5 * regression.readings.std())

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """Q and L, with L L' the inverse of the Hessian and Q the whitened Jacobian times L."""
        J = self.regression.clean(self._jacobian)
        vague = np.full(J.shape[1] - len(self.fit.model.coefficients), _VAGUE * self._spread)
        firmness = np.concatenate([*(term.firmness for term in self.fit.terms), vague])
        sizes = np.hypot(np.linalg.norm(J, axis=0), firmness) + 1e-150
        L = inverse_root(J / sizes, np.maximum(firmness / sizes, 1e-6)) / sizes[:, None]
        return J @ L, L

    @cached_property
    def _shifts(self) -> Array:
        """How the parameters change as each block of the data is left out, shape (parameters, BLOCKS)."""
        (Q, L), errors = self._factors, self.fit.errors
        keep = (1 + 1e-3) * np.eye(len(L))  # a block may hold all that is known of a parameter
        steps = [np.linalg.solve(keep - Q[rows].T @ Q[rows], Q[rows].T @ errors[rows]) for rows in blocks_of(len(Q))]
        return -L @ np.transpose(steps)

    @cached_property
    def held_out_errors(self) -> Array:
        """The simulation errors in each block, of the model fitted to the other blocks."""
        errors = self.regression.leftovers(self.fit.model)
        changes = self.regression.without_nuisances(self._jacobian @ self._shifts)
        return np.concatenate([errors[rows] - changes[rows, k] for k, rows in enumerate(blocks_of(len(errors)))])

    def variances(self, j: int, length: int) -> Array:
        """Of input j's step response, and last of its gain.

        The noise model gives them if the errors were whitened. Otherwise it is the jackknife over the blocks.
        """
        model, u = self.fit.model, unit_step(j, self.regression.n_u, length)
        J = np.zeros((length + 1, len(self._factors[1])))
        J[-1, : len(model.coefficients)] = gain_row(model.terms, j)
        linear, nonlinear = 0, len(model.coefficients)
        for term, own in model.parts():
            if length and j in term.owners:
                J[:-1, linear : linear + len(own)] = term.columns(u)
                for k, column in enumerate(slopes(term, own, lambda each, its: each.output(u, its))):
                    J[:-1, nonlinear + k] = column
            linear, nonlinear = linear + len(own), nonlinear + len(term.theta)
        by_noise = np.sum((J @ self._factors[1]) ** 2, axis=1) * self._spread**2
        return by_noise if self.whitened else np.maximum(by_noise, _jackknife((J @ self._shifts).T))

    def gain_scatter(self, j: int) -> float:
        """The gain's variance, and at least the jackknife's, so that it compares with a refitted model's."""
        shifts = gain_row(self.fit.terms, j) @ self._shifts[: len(self.model.coefficients)]
        return max(float(self.variances(j, 0)[-1]), float(_jackknife(shifts)))


Candidate = Refitted | Linearised
Witnesses = list[tuple[float, Candidate]]  # with weights: their spread and their own variances give the margins
