"""Checks that the controllers fit each other: who writes what, who predicts what, and how often each runs."""

from collections.abc import Iterator

from plantwide.application.controller_checks import problems_of
from plantwide.application.controllers import PLANT_WIDE, Controller
from plantwide.application.faults import Place, Problem, quote
from plantwide.application.models import Equations
from plantwide.application.references import References
from plantwide.application.scope import inputs_for, own_states, predicts

_SLOWEST = 1000  # cycles


def coordination_problems(refs: References) -> Iterator[Problem]:
    app = refs.app
    writers: dict[str, str] = {}
    for name, controller in app.controllers.items():
        place: Place = ("controllers", name)
        for i, mv in enumerate(controller.mvs if name in app.switches else []):
            if writers.setdefault(mv, name) != name:
                message = f"{quote(mv)} is already written by {quote(writers[mv])}; to plan it here, use shadow_mvs"
                yield Problem((*place, "mvs", i), message)
        yield from _timing_problems(refs, controller, place)
        yield from _fallback_problems(refs, name, controller, (*place, "fallback"))
        if controller.states and controller.model in refs.outputs:
            yield from _state_problems(refs, controller, (*place, "states"))
    if (target := app.coordination.target) is None:
        return
    place = ("coordination", "target")
    yield from refs.unknown((*place, "model"), target.model, app.models, "a model")
    if PLANT_WIDE in app.controllers:
        yield Problem(("controllers", PLANT_WIDE), "this name is kept for the target layer under coordination")
    if target.minimize is not None and target.maximize is not None:
        yield Problem(place, "give either minimize or maximize")
    if target.model in refs.outputs and (layer := app.plant_wide()):
        if not (layer.shadow_mvs and layer.cvs):
            yield Problem((*place, "model"), "it must take an MV that a controller writes, and give a CV")
        yield from problems_of(refs, layer, place)
        yield from _timing_problems(refs, layer, place)


def _timing_problems(refs: References, controller: Controller, place: Place) -> Iterator[Problem]:
    if controller.sample_time and (cycle := refs.app.sample_time):
        every = controller.sample_time / cycle
        if not 1 - 1e-7 <= every <= _SLOWEST or abs(every - round(every)) > 1e-7:
            message = f"must be 1 to {_SLOWEST} whole times the application's sample_time, {cycle:g}"
            yield Problem((*place, "sample_time"), message)


def _fallback_problems(refs: References, name: str, controller: Controller, place: Place) -> Iterator[Problem]:
    app = refs.app
    if controller.fallback is None:
        return
    yield from refs.unknown(place, controller.fallback, app.controllers, "a controller")
    if (spare := app.controllers.get(controller.fallback)) is None:
        return
    if controller.type != "nonlinear" or spare.type != "linear":
        yield Problem(place, "only a nonlinear controller has a fallback, and that must be linear")
    elif set(spare.mvs) != set(controller.mvs) or spare.sample_time != controller.sample_time:
        yield Problem(place, f"{quote(controller.fallback)} must have the same mvs and sample_time as {quote(name)}")


def _state_problems(refs: References, controller: Controller, place: Place) -> Iterator[Problem]:
    app, model = refs.app, refs.app.models[controller.model]
    if not isinstance(model, Equations) or (
        controller.schedule and any(r.model != controller.model for r in controller.schedule.regions)
    ):
        yield Problem(place, "only a controller on one equations model takes this key")
        return
    names = dict.fromkeys([*(state.partition("[")[0] for state in model.states), *model.states])
    if unknown := list(refs.listed(place, controller.states, names, "a state of the model")):
        yield from unknown
        return
    own = own_states(app, controller)
    others = [app.controllers[name] for name in app.switches if name in app.controllers]
    others = [c for c in others if set(c.mvs) != set(controller.mvs) and c.model in refs.outputs]
    given = {
        name for c in others if not c.states or isinstance(app.models[c.model], Equations) for name in predicts(app, c)
    }
    needed = [name for name in inputs_for(app, controller, controller.model) if name in model.states]
    if cvs := [cv for cv in controller.cvs if cv in model.states and cv not in own]:
        yield Problem(place, f"its CV {quote(cvs[0])} is a state, so it must be among them")
    elif missing := [name for name in needed if name not in given and name not in app.cvs]:
        yield Problem(
            place, f"these depend on {', '.join(missing[:10])}, which no CV shows and no other controller predicts"
        )
