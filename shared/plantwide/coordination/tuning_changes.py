"""How a cycle's circumstances change a controller's tuning: lost tags, wound-up MVs, and the plant-wide target."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from plantwide.coordination.layout import ControllerLayout
from plantwide.messages import Array, ControllerTuning

FORBIDDEN = {"up": ("up",), "down": ("down",), "both": ("up", "down")}


def copied(tuning: ControllerTuning) -> ControllerTuning:
    return ControllerTuning(tuning.mvs.copy(), tuning.cvs.copy())


def drop_lost(tuning: ControllerTuning, controller: ControllerLayout, lost_tags: Collection[str]) -> bool:
    """Switches the lost tags off. True if that leaves no CV.

    Nothing guards the limits of a lost CV. So while one is lost, all costs, resting values and external targets are
    set aside, since they could push it past those limits unseen.
    """
    tuning.mv("enabled")[[mv in lost_tags for mv in controller.u]] = 0
    is_specified = ~np.isnan([tuning.cv(key) for key in ("setpoint", "low", "high", "rest", "external_target")]).all(
        axis=0
    )
    needed = (is_specified | (tuning.cv("cost") != 0)) & (tuning.cv("enabled") == 1)
    lost = needed & np.array([cv in lost_tags for cv in controller.cvs])
    if not lost.any():
        return False
    tuning.cv("enabled")[lost] = 0
    for row in (tuning.mv, tuning.cv):
        row("cost")[:] = 0
        row("rest")[:] = row("external_target")[:] = math.nan
    return bool((lost == needed).all())


def block_directions(
    tuning: ControllerTuning, controller: ControllerLayout, windup: Mapping[str, str], present: Array
) -> None:
    """Where it stands becomes the MV's limit on that side, for the target as for the plan."""
    low, high = tuning.mv("low"), tuning.mv("high")
    for j, mv in enumerate(controller.u):
        for way in FORBIDDEN.get(windup.get(mv, ""), ()):
            tuning.mv(f"max_move_{way}")[j] = tuning.mv("back_off")[j] = 0
            if way == "up":
                high[j], low[j] = np.fmin(high[j], present[j]), np.minimum(low[j], present[j])
            else:
                low[j], high[j] = np.fmax(low[j], present[j]), np.maximum(high[j], present[j])


def follow(
    tuning: ControllerTuning, controller: ControllerLayout, values: Mapping[str, float], has_mv_target: bool
) -> None:
    """The plant-wide layer has weighed setpoints and economics already, so its answer takes their place."""
    for j, mv in enumerate(controller.u):
        if mv in values:
            _follow_with_mv(tuning, j, values[mv], has_mv_target)
    for i, cv in enumerate(controller.cvs):
        if cv in values:
            _follow_with_cv(tuning, i, values[cv], has_mv_target)


def _follow_with_mv(tuning: ControllerTuning, j: int, value: float, has_mv_target: bool) -> None:
    """The value becomes the MV's external target, if the plant-wide layer had a reason to place the MVs."""
    if has_mv_target:
        tuning.mv("external_target")[j] = value
    tuning.mv("cost")[j] = 0
    tuning.mv("rest")[j] = math.nan


def _follow_with_cv(tuning: ControllerTuning, i: int, value: float, has_mv_target: bool) -> None:
    """The value replaces the CV's setpoint. With none, it stands in for the CV's economics, as an external target."""
    setpoint = tuning.cv("setpoint")[i]
    has_preferred_value = not np.isnan([tuning.cv("rest")[i], tuning.cv("external_target")[i]]).all()
    has_economics = tuning.cv("cost")[i] != 0 or has_preferred_value
    if math.isnan(setpoint):
        if has_mv_target and has_economics:
            tuning.cv("external_target")[i] = value
    elif not math.isclose(setpoint, value, rel_tol=1e-9):
        tuning.cv("setpoint")[i] = value
    tuning.cv("cost")[i] = 0
    tuning.cv("rest")[i] = math.nan
