"""The target block: what the linear and the nonlinear calculation have in common."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from plantwide.aims import AT_LIMIT, Aims, AimsCache
from plantwide.design import Design
from plantwide.messages import Array, Situation, Status, SteadyPoint, Target
from plantwide.targets.stages import Steady, account, mv_bounds


class Selector(ABC):
    def __init__(self, design: Design) -> None:
        self.design = design
        self.aims = AimsCache(design)
        self.ramps = np.flatnonzero(np.abs(design.rest.H[: design.n_cv]).max(axis=1, initial=0.0) > 1e-7)

    def step(self, state: Any, inputs: Situation) -> tuple[Any, Target]:
        """The best steady state for the estimated disturbances, with the other inputs where their forecast ends."""
        design, aims = self.design, self.aims(inputs.goals)
        u_now = design.w_units.scaled(inputs.estimate.w[: design.n_u])
        v = design.v_units.scaled(inputs.forecast[min(design.horizon, len(inputs.forecast) - 1)])
        state, steady, now, trouble = self._solve(state, inputs, aims, u_now, v, aims.setpoint)
        end = now
        if coming := [(i, value) for cycles, i, value in inputs.preview if cycles <= design.horizon]:
            last = inputs.goals.cv("setpoint").copy()
            for i, value in coming:
                last[i] = value
            setpoint = np.where(aims.tracked, design.y_units.scaled(last), np.nan)
            if not np.array_equal(setpoint, aims.setpoint, equal_nan=True):
                end = self._solve(state, inputs, aims, u_now, v, setpoint)[2]

        active, given_up = ([], []) if steady.clear else account(design, aims, steady, aims.setpoint)
        finite = np.isfinite(np.concatenate([now.x, now.u, now.y, end.x, end.u, end.y])).all()
        goals = inputs.goals
        u = np.fmin(np.fmax(design.w_units.engineering(now.u), goals.mv("low")), goals.mv("high"))
        return state, Target(
            status=Status.FAILED if not finite else Status.SUBOPTIMAL if trouble else Status.OPTIMAL,
            u=np.where(now.u == u_now, inputs.estimate.w[: design.n_u], u),
            y=design.y_units.engineering(now.y),
            now=now,
            end=end,
            steer=self._steers(aims, u_now, now),
            active=active,
            given_up=given_up,
            imbalance=self._imbalance(inputs, now, v),
            detail=trouble if finite else "the target is not finite",
        )

    def _steers(self, aims: Aims, u_now: Array, point: SteadyPoint) -> bool:
        if aims.economics:
            return True
        u_low, u_high = mv_bounds(aims, u_now)
        if (((u_now < u_low) & (u_low > aims.mv.low)) | ((u_now > u_high) & (u_high < aims.mv.high))).any():
            return True  # backing off
        if not (zones := aims.limited & ~aims.tracked).any():
            return False
        y = point.y[: self.design.n_cv]
        pressed = zones & ((y <= aims.cv.target_low + AT_LIMIT) | (y >= aims.cv.target_high - AT_LIMIT))
        return bool(pressed.any() or zones[self.ramps].any())

    @abstractmethod
    def _solve(
        self, state: Any, inputs: Situation, aims: Aims, u_now: Array, v: Array, setpoint: Array
    ) -> tuple[Any, Steady, SteadyPoint, str]:
        """The new state, the stages' outcome, the steady point, and words on any trouble."""

    def _imbalance(self, inputs: Situation, point: SteadyPoint, v: Array) -> dict[str, float]:
        return {}
