"""Checks that the `optimize` section fits its model."""

from collections.abc import Iterator

from plantwide.application.faults import Problem, quote
from plantwide.application.formulas import Formulas
from plantwide.application.models import Equations
from plantwide.application.references import References


def optimize_problems(refs: References) -> Iterator[Problem]:
    app, place = refs.app, ("optimize",)
    if (spec := app.optimize) is None:
        return
    yield from refs.unknown((*place, "model"), spec.model, app.models, "a model")
    if spec.minimize is None and spec.maximize is None:
        yield Problem(place, "it needs an objective: minimize or maximize")
    if spec.grid and "steps" in spec.model_fields_set:
        yield Problem((*place, "grid"), "give either steps or grid")
    if spec.model not in refs.outputs:
        return
    model = app.models[spec.model]
    if not isinstance(model, Equations) or not model.states:
        yield Problem((*place, "model"), f"{quote(spec.model)} is not an equations model with states")
        return
    yield from refs.listed(("models", spec.model, "inputs"), model.inputs, app.tags, "a tag")
    mvs = [name for name in model.inputs if name in app.mvs]
    yield from refs.listed((*place, "mvs"), spec.mvs, mvs, "an MV that is an input of the model")
    if not mvs and spec.duration.low is None:
        yield Problem((*place, "model"), "none of its inputs is an MV, so there is nothing to choose")
    fixed = app.system(spec.model).sizes
    known = [*model.states, *model.inputs, *(name for name in model.parameters if name not in fixed)]
    yield from refs.keyed((*place, "initial"), spec.initial, known, "a state, an input or a parameter of the model")
    formulas = Formulas(app, spec.model).read(spec, place, ends=True)
    for i, plot in enumerate(spec.plots):
        for j, curve in enumerate(plot.curves):
            for axis in "xy":
                formulas.expression(getattr(curve, axis), (*place, "plots", i, "curves", j, axis), "final")
    yield from formulas.problems
