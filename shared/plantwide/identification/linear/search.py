"""The choice of one output's model, from the training data alone.

Four kinds of model compete: low-order curves, responses of free shape under a stable kernel, modes that the output's
inputs share, and a state-space model of all outputs. Curves and modes are fitted both to the whitened errors, which is
best under drift, and to the plain ones, which is best for a plant that no linear model fits. The low-order curves
stand unless the data speaks clearly against them. Otherwise the models are averaged, each with its chance of being the
best in cross-validation, and the average is reduced to one transfer function a curve. In either case the steady
gains are settled apart from the shapes, as steady_gains.py explains.
"""

from dataclasses import dataclass, replace

import numpy as np

from plantwide.identification.linear.accounting import with_noise
from plantwide.identification.linear.guide import fit_guide, refutes_limits
from plantwide.identification.linear.low_order import FEW_INPUTS
from plantwide.identification.linear.model import Model, weighted_sum
from plantwide.identification.linear.noise import Noise
from plantwide.identification.linear.reduction import reduced
from plantwide.identification.linear.regression import Fit, Regression
from plantwide.identification.linear.rivals import Rivals
from plantwide.identification.linear.settings import IdentifySettings, Method
from plantwide.identification.linear.shape_average import Shapes
from plantwide.identification.linear.state_space import Option
from plantwide.identification.linear.steady_gains import (
    agreed_gains,
    mean_and_variance,
    with_tails,
    zeros_of_average,
)
from plantwide.identification.linear.terms import Shape
from plantwide.identification.linear.uncertainty import (
    BLOCKS,
    Candidate,
    Linearised,
    Refitted,
    Witnesses,
    blocks_of,
    step_and_gain,
)
from plantwide.messages import Array

_CLEARLY = 20.0  # of score
_WORTHWHILE = 0.97  # of the low-order model's error in cross-validation
_CONVINCING = 0.97  # the chance of being better that cross-validation must give
_VAGUE = 0.15  # a standard error of the gains, as a share of their size
_DOUBT_OF_SHAPE = 0.25  # the weight of the free shape in the margins of a model of fixed shape
_REDUCTION_LOSS = 0.2  # of the error in cross-validation, added in quadrature: it makes that error 2 % larger
_LEAST_ERROR = 0.003  # of the output's spread, for which a reduction need allow
_SLIGHT = 0.1  # of the output's spread, as an error in cross-validation
_CHANCE_BAND = 2.5  # standard errors
_FAR_WORSE = 3.0  # times the error in cross-validation


@dataclass(frozen=True)
class Found:
    regression: Regression
    model: Model
    method: Method  # of an average, that with the most weight
    guide: Fit  # the low-order model, which every method starts from
    witnesses: dict[int, Witnesses]  # by input
    free_shape: Candidate | None  # the witness for a curve that another lacks; None if no input may act
    scores: dict[Method, float]  # of the methods that were tried, less that of the low-order model
    spikes: int
    ramp_in_doubt: bool = False  # a slow lag would fit as well
    limits_refuted: bool = False  # the gains or the settling time that were given

    def variances(self, j: int, length: int) -> Array:
        """The mean squared error to expect of input j's step response, and last of its gain."""
        assert self.free_shape is not None
        total, own = np.zeros(length + 1), step_and_gain(self.model, j, length)
        for weight, each in self.witnesses[j]:
            witness = each if each.model.responds(j) else self.free_shape
            total += weight * (witness.variances(j, length) + (step_and_gain(witness.model, j, length) - own) ** 2)
        return total


