"""The causes for which a cycle drops the whole application to standby. Each function gives one in words, or none."""

from plantwide.coordination.context import CycleContext
from plantwide.coordination.controller_cycle import ControllerCycles
from plantwide.coordination.layout import Layout
from plantwide.coordination.mv_states import DOUBTED
from plantwide.coordination.recording import some


def critical_tag_lost(layout: Layout, context: CycleContext) -> str:
    if lost := [tag for tag in context.signals.causes if layout.app.tags[tag].critical]:
        return f"no good reading of the critical tag {some(lost)}"
    for mv in sorted(context.read_backs.unavailable):
        status, is_on = context.read_backs.states[mv].status, context.settings.of(mv, None, context.cycle)["enabled"]
        if layout.app.mvs[mv].critical and is_on and status != DOUBTED:
            return f"the critical MV {mv} is {status}"
    return ""


def failed_too_often(layout: Layout, acting: ControllerCycles) -> str:
    """One controller's failure leaves the others in control, unless it has a critical tag."""
    app, on = layout.app, [controller for controller in acting.values() if controller.is_on]
    spent = [each for each in on if each.before.failures + bool(each.failure) >= app.max_failed_cycles]
    has_critical_tag = any(app.tags[tag].critical for each in spent for tag in each.layout.spec.mvs + each.layout.cvs)
    return f"{app.max_failed_cycles} failed cycles in a row" if has_critical_tag or len(spent) == len(on) > 0 else ""
