"""The search for a controller's two speeds, and then for the weight of its limits."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from plantwide.control import defaults
from plantwide.messages import Array
from plantwide.studies.tuning.candidates import Candidates
from plantwide.studies.tuning.loops import Keys, Loop, Loops
from plantwide.studies.tuning.requirements import References, Requirement, judge, judge_leniently, requirement
from plantwide.studies.tuning.settling import setpoint_settling

_SETTLING_ROUNDS = 6
_SETTLING_AIM = 0.95  # of the time asked for


@dataclass(frozen=True)
class _Trial:
    bandwidths: Array  # (n_cv,) of the regulator
    estimator_rung: int
    move_factor: float = 0.0  # if set, on format 1's weights, with a bias. That can suit strong interaction better
    cost: float = 0.0


def quickest_tuning(loops: Loops) -> tuple[Keys, Keys]:
    """Weights and noise levels. A stated settling time is met if the margins allow, and else as nearly as they do."""
    search = _Search(loops)
    asked = search.asked_bandwidths()
    found = None
    if not np.isnan(asked).all():
        found = search.best(lambda speed: np.where(np.isnan(asked), search.bandwidths(speed), asked), plain=False)
    found = found or search.best(
        lambda speed: np.fmin(search.bandwidths(speed), asked), plain=bool(np.isnan(asked).all())
    )
    if fixed_rules := search.fixed_rules_if_quicker(found):
        return fixed_rules
    found = found or search.trial_at(*defaults.SLOWEST_SPEEDS)
    return search.tuning(found, search.limit_factor(found))


class _Search:
    """While the speeds are sought, limits have the lightest of the weights that they may get."""

    def __init__(self, loops: Loops) -> None:
        self._loops = loops
        self._candidates = candidates = Candidates(loops.nominal.model)
        self._levels: dict[tuple[int, bool], Keys] = {}
        self._top_rung = len(defaults.ESTIMATOR_SPEEDS) - 1 if candidates.can_tune_estimator else 0
        if candidates.augmented.controller.kind == "nmpc":
            quickest = np.searchsorted(defaults.ESTIMATOR_SPEEDS, defaults.QUICKEST_NONLINEAR_ESTIMATOR)
            self._top_rung = min(self._top_rung, int(quickest))
        self._moves_are_stated = not np.isnan(candidates.stated.mv("move_weight")).any()
        self._references = References(
            gentle=self.tuning(self.trial_at(*defaults.GENTLE_SPEEDS)),
            slowest=self.tuning(self.trial_at(*defaults.SLOWEST_SPEEDS)),
            fixed_rules=({}, candidates.fixed_rule_levels()),
        )
        self._requirements = self._required(loops.loops)

    def _required(self, loops: list[Loop]) -> list[Requirement]:
        """A loop that only some upset might bring about just has to settle, and to stay off its move limits."""
        expected = [defaults.PEAK_SENSITIVITY, 1.0, defaults.NOISE_SHARE_OF_MOVE_LIMIT, defaults.TARGET_NOISE]
        possible = [np.inf, np.inf, defaults.WARNED_NOISE_SHARE, np.inf]
        if not any(loop.limit_set.expected and loop.limit_set.held.any() for loop in loops):
            possible = expected
        found = (
            requirement(loop, expected if loop.limit_set.expected else possible, self._references) for loop in loops
        )
        return [required for required in found if required]

    def bandwidths(self, speed: float) -> Array:
        return np.minimum(speed * self._candidates.paces, defaults.HIGHEST_BANDWIDTH)

    def trial_at(self, regulator_speed: float, estimator_speed: float) -> _Trial:
        rung = int(np.searchsorted(defaults.ESTIMATOR_SPEEDS, estimator_speed))
        return _Trial(self.bandwidths(regulator_speed), min(rung, self._top_rung))

    def tuning(self, trial: _Trial, limit_factor: float = defaults.LIMIT_FACTORS[0]) -> tuple[Keys, Keys]:
        which = trial.estimator_rung, bool(trial.move_factor)
        if which not in self._levels:
            speed = defaults.ESTIMATOR_SPEEDS[trial.estimator_rung] if self._top_rung else 1.0
            self._levels[which] = self._candidates.noise_levels(speed, as_bias=bool(trial.move_factor))
        if trial.move_factor:
            return self._candidates.damped_weights(trial.move_factor, limit_factor), self._levels[which]
        return self._candidates.weights(trial.bandwidths, limit_factor), self._levels[which]

    def best(self, bandwidths_at: Callable[[float], Array], *, plain: bool) -> _Trial | None:
        """Tries the regulator's speeds in turn, and the slow ones only for as long as each is a gain."""
        usual = self.trial_at(defaults.USUAL_SPEED, defaults.USUAL_SPEED)
        if not self._requirements:
            return replace(usual, bandwidths=bandwidths_at(defaults.USUAL_SPEED))
        effort, best = self._loops.effort, None
        most_trials = 1 if self._moves_are_stated else None
        for count, speed in enumerate(defaults.REGULATOR_SPEEDS[:most_trials]):
            if best is not None and count >= effort.regulator_trials:
                break
            before = best
            best = self._better(best, replace(best or usual, bandwidths=bandwidths_at(speed)), speed)
            if best is not None and best is before and speed < defaults.USUAL_SPEED:
                break
        if plain and self._candidates.augmented.n_cv > 1:
            for factor, speed in defaults.PLAIN_TRIALS[: effort.plain_trials][:most_trials]:
                best = self._better(best, replace(usual, move_factor=factor), speed)
        return best

    def _better(self, best: _Trial | None, start: _Trial, speed: float) -> _Trial | None:
        """`best`, or `start` with the quickest estimator that passes if that costs less."""
        costs: dict[int, float | None] = {}

        def passes(rung: int) -> bool:
            costs[rung] = judge(self._requirements, *self.tuning(replace(start, estimator_rung=rung)))
            return costs[rung] is not None

        rung = _highest_passing(passes, self._top_rung, start.estimator_rung, self._loops.effort.rungs_apart)
        if rung is None:
            return best
        found = replace(start, estimator_rung=rung, cost=(costs[rung] or 0.0) + defaults.setpoint_cost(speed))
        return found if best is None or found.cost < best.cost else best

    def fixed_rules_if_quicker(self, found: _Trial | None) -> tuple[Keys, Keys] | None:
        """An engineer who states the move weights has set the speed, so a slow estimator must not undo that lightly."""
        if not (self._moves_are_stated and self._requirements):
            return None
        cost = judge_leniently(self._requirements, *self._references.fixed_rules)
        to_beat = judge(self._requirements, *self.tuning(found)) if found else None
        is_quicker = cost is not None and (to_beat is None or cost < to_beat)
        return self._references.fixed_rules if is_quicker else None

    def limit_factor(self, trial: _Trial) -> float:
        """Judged on the loops in which a limit pushes, and on the first loop with the limits of all its held CVs."""
        factors = defaults.LIMIT_FACTORS
        required = [required for required in self._requirements if required.loop.pressed.any()]
        for first in self._loops.loops[:1]:
            in_transients = first.limit_set.held & self._candidates.by_rule.limited
            if (in_transients & ~first.limit_set.pressed).any():
                loop = Loop(first.linearised, first.limit_set, in_transients)
                required += filter(None, [requirement(loop, [np.inf] * 4, self._references)])
        if not required:
            return factors[0]
        required = [replace(each, bounds=each.bounds * defaults.ROOM_FOR_LIMITS) for each in required]

        def passes(rung: int) -> bool:
            return rung == 0 or judge(required, *self.tuning(trial, factors[rung])) is not None

        return factors[_highest_passing(passes, len(factors) - 1, len(factors) - 1) or 0]

    def asked_bandwidths(self) -> Array:
        """(n_cv,) those that give each stated `settling_time`, and NaN elsewhere."""
        model = self._candidates.model
        app = model.augmented.app
        times = [app.cvs[cv].settling_time if cv in app.cvs else None for cv in model.augmented.controller.cvs]
        cycles = np.array([time or np.nan for time in times]) / app.cycle_time
        if np.isnan(cycles).all():
            return cycles
        dead = model.dead_times[np.arange(len(cycles)), model.strongest_mvs]
        to_spare = np.maximum(_SETTLING_AIM * cycles - dead, 1.0)
        bandwidths = defaults.BANDWIDTH_TIMES_SETTLING / to_spare
        slowest_in_time = np.full(len(cycles), np.nan)
        for _ in range(_SETTLING_ROUNDS):
            bandwidths = np.minimum(bandwidths, defaults.HIGHEST_BANDWIDTH)
            taken = self._settling(np.where(np.isnan(cycles), self.bandwidths(defaults.USUAL_SPEED), bandwidths))
            slowest_in_time = np.fmin(slowest_in_time, np.where(taken <= cycles, bandwidths, np.nan))
            bandwidths = bandwidths * np.clip(np.nan_to_num((taken - dead) / to_spare, nan=1.0), 1 / 3, 3)
        return np.where(np.isnan(slowest_in_time), np.minimum(bandwidths, defaults.HIGHEST_BANDWIDTH), slowest_in_time)

    def _settling(self, bandwidths: Array) -> Array:
        """Of each CV, in the first loop that holds it."""
        tuning = self.tuning(_Trial(bandwidths, 0))
        cycles = np.full(len(bandwidths), np.nan)
        for required in self._requirements:
            if (np.isnan(cycles) & required.loop.limit_set.held).any():
                cycles = np.where(np.isnan(cycles), setpoint_settling(required.loop.closed(*tuning)), cycles)
        return cycles


def _highest_passing(passes: Callable[[int], bool], top: int, start: int, apart: int = 1) -> int | None:
    """Of 0 to `top`, where all up to some rung pass. It strides out from `start`, and bisects to `apart` rungs."""
    good, bad, rung, stride = -1, top + 1, start, 2 * apart
    while bad - good > (apart if good >= 0 else 1):
        if passes(rung):
            good = rung
        else:
            bad = rung
        if bad > top:
            rung = min(good + stride, top)
        elif good < 0:
            rung = max(bad - stride, 0)
        else:
            rung = (good + bad) // 2
        stride *= 2
    return good if good >= 0 else None
