"""A new model put into an application, which keeps all that the model does not replace."""

from collections.abc import Iterator
from itertools import chain, count
from typing import Any

from plantwide.application.application import Application
from plantwide.application.controller_checks import controller_problems
from plantwide.application.controllers import Controller
from plantwide.application.coordination_checks import coordination_problems
from plantwide.application.faults import Place, Problem, path_of, quote
from plantwide.application.models import Equations
from plantwide.application.references import References, model_problems, scenario_problems
from plantwide.application.steady_gains import steady_gains
from plantwide.identification.editing.curves import Document, curves_in, model_of
from plantwide.models.errors import ModelError

_TARGET: Place = ("coordination", "target")
_NEED_EQUATIONS = ("batch", "minimize", "maximize", "constraints")
_ESSENTIAL = ("type", "model", "mvs", "shadow_mvs", "cvs")


class Placement:
    """`document` is the application with the model in it, and `notes` say what else had to change."""

    def __init__(self, app: Application, name: str, model: Document) -> None:
        self.app, self._wanted_name, self._model = app, name, model
        self.name = _free_name(name, app.models)
        self.document, self.notes = self._with_model(), list[str]()
        self._with_new = Application.model_validate(self.document)
        self._completed: dict[str, str] = {}  # by an old model: the new one, with the old one's other curves
        if app.format == 1 and app.controllers:
            self.notes.append(
                f"{app.name} stays in format 1, so that its controllers are not retuned; "
                "with format: 2 their tuning is computed from the model"
            )
        else:
            self.document["format"] = 2

    def _with_model(self) -> Document:
        document = self.app.model_dump(mode="json", exclude_unset=True)
        return document | {"models": {**document.get("models", {}), self.name: self._model}}

    def switch_controllers(self) -> None:
        """Each controller that the new model can serve goes over to it. The others stay as they are."""
        before, switched = len(self.notes), []
        for place, controller in self._controllers():
            if model := self._model_for(controller, place):
                self._switch(controller, place, model)
                switched.append(place)
        if problem := self._drop_what_no_longer_fits(switched):
            self.document = self._with_model() | {"format": self.app.format}
            self.notes[before:] = [
                f"no controller uses the model {quote(self.name)} yet, because then {path_of(problem.place)} would "
                f"be at fault: {problem.message}"
            ]
        elif self._completed and all(_at(self.document, place)["model"] != self.name for place in switched):
            self._let_completed_model_take_the_name()

    def add_controller(self, controller: Document) -> None:
        """One on the new model, unless the application's own controllers have any of its tags."""
        taken = {tag for each in self.app.controllers.values() for tag in each.mvs + each.cvs}
        if not controller["mvs"]:
            self.notes.append("no CV responds to an MV in the new model")
        elif taken.isdisjoint(controller["mvs"] + controller["cvs"]):
            self.document.setdefault("controllers", {})[_free_name("main", self.app.controllers)] = controller
        elif unused := [tag for tag in controller["mvs"] + controller["cvs"] if tag not in taken]:
            self.notes.append(f"no controller has {', '.join(unused)} among its mvs or cvs, though the model does")

    def _controllers(self) -> Iterator[tuple[Place, Controller]]:
        for name, controller in self.app.controllers.items():
            # A fallback goes with the nonlinear controller that it stands in for, if that becomes linear.
            if name in self.document["controllers"]:
                yield ("controllers", name), controller
        if target := self.app.plant_wide():
            yield _TARGET, target

    def _model_for(self, controller: Controller, place: Place) -> str | None:
        inputs, outputs = self._with_new.inputs_of(self.name), self._with_new.outputs_of(self.name)
        mvs = controller.mvs + controller.shadow_mvs
        if not (set(mvs) & set(inputs) and set(controller.cvs) & set(outputs)):
            return None
        stays = f"{path_of(place)} stays on the model {quote(controller.model)}"
        if keys := [key for key in _NEED_EQUATIONS if getattr(controller, key)]:
            self.notes.append(f"{stays}, because its {keys[0]} needs equations")
            return None
        if completed := self._completed_from(controller.model):
            return completed
        if missing := [tag for tag in mvs + controller.cvs if tag not in inputs + outputs]:
            self.notes.append(f"{stays}, because the new one lacks {', '.join(missing)}")
            return None
        measured = [
            dv for dv in self.app.inputs_of(controller.model) if dv in self.app.dvs and self.app.dvs[dv].measured
        ]
        if lost := [dv for dv in measured if dv not in inputs]:
            self.notes.append(
                f"{path_of(place)} loses its feedforward from {', '.join(lost)}, which the new model lacks"
            )
        return self.name

    def _completed_from(self, old: str) -> str | None:
        """The new model with those curves of an old one that it has none for, if there are any to be had."""
        app = self.app
        if old in self._completed:
            return self._completed[old]
        # A curve from another controller's variable would count again what a new curve from an MV already has.
        if isinstance(app.models[old], Equations) or not set(app.inputs_of(old)) <= {*app.mvs, *app.dvs}:
            return None
        inputs, outputs = self._with_new.inputs_of(self.name), self._with_new.outputs_of(self.name)
        untested = [tag for tag in app.inputs_of(old) + app.outputs_of(old) if tag not in inputs + outputs]
        if not untested:
            return None
        try:
            curves = curves_in(app, old, app.time_unit) | curves_in(self._with_new, self.name, app.time_unit)
            model = model_of(curves)
        except ModelError:
            return None
        self._completed[old] = name = _free_name(self._wanted_name, self.document["models"])
        self.document["models"][name] = model
        self.notes.append(f"the curves of {', '.join(untested)} were not identified, and are kept from {quote(old)}")
        return name

    def _let_completed_model_take_the_name(self) -> None:
        """The model on its own is in use nowhere, so the file does not need both."""
        first, models = next(iter(self._completed.values())), self.document["models"]
        models[self.name] = models.pop(first)
        for place, _ in self._controllers():
            if _at(self.document, place)["model"] == first:
                _at(self.document, place)["model"] = self.name

    def _switch(self, controller: Controller, place: Place, model: str) -> None:
        keys, where = _at(self.document, place), path_of(place)
        keys["model"] = model
        if controller.type == "nonlinear":
            keys["type"] = "linear"
            self.notes.append(f"{where} is now linear, as the new model is")
        if controller.fallback:
            del keys["fallback"]
            self.document["controllers"].pop(controller.fallback, None)
            self.notes.append(f"controllers.{controller.fallback} was left out: a linear controller has no fallback")
        inputs, outputs = self._with_new.inputs_of(self.name), self._with_new.outputs_of(self.name)
        for cv, multipliers in controller.gains.items():
            for source in (source for source in multipliers if cv in outputs and source in inputs):
                self._drop((*place, "gains", cv, source), "it corrected the old curve")
        self._fit_estimator(controller, place)

    def _fit_estimator(self, controller: Controller, place: Place) -> None:
        """Leaves out what would fail only when the controller is built."""
        keys, gains = _at(self.document, place), steady_gains(self._with_new, self.name)
        for name in (name for name in controller.estimator.drift if name not in self.app.tags):
            self._drop((*place, "estimator", "drift", name), "the new model has no such variable")
        ramps = [cv for cv in controller.cvs if any(gain.ramp for gain in gains.get(cv, {}).values())]
        if ramps and controller.estimator.disturbance == "output":
            self._drop((*place, "estimator", "disturbance"), f"an output disturbance cannot follow the ramp {ramps[0]}")
        if controller.estimator.type == "poles":
            for key in (key for key in ("type", "poles") if key in keys["estimator"]):
                self._drop((*place, "estimator", key), "the poles were for the old model's states")

    def _drop_what_no_longer_fits(self, switched: list[Place]) -> Problem | None:
        """Gives the first problem that leaving a key out does not solve."""
        while problem := _first_problem(Application.model_validate(self.document)):
            place = problem.place
            is_optional = place[:2] in switched and len(place) > 2 and place[2] not in _ESSENTIAL
            is_event = place[0] == "scenarios" and len(place) > 5 and place[4] in ("gains", "controllers")
            if not (is_optional or is_event) or _at(self.document, place) is None:
                return problem
            self._drop(place, problem.message)
        return None

    def _drop(self, place: Place, why: str) -> None:
        del _at(self.document, place[:-1])[place[-1]]
        self.notes.append(f"{path_of(place)} was left out: {why}")

    def plant_model(self) -> str:
        """A model that gives every CV, for a scenario. If none does, the CVs that the new one lacks stay still."""
        app = Application.model_validate(self.document)
        for name in (self.name, *app.models):
            if set(app.cvs) <= set(app.outputs_of(name)) and set(app.inputs_of(name)) <= {*app.mvs, *app.dvs}:
                return name
        plant = model_of(curves_in(app, self.name, app.time_unit))
        plant.pop("quality", None)
        nothing = {app.inputs_of(self.name)[0]: {"gain": 0.0} if plant["type"] == "transfer_function" else [0.0]}
        still = [cv for cv in app.cvs if cv not in plant["responses"]]
        plant["responses"] |= dict.fromkeys(still, nothing)
        self.document["models"][name := _free_name(self._wanted_name, app.models)] = plant
        self.notes.append(f"no model gives {', '.join(still)}; the scenario's plant {quote(name)} keeps them still")
        return name


def _free_name(wanted: str, taken: Document) -> str:
    return next(name for name in chain([wanted], (f"{wanted}_{i}" for i in count(2))) if name not in taken)


def _first_problem(app: Application) -> Problem | None:
    refs = References(app, ())
    checks = (model_problems, controller_problems, coordination_problems, scenario_problems)
    return next((problem for check in checks for problem in check(refs)), None)


def _at(document: Any, place: Place) -> Any:
    for part in place:
        document = document.get(part) if isinstance(document, dict) else document and document[part]
    return document
