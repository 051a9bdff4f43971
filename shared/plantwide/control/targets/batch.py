"""A batch never settles, so its target only passes on the setpoints."""

from typing import Any

import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.scaled_tuning import ScaledTuningCache
from plantwide.control.targets.stages import within_own_limits
from plantwide.messages import ControlInputs, Status, SteadyPoint, Target


class BatchSelector:
    def __init__(self, augmented: AugmentedModel) -> None:
        self.augmented, self._scaled_tuning = augmented, ScaledTuningCache(augmented)

    def step(self, state: Any, inputs: ControlInputs) -> tuple[None, Target]:
        augmented, scaled_tuning, estimate, n_cv = (
            self.augmented,
            self._scaled_tuning(inputs.tuning),
            inputs.estimate,
            self.augmented.n_cv,
        )
        u = augmented.w_scaling.scaled(estimate.w[: augmented.n_u])
        u = np.where(np.isnan(scaled_tuning.mv.rest), u, scaled_tuning.mv.rest)
        setpoints, points = inputs.tuning.cv("setpoint").copy(), []
        for coming in ([], [point for point in inputs.preview if point[0] <= augmented.horizon]):
            for _, i, value in coming:
                setpoints[i] = value
            y = augmented.y_scaling.scaled(estimate.y)
            y[:n_cv] = within_own_limits(
                scaled_tuning, np.where(scaled_tuning.tracked, augmented.y_scaling.scaled(setpoints), y[:n_cv])
            )
            points.append(SteadyPoint(estimate.x, u, y))
        now, end = points
        shown = augmented.w_scaling.engineering(u), augmented.y_scaling.engineering(now.y)
        return None, Target(Status.OPTIMAL, *shown, now, end, has_mv_target=False, active=[], given_up=[], imbalance={})
