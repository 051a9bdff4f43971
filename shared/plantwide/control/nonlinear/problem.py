"""One cycle's NMPC problem in numbers, the same for either solver. All is scaled, and there is a row a step."""

from dataclasses import dataclass

import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.horizon import Reference, block_ends, l1_bands, l1_lateness, moves_made, other_inputs
from plantwide.control.nonlinear_model import NonlinearModel
from plantwide.control.scaled_tuning import ScaledTuning
from plantwide.messages import Array, ControlInputs


class Steps:
    """The horizon's steps: a cycle each, or those of the grid."""

    def __init__(self, augmented: AugmentedModel) -> None:
        grid = augmented.controller.spec.grid
        self.lengths = np.array(grid or [1] * augmented.horizon)
        self.count, self.finish = len(self.lengths), np.cumsum(self.lengths)  # in cycles from now
        self.begin = self.finish - self.lengths
        self.since = np.diff(self.begin, prepend=-1)  # cycles since the move before
        self.ends = np.arange(1, self.count + 1) if grid else block_ends(augmented)  # of the blocks, in steps
        self.first, self.made = np.concatenate([[0], self.ends[:-1]]), moves_made(self.ends, self.count)
        self.reach = self.begin[self.ends - 1] + 1  # moves that the plant can have made by each block's end
        self.shifted = np.minimum(np.searchsorted(self.finish, self.begin + 1, side="right"), self.count - 1)


@dataclass(frozen=True, kw_only=True)
class NmpcProblem:
    """minimise  q (y - y_ref)^2 + r (u - u_ref)^2 + s move^2 + weight (soft rows' misses)^2 + the tail.

    With the l1 objective there are absolute values in place of squares, and linear costs. The soft rows are the
    CVs against their limits, the CVs against their bands, and the constraints' gaps.
    """

    start: Array  # [x; z]
    d: Array
    u_now: Array
    on: Array
    lengths: Array  # in cycles; zero beyond the end of a batch
    driving: Array
    standing: Array
    y_ref: Array
    u_ref: Array
    q: Array
    r: Array
    s: Array
    low: Array
    high: Array
    weight: Array
    down: Array  # a row a block, like the three below
    up: Array
    u_low: Array
    u_high: Array
    end: Array  # the target's [x; u]
    tail: Array
    end_cost: Array  # per unit of the last [x; u]
    y_cost: Array
    u_cost: Array
    economy: Array  # the weight of the economic objective, as one number


def soft_rows(model: NonlinearModel) -> Array:
    cvs = np.arange(model.augmented.n_cv)
    return np.concatenate([cvs, cvs, np.arange(model.gaps.start, model.gaps.stop)])


def task_of(
    model: NonlinearModel,
    steps: Steps,
    scaled_tuning: ScaledTuning,
    inputs: ControlInputs,
    reference: Reference,
    tail: Array,
    end_cost: Array,
) -> NmpcProblem:
    augmented, estimate, target, n_cv = model.augmented, inputs.estimate, inputs.target, model.augmented.n_cv
    assert target is not None
    lengths = steps.lengths * (steps.finish <= augmented.horizon - inputs.elapsed) * 1.0
    per_step, at = lengths[:, None] / scaled_tuning.size, steps.finish - 1
    driving, standing = other_inputs(augmented, reference.v, augmented.horizon)
    y_ref = reference.y_ref[at]
    low, high = np.empty((2, steps.count, 2 * n_cv + len(model.gap_low)))
    low[:, :n_cv], high[:, :n_cv], low[:, 2 * n_cv :], high[:, 2 * n_cv :] = (
        reference.y_low,
        reference.y_high,
        model.gap_low,
        0,
    )
    bands = (
        l1_bands(augmented, scaled_tuning, inputs, augmented.horizon)[:, at]
        if scaled_tuning.l1
        else (y_ref - scaled_tuning.band, y_ref + scaled_tuning.band)
    )
    low[:, n_cv : 2 * n_cv], high[:, n_cv : 2 * n_cv] = bands
    weight = np.concatenate(
        [
            scaled_tuning.limit_weight,
            scaled_tuning.band_weight,
            np.full(len(model.gap_low), scaled_tuning.constraint_weight),
        ]
    )
    spacing = steps.since[steps.first, None]
    return NmpcProblem(
        start=model.node(estimate.x, np.concatenate([reference.u_now, reference.v[0]]), estimate.d),
        d=estimate.d,
        u_now=reference.u_now,
        on=scaled_tuning.mv.on,
        lengths=lengths,
        driving=driving[steps.begin],
        standing=standing[at],
        y_ref=y_ref,
        u_ref=reference.u_ref[at],
        q=per_step * scaled_tuning.weight,
        r=per_step
        * scaled_tuning.rest_weight(target.has_mv_target)
        * (np.arange(steps.count) < steps.ends[-1])[:, None],
        s=scaled_tuning.move_weight
        / scaled_tuning.size
        * (l1_lateness(steps.begin, augmented.horizon) if scaled_tuning.l1 else 1 / steps.since[:, None]),
        low=low,
        high=high,
        weight=per_step * weight,
        down=reference.down * spacing,
        up=reference.up * spacing,
        u_low=reference.u_low,
        u_high=reference.u_high,
        end=np.concatenate([target.end.x, target.end.u]),
        tail=tail / scaled_tuning.size,
        end_cost=end_cost / scaled_tuning.size,
        y_cost=per_step * scaled_tuning.cv_cost,
        u_cost=per_step * scaled_tuning.mv_cost,
        economy=np.full(1, 1 / scaled_tuning.size),
    )


@dataclass(frozen=True)
class Path:
    """A guess or an answer."""

    U: Array  # (steps, n_u)
    V: Array  # (steps, nodes, n_x + n_z)
    h: Array | None = None  # the model's outputs at the steps' ends
    cost: float = 0.0
    unmet: tuple[str, ...] = ()  # of what should hold at the end
