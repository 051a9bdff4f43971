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
    """Switches them off. With a CV lost nothing guards its limits, so economics rest too. True if no CV is left."""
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
    for row, tags in ((tuning.mv, controller.u), (tuning.cv, controller.cvs)):
        for i, tag in ((i, tag) for i, tag in enumerate(tags) if tag in values):
            setpoint = tuning.cv("setpoint")[i] if tags is controller.cvs else math.nan
            if not math.isnan(setpoint) and not math.isclose(setpoint, values[tag], rel_tol=1e-9):
                tuning.cv("setpoint")[i] = values[tag]
            paid = (
                tags is controller.u
                or row("cost")[i]
                or not np.isnan([row("rest")[i], row("external_target")[i]]).all()
            )
            if has_mv_target and paid and math.isnan(setpoint):
                row("external_target")[i] = values[tag]
            row("cost")[i], row("rest")[i] = 0, math.nan
