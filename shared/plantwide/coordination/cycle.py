"""The control cycle, written once. It asks for blocks to be run, and does not know where they run."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from plantwide.application.controllers import PLANT_WIDE
from plantwide.coordination import recording
from plantwide.coordination.alarms import Watch, review
from plantwide.coordination.controller_cycle import ControllerCycle, ControllerState, CycleContext
from plantwide.coordination.exchange import ControllerCycles, acting, exchanges, forecast, unmeasured_inputs
from plantwide.coordination.layout import Layout
from plantwide.coordination.moves import clamp_move, command_while_stuck, safe_move
from plantwide.coordination.mv_states import DOUBTED, STUCK, after_write, changed
from plantwide.coordination.read_backs import check_read_backs, taken_as_read
from plantwide.coordination.record import CycleRecord, Mode
from plantwide.coordination.settings import Settings
from plantwide.coordination.signals import SignalState, check_signals
from plantwide.coordination.tuning_changes import FORBIDDEN
from plantwide.messages import BlockCall, BlockReply
from plantwide.messages.codec import message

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
    first_release_rules: bool = False  # only to replay a record of release 0.1.0, which believed every read-back


@message
class CycleState:
    signals: SignalState = field(default_factory=SignalState)
    memories: dict[str, ControllerState] = field(default_factory=dict)
    watch: Watch = field(default_factory=Watch)


Asking = Generator[list[BlockCall], list[BlockReply], Any]
Cycle = Generator[list[BlockCall], list[BlockReply], tuple[CycleState, CycleRecord]]


def run_cycle(layout: Layout, state: CycleState, inputs: CycleInputs) -> Cycle:
    """Yields calls that may run side by side, and is sent their replies in the same order."""
    app, cycle, settings = layout.app, inputs.cycle, inputs.settings
    moment, turns = _begin(layout, state, inputs, {})
    yield from _estimate(turns)
    if absurd := {turn.controller.cvs[i] for turn in turns.values() if turn.estimate for i in turn.estimate.absurd}:
        moment, turns = _begin(layout, state, inputs, dict.fromkeys(absurd, "absurdly far from its prediction"))
        yield from _estimate(turns)
    mode, signals, flows, rounds = moment.mode, moment.signals, [], 0
    shed = "" if mode is Mode(inputs.requested_mode) else _lost_critical(layout, moment)
    if mode is not Mode.STANDBY:
        flows, rounds = yield from _plan(layout, turns, inputs.has_time)

    doing = {controller.name: acting(turns, controller.name) for controller in layout.leads}
    failed = any(turn.failure for turn in doing.values())
    if failed and mode is Mode.CONTROL and _failed_too_often(layout, list(doing.values())):
        mode, shed = Mode.STANDBY, f"{app.max_failed_cycles} failed cycles in a row"
    moves: dict[str, float] = {}
    for name, turn in turns.items():
        lead = doing.get(turn.controller.stands_in_for or name, turn)
        wanted = turn.conclude(mode, lead is turn, None if lead is turn or name not in doing else lead.controller.name)
        if mode is Mode.CONTROL:
            moves |= _safe_moves(wanted | _stuck_commands(turn, moment), turn, moment)
    read_backs = moment.read_backs

    controllers = {name: recording.of_controller(turn) for name, turn in turns.items()}
    notes = [f"{name}: {part.detail}" for name, part in controllers.items() if part.detail]
    notes += recording.of_read_backs(read_backs)
    followed = {mv: value for mv, value in moves.items() if mv not in read_backs.unavailable}
    values = {tag: followed.get(tag, signals.good.get(tag)) for tag in layout.tags}
    aims = {tag: doing[controller.name].memory.aim.get(tag) for tag, controller in layout.owners.items()}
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
        tags={tag: recording.of_tag(layout, moment, controllers, moves, tag, value) for tag, value in values.items()},
        controllers=controllers,
        exchanges=flows,
        rounds=rounds,
        ages=dict(inputs.ages),
    )
    signals.state.last_known.update(moves)
    if not inputs.first_release_rules:
        signals.state.mvs.update(read_backs.states)
        signals.state.mvs.update({mv: after_write(read_backs.states[mv], value) for mv, value in moves.items()})
    watch = review(layout, state.watch, record)
    return CycleState(signals.state, {name: turn.memory for name, turn in turns.items()}, watch), record


def note_writes(state: CycleState, moves: Mapping[str, float]) -> None:
    """Tells the state that a cycle left of moves that no controller made, such as a step test's."""
    mvs = state.signals.mvs
    state.signals.last_known.update(moves)
    mvs.update({mv: changed(after_write(mvs[mv], moves[mv]), written_in_test=True) for mv in moves if mv in mvs})


def run_directly(cycle: Cycle, run: Callable[[BlockCall], BlockReply]) -> tuple[CycleState, CycleRecord]:
    """Runs a cycle's blocks one after the other in this process."""
    try:
        calls = next(cycle)
        while True:
            calls = cycle.send([run(call) for call in calls])
    except StopIteration as end:
        return end.value


def _begin(
    layout: Layout, state: CycleState, inputs: CycleInputs, faults: dict[str, str]
) -> tuple[CycleContext, ControllerCycles]:
    signals = check_signals(layout, state.signals, inputs.cycle, inputs.readings, faults, inputs.ages, inputs.settings)
    mode, settings = Mode(inputs.requested_mode), inputs.settings
    if inputs.first_release_rules:
        read_backs = taken_as_read(signals, layout)
    else:
        read_backs = check_read_backs(layout, state.signals, signals, inputs.cycle, mode is Mode.CONTROL, settings)
    moment = CycleContext(inputs.cycle, mode, signals, settings, inputs.windup, read_backs, inputs.first_release_rules)
    if _lost_critical(layout, moment):
        moment = replace(moment, mode=Mode.STANDBY)
    return moment, {
        name: ControllerCycle(controller, state.memories.get(name) or ControllerState(), moment)
        for name, controller in layout.controllers.items()
    }


