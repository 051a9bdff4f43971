"""Which lab results are new. They come as a changed reading, or from an operator."""

from plantwide.coordination.layout import Layout
from plantwide.coordination.settings import Settings
from plantwide.messages.codec import message

_MISSED = 3  # results in a row, after which the CV is out of use


@message
class LabState:
    reading: float | None = None  # of the last cycle
    entered: list[list[float]] | None = None  # the operators' results that have been counted
    value: float | None = None  # of the newest sample
    sampled: int = 0  # its cycle


def new_results(
    layout: Layout, tag: str, state: LabState, cycle: int, reading: float | None, settings: Settings
) -> tuple[LabState, list[tuple[int, float]]]:
    """The results as (cycles since sampling, value). `reading` is None unless it can be believed."""
    app, lab = layout.app, layout.labs[tag]
    results = [(app.cycle_at(lab.delay), reading)] if reading is not None and reading != state.reading else []
    entered = settings.overrides.get(tag, {}).get("results", [])
    counted = {(serial, value) for serial, _, value in state.entered or ()}  # a new time unit changes their times
    for _, time, value in (result for result in entered if (result[0], result[2]) not in counted):
        if (age := max(cycle - round((time - settings.time_offset) / app.cycle_time), 0)) <= app.lab_memory(tag) + 1:
            results.append((age, value))
    newest, sampled = state.value, state.sampled
    for age, value in results:
        if newest is None or cycle - age >= sampled:
            newest, sampled = value, cycle - age
    return LabState(state.reading if reading is None else reading, entered, newest, sampled), results


def is_current(layout: Layout, tag: str, state: LabState, cycle: int) -> bool:
    lab = layout.labs[tag]
    if state.value is None or lab.every is None:
        return state.value is not None
    return cycle - state.sampled <= layout.app.cycle_at(_MISSED * lab.every + lab.delay)
