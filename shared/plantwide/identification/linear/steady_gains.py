"""The steady gains, which a test shows least well and a controller's target relies on most.

Predictions hardly depend on them, so under drift cross-validation cannot choose between them. They are settled apart
from the shapes: by a consensus of the kinds of model, and as zero where that is far more likely than not. A CV under
PI control has many such gains. An economic target may move an MV twenty times as far as the test did, and the noise in
one of them would then put the CV far off.
"""

import numpy as np

from plantwide.identification.linear.model import Model, weighted_sum
from plantwide.identification.linear.regression import Regression
from plantwide.identification.linear.terms import LowOrder
from plantwide.identification.linear.uncertainty import Candidate, Witnesses
from plantwide.messages import Array

_FOR_SHAPES = 2.0  # the weight of the low-order shapes against each other kind's, at the same precision
_LEAST_CHANCE = 0.25  # that a gain is not zero, for it to stay
_SHARES = np.linspace(0.05, 0.95, 10)  # of an output's gains that are not zero
_SIZES = np.geomspace(0.1, 1, 5)  # of their effects in the test, as a share of the output's spread


def mean_and_variance(witnesses: Witnesses, j: int, free_shape: Candidate | None = None) -> tuple[float, float]:
    """Of input j's gain. A witness with no such curve has the variance of `free_shape`, if that is given."""
    weights, gains, variances = np.transpose(
        [
            [w, c.model.gains[j], (c if c.model.responds(j) else free_shape or c).variances(j, 0)[-1]]
            for w, c in witnesses
        ]
    )
    return float(weights @ gains), float(weights @ (variances + (gains - weights @ gains) ** 2))


def agreed_gains(
    by_shape: dict[int, Witnesses], free_shape: Candidate, joint: list[Candidate]
) -> tuple[dict[int, tuple[float, float]], dict[int, Witnesses]]:
    """By input: a gain with its variance, and the witnesses for it.

    The low-order shapes, the free shape and the state-space models are each weighed by their precision. As evidence
    against zero they count alike, since a search among shapes and dead times finds some curve even in noise.
    """
    regression, witnesses, estimates = free_shape.regression, {}, []
    for j in regression.inputs:
        kinds: list[Witnesses] = [by_shape[j], [(1.0, free_shape)]]
        kinds += [[(1 / len(joint), each) for each in joint]] if joint else []
        means, variances = np.transpose([mean_and_variance(kind, j, free_shape) for kind in kinds])
        shares = (variances.min() + 1e-300) / (variances + 1e-300)
        shares[0] *= _FOR_SHAPES
        shares /= shares.sum()
        witnesses[j] = [(share * w, each) for share, kind in zip(shares, kinds, strict=True) for w, each in kind]
        squares = variances + (means - shares @ means) ** 2
        estimates.append([shares @ means, shares @ squares, max(shares @ squares, np.median(squares))])
    means, variances, doubts = np.transpose(estimates)
    gains = _tempered(means, variances, regression, free_shape.model) * ~_likely_zero(means, doubts, regression)
    return {
        j: (float(np.clip(gain, *regression.bounds_of(j, False))), float(variance))
        for j, gain, variance in zip(regression.inputs, gains, variances, strict=True)
    }, witnesses


def zeros_of_average(model: Model, witnesses: dict[int, Witnesses], regression: Regression) -> list[int]:
    """The inputs whose gain is better taken as zero."""
    inputs = regression.inputs
    variances = np.array([_sharpest_variance(witnesses[j], j) for j in inputs])
    return [inputs[k] for k in np.flatnonzero(_likely_zero(model.gains[inputs], variances, regression))]


def _tempered(gains: Array, variances: Array, regression: Regression, free_shape: Model) -> Array:
    """A doubtful gain is drawn towards zero, by a prior as wide as the responses that the test showed."""
    inputs = regression.inputs
    spread = np.vstack(regression.u).std(axis=0)[inputs]
    peaks = np.array([np.abs(free_shape.step(j, free_shape.settling(j) + 2)).max() for j in inputs])
    prior = max(float(regression.readings.var()), float(np.mean((peaks * spread) ** 2))) / spread**2
    return gains * prior / (prior + variances)


def _sharpest_variance(witnesses: Witnesses, j: int) -> float:
    """Of input j's gain, by the mean precision. One vague witness widens a margin, but is no evidence for zero."""
    known = [(w, each.variances(j, 0)[-1] + 1e-300) for w, each in witnesses if each.model.responds(j)]
    return float(sum(w for w, _ in known) / sum(w / variance for w, variance in known)) if known else np.inf


def _likely_zero(gains: Array, variances: Array, regression: Regression) -> Array:
    """Which gains are better taken as zero, in the order of `regression.inputs`. A bounded one is left alone."""
    scale = np.vstack(regression.u).std(axis=0)[regression.inputs] / regression.readings.std()
    chances = chances_of_a_gain(gains * scale, np.clip(variances * scale**2, 1e-12, 1e12))
    return (chances < _LEAST_CHANCE) & [j not in regression.gain_bounds for j in regression.inputs]


def chances_of_a_gain(gains: Array, variances: Array) -> Array:
    """For each of one output's scaled gains, the chance that the truth is not zero.

    Beforehand, some share of the true gains is normal about zero with some size, and the rest are zero. All shares and
    sizes are weighed by how well they explain the estimates. So a doubtful gain stays where many inputs plainly have
    one, as with a cost, and goes where few do. Data that says nothing leaves an even chance.
    """

    def log_density(variance: Array) -> Array:
        return -(gains**2 / variance + np.log(variance)) / 2

    shares = _SHARES[:, None, None]
    if_some = np.log(shares) + log_density(variances + _SIZES[:, None] ** 2)  # (shares, sizes, inputs)
    either = np.logaddexp(if_some, np.log1p(-shares) + log_density(variances))
    evidence = either.sum(axis=2)
    weights = np.exp(evidence - evidence.max())
    return np.tensordot(weights / weights.sum(), np.exp(if_some - either))


def with_tails(model: Model, gains: dict[int, float], slowest: float) -> Model:
    """A model of any shape with these gains. Each curve gets there late, where the data shows least."""
    tails = [LowOrder.of(j, "second", 0.0, max(model.settling(j, 0.1) / 4, 0.5)).no_slower_than(slowest) for j in gains]
    changes = np.array([gain - model.gains[j] for j, gain in gains.items()])
    return weighted_sum([model, Model([*tails], changes, model.n_u)], np.ones(2))