def search(
    regression: Regression, settings: IdentifySettings, ramps: bool | None, feedback: bool, shared: list[Option]
) -> Found | None:
    """None if the data is too short for the method that was asked for."""
    readings = len(regression.readings)
    shapes = _shapes(settings, feedback)
    regression, guide, ramp_in_doubt = fit_guide(regression, shapes, ramps)
    spikes = readings - len(regression.readings)
    if not regression.inputs:
        return Found(regression, guide.model, "low-order", guide, {}, None, {"low-order": 0.0}, spikes)
    rivals = Rivals(regression, guide, feedback, shared)
    asked = rivals.low_order if settings.method == "auto" else rivals.by(settings.method, settings.order)
    if asked is None:
        return None
    candidates: list[Candidate] = _credible(rivals.all()) if settings.method == "auto" else [rivals.low_order, asked]
    found = Found(regression, guide.model, "low-order", guide, {}, rivals.free_shape, _scores(candidates), spikes)
    found = replace(found, ramp_in_doubt=ramp_in_doubt, limits_refuted=refutes_limits(regression, guide, shapes))
    if settings.method == "auto" and not _low_order_stands(candidates):
        plain = [each for each in candidates if isinstance(each, Linearised) and not each.whitened]
        found = _averaged(
            replace(found, regression=rivals.regression), [*plain] if plain and settings.drift == "none" else candidates
        )
        if not found.model.integrates and settings.drift != "none":
            sure = _low_order_is_refuted(candidates) or _drift_is_slight(candidates)
            options = None if sure else Shapes(regression, guide, shapes, _joint(candidates))
            found = _with_steady_gains(found, options, candidates)
        return _reduced(found, candidates)
    chosen = Linearised("low-order", regression, guide) if asked is rivals.low_order else asked
    regression, fit, by_shape = chosen.regression, chosen.fit, dict[int, Witnesses]()
    if chosen.method == "low-order" and not fit.model.integrates:
        options = Shapes(regression, fit, shapes, _joint(candidates))
        by_shape = options.witnesses
        if settings.method == "auto" and not _drift_is_slight(candidates):
            fit = options.refitted(agreed_gains(by_shape, rivals.free_shape, _joint(candidates))[0])
        else:
            fit = options.refitted({j: mean_and_variance(own, j) for j, own in by_shape.items()})
    witnesses = _doubting({j: by_shape.get(j, [(1.0, chosen)]) for j in regression.inputs}, rivals.free_shape)
    model = fit.model
    if settings.drift == "none":  # only now, since a choice among shapes that ignored the errors' colour would overfit
        regression = replace(regression, noise=Noise(), trend=model.integrates)
        model = regression.refine(model.terms).model
    found = replace(found, regression=regression, model=model, method=chosen.method, witnesses=witnesses)
    is_many = len(regression.inputs) > FEW_INPUTS
    return _without_chance_curves(found) if settings.method == "auto" and is_many and not model.integrates else found


def _without_chance_curves(found: Found) -> Found:
    """A search over many inputs, shapes and dead times finds some curves in the noise. Each must leave its own band."""
    model, regression = found.model, found.regression

    def is_seen(j: int) -> bool:
        length = min(model.settling(j) + 2, 1000)
        band = _CHANCE_BAND * np.sqrt(found.variances(j, length)[:-1].mean())
        return j in regression.gain_bounds or bool(np.abs(model.step(j, length)).max() > band)

    curves = [model.of_input(j) for j in regression.inputs if model.responds(j) and is_seen(j)]
    return replace(found, model=weighted_sum([regression.solve([]).model, *curves], np.ones(1 + len(curves))))


def _doubting(witnesses: dict[int, Witnesses], free_shape: Candidate) -> dict[int, Witnesses]:
    return {
        j: [*(((1 - _DOUBT_OF_SHAPE) * weight, each) for weight, each in own), (_DOUBT_OF_SHAPE, free_shape)]
        for j, own in witnesses.items()
    }


def _joint(candidates: list[Candidate]) -> list[Candidate]:
    """The state-space models, unless they predict far worse than the output's own, as they do under feedback."""
    own = min(each.held_out_errors.std() for each in candidates[:2])
    return [each for each in candidates if isinstance(each, Refitted) and each.held_out_errors.std() < _FAR_WORSE * own]


def _with_steady_gains(found: Found, shapes: Shapes | None, candidates: list[Candidate]) -> Found:
    """Of an average. It keeps its own gains, but for those of zero, unless the low-order `shapes` are to have a say."""
    model, regression = found.model, found.regression
    if shapes:
        agreed, witnesses = agreed_gains(shapes.witnesses, candidates[1], _joint(candidates))
        gains = {j: gain for j, (gain, _) in agreed.items() if gain != model.gains[j]}
        found = replace(found, witnesses=_doubting(witnesses, candidates[1]))
    else:
        gains = {j: 0.0 for j in zeros_of_average(model, found.witnesses, regression) if model.gains[j]}
    return replace(found, model=with_tails(model, gains, regression.slowest))


def _credible(candidates: list[Candidate]) -> list[Candidate]:
    """Without those that are fitting the drift, which a first-order cross-validation does not always expose.

    Their gains are far vaguer than the free shape's, or they outlast the data and the low-order model. Nor may one
    outlast a settling time that was given. The low-order model and the free shape always stay.
    """
    low_order = candidates[0]

    def slowest(each: Candidate) -> int:
        return max(each.model.settling(j, within=0.1) for j in each.regression.inputs)

    longest = max(low_order.regression.longest_lag / 2, 1.5 * slowest(low_order))
    longest = min(longest, 3 * low_order.regression.slowest)
    doubts = _gain_doubts(candidates)
    sure = (doubts <= 2 * max(_VAGUE, doubts[1])) | [isinstance(each, Refitted) for each in candidates]
    return [each for k, each in enumerate(candidates) if k < 2 or (sure[k] and slowest(each) <= longest)]


def _scores(candidates: list[Candidate]) -> dict[Method, float]:
    scores = {each.method: each.fit.score for each in candidates if isinstance(each, Linearised) and each.whitened}
    return {method: float(score - scores["low-order"]) for method, score in scores.items()}


