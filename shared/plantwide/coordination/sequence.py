"""The order in which the controllers' blocks are asked for, and how often.

Each function here is a generator. It yields calls that may run side by side, and is sent their replies in that order.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple

from plantwide.application.controllers import PLANT_WIDE
from plantwide.coordination.controller_cycle import ControllerCycle, ControllerCycles
from plantwide.coordination.exchange import exchanges, forecast, unmeasured_inputs
from plantwide.coordination.layout import Layout
from plantwide.messages import BlockCall, BlockReply

_MOST_FIRST_PASSES = 4  # of the estimators that start on each other's estimates

Asking = Generator[list[BlockCall], list[BlockReply], Any]


class Agreement(NamedTuple):
    exchanges: list[dict[str, Any]]
    rounds: int


def estimate(controllers: ControllerCycles) -> Asking:
    """Runs each estimator that is due. One that starts on another's estimate is run again once that is known."""
    due = [controller for controller in controllers.values() if controller.is_due]
    for attempt in range(_MOST_FIRST_PASSES):
        if not due:
            return
        replies = yield [each.ask_estimator(unmeasured_inputs(controllers, each, fresh=attempt > 0)) for each in due]
        for controller, reply in zip(due, replies, strict=True):
            controller.take_estimate(reply)
        starting = [controller for controller in due if controller.is_starting and not controller.failure]
        due = [controller for controller in starting if unmeasured_inputs(controllers, controller, fresh=True)]


def plan(layout: Layout, controllers: ControllerCycles, has_time: Callable[[int], bool]) -> Asking:
    """The plant-wide target, and then each controller's target and plan, level by level. Gives an `Agreement`.

    Where controllers need each other's plans, the levels are run again until the plans agree.
    """
    coordination = layout.app.coordination
    plant_wide = controllers[PLANT_WIDE] if layout.plant_wide else None
    if plant_wide:
        yield from _plant_wide_target(layout, controllers, plant_wide)
    for rounds in range(1, coordination.rounds + 1):
        for level in layout.levels:
            due = [controllers[each.name] for each in level if controllers[each.name].is_due]
            for controller in due:
                _prepare(layout, controllers, controller, plant_wide)
            yield from _ask(due, ControllerCycle.ask_target, ControllerCycle.take_target)
            yield from _ask(due, ControllerCycle.ask_regulator, ControllerCycle.take_plan)
        exchanged, disagreement = exchanges(controllers, layout.writers)
        if not layout.two_way or disagreement <= coordination.tolerance:
            break
        if any(controller.notes or controller.failure for controller in controllers.values()) or not has_time(rounds):
            break
    if plant_wide and plant_wide.can_guide:
        guided = [each.name for each in controllers.values() if each is not plant_wide and each.target]
        exchanged += [{"from": PLANT_WIDE, "to": name, "kind": "target"} for name in guided]
    return Agreement(exchanged, rounds)


def _plant_wide_target(layout: Layout, controllers: ControllerCycles, plant_wide: ControllerCycle) -> Asking:
    if plant_wide.is_due:
        _prepare(layout, controllers, plant_wide, None)
    if plant_wide.is_due and plant_wide.can_plan:
        plant_wide.wait_if_target_stands()
    if plant_wide.is_due:
        yield from _ask([plant_wide], ControllerCycle.ask_target, ControllerCycle.take_target)


def _prepare(
    layout: Layout, controllers: ControllerCycles, controller: ControllerCycle, plant_wide: ControllerCycle | None
) -> None:
    if controller.can_plan:
        inputs_ahead = forecast(controllers, controller, layout.app.coordination.exchange)
        controller.prepare(inputs_ahead, _idle_mvs(layout, controllers, controller), plant_wide)


def _idle_mvs(layout: Layout, controllers: ControllerCycles, planner: ControllerCycle) -> list[str]:
    """Its shadow MVs whose own controller will not move them. The plant-wide layer counts on none without one."""
    idle = []
    for mv in planner.layout.spec.shadow_mvs:
        writer = controllers[layout.writers[mv]] if mv in layout.writers else None
        if (writer.hold_reason or writer.before.idle) if writer else planner.name == PLANT_WIDE:
            idle.append(mv)
    return idle


def _ask(
    controllers: list[ControllerCycle],
    call: Callable[[ControllerCycle], BlockCall],
    take: Callable[[ControllerCycle, BlockReply], None],
) -> Asking:
    if able := [controller for controller in controllers if controller.can_plan]:
        replies = yield [call(controller) for controller in able]
        for controller, reply in zip(able, replies, strict=True):
            take(controller, reply)
