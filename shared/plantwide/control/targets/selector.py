"""The target block: what the linear and the nonlinear calculation have in common."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.scaled_tuning import AT_LIMIT, ScaledTuning, ScaledTuningCache
from plantwide.control.targets.stages import Steady, account, mv_bounds
from plantwide.messages import Array, ControlInputs, Status, SteadyPoint, Target


class Selector(ABC):
    def __init__(self, augmented: AugmentedModel) -> None:
        self.augmented = augmented
        self.scaled_tuning = ScaledTuningCache(augmented)
        self.ramps = np.flatnonzero(np.abs(augmented.steady_state.H[: augmented.n_cv]).max(axis=1, initial=0.0) > 1e-7)

    def step(self, state: Any, inputs: ControlInputs) -> tuple[Any, Target]:
        """The best steady state for the estimated disturbances, with the other inputs where their forecast ends."""
        augmented, scaled_tuning = self.augmented, self.scaled_tuning(inputs.tuning)
        u_now = augmented.w_scaling.scaled(inputs.estimate.w[: augmented.n_u])
        v = augmented.v_scaling.scaled(inputs.forecast[min(augmented.horizon, len(inputs.forecast) - 1)])
        state, steady, now, trouble = self._solve(state, inputs, scaled_tuning, u_now, v, scaled_tuning.setpoint)
        end = now
        if coming := [(i, value) for cycles, i, value in inputs.preview if cycles <= augmented.horizon]:
            last = inputs.tuning.cv("setpoint").copy()
            for i, value in coming:
                last[i] = value
            setpoint = np.where(scaled_tuning.tracked, augmented.y_scaling.scaled(last), np.nan)
            if not np.array_equal(setpoint, scaled_tuning.setpoint, equal_nan=True):
                end = self._solve(state, inputs, scaled_tuning, u_now, v, setpoint)[2]

        active, given_up = (
            ([], []) if steady.clear else account(augmented, scaled_tuning, steady, scaled_tuning.setpoint)
        )
        finite = np.isfinite(np.concatenate([now.x, now.u, now.y, end.x, end.u, end.y])).all()
        tuning = inputs.tuning
        u = np.fmin(np.fmax(augmented.w_scaling.engineering(now.u), tuning.mv("low")), tuning.mv("high"))
        return state, Target(
            status=Status.FAILED if not finite else Status.SUBOPTIMAL if trouble else Status.OPTIMAL,
            u=np.where(now.u == u_now, inputs.estimate.w[: augmented.n_u], u),
            y=augmented.y_scaling.engineering(now.y),
            now=now,
            end=end,
            has_mv_target=self._has_mv_target_at(scaled_tuning, u_now, now),
            active=active,
            given_up=given_up,
            imbalance=self._imbalance(inputs, now, v),
            detail=trouble if finite else "the target is not finite",
        )

    def _has_mv_target_at(self, scaled_tuning: ScaledTuning, u_now: Array, point: SteadyPoint) -> bool:
        if scaled_tuning.economics:
            return True
        u_low, u_high = mv_bounds(scaled_tuning, u_now)
        if (
            ((u_now < u_low) & (u_low > scaled_tuning.mv.low)) | ((u_now > u_high) & (u_high < scaled_tuning.mv.high))
        ).any():
            return True  # backing off
        if not (zones := scaled_tuning.limited & ~scaled_tuning.tracked).any():
            return False
        y = point.y[: self.augmented.n_cv]
        pressed = zones & (
            (y <= scaled_tuning.cv.target_low + AT_LIMIT) | (y >= scaled_tuning.cv.target_high - AT_LIMIT)
        )
        return bool(pressed.any() or zones[self.ramps].any())

    @abstractmethod
    def _solve(
        self, state: Any, inputs: ControlInputs, scaled_tuning: ScaledTuning, u_now: Array, v: Array, setpoint: Array
    ) -> tuple[Any, Steady, SteadyPoint, str]:
        """The new state, the stages' outcome, the steady point, and words on any trouble."""

    def _imbalance(self, inputs: ControlInputs, point: SteadyPoint, v: Array) -> dict[str, float]:
        return {}
