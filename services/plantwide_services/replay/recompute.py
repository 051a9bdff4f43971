"""Runs the library's cycle on recorded readings and settings, and compares what it decides with the record."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from plantwide.application import Application
from plantwide.control.blocks import Blocks
from plantwide.control.stepper import Stepper
from plantwide.coordination import (
    BlockCall,
    BlockReply,
    CycleRecord,
    Mode,
    Overrides,
    Settings,
    carry_changes,
    decode,
    note_writes,
)
from plantwide.coordination.layout import size_of
from plantwide.coordination.mv_states import DOUBTED, FOLLOWING, OUT_OF_SERVICE, MvState
from plantwide_services.replay.records import Records
from plantwide_services.runtime.errors import Invalid
from plantwide_services.store.plant_time import offset_of_record


@dataclass(frozen=True)
class Outcome:
    cycle: int
    time: float
    moves: dict[str, tuple[float | None, float | None]]  # as recorded, and as replayed
    differences: list[str]


def recompute(
    records: Records, first: int, last: int, other: Application | None, tolerance: float
) -> Iterator[Outcome]:
    """With `other`, a what-if: it starts afresh from the readings, and none of its blocks fails for want of a worker.

    The first cycle after a deployment is stored with the state that was carried into it, which release 0.1.0 left
    empty. So a replay keeps across a deployment exactly what the coordinator kept.

    The loop is open. Each cycle is given the plant as it was, whatever the cycle before would have written.
    """
    stepper, version = Stepper(Blocks(other)) if other else None, None
    overrides: Overrides = {}
    for stored in records.leading_to(first, last):
        seen = stored.record
        if is_new_version := seen["version"] != version:
            version, recorded_app = seen["version"], records.version(seen["version"])
            if not other:
                stepper = Stepper(Blocks(recorded_app), state=stepper.state if stepper else None)
        assert stepper is not None
        app = stepper.blocks.app
        if is_new_version:
            _expect_same_signals(stepper.blocks, recorded_app, seen)
        if is_new_version or stored.overrides is not None or stepper.settings.time_of(seen["cycle"]) != seen["time"]:
            overrides = overrides if stored.overrides is None else stored.overrides
            carried = carry_changes(recorded_app, other, overrides, seen["time"]).overrides if other else overrides
            stepper.settings = Settings(app, carried, offset_of_record(app, seen["cycle"], seen["time"]))
        if other:
            stepper.state.signals.mvs.update(_mvs_as_they_stood(other, seen))
        elif stored.state:
            stepper.state = decode(stored.state)
        record = _step_again(stepper, seen, as_it_ran=other is None)
        if record.cycle >= first:
            moves = {mv: (seen["moves"].get(mv), record.moves.get(mv)) for mv in seen["moves"] | record.moves}
            yield Outcome(record.cycle, record.time, moves, list(_differences(app, seen, record, tolerance)))


def _mvs_as_they_stood(app: Application, seen: dict[str, Any]) -> dict[str, MvState]:
    """A what-if's moves were never written, so no read-back could follow them. The record says which MVs did."""
    states = {}
    for mv in app.mvs:
        recorded, value = seen["variables"][mv], seen["readings"][mv]
        if value is None or recorded.get("fault"):
            continue
        status = recorded.get("following", FOLLOWING)
        if status == FOLLOWING:
            states[mv] = MvState(base=value, read_back=value)
        else:
            position = recorded["base"] if status == DOUBTED else value
            states[mv] = MvState(base=position, read_back=value, status=OUT_OF_SERVICE, out_since=math.inf)
    return states


def _expect_same_signals(blocks: Blocks, recorded: Application, seen: dict[str, Any]) -> None:
    where, app = f"version {seen['version']}, which ran cycle {seen['cycle']}", blocks.app
    if not app.controllers:
        raise Invalid(f"{app.name}: controllers: there are none, so there is nothing to replay")
    if (app.cycle_time, app.time_unit) != (recorded.cycle_time, recorded.time_unit):
        raise Invalid(f"{app.name}: sample_time and time_unit must be those of {where}")
    if missing := [tag for tag in blocks.layout.measured_tags if tag not in seen["readings"]]:
        raise Invalid(f"{app.name}: {where}, has no readings of {', '.join(missing[:20])}")


def _step_again(stepper: Stepper, seen: dict[str, Any], as_it_ran: bool) -> CycleRecord:
    """`as_it_ran` repeats the blocks that got no answer, the rounds that there was time for, and the rules of then."""
    numbers, unanswered = itertools.count(), seen["unanswered"] if as_it_ran else {}

    def run(call: BlockCall) -> BlockReply:
        cause = unanswered.get(str(next(numbers)))
        return BlockReply(error=cause) if cause else stepper.blocks.run(call)

    def has_time(rounds: int) -> bool:
        return not as_it_ran or rounds < seen["rounds"]

    windup = {tag: part["windup"] for tag, part in seen["variables"].items() if part.get("windup")}
    stepper.cycle, stepper.mode = seen["cycle"], Mode(seen["requested_mode"])
    stepper.first_release_rules = as_it_ran and seen.get("alarms") is None
    record = stepper.step(seen["readings"], ages=seen["ages"], windup=windup, run_block=run, has_time=has_time)
    if seen.get("step_test"):  # no controller made these moves, so there is nothing to work out again
        record = replace(record, mode=Mode.CONTROL, moves=seen["moves"])
        note_writes(stepper.state, record.moves)
    return record


def _differences(app: Application, seen: dict[str, Any], record: CycleRecord, tolerance: float) -> Iterator[str]:
    for key in ("mode", "failed"):
        if seen[key] != getattr(record, key):
            yield f"{key} was {seen[key]}, and is {getattr(record, key)} now"
    for key, what in (("moves", "move"), ("targets", "target")):
        recorded, replayed = seen[key], getattr(record, key)
        for tag in recorded | replayed:
            then, now = recorded.get(tag), replayed.get(tag)
            size = size_of(app.tags[tag]) if tag in app.tags else 0
            if then is None or now is None or abs(now - then) > tolerance * (max(size, abs(then)) or 1):
                yield f"the {what} of {tag} was {_number(then)}, and is {_number(now)} now"


def _number(value: float | None) -> str:
    return "none" if value is None else f"{value:.9g}"
