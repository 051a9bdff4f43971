"""While an input cannot be read, the estimated disturbances make up for its changes. This works out by how much."""

from typing import Any

import numpy as np

from plantwide.messages import Array, FilterState, Measurement


def outages_after(before: FilterState | None, inputs: Measurement) -> dict[int, list[Any]]:
    """For each unread input, the cycle at which its outage began and d then. d is None if the estimator began later."""
    if before is None:
        return {j: [inputs.cycle, None] for j in inputs.unread}
    return {j: before.outages.get(j) or [inputs.cycle, before.d] for j in inputs.unread}


def share_seen(state: FilterState, j: int, equivalent: Array, settling_cycles: int) -> float:
    """The share, 0 to 1, of input j's unseen change that is in the disturbances already.

    `equivalent` is the change of d that has the same steady effect as the whole of it. The share is the projection
    on that of what d did during the outage. In a long outage other upsets blur this, so the share then tends to 1:
    counting too much only leaves the rest to feedback, whereas counting too little compensates a second time.
    The rule is our own.
    """
    began, d_at_start = state.outages[j]
    norm_squared = float(equivalent @ equivalent)
    if d_at_start is None:
        return 1.0
    projection = float((state.d - d_at_start) @ equivalent) / norm_squared if norm_squared > 0 else 0.0
    by_length = ((state.cycle - began) / max(settling_cycles, 1)) ** 2
    return float(np.clip(max(projection, by_length), 0.0, 1.0))
