"""Format 2's tuning: the quickest that keeps the margins. It gives the keys that the file leaves out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plantwide.application.application import Application
from plantwide.control import defaults
from plantwide.control.augmented_model import AugmentedModel
from plantwide.coordination.layout import ControllerLayout, Layout
from plantwide.messages import Array, ModelVariant
from plantwide.models.errors import ModelError, errors_located_at
from plantwide.studies.tuning.candidates import Candidates, takes_loads
from plantwide.studies.tuning.loops import Keys, Loop, Loops, why_not_analysed
from plantwide.studies.tuning.requirements import Requirement, judge, requirement
from plantwide.studies.tuning.settling import setpoint_settling

_SETTLING_ROUNDS = 6
_SETTLING_AIM = 0.95  # of the time asked for


def choose_tuning(app: Application) -> dict[str, dict[str, Any]]:
    """For each controller, keys to add to its entry in the file. Raises Problem for one that cannot be built.

    The keys are `model_error`, `tuning` and `estimator`, and none of their values is stated already. A controller
    that has no linear loop is left out, and keeps the fixed rules of format 1.
    """
    chosen = {}
    for name, controller in Layout(app).controllers.items():
        if not why_not_analysed(controller):
            with errors_located_at(*controller.place), np.errstate(all="ignore"):
                chosen[name] = _keys_for(controller)
    return chosen


def _keys_for(controller: ControllerLayout) -> dict[str, Any]:
    stated, estimator_keys = controller.spec.estimator, {}
    if takes_loads(AugmentedModel(controller, ModelVariant(0, {}))):
        estimator_keys = {"disturbance": "load"}
        spec = controller.spec.model_copy(update={"estimator": stated.model_copy(update=estimator_keys)})
        controller = replace(controller, spec=spec)
    loops = Loops(controller, for_report=False)
    model = loops.nominal.model
    by_bandwidth = controller.kind != "nmpc" and not model.augmented.timing.unstable and model.integrators.max() < 2
    weights, noise_levels = _quickest(loops) if by_bandwidth else _least_changed(loops)
    unstated = {
        key: {name: level for name, level in levels.items() if name not in getattr(stated, key)}
        for key, levels in noise_levels.items()
    }
    keys: dict[str, Any] = {
        "tuning": weights,
        "estimator": estimator_keys | {key: levels for key, levels in unstated.items() if levels},
        "model_error": loops.model_error if controller.spec.model_error is None else None,
    }
    return {key: value for key, value in keys.items() if value}


@dataclass(frozen=True)
class _Found:
    cost: float
    bandwidths: Array
    estimator_rung: int


def _quickest(loops: Loops) -> tuple[Keys, Keys]:
    """The two speeds first, with limits that weigh no more than errors. Then the stiffest limits that are safe."""
    search = _Search(loops)
    asked = search.asked_bandwidths()
    found = None
    if not np.isnan(asked).all():
        found = search.best(lambda speed: np.where(np.isnan(asked), search.bandwidths(speed), asked))
    found = found or search.best(lambda speed: np.fmin(search.bandwidths(speed), asked))
    found = found or _Found(0.0, search.bandwidths(defaults.REGULATOR_SPEEDS[-1]), 0)
    noise_levels = search.noise_levels(found.estimator_rung)
    return search.candidates.weights(
        found.bandwidths, search.limit_factor(found.bandwidths, noise_levels)
    ), noise_levels


class _Search:
    def __init__(self, loops: Loops) -> None:
        self._loops = loops
        self.candidates = Candidates(loops.nominal.model)
        self._levels: dict[int, Keys] = {}
        self._top_rung = len(defaults.ESTIMATOR_SPEEDS) - 1 if self.candidates.can_tune_estimator else 0
        gentle_rung = int(np.searchsorted(defaults.ESTIMATOR_SPEEDS, defaults.GENTLE_SPEEDS[1]))
        self._references = (
            (self._weights(defaults.GENTLE_SPEEDS[0]), self.noise_levels(gentle_rung)),
            (self._weights(defaults.REGULATOR_SPEEDS[-1]), self.noise_levels(0)),
        )
        self._requirements = self._required(loops.loops)

    def _required(self, loops: list[Loop]) -> list[Requirement]:
        """A loop that only some upset might bring about just has to settle, and to stay off its move limits."""
        expected = [defaults.PEAK_SENSITIVITY, 1.0, defaults.NOISE_SHARE_OF_MOVE_LIMIT]
        possible = [np.inf, np.inf, defaults.WARNED_NOISE_SHARE]
        none_expected = not any(loop.limit_set.expected and loop.limit_set.held.any() for loop in loops)
        bounds = [expected if loop.limit_set.expected or none_expected else possible for loop in loops]
        found = (requirement(loop, bound, *self._references) for loop, bound in zip(loops, bounds, strict=True))
        return [required for required in found if required]

    def bandwidths(self, speed: float) -> Array:
        return np.minimum(speed * self.candidates.paces, defaults.HIGHEST_BANDWIDTH)

    def _weights(self, speed: float) -> Keys:
        return self.candidates.weights(self.bandwidths(speed), defaults.LIMIT_FACTORS[0])

    def noise_levels(self, rung: int) -> Keys:
        if rung not in self._levels:
            self._levels[rung] = self.candidates.noise_levels(defaults.ESTIMATOR_SPEEDS[rung])
        return self._levels[rung]

    def best(self, bandwidths_at: Callable[[float], Array]) -> _Found | None:
        """Tries the regulator's speeds in turn, and the slow ones only for as long as each is a gain."""
        if not self._requirements:
            return _Found(0.0, bandwidths_at(defaults.USUAL_SPEED), min(self._top_rung, _usual_estimator_rung()))
        best = None
        moves_are_stated = not np.isnan(self.candidates.stated.mv("move_weight")).any()
        for trial, speed in enumerate(defaults.REGULATOR_SPEEDS[: 1 if moves_are_stated else None]):
            if best is not None and trial >= self._loops.effort.regulator_trials:
                break
            start = best.estimator_rung if best else _usual_estimator_rung()
            found = self._with_quickest_estimator(bandwidths_at(speed), speed, start)
            if found is not None and (best is None or found.cost < best.cost):
                best = found
            elif best is not None and speed < defaults.USUAL_SPEED:
                break
        return best

    def _with_quickest_estimator(self, bandwidths: Array, speed: float, start: int) -> _Found | None:
        weights = self.candidates.weights(bandwidths, defaults.LIMIT_FACTORS[0])
        costs: dict[int, float | None] = {}

        def passes(rung: int) -> bool:
            costs[rung] = judge(self._requirements, weights, self.noise_levels(rung))
            return costs[rung] is not None

        rung = _highest_passing(passes, self._top_rung, min(start, self._top_rung), self._loops.effort.rungs_apart)
        if rung is None:
            return None
        return _Found((costs[rung] or 0.0) + defaults.setpoint_cost(speed), bandwidths, rung)

    def limit_factor(self, bandwidths: Array, noise_levels: Keys) -> float:
        """Judged on the loops in which a limit pushes, and on the first loop with the limits of all its held CVs."""
        factors, limited = defaults.LIMIT_FACTORS, self.candidates.by_rule.limited
        required = [required for required in self._requirements if required.loop.pressed.any()]
        for first in self._loops.loops[:1]:
            in_transients = first.limit_set.held & limited
            if (in_transients & ~first.limit_set.pressed).any():
                loop = Loop(first.linearised, first.limit_set, in_transients)
                required += filter(None, [requirement(loop, [np.inf] * 3, *self._references)])
        if not required:
            return defaults.UNTRIED_LIMIT_FACTOR
        required = [replace(each, bounds=each.bounds * defaults.ROOM_FOR_LIMITS) for each in required]

        def passes(rung: int) -> bool:
            return judge(required, self.candidates.weights(bandwidths, factors[rung]), noise_levels) is not None

        return factors[_highest_passing(passes, len(factors) - 1, len(factors) // 2) or 0]

    def asked_bandwidths(self) -> Array:
        """(n_cv,) those that give each stated `settling_time`, and NaN elsewhere."""
        augmented = self.candidates.augmented
        app = augmented.app
        times = [app.cvs[cv].settling_time if cv in app.cvs else None for cv in augmented.controller.cvs]
        cycles = _SETTLING_AIM * np.array([time or np.nan for time in times]) / app.cycle_time
        if np.isnan(cycles).all():
            return cycles
        dead = self.candidates.model.dead_times[np.arange(len(cycles)), self.candidates.model.strongest_mvs]
        to_spare = np.maximum(cycles - dead, 1.0)
        trial = np.minimum(defaults.BANDWIDTH_TIMES_SETTLING / to_spare, defaults.HIGHEST_BANDWIDTH)
        in_time, late = np.full(len(cycles), np.nan), trial
        for _ in range(_SETTLING_ROUNDS):
            taken = self._settling(np.where(np.isnan(trial), self.bandwidths(defaults.USUAL_SPEED), trial))
            in_time = np.fmin(in_time, np.where(taken * _SETTLING_AIM <= cycles, trial, np.nan))
            late = trial
            ratio = np.clip(np.nan_to_num((taken - dead) / to_spare, nan=1.0), 1 / 3, 3)
            trial = np.minimum(trial * ratio, defaults.HIGHEST_BANDWIDTH)
        return np.where(np.isnan(in_time), late, in_time)

    def _settling(self, bandwidths: Array) -> Array:
        """Of each CV, in the first loop that holds it."""
        weights = self.candidates.weights(bandwidths, defaults.LIMIT_FACTORS[0])
        cycles = np.full(len(bandwidths), np.nan)
        for required in self._requirements:
            if (np.isnan(cycles) & required.loop.limit_set.held).any():
                taken = setpoint_settling(required.loop.closed(weights, self.noise_levels(0)))
                cycles = np.where(np.isnan(cycles), taken, cycles)
        return cycles


def _usual_estimator_rung() -> int:
    return int(np.searchsorted(defaults.ESTIMATOR_SPEEDS, defaults.USUAL_SPEED))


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


def _least_changed(loops: Loops) -> tuple[Keys, Keys]:
    """For a nonlinear controller or an unstable plant, where slower is not always safer.

    It takes the tuning nearest to format 1's that settles with the most mismatches, and then keeps the peak
    sensitivity if any does.
    """
    candidates = Candidates(loops.nominal.model)
    speeds = defaults.NEARBY_ESTIMATOR_SPEEDS if candidates.can_tune_estimator else (1.0,)
    pairs = [(factor, speed) for factor in defaults.NEARBY_MOVE_FACTORS for speed in speeds]
    pairs.sort(key=lambda pair: abs(np.log(pair[0])) / 2 + abs(np.log(pair[1])) * 2)
    studied = [loop for loop in loops.loops if not loop.pressed.any()]
    best, fewest = None, (np.inf, True)
    for factor, speed in pairs:
        tuning = candidates.damped_weights(factor), candidates.noise_levels(speed)
        faults = _faults(studied, *tuning)
        if best is None or faults < fewest:
            best, fewest = tuning, faults
        if fewest == (0, False):
            break
    assert best is not None
    return best


def _faults(loops: list[Loop], weights: Keys, noise_levels: Keys) -> tuple[float, bool]:
    """How many mismatches do not settle, and whether any peak sensitivity is too high."""
    unsettled, too_sensitive = 0, False
    for loop in loops:
        linearised = loop.linearised
        try:
            closed = loop.closed(weights, noise_levels)
        except (ModelError, np.linalg.LinAlgError):
            unsettled += len(linearised.mismatches)
            continue
        if len(closed.used):
            unsettled += sum(
                not closed.settles_with(linearised.difference(k)) for k in range(len(linearised.mismatches))
            )
            too_sensitive |= closed.peak_sensitivity > defaults.PEAK_SENSITIVITY
    return unsettled, too_sensitive
