"""The limits along the horizon, when changes of them are announced. The rules for their conflicts are our own."""

from dataclasses import dataclass, replace

import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.scaled_tuning import TargetSpec, target_spec
from plantwide.coordination.tuning_changes import copied
from plantwide.messages import CV_KEYS, MV_KEYS, Array, ControlInputs, ControllerTuning, Target


def final_tuning(augmented: AugmentedModel, inputs: ControlInputs) -> ControllerTuning | None:
    """The tuning with the limits of the horizon's end, or None if no change is announced within it."""
    changes = _within_horizon(augmented, inputs)
    if not changes:
        return None
    tuning = copied(inputs.tuning)
    for _, position, side, value in changes:
        if position < augmented.n_u:
            tuning.mv(side)[position] = value
        else:
            tuning.cv(side)[position - augmented.n_u] = value
    return tuning


def _within_horizon(augmented: AugmentedModel, inputs: ControlInputs) -> list[tuple[int, int, str, float]]:
    return [change for change in inputs.limit_preview if change[0] <= augmented.horizon]


@dataclass(frozen=True)
class LimitPaths:
    """The limits are (steps, n), scaled. Row k is for the move at k and for the outputs at k + 1."""

    mv: TargetSpec
    cv: TargetSpec
    announced: Array  # (n_cv,) the CVs with a limit that changes
    last_change: int  # the cycles from now


def limit_paths(augmented: AugmentedModel, inputs: ControlInputs, steps: int) -> LimitPaths | None:
    """None if no change is announced within the horizon."""
    changes, n_u = _within_horizon(augmented, inputs), augmented.n_u
    if not changes:
        return None
    mvs = dict(zip(MV_KEYS, inputs.tuning.mvs, strict=True))
    cvs = dict(zip(CV_KEYS, inputs.tuning.cvs, strict=True))
    for keys in (mvs, cvs):
        keys |= {side: np.tile(keys[side], (steps, 1)) for side in ("low", "high")}
    announced = np.zeros(augmented.n_cv, dtype=bool)
    for cycles, position, side, value in changes:
        if position < n_u:
            mvs[side][cycles:, position] = value
        else:
            cvs[side][cycles - 1 :, position - n_u] = value
            announced[position - n_u] = True
    mv = target_spec(augmented.w_scaling, mvs.__getitem__)
    cv = _with_way_open(target_spec(augmented.y_scaling, cvs.__getitem__))
    return LimitPaths(mv, cv, announced, changes[-1][0])


def _with_way_open(cv: TargetSpec) -> TargetSpec:
    """A CV cannot leap. So where its new range lies wholly beyond the present one, the present limit gives way."""
    highest_low, lowest_high = cv.target_low.max(axis=0), cv.target_high.min(axis=0)
    old_low, old_high = (np.logical_and.accumulate(path == path[0]) for path in (cv.low, cv.high))
    return replace(
        cv,
        low=np.where(old_low, np.minimum(cv.low, lowest_high), cv.low),
        high=np.where(old_high, np.maximum(cv.high, highest_low), cv.high),
        target_low=np.where(old_low, np.minimum(cv.target_low, lowest_high), cv.target_low),
        target_high=np.where(old_high, np.maximum(cv.target_high, highest_low), cv.target_high),
    )


def cv_limits(paths: LimitPaths, target: Target) -> tuple[Array, Array]:
    """Low and high, (steps, n_cv). Today's limits are widened to take in today's target, and the last the final one."""
    n_cv = len(paths.announced)

    def widened(path: Array, outwards: np.ufunc) -> Array:
        with_now = np.where(path == path[0], outwards(path, target.now.y[:n_cv]), path)
        return np.where(path == path[-1], outwards(with_now, target.end.y[:n_cv]), with_now)

    return widened(paths.cv.low, np.minimum), widened(paths.cv.high, np.maximum)


def mv_limits(paths: LimitPaths, ends: Array, u_now: Array, down: Array, up: Array) -> tuple[Array, Array]:
    """Low and high at the end of each block, (blocks, n_u), which moves of `down` and `up` a cycle can always meet.

    An MV runs straight between the ends of blocks and then stays, so each end keeps the limits of the cycles on both
    sides of it. A limit that is out of reach is approached as fast as the earlier limits and the move limits allow.
    """
    starts = np.concatenate([[0], ends[:-1]])
    stops = np.append(ends[1:] - 1, len(paths.mv.low))
    lengths = (ends - starts)[:, None]
    low = np.array([paths.mv.low[start:stop].max(axis=0) for start, stop in zip(starts, stops, strict=True)])
    high = np.array([paths.mv.high[start:stop].min(axis=0) for start, stop in zip(starts, stops, strict=True)])
    low, high = (np.clip(side, paths.mv.low[starts], paths.mv.high[starts]) for side in (low, high))
    low = np.minimum(low, high)

    for b in range(len(ends) - 2, -1, -1):  # backwards: it has to be on its way in time
        low[b] = np.clip(low[b + 1] - lengths[b + 1] * up, low[b], high[b])
        high[b] = np.clip(high[b + 1] + lengths[b + 1] * down, low[b], high[b])
    lowest = highest = u_now
    for b, length in enumerate(lengths):  # forwards: no more is asked than it can do
        lowest, highest = lowest - length * down, highest + length * up
        low[b], high[b] = np.minimum(low[b], highest), np.maximum(high[b], lowest)
        lowest, highest = np.maximum(lowest, low[b]), np.minimum(highest, high[b])
    return low, high
