"""A low-order curve with dead time for each input, or none: the shape is chosen curve by curve."""

import numpy as np

from plantwide.identification.linear.model import Model
from plantwide.identification.linear.regression import Fit, Regression, basis_of
from plantwide.identification.linear.scan import delay_cost, scan
from plantwide.identification.linear.terms import LowOrder, Shape, Term
from plantwide.messages import Array

RAMP_SHAPES: set[Shape] = {"ramp", "ramp-lag", "ramp-lead"}
FEW_INPUTS = 4  # with more, the searches are cut short
_PLAIN = ("lag", "ramp")
_HOPELESS = 8.0  # of score: a start that falls so far short of earning its parameters never will
_MOST_STARTS = 2


def merit(fit: Fit) -> float:
    """The score, with the prior on dead times. Lower is better."""
    return fit.score + float(sum(delay_cost(term.delay) for term in fit.terms if isinstance(term, LowOrder)))


def reshape(regression: Regression, model: Model, shapes: set[Shape]) -> Fit:
    """Tries every shape for each curve in turn, the largest first, while the others may adjust to first order.

    `model` may be of any kind whose terms have one input each.
    """
    curves = {j: model.of_input(j) for j in regression.inputs}
    freedoms = {j: freedom(regression, curve) for j, curve in curves.items()}
    for j in sorted(curves, key=lambda j: -float(regression.simulated(curves[j]).std())):
        beside = beside_others(regression, freedoms, j)
        fits = curve_fits(beside, j, shapes, [term for term in curves[j].terms if isinstance(term, LowOrder)])
        curves[j] = min(fits, key=merit).model
        freedoms[j] = freedom(regression, curves[j])
    return regression.refine([term for curve in curves.values() for term in curve.terms], 8, tolerance=1.0)


def beside_others(regression: Regression, freedoms: dict[int, Array], j: int) -> Regression:
    """For fitting input j's curve alone."""
    others = [columns for other, columns in freedoms.items() if other != j]
    return regression.beside(basis_of(np.hstack([freedoms[j][:, :0], *others]), 1e-4))


def freedom(regression: Regression, curve: Model) -> Array:
    """The ways in which a curve can change the whitened output. One of free shape may only change its size."""
    if curve.terms and all(isinstance(term, LowOrder) for term in curve.terms):
        return regression.clean(np.hstack([*map(regression.columns, curve.terms), regression.slopes(curve)]))
    return regression.clean(regression.simulated(curve)[:, None])


def curve_fits(regression: Regression, j: int, shapes: set[Shape], known: list[LowOrder]) -> list[Fit]:
    """The best curve of each promising shape, and no curve at all if that is allowed."""
    cost = np.log(len(regression.readings))
    found = [
        (gained - cost * (len(term.theta) + len(term.gains)), term) for gained, term in scan(regression, j, shapes)
    ]
    found.sort(key=lambda pair: -pair[0])
    least = -_HOPELESS
    if known and len(regression.inputs) > FEW_INPUTS:  # to bound the work, only a start that is better already
        least = max(least, regression.solve([]).score - merit(regression.solve([*known])))
    starts = [*known, *(term for gained, term in found[:_MOST_STARTS] if gained > least)]
    if len(starts) > len(known) or not (starts or regression.may_be_zero(j)):
        # On the grid, a richer shape may only be making up for its coarseness.
        tried = {term.shape for term in starts}
        starts += [term for _, term in found if term.shape not in tried and (term.shape in _PLAIN or not tried)][:2]
    if "direct" in shapes:
        starts += [LowOrder.of(j, "direct", lag=term.slowest) for term in starts if _may_be_direct(term)][:1]
    curves: list[list[Term]] = [[term] for term in starts if term.shape in shapes]
    return [regression.refine(terms, 6, tolerance=1.0) for terms in curves + [[]] * regression.may_be_zero(j)]


def _may_be_direct(term: LowOrder) -> bool:
    return term.delay < 1 and not term.integrates
