"""A controller's goals in its model's scaled units, with every default filled in."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.messages import Array, ControllerTuning
from plantwide.models.scaling import Scaling

AT_LIMIT = 1e-6  # scaled
_MOVE_WEIGHT = {1: 0.3, 2: 3.0}  # times the weighted effect of the move, by the objective's power
_LIMIT_OVER_ERROR = 1000.0
_LIMIT_OVER_MOVE = 30.0
_INSIDE_BAND = 0.01


@dataclass(frozen=True)
class TargetSpec:
    """What the target layer wants of the MVs, or of the CVs. NaN is no wish, and a tag that is off has none."""

    on: Array
    low: Array
    high: Array
    target_low: Array  # after back-off
    target_high: Array
    cost: Array  # per engineering unit
    rest: Array
    external: Array


class ScaledTuning:
    def __init__(self, augmented: AugmentedModel, tuning: ControllerTuning) -> None:
        n_u, n_cv = augmented.n_u, augmented.n_cv
        self.tuning = tuning
        self.mv = mv = _target_spec(augmented.w_scaling, tuning.mv)
        self.cv = cv = _target_spec(augmented.y_scaling, tuning.cv)
        per_mv, per_cv = (
            units.slope(units.engineering(np.zeros(n)))
            for units, n in ((augmented.w_scaling, n_u), (augmented.y_scaling, n_cv))
        )

        self.l1 = augmented.controller.spec.objective == "l1"
        power, paid = 1 if self.l1 else 2, augmented.formulas is not None and augmented.formulas.objective is not None
        stated = tuning.cv("weight") / per_cv**power
        usual = np.nan_to_num(stated).max() or augmented.objective_scale
        weight = np.where(np.isnan(stated), usual, stated)
        self.setpoint = np.where(cv.on & (weight > 0), augmented.y_scaling.scaled(tuning.cv("setpoint")), np.nan)
        self.tracked = ~np.isnan(self.setpoint)
        self.limited = np.isfinite(cv.low) | np.isfinite(cv.high)
        weight = np.where(weight > 0, weight, usual)
        self.concern_weight = _or(1 / (tuning.cv("concern") * per_cv) ** 2, weight ** (2 / power))
        self.economics = paid or any(w.cost.any() or not np.isnan([w.rest, w.external]).all() for w in (mv, cv))

        self.band = np.where(self.tracked, tuning.cv("dead_band") * per_cv, 0.0)
        self.band_weight = np.where(self.band > 0, weight, 0.0)
        inside = _or(tuning.cv("inside_weight") / per_cv**2, _INSIDE_BAND * weight)
        self.weight = np.where(self.band > 0, inside, weight) * self.tracked
        if augmented.timing.unstable:  # even a CV that is free in its zone must not be left to run away
            self.weight = np.where(self.limited & ~self.tracked, 1e-3 * weight, self.weight)
        self.decay = np.exp(-augmented.app.cycle_time / _or(tuning.cv("trajectory"), np.full(n_cv, 1e-300)))
        self.max_imbalance = tuning.cv("max_imbalance") * per_cv * augmented.app.cycle_time

        # Defaults rest on all CVs that have an aim, on or off, so that switching one does not retune the others.
        aimed = ~np.isnan([tuning.cv(key) for key in ("setpoint", "low", "high")]).all(axis=0)
        effect = (weight * aimed) @ augmented.scales.reach[:n_cv] ** power
        moves = _or(tuning.mv("move_weight") / per_mv**power, _MOVE_WEIGHT[power] * np.maximum(effect, 1e-4 * usual))
        self.size = float(weight[aimed].max(initial=0.0) or usual)
        self.move_weight = np.maximum(moves, 1e-9 * np.maximum(effect, 1e-4 * usual))
        self._rest_weight = tuning.mv("rest_weight") / per_mv**power
        self._pull = np.maximum(self.move_weight, 1e-3 * effect) / max(min(augmented.timing.window / 10, 10), 3) ** 2

        self.low_rank, self.high_rank, self.setpoint_rank = _ranks(tuning)
        limit_rank = np.minimum(
            *(np.where(np.isfinite(b), r, np.inf) for b, r in ((cv.low, self.low_rank), (cv.high, self.high_rank)))
        )
        levels = np.unique(limit_rank[self.limited])
        precedence = 10.0 ** np.minimum(len(levels) - 1 - np.searchsorted(levels, limit_rank), 2).clip(0)
        contested = self.tracked.any() or paid
        firm = max(_LIMIT_OVER_ERROR * self.size * contested, _LIMIT_OVER_MOVE * np.median(self.move_weight))
        self.limit_weight = _or(tuning.cv("limit_weight") / per_cv**power, firm * precedence) * self.limited
        self.constraint_weight = max(10 * firm, self.limit_weight.max())
        self.cv_cost, self.mv_cost = cv.cost / per_cv * self.l1, mv.cost / per_mv * self.l1
        if self.l1:  # a zone is the band of a CV with no setpoint, and only a wish of its own pulls on an MV
            self.band_weight = np.where(self.tracked, weight, _or(stated, self.limit_weight) * self.limited)
            self.limit_weight = self.limit_weight * self.tracked
            self._rest_weight = _or(self._rest_weight, self._pull * ~np.isnan([mv.rest, mv.external]).all(axis=0))
        self.plain = not (self.economics or self.l1)  # with no limit in the way, the setpoints alone fix the target
        self.clear_low = np.concatenate([mv.target_low, cv.target_low]) + AT_LIMIT
        self.clear_high = np.concatenate([mv.target_high, cv.target_high]) - AT_LIMIT
        self.only_bands = self.l1 and not (self.economics or self._rest_weight.any())
        self._rest_weights = [_or(self._rest_weight, self._pull * has_mv_target) for has_mv_target in (0, 1)]

    def rest_weight(self, has_mv_target: bool) -> Array:
        """Zero by default, unless the target has a place for the MVs that no setpoint would take them to."""
        return self._rest_weights[has_mv_target]


def _or(values: Array, defaults: Array) -> Array:
    return np.where(np.isnan(values), defaults, values)


def _target_spec(units: Scaling, row: Callable[[str], Array]) -> TargetSpec:
    on, back_off = row("enabled") == 1, row("back_off")
    low, high = (
        np.where(on & ~np.isnan(row(key)), row(key), none) for key, none in (("low", -np.inf), ("high", np.inf))
    )
    back_off = np.minimum(back_off, (high - low) / 2)
    inner_low = low + back_off
    limits = [units.scaled(value) for value in (low, high, inner_low, np.maximum(high - back_off, inner_low))]
    rest, external = (units.scaled(np.where(on, row(key), np.nan)) for key in ("rest", "external_target"))
    return TargetSpec(on, limits[0], limits[1], limits[2], limits[3], row("cost") * on, rest, external)


def _ranks(tuning: ControllerTuning) -> tuple[Array, Array, Array]:
    """A limit with no rank comes just after the ranked limits, and a setpoint with no rank comes last."""
    low, high = (np.where(np.isnan(tuning.cv(side)), np.nan, tuning.cv(f"{side}_rank")) for side in ("low", "high"))
    after_limits = np.full(len(low), np.nan_to_num([low, high]).max() + 0.5)
    return _or(low, after_limits), _or(high, after_limits), _or(tuning.cv("setpoint_rank"), np.full(len(low), 1e4))


class ScaledTuningCache:
    """Goals seldom change between cycles."""

    def __init__(self, augmented: AugmentedModel) -> None:
        self._augmented = augmented
        self._key = b""
        self._scaled_tuning: ScaledTuning | None = None

    def __call__(self, tuning: ControllerTuning) -> ScaledTuning:
        key = tuning.mvs.tobytes() + tuning.cvs.tobytes()
        if self._scaled_tuning is None or key != self._key:
            self._scaled_tuning, self._key = ScaledTuning(self._augmented, tuning), key
        return self._scaled_tuning
