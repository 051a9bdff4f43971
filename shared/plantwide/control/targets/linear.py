"""The steady target of a linear model, over the MVs and the levels of its integrators."""

from typing import Any

import numpy as np

from plantwide.control.scaled_tuning import ScaledTuning
from plantwide.control.targets.ranked import Rows
from plantwide.control.targets.selector import Selector
from plantwide.control.targets.stages import Steady, SteadyProblem, is_clear, solve_stages
from plantwide.messages import Array, ControlInputs, SteadyPoint


class LinearSelector(Selector):
    _inverse: tuple[ScaledTuning, Array] | None = None

    def _solve(
        self, state: Any, inputs: ControlInputs, scaled_tuning: ScaledTuning, u_now: Array, v: Array, setpoint: Array
    ) -> tuple[Any, Steady, SteadyPoint, str]:
        augmented, n_u, rest, d = self.augmented, self.augmented.n_u, self.augmented.steady_state, inputs.estimate.d
        y0 = augmented.Gw[:, n_u:] @ v + augmented.Gd @ d
        steady = self._least_move(scaled_tuning, u_now, y0, setpoint) if scaled_tuning.plain and not rest.n_a else None
        steady = steady or self._by_stages(inputs, scaled_tuning, u_now, v, y0, setpoint)
        u, a = steady.z[:n_u], steady.z[n_u:]
        x = augmented.Xw @ np.concatenate([u, v]) + augmented.Xd @ d + rest.V @ a
        return None, steady, SteadyPoint(x, u, steady.y), steady.trouble

    def _least_move(self, scaled_tuning: ScaledTuning, u_now: Array, y0: Array, setpoint: Array) -> Steady | None:
        """The shortest way to all setpoints, if there is one and no limit is near it."""
        G, n_cv, tracked = self.augmented.Gw[:, : len(u_now)], self.augmented.n_cv, scaled_tuning.tracked
        if self._inverse is None or self._inverse[0] is not scaled_tuning:
            self._inverse = (
                scaled_tuning,
                np.linalg.pinv(G[:n_cv][tracked] * scaled_tuning.mv.on, rcond=1e-7) * scaled_tuning.mv.on[:, None],
            )
        miss = (setpoint - (y0 + G @ u_now)[:n_cv])[tracked]
        u = u_now + self._inverse[1] @ miss if np.abs(miss).max(initial=0.0) > 1e-13 else u_now
        y = y0 + G @ u
        met = np.abs((setpoint - y[:n_cv])[tracked]).max(initial=0.0) <= 1e-10
        return Steady(u, y, clear=True) if met and is_clear(scaled_tuning, u, y) else None

    def _by_stages(
        self, inputs: ControlInputs, scaled_tuning: ScaledTuning, u_now: Array, v: Array, y0: Array, setpoint: Array
    ) -> Steady:
        augmented, n_u, rest = self.augmented, self.augmented.n_u, self.augmented.steady_state
        now = np.concatenate([u_now, inputs.estimate.x @ rest.V])
        free = np.full(len(now), np.inf)
        problem = SteadyProblem(
            y0=y0,
            J=np.hstack([augmented.Gw[:, :n_u], rest.H]),
            balances=self._balances(inputs, scaled_tuning, v),
            now=now,
            start=now,
            low=-free,
            high=free,
            setpoint=setpoint,
        )
        return solve_stages(augmented, scaled_tuning, problem)

    def _balances(self, inputs: ControlInputs, scaled_tuning: ScaledTuning, v: Array) -> Rows:
        """Each ramp that has an aim must stop, or creep no faster than its allowance and its limits permit."""
        augmented, n_u, rest, ramps = self.augmented, self.augmented.n_u, self.augmented.steady_state, self.ramps
        A = np.hstack([augmented.Rw[:, :n_u], np.zeros((rest.n_a, rest.n_a))])
        push = augmented.Rw[:, n_u:] @ v + augmented.Rd @ inputs.estimate.d
        rates = rest.rates[ramps]
        if rest.n_a == 0 or np.linalg.matrix_rank(rates) < rest.n_a:  # none, or double integrators
            return Rows(A, -push, -push, np.ones(rest.n_a), [("", "balance")] * rest.n_a)
        y = augmented.y_scaling.scaled(inputs.estimate.y)[ramps]
        allowed = np.where(scaled_tuning.tracked, 0.0, scaled_tuning.max_imbalance)[ramps]
        down = np.clip((scaled_tuning.cv.target_low[ramps] - y) / augmented.horizon, -allowed, 0)
        up = np.clip((scaled_tuning.cv.target_high[ramps] - y) / augmented.horizon, 0, allowed)
        labels = [(augmented.controller.cvs[i], "balance") for i in ramps]
        rows = Rows(rates @ A, down - rates @ push, up - rates @ push, scaled_tuning.concern_weight[ramps], labels)
        return rows.take((scaled_tuning.tracked | scaled_tuning.limited)[ramps])

    def _imbalance(self, inputs: ControlInputs, point: SteadyPoint, v: Array) -> dict[str, float]:
        augmented = self.augmented
        if not len(self.ramps):
            return {}
        rates = augmented.steady_state.rates @ (
            augmented.Rw @ np.concatenate([point.u, v]) + augmented.Rd @ inputs.estimate.d
        )
        rates = rates / augmented.y_scaling.slope(inputs.estimate.y) / augmented.app.cycle_time
        return {augmented.controller.cvs[i]: float(rates[i]) for i in self.ramps}
