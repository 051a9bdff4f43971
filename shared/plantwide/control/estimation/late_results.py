"""Lab results count at the time of sampling: the estimator goes back there, and runs forward again."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from plantwide.messages import Estimate, Measurement, Recent

Step = Callable[[Any, Measurement], tuple[Any, Estimate]]


def step_with_labs(step: Step, memory: int, recent: Recent | None, inputs: Measurement) -> tuple[Recent, Estimate]:
    """Keeps the last `memory` cycles' readings, and the estimator's state before and after them."""
    if recent is None or inputs.cycle <= recent.cycles[-1]:
        recent = Recent(None, np.empty(0, dtype=int), inputs.w[None][:0], inputs.y[None][:0], None)
    cycles, w, y = (
        np.append(recent.cycles, inputs.cycle),
        np.vstack([recent.w, inputs.w]),
        np.vstack([recent.y, inputs.y]),
    )
    unread = recent.unread | ({inputs.cycle: inputs.unread} if inputs.unread else {})

    def measurement(i: int) -> Measurement:
        return Measurement(int(cycles[i]), inputs.variant, w[i], y[i], unread=unread.get(int(cycles[i]), []))

    sampled = {}
    for age, cv, value in inputs.labs:
        i = int(np.abs(cycles - (inputs.cycle - age)).argmin())
        y[i, cv], sampled[cv] = value, i
    before, errors = recent.before, dict[int, float]()
    first, state = (0, before) if sampled else (len(cycles) - 1, recent.after)
    for i in range(first, len(cycles)):
        state, estimate = step(state, measurement(i))
        errors |= {cv: estimate.prediction_error[cv] for cv, at in sampled.items() if at == i}
    if errors:
        shown = estimate.prediction_error.copy()
        shown[list(errors)] = list(errors.values())
        estimate = replace(estimate, prediction_error=shown)
    old = int(np.count_nonzero(cycles[:-1] <= inputs.cycle - memory))
    for i in range(old):
        before = step(before, measurement(i))[0]
    unread = {cycle: held for cycle, held in unread.items() if cycle >= cycles[old]}
    return Recent(before, cycles[old:], w[old:], y[old:], state, unread), estimate
