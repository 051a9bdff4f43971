"""What a tuning has to keep, on every loop of a controller. defaults.py has the figures and their reasons."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from plantwide.control import defaults
from plantwide.messages import Array
from plantwide.models.errors import ModelError
from plantwide.studies.tuning.candidates import move_limits, reading_noise
from plantwide.studies.tuning.closed_loop import ClosedLoop
from plantwide.studies.tuning.loops import Keys, Loop
from plantwide.studies.tuning.mismatch import errs_by_curve, mismatches, tolerated_gain_error
from plantwide.studies.tuning.settling import runs_away

_TINY = 1e-300
_KICKS = slice(2, None)  # of the measures: the noise beside `max_move`, and that in the target


def noise_over_allowance(loop: ClosedLoop) -> float:
    """How far noise moves the MVs, over what is allowed beside a PI loop on the same CV.

    Where the MVs must work against each other to move one CV alone, they may move that much more for its noise too.
    """
    model, held = loop.model, loop.limit_set.held[loop.used]
    interaction = np.maximum(np.abs(loop.Q[0]).max(axis=0) * np.abs(model.main_curves[0, loop.used]), 1.0)
    shares = loop.noise_gains.max(axis=0) / (model.noise_allowances[loop.used] * interaction)
    return float(shares[held].max(initial=0.0))


@dataclass
class Requirement:
    """On one loop. `bounds` are on what `measures` gives."""

    loop: Loop
    bounds: Array
    mismatches: list[int]  # those that it must settle with

    def __post_init__(self) -> None:
        augmented = self.loop.linearised.augmented
        self._noise = reading_noise(augmented)
        self._move_limits = move_limits(augmented, self.loop.limit_set.tuning)

    def measures(self, closed: ClosedLoop) -> Array:
        """The peak sensitivity, the moves' noise beside a PI loop and beside `max_move`, and the target's noise.

        Model errors shake the target as noise does, so for that even a quiet CV is taken to have the usual noise.
        """
        in_target = closed.target_noise(np.maximum(self._noise, defaults.ASSUMED_NOISE)).max()
        of_move_limit = closed.move_noise(self._noise) / self._move_limits[closed.free]
        return np.array([closed.peak_sensitivity, noise_over_allowance(closed), of_move_limit.max(), in_target])

    def settles(self, closed: ClosedLoop) -> bool:
        if closed.model.augmented.controller.spec.terminal == "none" and runs_away(closed):
            return False
        for k in self.mismatches:
            if not closed.settles_with(_difference(self.loop, k)):
                self.mismatches.remove(k)
                self.mismatches.insert(0, k)  # the next tuning is likely to fail on the same one
                return False
        return True


def _difference(loop: Loop, k: int) -> Array:
    """Where dead time dominates, a larger error in it only moves the ringing elsewhere. So its effect is enlarged."""
    in_dead_time_alone = loop.limit_set.expected and (loop.linearised.mismatches[k].gain == 1).all()
    return loop.linearised.difference(k) * (defaults.MODEL_ERROR_SAFETY if in_dead_time_alone else 1.0)


class References(NamedTuple):
    """Tunings that show what can be asked of a loop. Each is weights and noise levels."""

    gentle: tuple[Keys, Keys]
    slowest: tuple[Keys, Keys]
    fixed_rules: tuple[Keys, Keys]


def requirement(loop: Loop, bounds: list[float], references: References) -> Requirement | None:
    """Asks for no more than a gentle tuning achieves, so that one ill-conditioned loop does not bring all to a crawl.

    A single loop has no such excuse, and nor has the noise in a loop that is expected: those go down to the slowest.
    Nor has a peak sensitivity that format 1's fixed rules keep.
    `check` warns of all that is left out.
    """
    try:
        closed = loop.closed(*references.gentle)
        if single := len(closed.free) == len(closed.used) == 1:
            closed = loop.closed(*references.slowest)
        if not len(closed.used):
            return None
        found = Requirement(loop, np.array(bounds), _mismatches_in_reach(loop, closed, references))
        no_excuse = np.full(len(bounds), single)
        if not single and np.isfinite(bounds[3]):
            by_fixed_rules = found.measures(loop.closed(*references.fixed_rules))
            no_excuse[0] = by_fixed_rules[0] <= bounds[0]
            found.bounds[3] = max(bounds[3], by_fixed_rules[3])  # collinear gains shake the target under any tuning
    except (ModelError, np.linalg.LinAlgError):
        return None
    reached = found.measures(closed)
    if loop.limit_set.expected and not single:
        reached[2] /= defaults.MOST_SLOWED_BY_NOISE
    room = np.where(no_excuse & (reached < found.bounds), 1.0, defaults.ROOM_OVER_GENTLE)
    found.bounds = np.maximum(found.bounds, room * reached)
    return found


def _mismatches_in_reach(loop: Loop, gentle: ClosedLoop, references: References) -> list[int]:
    """Those that leave some steady feedback, and with which the gentle tuning settles.

    Where the model error can turn the feedback round, a loop that is not expected only has to withstand the common
    mismatches, and only those that it would under the fixed rules.
    """
    linearised, tunings = loop.linearised, [gentle]
    asked = list(range(len(linearised.mismatches)))
    if not loop.limit_set.expected and _is_collinear(gentle, linearised.model_error):
        asked = [k for k in asked if linearised.mismatches[k].common]
        tunings.append(loop.closed(*references.fixed_rules))
    return [
        k
        for k in asked
        if gentle.steady_feedback_with(linearised.difference(k)) > defaults.LEAST_STEADY_FEEDBACK
        and all(closed.settles_with(_difference(loop, k)) for closed in tunings)
    ]


def _is_collinear(closed: ClosedLoop, error: float) -> bool:
    return errs_by_curve(closed.model.augmented) and tolerated_gain_error(closed.Q[0], closed.G[0]) < error


def judge(requirements: list[Requirement], weights: Keys, noise_levels: Keys) -> float | None:
    """The mean logarithm of the held CVs' errors after a load, or None for a tuning that breaks a requirement."""
    closed_loops = []
    try:
        for required in requirements:
            closed_loops.append(required.loop.closed(weights, noise_levels))
            if not (required.measures(closed_loops[-1]) <= required.bounds).all():
                return None
        if not all(required.settles(closed) for required, closed in zip(requirements, closed_loops, strict=True)):
            return None
    except (ModelError, np.linalg.LinAlgError):
        return None
    return _load_cost(closed_loops)


def judge_leniently(requirements: list[Requirement], weights: Keys, noise_levels: Keys) -> float | None:
    """The same for an engineer's own tuning. Its expected loops must be calm, and stable with the common errors."""
    closed_loops = []
    try:
        for required in [each for each in requirements if each.loop.limit_set.expected] or requirements:
            closed_loops.append(closed := required.loop.closed(weights, noise_levels))
            linearised = required.loop.linearised
            plants = mismatches(linearised.augmented, linearised.model_error, mixed=0)
            is_calm = (required.measures(closed) <= required.bounds)[_KICKS].all()
            if not is_calm or not all(closed.settles_with(each.difference(closed.model)) for each in plants):
                return None
    except (ModelError, np.linalg.LinAlgError):
        return None
    return _load_cost(closed_loops)


def _load_cost(closed_loops: list[ClosedLoop]) -> float:
    expected = [closed for closed in closed_loops if closed.limit_set.expected] or closed_loops
    errors = np.concatenate([[], *(closed.load_errors for closed in expected)])
    return float(np.log(errors + _TINY).mean()) if errors.size else 0.0
