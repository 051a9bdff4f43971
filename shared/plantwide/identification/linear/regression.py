"""Least squares on one output's whitened simulation error.

    minimise  | W (y - sum of the terms' columns times their coefficients - nuisances) |^2

The nuisances are each stretch's own level, its trend if there is one, and what the plant was still doing at its
start. They and the coefficients are solved for exactly, so that the search is over the terms' `theta` alone.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import qr
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.optimize import lsq_linear

from plantwide.identification.linear.model import Model, gain_row, slopes, unit_step
from plantwide.identification.linear.noise import Noise, Whitener
from plantwide.identification.linear.terms import LowOrder, Term
from plantwide.messages import Array

_MOST_KNOTS = 11
_RESOLUTION = 1e-4  # of the output's spread: errors below this are rounding, and buy no parameter


def basis_of(X: Array, tolerance: float = 1e-7) -> Array:
    """Orthonormal columns that span those of X."""
    sizes = np.linalg.norm(X, axis=0)
    if not sizes.any():
        return X[:, :0]
    Q, R, _ = qr(X[:, sizes > 0] / sizes[sizes > 0], mode="economic", pivoting=True, check_finite=False)
    return Q[:, np.abs(np.diag(R)) > tolerance]


def inverse_root(X: Array, ridge: Array) -> Array:
    """The inverse of the triangular R with R'R = X'X + diag(ridge^2)."""
    if not len(ridge):
        return np.empty((0, 0))
    R, failed = dpotrf(X.T @ X + np.diag(ridge**2))
    if failed:  # rounding has outweighed the ridge
        R = np.linalg.qr(np.vstack([X, np.diag(ridge)]), mode="r")
    return dtrtri(R)[0]


def _nearest_within(z: Array, G: Array, bounds: list[tuple[float, float]]) -> tuple[Array, Array]:
    """The nearest point at which G z is within the bounds, and orthonormal directions in which they hold it."""
    sizes = np.linalg.norm(G, axis=1)
    G, (low, high) = G / sizes[:, None], np.transpose(bounds) / sizes
    free = G @ z
    gains = np.clip(free, low, high)
    if (gains == free).all():
        return z, G[:0].T
    inverse = np.linalg.pinv(G)
    if len(G) > 1:
        apart = np.maximum(high, np.nextafter(low, np.inf))  # the solver refuses equal bounds
        gains = np.clip(lsq_linear(inverse, inverse @ free, (low, apart), method="bvls").x, low, high)
    held = np.isclose(gains, low, atol=0) | np.isclose(gains, high, atol=0)
    return z + inverse @ (gains - free), np.linalg.qr(G[held].T)[0]


@dataclass(frozen=True)
class Fit:
    model: Model
    errors: Array  # whitened
    score: float  # the Bayesian information criterion; lower is better
    basis: Array  # of the whitened columns

    @property
    def terms(self) -> list[Term]:
        return self.model.terms


@dataclass(frozen=True, kw_only=True)
class Regression:
    u: list[Array]  # by stretch, from its first row
    y: list[Array]  # by stretch, NaN where unread
    at_rest: list[bool]
    inputs: list[int]  # those that may act on this output
    longest_delay: float
    longest_response: float = np.inf  # beyond it the test cannot tell the inputs apart, or all is known to have settled
    slowest: float = np.inf  # the longest time constant that is allowed
    slowest_lead: dict[int, float] = field(default_factory=dict)  # by input, the same for a curve with a lead
    gain_bounds: dict[int, tuple[float, float]] = field(default_factory=dict)  # by input
    sample_time: float = 1.0  # the bounds on a ramp's slope are for each unit of time
    noise: Noise = field(default_factory=Noise)
    trend: bool = False
    fading: list[Term] = field(default_factory=list)  # whose free responses may start a stretch
    unknown_rows: int = 0  # at its start, in which moves from before it may still arrive
    others: Array | None = None  # whitened columns that are fitted alongside, orthonormal

    @cached_property
    def read(self) -> list[Array]:
        return [np.flatnonzero(~np.isnan(y)) for y in self.y]

    @cached_property
    def readings(self) -> Array:
        return self.gathered(self.y)

    @cached_property
    def gaps(self) -> Array:
        return np.concatenate([np.diff(rows.astype(float), prepend=-np.inf) for rows in self.read])

    @property
    def n_u(self) -> int:
        return self.u[0].shape[1]

    @property
    def longest_lag(self) -> float:
        return float(max(map(len, self.y)))

    def gathered(self, by_stretch: list[Array]) -> Array:
        """The rows at which the output was read."""
        parts = [
            part if len(part) == len(rows) else part[rows] for part, rows in zip(by_stretch, self.read, strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def scattered(self, values: Array, fill: float = 0.0) -> list[Array]:
        parts = [np.full(len(y), fill) for y in self.y]
        for part, rows, own in zip(parts, self.read, self._rows, strict=True):
            part[rows] = values[own]
        return parts

    def columns(self, term: Term) -> Array:
        return self.gathered([term.columns(u) for u in self.u])

    def _output(self, term: Term, own: Array) -> Array:
        return self.gathered([term.output(u, own) for u in self.u])

    def simulated(self, model: Model) -> Array:
        return self.gathered([model.simulate(u) for u in self.u])

    def bounds_of(self, j: int, ramps: bool) -> tuple[float, float]:
        """On input j's gain, or on its slope for each sample."""
        low, high = self.gain_bounds.get(j, (-np.inf, np.inf))
        return (low * self.sample_time, high * self.sample_time) if ramps else (low, high)

    def may_be_zero(self, j: int) -> bool:
        low, high = self.bounds_of(j, False)
        return bool(low <= 0 <= high)

    @cached_property
    def _rows(self) -> list[slice]:
        return [slice(a, b) for a, b in pairwise(np.cumsum([0, *map(len, self.read)]))]

    @cached_property
    def _whitener(self) -> Whitener:
        return Whitener(self.noise, self.gaps)

    @cached_property
    def nuisances(self) -> list[Array]:
        """By stretch, at the rows that were read."""
        blocks = []
        for y, rows, at_rest in zip(self.y, self.read, self.at_rest, strict=True):
            k = np.arange(len(y), dtype=float)
            columns = [np.ones(len(y)), *[k] * self.trend]
            for term in () if at_rest else self.fading:
                for j in np.unique(term.owners):
                    steps = term.columns(unit_step(j, self.n_u, len(y)))
                    left = steps - term.gains * (k[:, None] if term.integrates else 1.0)
                    columns += list(left[:, term.owners == j].T)
            knots = np.unique(np.linspace(0, self.unknown_rows * (not at_rest), _MOST_KNOTS).round())
            columns += [np.maximum(knot - k, 0.0) for knot in knots[1:]]
            blocks.append(np.array(columns).T[rows])
        return blocks

    @cached_property
    def _nuisance_bases(self) -> list[Array]:
        whiteners = [Whitener(self.noise, self.gaps[rows]) for rows in self._rows]
        return [basis_of(whiten(block), 1e-5) for whiten, block in zip(whiteners, self.nuisances, strict=True)]

    @cached_property
    def _plain_bases(self) -> list[Array]:
        return [basis_of(block, 1e-5) for block in self.nuisances]

    @property
    def n_nuisances(self) -> int:
        return sum(Q.shape[1] for Q in self._nuisance_bases)

    def beside(self, others: Array | None, slowest: float | None = None) -> "Regression":
        """The same with further columns to fit. It shares all that was worked out."""
        twin = replace(self, others=others, slowest=slowest or self.slowest)
        shared = ("read", "readings", "_rows", "_whitener", "_nuisance_bases")
        twin.__dict__.update({name: getattr(self, name) for name in shared})
        return twin

    def clean(self, X: Array) -> Array:
        """Whitened, and without the part that the nuisances could explain."""
        X = np.array(self._whitener(X), order="F")
        for rows, Q in zip(self._rows, self._nuisance_bases, strict=True):
            X[rows] -= Q @ (Q.T @ X[rows])
        return X if self.others is None else X - self.others @ (self.others.T @ X)

    @cached_property
    def target(self) -> Array:
        return self.clean(self.readings[:, None] - self.readings.mean())[:, 0]

    @cached_property
    def _floor(self) -> float:
        return len(self.readings) * (_RESOLUTION * float(self.readings.std())) ** 2 + 1e-300

    def score(self, squares: float, parameters: float) -> float:
        n = len(self.readings)
        cost = (parameters + self.n_nuisances) * np.log(n) * n / max(n - parameters - self.n_nuisances, 1)
        return float(n * np.log(squares + self._floor) + self._whitener.log_determinant + cost)

    def solve(self, terms: list[Term]) -> Fit:
        """The best coefficients for these terms."""
        target = self.target
        if not terms:
            return Fit(
                Model([], np.empty(0), self.n_u),
                target,
                self.score(float(target @ target), 0),
                np.empty((len(target), 0)),
            )
        raw = np.hstack([self.columns(term) for term in terms])
        X, firmness = self.clean(raw), np.concatenate([term.firmness for term in terms])
        sizes = np.sqrt(np.einsum("ij,ij->j", X, X) + firmness**2 + 1e-14 * np.einsum("ij,ij->j", raw, raw)) + 1e-150
        ridge = np.maximum(firmness / sizes, 1e-6)  # keeps columns that are alike from cancelling each other
        inverse = inverse_root(scaled := X / sizes, ridge)
        basis = scaled @ inverse
        z = basis.T @ target
        rows = {j: gain_row(terms, j) / sizes @ inverse for j in self.gain_bounds}
        if bounded := [j for j, row in rows.items() if row.any()]:
            bounds = [self.bounds_of(j, any(term.integrates and j in term.owners for term in terms)) for j in bounded]
            z, held = _nearest_within(z, np.array([rows[j] for j in bounded]), bounds)
            basis = basis - basis @ held @ held.T
        coefficients = inverse @ z / sizes
        errors, firm = target - X @ coefficients, firmness > 0
        count = sum(len(term.theta) + 2 * term.firmness.any() for term in terms) + int((~firm).sum())
        evidence = -2 * np.log(np.abs(np.diag(inverse)) * ridge)[firm].sum()
        score = self.score(errors @ errors + np.sum((firmness * coefficients) ** 2), int(count)) + evidence
        return Fit(Model(terms, coefficients, self.n_u), errors, score, basis)

    def slopes(self, model: Model) -> Array:
        """How the simulated readings change with each nonlinear parameter."""
        columns = [column for term, own in model.parts() for column in slopes(term, own, self._output)]
        return np.array(columns).reshape(-1, len(self.readings)).T

    def _slowest_of(self, term: Term) -> float:
        has_lead = isinstance(term, LowOrder) and term.shape == "lead"
        return min(self.slowest, self.slowest_lead.get(int(term.owners[0]), np.inf)) if has_lead else self.slowest

    def refine(self, terms: list[Term], most_steps: int = 30, tolerance: float = 0.02) -> Fit:
        """Levenberg-Marquardt on the variable projection. It stops when a step gains less score than `tolerance`."""
        ends = np.cumsum([len(term.theta) for term in terms])
        if not len(terms) or not ends[-1]:
            return self.solve(terms)
        bounds = [term.bounds(self.longest_delay, self.longest_lag) for term in terms]
        low, high = (np.concatenate([pair[i] for pair in bounds]) for i in (0, 1))

        def fit_at(theta: Array) -> Fit:
            parts = zip(terms, np.split(np.clip(theta, low, high), ends[:-1]), strict=True)
            return self.solve([term.at(own).no_slower_than(self._slowest_of(term)) for term, own in parts])

        fit, damping = fit_at(np.concatenate([term.theta for term in terms])), 1e-4
        for _ in range(most_steps):
            theta, J = np.concatenate([term.theta for term in fit.terms]), self.clean(self.slopes(fit.model))
            J -= fit.basis @ (fit.basis.T @ J)
            descent = J.T @ fit.errors
            free = ~((theta <= low) & (descent < 0) | (theta >= high) & (descent > 0))
            H, squares = (J.T @ J)[np.ix_(free, free)], fit.errors @ fit.errors + self._floor
            scale = np.diag(np.diag(H) + 10 * squares / len(self.readings))  # what the data cannot see moves little
            for _ in range(6):
                step = np.zeros(len(theta))
                step[free] = np.linalg.solve(H + damping * scale, descent[free])
                if len(self.readings) * (step @ descent) / squares < tolerance / 10:
                    return fit
                if (trial := fit_at(theta + step)).score < fit.score:
                    break
                damping = max(10 * damping, 1e-3)
            else:
                return fit
            gained, fit, damping = fit.score - trial.score, trial, damping / 8
            if gained < tolerance:
                break
        return fit

    def leftovers(self, model: Model) -> Array:
        """The simulation errors as they are, less the nuisances."""
        return self.without_nuisances(self.readings - self.simulated(model))

    def without_nuisances(self, values: Array) -> Array:
        errors = values.copy()
        for rows, Q in zip(self._rows, self._plain_bases, strict=True):
            errors[rows] -= Q @ (Q.T @ errors[rows])
        return errors
