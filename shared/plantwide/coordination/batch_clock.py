"""How far a batch controller's batch has got."""

from typing import NamedTuple

from plantwide.coordination.context import CycleContext
from plantwide.coordination.layout import ControllerLayout
from plantwide.coordination.record import Mode
from plantwide.coordination.signals import LOST


class BatchClock(NamedTuple):
    began: int | None  # the batch's first cycle
    elapsed: int = 0  # the controller's own cycles since then
    hold_reason: str = ""


def read_batch_clock(layout: ControllerLayout, began: int | None, context: CycleContext) -> BatchClock:
    """With no clock tag, a batch begins when the application leaves standby."""
    batch, signals, cycle = layout.spec.batch, context.signals, context.cycle
    if batch is None:
        return BatchClock(began)
    if batch.clock is None:
        if context.mode is Mode.STANDBY:
            began = None
        elif began is None:
            began = cycle
    elif batch.clock in signals.good:
        began = cycle - max(round(signals.good[batch.clock] / context.settings.app.cycle_time), 0)

    elapsed = 0 if began is None else (cycle - began) // layout.every
    if batch.clock and signals.quality[batch.clock] == LOST:
        return BatchClock(began, elapsed, "its batch clock cannot be read")
    if elapsed >= layout.app.cycle_at(batch.duration):
        return BatchClock(began, elapsed, "its batch has ended")
    return BatchClock(began, elapsed)
