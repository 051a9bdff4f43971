"""Lab results count at the time of sampling: the estimator goes back there, and runs forward again."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from plantwide.messages import Estimate, Measurement, Recent

Step = Callable[[Any, Measurement], tuple[Any, Estimate]]


def step_with_labs(step: Step, memory: int, recent: Recent | None, inputs: Measurement) -> tuple[Recent, Estimate]:
    """One cycle of the estimator `step`, with each new lab result put among the readings of its own cycle.

    Keeps the last `memory` cycles' readings, and the estimator's state before and after them.
    """
    if recent is None or inputs.cycle <= recent.cycles[-1]:
        recent = Recent(None, np.empty(0, dtype=int), inputs.w[None][:0], inputs.y[None][:0], None)
    cycles = np.append(recent.cycles, inputs.cycle)
    w = np.vstack([recent.w, inputs.w])
    y = np.vstack([recent.y, inputs.y])
    unread = dict(recent.unread)
    if inputs.unread:
        unread[inputs.cycle] = inputs.unread

    def measurement(row: int) -> Measurement:
        cycle = int(cycles[row])
        return Measurement(cycle, inputs.variant, w[row], y[row], unread=unread.get(cycle, []))

    sample_rows = {}  # by CV
    for age, cv, value in inputs.labs:
        row = int(np.abs(cycles - (inputs.cycle - age)).argmin())
        y[row, cv] = value
        sample_rows[cv] = row

    # With a new result, run through all the kept cycles again. Without, only this cycle is new.
    first_row, state = (0, recent.before) if sample_rows else (len(cycles) - 1, recent.after)
    lab_errors: dict[int, float] = {}
    for row in range(first_row, len(cycles)):
        state, estimate = step(state, measurement(row))
        lab_errors |= {cv: estimate.prediction_error[cv] for cv, sampled in sample_rows.items() if sampled == row}
    if lab_errors:  # a result is compared with the prediction for its time of sampling
        errors = estimate.prediction_error.copy()
        errors[list(lab_errors)] = list(lab_errors.values())
        estimate = replace(estimate, prediction_error=errors)

    # Cycles too old for any result pass into the state at the start.
    expired = int(np.count_nonzero(cycles[:-1] <= inputs.cycle - memory))
    before = recent.before
    for row in range(expired):
        before, _ = step(before, measurement(row))
    kept_unread = {cycle: positions for cycle, positions in unread.items() if cycle >= cycles[expired]}
    return Recent(before, cycles[expired:], w[expired:], y[expired:], state, kept_unread), estimate