def _lost_critical(layout: Layout, moment: CycleContext) -> str:
    if lost := [tag for tag in moment.signals.causes if layout.app.tags[tag].critical]:
        return f"no good reading of the critical tag {recording.some(lost)}"
    for mv in sorted(moment.read_backs.unavailable):
        status, is_on = moment.read_backs.states[mv].status, moment.settings.of(mv, None, moment.cycle)["enabled"]
        if layout.app.mvs[mv].critical and is_on and status != DOUBTED:
            return f"the critical MV {mv} is {status}"
    return ""


def _stuck_commands(turn: ControllerCycle, moment: CycleContext) -> dict[str, float]:
    """A stuck MV is still sent a command, unless its controller holds. Else it could never show that it is free."""
    read_backs = moment.read_backs
    if not (read_backs.unavailable and turn.memory.plan_in_use):
        return {}
    return {
        mv: command_while_stuck(read_backs.states[mv], read_backs.allowances[mv])
        for mv in turn.controller.spec.mvs
        if mv in moment.signals.good and read_backs.states[mv].status == STUCK
    }


def _safe_moves(wanted: dict[str, float], turn: ControllerCycle, moment: CycleContext) -> dict[str, float]:
    moves, read_backs = {}, moment.read_backs
    for mv, value in wanted.items():
        limits = moment.settings.of(mv, turn.controller, moment.cycle)
        if mv in moment.windup:
            limits = limits | {f"max_move_{way}": 0.0 for way in FORBIDDEN.get(moment.windup[mv], ())}
        if moment.first_release_rules:
            moves[mv] = clamp_move(value, moment.signals.good[mv], limits)
        elif (move := safe_move(value, read_backs.states[mv], read_backs.allowances[mv], limits)) is not None:
            moves[mv] = move
    return moves


def _failed_too_often(layout: Layout, doing: list[ControllerCycle]) -> bool:
    """One controller's failure leaves the others in control, unless it has a critical tag."""
    app, on = layout.app, [turn for turn in doing if turn.on]
    spent = [turn for turn in on if turn.memory.failures + bool(turn.failure) >= app.max_failed_cycles]
    critical = any(app.tags[tag].critical for turn in spent for tag in turn.controller.spec.mvs + turn.controller.cvs)
    return critical or len(spent) == len(on) > 0


def _estimate(turns: ControllerCycles) -> Asking:
    due = [turn for turn in turns.values() if turn.due]
    for attempt in range(_FIRST_PASSES):
        calls = [turn.ask_estimator(unmeasured_inputs(turns, turn, fresh=attempt > 0)) for turn in due]
        for turn, reply in zip(due, (yield calls) if calls else [], strict=True):
            turn.take_estimate(reply)
        due = [t for t in due if t.starting and not t.failure and unmeasured_inputs(turns, t, fresh=True)]
        if not due:
            return


def _plan(layout: Layout, turns: ControllerCycles, has_time: Callable[[int], bool]) -> Asking:
    """The targets and plans, exchanged until they agree. Gives the exchanges and the number of rounds."""
    how, layer = layout.app.coordination, turns[PLANT_WIDE] if layout.plant_wide else None
    writers = {mv: controller for mv, controller in layout.owners.items() if mv in layout.app.mvs}

    def prepared(group: list[ControllerCycle], guide: ControllerCycle | None) -> list[ControllerCycle]:
        for turn in (turn for turn in group if turn.due and turn.going):
            planned = [turns[writers[mv].name] if mv in writers else None for mv in turn.controller.spec.shadow_mvs]
            pairs = zip(turn.controller.spec.shadow_mvs, planned, strict=True)
            idle = [mv for mv, writer in pairs if (writer.hold or writer.memory.idle if writer else turn is layer)]
            turn.prepare(forecast(turns, turn, how.exchange), idle, guide)
        return [turn for turn in group if turn.due]

    if layer and prepared([layer], None) and layer.going and layer.needs_target():
        yield from _ask([layer], ControllerCycle.ask_target, ControllerCycle.take_target)
    for rounds in range(1, how.rounds + 1):
        for level in layout.levels:
            group = prepared([turns[controller.name] for controller in level], layer)
            yield from _ask(group, ControllerCycle.ask_target, ControllerCycle.take_target)
            yield from _ask(group, ControllerCycle.ask_regulator, ControllerCycle.take_plan)
        flows, disagreement = exchanges(turns, writers)
        troubled = any(turn.notes or turn.failure for turn in turns.values())
        if not layout.two_way or disagreement <= how.tolerance or troubled or not has_time(rounds):
            break
    for turn in turns.values() if layer and layer.guides else ():
        if turn is not layer and turn.target:
            flows.append({"from": PLANT_WIDE, "to": turn.controller.name, "kind": "target"})
    return flows, rounds


def _ask(
    turns: list[ControllerCycle],
    call: Callable[[ControllerCycle], BlockCall],
    take: Callable[[ControllerCycle, BlockReply], None],
) -> Asking:
    if going := [turn for turn in turns if turn.going]:
        replies = yield [call(turn) for turn in going]
        for turn, reply in zip(going, replies, strict=True):
            take(turn, reply)
