"""Each step response with its uncertainty and its grade."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from plantwide.identification.linear.excitation import lacks_slow_moves
from plantwide.identification.linear.search import Found
from plantwide.identification.linear.terms import HighOrder, LowOrder
from plantwide.messages import Array

GRADES = {"A": 0.1, "B": 0.25, "C": 0.5, "D": np.inf}  # the widest band, as a share of the response
_Z_95 = 1.96

Extrapolation = Literal["too short", "too fast"]


@dataclass(frozen=True, kw_only=True)
class Curve:
    """In samples and for a unit step. Margins are half the width of a 95 % interval."""

    response: Array
    margin: Array | None  # None if the data says nothing, or the gain was given as zero
    gain: float
    gain_margin: float | None
    ramp: bool
    delay: float
    settling: int
    grade: str  # or "given"
    extrapolated: Extrapolation | None = None  # why the test has not seen its steady gain


def curves_of(found: Found, u_spread: Array, given: set[int], best_grades: list[str], blind: list[int]) -> list[Curve]:
    """`given` are the inputs known to have no effect, and `blind` those whose moves cannot give a gain."""
    regression, model = found.regression, found.model
    settling = [model.settling(j) for j in range(model.n_u)]
    length = int(min(max(1.3 * max(settling), 30), 5000))
    responses = [model.step(j, length) for j in range(model.n_u)]
    effects = np.abs(responses).max(axis=1) * u_spread
    timed = [term for term in [*found.guide.terms, *model.terms] if isinstance(term, LowOrder | HighOrder)]
    delays = {term.input: float(term.delay) for term in timed}
    curves = []
    for j, response in enumerate(responses):
        margin, gain_margin, grade = None, None, "given" if j in given else "D"
        extrapolated = None
        low, high = regression.bounds_of(j, model.ramps(j))
        gain = float(np.clip(model.gains[j], low, high))  # it is within them but for rounding
        if j in regression.inputs and j not in blind:
            margins = _Z_95 * np.sqrt(found.variances(j, length))
            margin, gain_margin = margins[:-1], float(min(margins[-1], max(gain - low, high - gain)))
            width = max(float(np.percentile(margin, 95)), 0.0 if model.ramps(j) else gain_margin) * u_spread[j]
            grade = max(
                _grade(width, effects[j]) if effects[j] else _grade_of_zero(found, width, effects), best_grades[j]
            )
            extrapolated = _why_extrapolated(found, j, settling[j]) if effects[j] else None
            grade = max(grade, "C") if extrapolated or (found.ramp_in_doubt and model.ramps(j)) else grade
        curves.append(
            Curve(
                response=response,
                margin=margin,
                gain=gain,
                gain_margin=gain_margin,
                ramp=model.ramps(j),
                delay=delays.get(j, 0.0) * bool(effects[j]),
                settling=settling[j],
                grade=grade,
                extrapolated=extrapolated,
            )
        )
    return curves


def _why_extrapolated(found: Found, j: int, settling: int) -> Extrapolation | None:
    """The margin of such a gain rests on the curve's shape alone."""
    if found.model.ramps(j):
        return None
    if found.model.settling(j, within=0.1) > found.regression.longest_lag / 2:
        return "too short"
    return "too fast" if lacks_slow_moves(max(found.regression.u, key=len)[:, j], settling) else None


def _grade(width: float, size: float) -> str:
    return next((name for name, most in GRADES.items() if size and width < most * size), "D")


def _grade_of_zero(found: Found, width: float, effects: Array) -> str:
    """Against the output's largest response. Where most of the output is unexplained, a response may hide in it."""
    regression = found.regression
    unexplained = regression.leftovers(found.model).var() / regression.without_nuisances(regression.readings).var()
    return max(_grade(width, effects.max()), "D" if unexplained > 0.8 else "C" if unexplained > 0.5 else "A")
