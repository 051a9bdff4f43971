"""The control cycle, written once. It asks for blocks to be run, and does not know where they run."""

from collections.abc import Callable, Generator, Mapping
from dataclasses import field

from plantwide.coordination import recording, sequence, shedding, writing
from plantwide.coordination.alarms import Watch, review
from plantwide.coordination.context import CycleContext, CycleInputs
from plantwide.coordination.controller_cycle import ControllerCycle, ControllerCycles
from plantwide.coordination.controller_state import ControllerState
from plantwide.coordination.exchange import acting
from plantwide.coordination.layout import Layout
from plantwide.coordination.mv_states import after_write, changed
from plantwide.coordination.read_backs import check_read_backs, taken_as_read
from plantwide.coordination.record import CycleRecord, Mode
from plantwide.coordination.signals import SignalState, check_signals
from plantwide.messages import BlockCall, BlockReply
from plantwide.messages.codec import message


@message
class CycleState:
    signals: SignalState = field(default_factory=SignalState)
    controllers: dict[str, ControllerState] = field(default_factory=dict)
    watch: Watch = field(default_factory=Watch)  # the alarms


Cycle = Generator[list[BlockCall], list[BlockReply], tuple[CycleState, CycleRecord]]


def run_cycle(layout: Layout, state: CycleState, inputs: CycleInputs) -> Cycle:
    """Yields calls that may run side by side, and is sent their replies in the same order. `state` is not changed."""
    # 1. Check the readings, and estimate. A reading that an estimator finds absurd is bad for every controller.
    context, controllers = _begin(layout, state, inputs, {})
    yield from sequence.estimate(controllers)
    if absurd := _absurd_readings(controllers):
        context, controllers = _begin(layout, state, inputs, absurd)
        yield from sequence.estimate(controllers)
    mode = context.mode
    shed_cause = "" if mode is Mode(inputs.requested_mode) else shedding.critical_tag_lost(layout, context)

    # 2. Choose the steady targets, and plan the moves.
    agreement = sequence.Agreement([], 0)
    if mode is not Mode.STANDBY:
        agreement = yield from sequence.plan(layout, controllers, inputs.has_time)

    # 3. Decide who acts, and whether control can go on.
    actors = {lead.name: acting(controllers, lead.name) for lead in layout.leads}
    failed = any(controller.failure for controller in actors.values())
    if failed and mode is Mode.CONTROL and (cause := shedding.failed_too_often(layout, actors)):
        mode, shed_cause = Mode.STANDBY, cause

    # 4. Check and clamp the moves.
    moves = writing.conclude(controllers, actors, mode)

    # 5. Record the cycle with its alarms, and hand the state on.
    outcome = recording.Outcome(mode, shed_cause, failed, moves, agreement.exchanges, agreement.rounds)
    record = recording.of_cycle(layout, inputs, context, controllers, actors, outcome)
    watch = review(layout, state.watch, record)
    states = {name: controller.next_state() for name, controller in controllers.items()}
    return CycleState(_signals_after(context, moves), states, watch), record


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
    layout: Layout, state: CycleState, inputs: CycleInputs, known_faults: dict[str, str]
) -> tuple[CycleContext, ControllerCycles]:
    cycle, mode, settings = inputs.cycle, Mode(inputs.requested_mode), inputs.settings
    signals = check_signals(layout, state.signals, cycle, inputs.readings, known_faults, inputs.ages, settings)
    if inputs.first_release_rules:
        read_backs = taken_as_read(signals, layout)
    else:
        read_backs = check_read_backs(layout, state.signals, signals, cycle, mode is Mode.CONTROL, settings)
    context = CycleContext(cycle, mode, signals, read_backs, settings, inputs.windup, inputs.first_release_rules)
    if shedding.critical_tag_lost(layout, context):
        context = context._replace(mode=Mode.STANDBY)
    return context, {
        name: ControllerCycle(controller, state.controllers.get(name) or ControllerState(), context)
        for name, controller in layout.controllers.items()
    }


def _absurd_readings(controllers: ControllerCycles) -> dict[str, str]:
    return {
        controller.layout.cvs[i]: "absurdly far from its prediction"
        for controller in controllers.values()
        if controller.estimate
        for i in controller.estimate.absurd
    }


def _signals_after(context: CycleContext, moves: dict[str, float]) -> SignalState:
    """The state that this cycle's signal checks made, with its writes added."""
    state, mvs = context.signals.state, context.read_backs.states
    state.last_known.update(moves)
    if not context.first_release_rules:
        state.mvs.update(mvs | {mv: after_write(mvs[mv], value) for mv, value in moves.items()})
    return state
