"""Which of a scheduled controller's models is in use."""

from plantwide.coordination.layout import ControllerLayout
from plantwide.coordination.signals import Signals


def region_now(layout: ControllerLayout, last: int | None, signals: Signals) -> int | None:
    """The last region stays while the scheduling tag is within the hysteresis of it, or cannot be read."""
    schedule = layout.spec.schedule
    if schedule is None or (value := signals.good.get(schedule.by)) is None:
        return last
    lowest, here, highest = (
        sum(value + margin >= region.above for region in schedule.regions)
        for margin in (-schedule.hysteresis, 0, schedule.hysteresis)
    )
    return here if last is None else min(max(last, lowest), highest)
