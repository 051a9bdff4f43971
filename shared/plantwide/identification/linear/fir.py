"""Impulse responses of any shape, regularised by a stable kernel.

The prior takes each input's impulse response g as the sum of a fast and a slow Gaussian process, each with

    cov(g(s), g(t)) = level / memory^2 * exp(-(s + t) / (2 memory)) * correlation(|s - t| / memory)

so that it is smooth and dies away. The correlation lies between those of the first-order and the second-order stable
spline. Levels and memories maximise the marginal likelihood. A weak hyperprior draws those of all inputs together,
which keeps a response that is lost in the noise from being given as exactly zero. It also keeps the slow process alive,
so that a tail which the drift may hide shows in the margins.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize

from plantwide.identification.linear.regression import Fit, Regression
from plantwide.identification.linear.terms import Fir, Term, rise_columns, spread_knots
from plantwide.messages import Array

_MOST_KNOTS = 40  # of one input
_MOST_IN_ALL = 300
_LONGEST = 2000
_LEVEL_SPREAD = 2.5  # the hyperprior's standard deviation of log(level) among the inputs
_MEMORY_SPREAD = 0.6  # and that of log(memory)
_SLOW_OVER_FAST = np.array([-0.5, 1.5])  # the hyperprior's mean for the slow process's log(level) and log(memory)
_SLOW_SPREAD = np.array([1.0, 0.4])  # and its standard deviations
_NUDGE = 1e-5


def fit_fir(regression: Regression, delays: dict[int, int], length: float, ramps: list[Term], steps: int = 30) -> Fit:
    """Responses of `length` samples at most, after their dead times. `steps` limits the search for the prior."""
    length = int(max(min(length, regression.longest_lag, regression.longest_response, _LONGEST), 2))
    knots = spread_knots(length, int(np.clip(_MOST_IN_ALL // len(delays), 12, _MOST_KNOTS)))
    alongside = regression.beside(regression.solve(ramps).basis)
    spreads = np.vstack(regression.u).std(axis=0)
    rises = [
        regression.gathered([rise_columns(u[:, j] / spreads[j], delay + knots) for u in regression.u])
        for j, delay in delays.items()
    ]
    roots = _Evidence(alongside.clean(np.hstack(rises)), alongside.target, knots).best_roots(steps)
    terms = [
        Fir(theta=np.empty(0), input=j, delay=delay, knots=knots, root=root / spreads[j])
        for (j, delay), root in zip(delays.items(), roots, strict=True)
    ]
    return regression.solve([*ramps, *terms])


class _Evidence:
    """The marginal likelihood of y = X rises + white noise, with the noise's variance at its best value.

    The hyperparameters are log(level) and log(memory), each of shape (2, n_u), then the correlation's log(rate) and
    its smoothness.
    """

    def __init__(self, X: Array, y: Array, knots: Array) -> None:
        self.gram, self.moments, self.squares, self.n = X.T @ X, X.T @ y, float(y @ y) + 1e-300, len(y)
        self.widths, self.times = np.diff(knots), (knots[:-1] + knots[1:] - 1) / 2
        self.n_u = X.shape[1] // len(self.widths)

    def best_roots(self, steps: int) -> Array:
        """Cholesky factors of the rises' prior covariance, by input."""
        longest, each = np.log(self.widths.sum() / 3 + 1), 2 * self.n_u

        def start(level: float, memory: float) -> Array:
            return np.concatenate([np.full(each, level), np.repeat([memory - 1.5, memory], self.n_u), [-0.7, 1.0]])

        tries = [start(level, longest - shorter) for level in (0.0, 5.0) for shorter in (0.7, 2.2)]
        found = minimize(
            self._deviance,
            min(tries, key=lambda x: self._deviance(x)[0]),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-12.0, 18.0)] * each + [(-1.5, longest)] * each + [(-2.0, 3.0), (0.0, 1.5)],
            options={"maxfun": steps, "maxiter": steps, "ftol": 0.05 / self.n},
        )
        return _roots(self._kernels(found.x).sum(axis=0))

    def _kernels(self, x: Array) -> Array:
        """Shape (2, n_u, knots, knots)."""
        level, memory = np.exp(x[:-2]).reshape(2, 2, self.n_u, 1)
        sizes = np.sqrt(level) / memory * self.widths * np.exp(-np.minimum(self.times / (2 * memory), 40))
        near = np.exp(-np.abs(self.times[:, None] - self.times) * (np.exp(x[-2]) / 3 / memory[..., None]))
        return sizes[..., None] * sizes[..., None, :] * near * (x[-1] + (1 - x[-1]) * near * near)

    def _deviance(self, x: Array) -> tuple[float, Array]:
        """-2 log(likelihood times hyperprior), and its gradient."""
        kernels, n_u, size = self._kernels(x), self.n_u, len(self.gram)
        transposed = _roots(kernels.sum(axis=0)).transpose(0, 2, 1)

        def scaled(matrix: Array) -> Array:
            return (transposed @ matrix.reshape(n_u, size // n_u, -1)).reshape(size, -1)

        half = scaled(self.gram)
        precision = scaled(half.T)
        L = cholesky(precision + (1 + 1e-13 * np.trace(precision)) * np.eye(size), lower=True, check_finite=False)
        V, z = (solve_triangular(L, each, lower=True, check_finite=False) for each in (half, scaled(self.moments)))
        left = max(self.squares - float(np.sum(z**2)), 1e-10 * self.squares)
        unexplained = (self.moments - V.T @ z[:, 0]).reshape(n_u, -1, 1)
        blocks = V.T.reshape(n_u, size // n_u, size)
        by_kernel = np.einsum("iaib->iab", self.gram.reshape(n_u, size // n_u, n_u, -1))
        by_kernel = by_kernel - blocks @ blocks.transpose(0, 2, 1)
        by_kernel -= self.n / left * unexplained * unexplained.transpose(0, 2, 1)

        def slope(which: slice) -> Array:
            nudged = x.copy()
            nudged[which] += _NUDGE
            return np.sum((self._kernels(nudged) - kernels) * by_kernel, axis=(2, 3)).ravel() / _NUDGE

        own = x[:-2].reshape(2, 2, n_u)
        apart, spreads = own - own.mean(axis=2, keepdims=True), np.reshape([_LEVEL_SPREAD, _MEMORY_SPREAD], (2, 1, 1))
        by_own = np.append(np.sum(kernels * by_kernel, axis=(2, 3)), slope(np.s_[2 * n_u : -2]))
        value = self.n * np.log(left / self.squares) + 2 * np.log(np.diag(L)).sum() + np.sum((apart / spreads) ** 2)
        shared = [slope(np.s_[-2:-1]).sum(), slope(np.s_[-1:]).sum()]
        unusual = (np.diff(own.mean(axis=2))[:, 0] - _SLOW_OVER_FAST) / _SLOW_SPREAD
        by_prior = 2 * apart / spreads**2 + np.outer(2 * unusual / _SLOW_SPREAD, [-1, 1])[..., None] / n_u
        return value + unusual @ unusual, np.append(by_own + by_prior.ravel(), shared)


def _roots(covariances: Array) -> Array:
    return np.linalg.cholesky(covariances * (1 + 1e-7 * np.eye(covariances.shape[-1])))