def _shapes(settings: IdentifySettings, feedback: bool) -> set[Shape]:
    shapes: set[Shape] = {"lag"}
    if settings.order != 1 or settings.method != "low-order":
        shapes |= {"second", "lead"}
    if not feedback and settings.method in ("auto", "low-order"):  # under feedback it would fit the controller
        shapes.add("direct")
    return shapes


def _losses(errors: list[Array]) -> Array:
    """Sums of squared held-out errors over many reweighings of the blocks (a Bayesian bootstrap), a row for each."""
    by_block = np.array([[each[rows] @ each[rows] for rows in blocks_of(len(each))] for each in errors])
    return np.random.default_rng(0).dirichlet(np.ones(BLOCKS), 1000) @ by_block.T


def _gain_doubts(candidates: list[Candidate]) -> Array:
    """Each one's standard error of the gains, as a share of the usual size of the responses."""
    regression = candidates[0].regression
    spread = np.vstack(regression.u).std(axis=0)
    inputs = [j for j in regression.inputs if candidates[0].model.ramps(j) == candidates[0].model.integrates]
    errors = [np.sqrt(sum(each.gain_scatter(j) * spread[j] ** 2 for j in inputs)) for each in candidates]
    size = np.median([np.linalg.norm((each.model.gains * spread)[inputs]) for each in candidates])
    return np.array(errors) / max(size, 0.0 if candidates[0].model.integrates else regression.readings.std(), 1e-150)


def _weights(candidates: list[Candidate]) -> Array:
    """Less for one that predicts worse than the best, by much or surely, and for one whose gains are in doubt."""
    losses = np.log(_losses([each.held_out_errors for each in candidates]) + 1e-300)
    behind = losses - losses[:, [np.argmin(losses.mean(axis=0))]]
    sureness = behind.mean(axis=0) / (behind.std(axis=0) + 1e-3)
    doubts = np.maximum(doubts := _gain_doubts(candidates), np.median(doubts))  # a small one may be false comfort
    weights = np.exp(-(sureness**2) / 6 - 2 * behind.mean(axis=0)) / (doubts**2 + _VAGUE**2)
    weights[weights < 0.15 * weights.max()] = 0.0
    return weights / weights.sum()


def _low_order_stands(candidates: list[Candidate]) -> bool:
    """It falls to a clearly higher likelihood, to clearly better predictions, or if its gains are vaguer than even
    those of the free shape, as when a slow lag is following the drift.
    """
    if min(_scores(candidates).values()) < -_CLEARLY:
        return False
    doubts = _gain_doubts(candidates)
    if doubts[0] > max(_VAGUE, doubts[1]):
        return False
    return not _outpredicted(candidates[0], candidates[1:])


def _low_order_is_refuted(candidates: list[Candidate]) -> bool:
    """By evidence that drift cannot fake: the likelihood, or the predictions of a model that was really refitted."""
    return min(_scores(candidates).values()) < -_CLEARLY or _outpredicted(candidates[0], _joint(candidates))


def _drift_is_slight(candidates: list[Candidate]) -> bool:
    """Then predictions do tell the gains apart, and a vaguer model's would only spoil them."""
    return bool(
        min(each.held_out_errors.std() for each in candidates) < _SLIGHT * candidates[0].regression.readings.std()
    )


def _outpredicted(one: Candidate, others: list[Candidate]) -> bool:
    own, *theirs = _losses([each.held_out_errors for each in (one, *others)]).T
    return any(np.mean(loss < _WORTHWHILE**2 * own) > _CONVINCING for loss in theirs)


def _averaged(found: Found, candidates: list[Candidate]) -> Found:
    witnesses = [(float(weight), each) for weight, each in zip(_weights(candidates), candidates, strict=True) if weight]
    return replace(
        found,
        model=weighted_sum([each.model for _, each in witnesses], np.array([weight for weight, _ in witnesses])),
        method=max(witnesses, key=lambda pair: pair[0])[1].method,
        witnesses=dict.fromkeys(found.regression.inputs, witnesses),
    )


def _reduced(found: Found, candidates: list[Candidate]) -> Found:
    regression, average = found.regression, found.model
    error = max(min(each.held_out_errors.std() for each in candidates), _LEAST_ERROR * regression.readings.std())
    curves = []
    for j in (j for j in regression.inputs if average.responds(j)):
        doubt = float(np.sqrt(found.variances(j, min(average.settling(j) + 2, 1000))[:-1].mean()))
        curves.append(reduced(average, j, regression, _REDUCTION_LOSS * error / np.sqrt(len(regression.inputs)), doubt))
    model = weighted_sum(curves, np.ones(len(curves))) if curves else average
    return replace(found, model=model, regression=with_noise(regression, model))
