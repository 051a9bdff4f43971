"""The control cycle, written once. It asks for blocks to be run, and does not know where they run."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field
from typing import Any

from plantwide.codec import message
from plantwide.coordination import recording
from plantwide.coordination.exchange import Turns, acting, exchanges, forecast, unmeasured_inputs
from plantwide.coordination.goals import FORBIDDEN
from plantwide.coordination.layout import Layout
from plantwide.coordination.moves import clamp_move
from plantwide.coordination.record import CycleRecord, Mode
from plantwide.coordination.settings import Settings
from plantwide.coordination.signals import Signals, SignalState, check_signals
from plantwide.coordination.turn import Memory, Moment, Turn
from plantwide.messages import BlockCall, BlockReply
from plantwide.spec.controllers import PLANT_WIDE

_FIRST_PASSES = 4  # of the estimators that start on each other's estimates


def _always(rounds: int) -> bool:
    return True


@dataclass(frozen=True)
class CycleInputs:
    cycle: int  # a gap in the numbers is cycles that were skipped
    readings: dict[str, float | None]
    requested_mode: Mode
    settings: Settings
    ages: Mapping[str, float] = field(default_factory=dict)  # of readings, in the time unit, where the link knows
    windup: Mapping[str, str] = field(default_factory=dict)  # by MV, the forbidden direction: up, down or both
    has_time: Callable[[int], bool] = _always  # after so many rounds of exchange, for one more


@message
class CycleState:
    signals: SignalState = field(default_factory=SignalState)
    memories: dict[str, Memory] = field(default_factory=dict)


Asking = Generator[list[BlockCall], list[BlockReply], Any]
Cycle = Generator[list[BlockCall], list[BlockReply], tuple[CycleState, CycleRecord]]


def run_cycle(layout: Layout, state: CycleState, inputs: CycleInputs) -> Cycle:
    """Yields calls that may run side by side, and is sent their replies in the same order."""
    app, cycle, settings = layout.app, inputs.cycle, inputs.settings
    moment, turns = _begin(layout, state, inputs, {})
    yield from _estimate(turns)
    if absurd := {turn.unit.cvs[i] for turn in turns.values() if turn.estimate for i in turn.estimate.absurd}:
        moment, turns = _begin(layout, state, inputs, dict.fromkeys(absurd, "absurdly far from its prediction"))
        yield from _estimate(turns)
    mode, signals, flows, rounds = moment.mode, moment.signals, [], 0
    shed = "" if mode is Mode(inputs.requested_mode) else _lost_critical(layout, signals)
    if mode is not Mode.STANDBY:
        flows, rounds = yield from _plan(layout, turns, inputs.has_time)

    doing = {unit.name: acting(turns, unit.name) for unit in layout.leads}
    failed = any(turn.failure for turn in doing.values())
    if failed and mode is Mode.CONTROL and _failed_too_often(layout, list(doing.values())):
        mode, shed = Mode.STANDBY, f"{app.max_failed_cycles} failed cycles in a row"
    moves = {}
    for name, turn in turns.items():
        lead = doing.get(turn.unit.stands_in_for or name, turn)
        wanted = turn.conclude(mode, lead is turn, None if lead is turn or name not in doing else lead.unit.name)
        for mv in wanted if mode is Mode.CONTROL else ():
            blocked = {f"max_move_{way}": 0.0 for way in FORBIDDEN.get(inputs.windup.get(mv, ""), ())}
            moves[mv] = clamp_move(wanted[mv], signals.good[mv], settings.of(mv, turn.unit, cycle) | blocked)

    controllers = {name: recording.of_controller(turn) for name, turn in turns.items()}
    notes = [f"{name}: {part.detail}" for name, part in controllers.items() if part.detail]
    values = {tag: moves.get(tag, signals.good.get(tag)) for tag in layout.tags}
    aims = {tag: doing[unit.name].memory.aim.get(tag) for tag, unit in layout.owners.items()}
    record = CycleRecord(
        cycle=cycle,
        time=settings.time_of(cycle),
        mode=mode,
        reason="; ".join([f"shed to standby: {shed}"] * bool(shed) + notes + recording.of_signals(signals)),
        shed=bool(shed),
        failed=failed,
        readings={tag: recording.finite(inputs.readings.get(tag)) for tag in layout.tags},
        moves=moves,
        values=values,
        targets={tag: aim for tag, aim in aims.items() if aim is not None},
        tags={tag: recording.of_tag(layout, moment, controllers, tag, value) for tag, value in values.items()},
        controllers=controllers,
        exchanges=flows,
        rounds=rounds,
        ages=dict(inputs.ages),
    )
    signals.state.last_known.update(moves)
    return CycleState(signals.state, {name: turn.memory for name, turn in turns.items()}), record


def run_directly(cycle: Cycle, run: Callable[[BlockCall], BlockReply]) -> tuple[CycleState, CycleRecord]:
    """Runs a cycle's blocks one after the other in this process."""
    try:
        calls = next(cycle)
        while True:
            calls = cycle.send([run(call) for call in calls])
    except StopIteration as end:
        return end.value


