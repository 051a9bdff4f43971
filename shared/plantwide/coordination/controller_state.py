"""What one controller carries from a cycle to the next."""

from dataclasses import field
from typing import Any

from plantwide.messages import Array, Plan
from plantwide.messages.codec import message


@message
class ControllerState:
    # Each block's own state, which only that block reads.
    estimator: Any = None
    target: Any = None
    regulator: Any = None

    region: int | None = None  # of its model schedule
    y: Array | None = None  # the last estimate, for controllers whose models need it

    plan: Plan | None = None  # the last good one
    plan_cycle: int = 0
    plan_in_use: bool = False  # its moves have been written so far, so the rest of it can still be followed

    target_values: dict[str, float] = field(default_factory=dict)  # the last steady target, by tag
    has_mv_target: bool = False  # as in that target
    target_origin: tuple[int, int] = (0, 0)  # of the plant-wide layer's target: its cycle, and its tuning's checksum

    step: int | None = None  # the last of its own cycles that it ran
    failures: int = 0  # in a row, in control
    idle: bool = False  # it failed or held, and nothing moved its MVs
    began: int | None = None  # the first cycle of its batch
    labs: list[tuple[int, int, float]] = field(default_factory=list)  # not yet counted: sampling cycle, CV, value