def _begin(layout: Layout, state: CycleState, inputs: CycleInputs, faults: dict[str, str]) -> tuple[Moment, Turns]:
    signals = check_signals(layout, state.signals, inputs.cycle, inputs.readings, faults, inputs.ages, inputs.settings)
    mode = Mode.STANDBY if _lost_critical(layout, signals) else Mode(inputs.requested_mode)
    moment = Moment(inputs.cycle, mode, signals, inputs.settings, inputs.windup)
    return moment, {
        name: Turn(unit, state.memories.get(name) or Memory(), moment) for name, unit in layout.units.items()
    }


def _lost_critical(layout: Layout, signals: Signals) -> str:
    lost = [tag for tag in signals.causes if layout.app.tags[tag].critical]
    return f"no good reading of the critical tag {recording.some(lost)}" if lost else ""


def _failed_too_often(layout: Layout, doing: list[Turn]) -> bool:
    """One controller's failure leaves the others in control, unless it has a critical tag."""
    app, on = layout.app, [turn for turn in doing if turn.on]
    spent = [turn for turn in on if turn.memory.failures + bool(turn.failure) >= app.max_failed_cycles]
    critical = any(app.tags[tag].critical for turn in spent for tag in turn.unit.spec.mvs + turn.unit.cvs)
    return critical or len(spent) == len(on) > 0


def _estimate(turns: Turns) -> Asking:
    due = [turn for turn in turns.values() if turn.due]
    for attempt in range(_FIRST_PASSES):
        calls = [turn.ask_estimator(unmeasured_inputs(turns, turn, fresh=attempt > 0)) for turn in due]
        for turn, reply in zip(due, (yield calls) if calls else [], strict=True):
            turn.take_estimate(reply)
        due = [t for t in due if t.starting and not t.failure and unmeasured_inputs(turns, t, fresh=True)]
        if not due:
            return


def _plan(layout: Layout, turns: Turns, has_time: Callable[[int], bool]) -> Asking:
    """The targets and plans, exchanged until they agree. Gives the exchanges and the number of rounds."""
    how, layer = layout.app.coordination, turns[PLANT_WIDE] if layout.plant_wide else None
    writers = {mv: unit for mv, unit in layout.owners.items() if mv in layout.app.mvs}

    def prepared(group: list[Turn], guide: Turn | None) -> list[Turn]:
        for turn in (turn for turn in group if turn.due and turn.going):
            planned = [turns[writers[mv].name] if mv in writers else None for mv in turn.unit.spec.shadow_mvs]
            pairs = zip(turn.unit.spec.shadow_mvs, planned, strict=True)
            idle = [mv for mv, writer in pairs if (writer.hold or writer.memory.idle if writer else turn is layer)]
            turn.prepare(forecast(turns, turn, how.exchange), idle, guide)
        return [turn for turn in group if turn.due]

    if layer and prepared([layer], None) and layer.going and layer.needs_target():
        yield from _ask([layer], Turn.ask_target, Turn.take_target)
    for rounds in range(1, how.rounds + 1):
        for level in layout.levels:
            group = prepared([turns[unit.name] for unit in level], layer)
            yield from _ask(group, Turn.ask_target, Turn.take_target)
            yield from _ask(group, Turn.ask_regulator, Turn.take_plan)
        flows, disagreement = exchanges(turns, writers)
        troubled = any(turn.notes or turn.failure for turn in turns.values())
        if not layout.two_way or disagreement <= how.tolerance or troubled or not has_time(rounds):
            break
    for turn in turns.values() if layer and layer.guides else ():
        if turn is not layer and turn.target:
            flows.append({"from": PLANT_WIDE, "to": turn.unit.name, "kind": "target"})
    return flows, rounds


def _ask(turns: list[Turn], call: Callable[[Turn], BlockCall], take: Callable[[Turn, BlockReply], None]) -> Asking:
    if going := [turn for turn in turns if turn.going]:
        replies = yield [call(turn) for turn in going]
        for turn, reply in zip(going, replies, strict=True):
            take(turn, reply)
