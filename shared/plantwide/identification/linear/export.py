"""An identified model as application files: the model alone, and a starter with a controller."""

import math
import textwrap
from pathlib import PurePath
from typing import Any

import numpy as np
from scipy.linalg import block_diag, null_space

from plantwide.application.application import Application
from plantwide.application.fields import LARGEST_NUMBER
from plantwide.identification.editing.placing import Placement
from plantwide.identification.files import application_name, rounded, tag_names, yaml_text
from plantwide.identification.linear.identified import IdentifiedModel, Output
from plantwide.identification.linear.model import Model
from plantwide.identification.linear.terms import HighOrder, LowOrder, Rational
from plantwide.identification.linear.transfer import high_order_curve
from plantwide.messages import Array

MODEL = "identified"
_MOST_COEFFICIENTS = 400  # of one curve
_MOST_IN_ALL = 150_000
_MOST_STATES = 300
_MOST_CYCLES_TO_SETTLE = 120

Document = dict[str, Any]


def model_text(identified: IdentifiedModel) -> str:
    comment = (
        f"Identified from data. Values are deviations from the tags' nominal values.\n"
        f"Times with no unit, the gains of ramps and polynomials in s are for time_unit: {identified.time_unit}."
    )
    if not identified.time_unit_known:
        comment += "\nThe data did not state its unit of time. If it is not seconds, correct time_unit."
    return yaml_text(_Exporter(identified).document(), comment)


def starter_text(identified: IdentifiedModel) -> str:
    exporter = _Exporter(identified)
    if identified.app:
        placement = exporter.within_app(identified.app)
        notes = [line for note in placement.notes for line in textwrap.wrap(f"Note: {note}.", 116)]
        heading = f"{identified.app.name}, with a new model from data, which is called {placement.name}."
        return yaml_text(placement.document, "\n".join([heading, *notes]))
    comment = (
        "A starter application. Its limits are the range that the test covered, not the plant's own: review them,\n"
        "and the move limits and setpoints, before it is deployed. Its scenario takes the model for the plant."
    )
    return yaml_text(exporter.starter(), comment)


def starter_notes(identified: IdentifiedModel) -> list[str]:
    """What an engineer should know of how the model was put into the application."""
    return _Exporter(identified).within_app(identified.app).notes if identified.app else []


class _Exporter:
    def __init__(self, identified: IdentifiedModel) -> None:
        self.identified, self.step = identified, identified.sample_time
        names = list(tag_names(identified.settings.inputs + identified.settings.outputs).values())
        self.inputs, self.outputs = names[: len(identified.u_nominal)], names[len(identified.u_nominal) :]
        self.models = [output.predictor.model for output in identified.outputs]
        self.headings = dict(zip(names, identified.settings.inputs + identified.settings.outputs, strict=True))
        dvs = [*identified.settings.dvs, *(identified.app.dvs if identified.app else ())]
        self.is_mv = np.array([name not in dvs for name in identified.settings.inputs])

    def time(self, samples: float, digits: int = 6) -> float | str:
        """With its unit where that is known, so that it keeps its meaning in another application."""
        value = rounded(samples * self.step, digits)
        return f"{value:.12g} {self.identified.time_unit}" if self.identified.time_unit_known and value else value

    def document(self) -> Document:
        identified = self.identified
        nominals = [*identified.u_nominal, *(output.predictor.y_nominal for output in identified.outputs)]
        tags = {}
        for (name, heading), nominal in zip(self.headings.items(), nominals, strict=True):
            unit = identified.units[heading] or (identified.app.tags[heading].unit if identified.app else "")
            notes = {"unit": unit, "description": heading * (heading != name)}
            tags[name] = {"nominal": rounded(nominal, 9), **{key: text for key, text in notes.items() if text}}
        sections = {
            "mvs": {name: tags[name] for name, is_mv in zip(self.inputs, self.is_mv, strict=True) if is_mv},
            "dvs": {name: tags[name] for name, is_mv in zip(self.inputs, self.is_mv, strict=True) if not is_mv},
            "cvs": {name: tags[name] for name in self.outputs},
        }
        return {
            "format": 2,
            "name": identified.app.name
            if identified.app
            else application_name(PurePath(identified.sources[0]["file"]).stem),
            "time_unit": identified.time_unit,
            "sample_time": rounded(self.step, 12),
            **{key: section for key, section in sections.items() if section},
            "models": {MODEL: self.model()},
        }

    def model(self, any_cycle: bool = False) -> Document:
        """With `any_cycle`, in a form that does not tie the control cycle to the data's sample time."""
        return self._responses(any_cycle) | {
            "quality": dict(zip(self.outputs, map(self._quality, self.identified.outputs), strict=True))
        }

    def _quality(self, output: Output) -> Document:
        """A curve that the engineer gave as zero is known exactly."""
        curves: Document = {}
        for name, curve in zip(self.inputs, output.curves, strict=True):
            curves[name] = {"grade": "A", "gain_margin": 0.0} if curve.grade == "given" else {"grade": curve.grade}
            if curve.gain_margin is not None and curve.gain_margin < LARGEST_NUMBER:
                curves[name]["gain_margin"] = rounded(curve.gain_margin / (self.step if curve.ramp else 1.0), 4)
        return {"noise": rounded(output.noise, 4), "curves": curves}

    def _responses(self, any_cycle: bool) -> Document:
        terms, asked = [term for model in self.models for term in model.terms], self.identified.settings.method
        rational = all(isinstance(term, Rational) for term in terms) and all(model.terms for model in self.models)
        if all(isinstance(term, LowOrder | HighOrder) for term in terms):
            return {"type": "transfer_function", "responses": self._by_output(self._curves)}
        if rational and asked == "arx" and not any_cycle:
            return {"type": "arx", "sample_time": self.time(1, 12), "responses": self._by_output(self._arx)}
        if rational and asked == "subspace" and not any_cycle and (state_space := self._state_space()):
            return state_space
        lengths = [model.settling(j, 1e-3) for model in self.models for j in range(model.n_u) if model.responds(j)]
        stride = math.ceil(max(max(lengths) / _MOST_COEFFICIENTS, sum(lengths) / _MOST_IN_ALL))
        responses = self._by_output(lambda model: self._steps(model, stride))
        return {"type": "step_response", "sample_time": self.time(stride, 12), "responses": responses}

    def _by_output(self, convert: Any) -> Document:
        return {name: convert(model) for name, model in zip(self.outputs, self.models, strict=True)}

    def _curves(self, model: Model) -> Document:
        curves: Document = {name: {"gain": 0.0} for name in self.inputs}
        for j, name in enumerate(self.inputs):
            curve = model.of_input(j)
            if curve.terms and isinstance(curve.terms[0], LowOrder):
                curves[name] = self._curve(curve.terms[0], curve.coefficients, float(curve.gains[j]))
            elif curve.terms:
                curves[name] = high_order_curve(curve, self.step, self.time)
        return curves

    def _curve(self, term: LowOrder, own: Array, gain: float) -> Document:
        T = term.lag
        rise = 0.0  # the factor of s in the numerator
        if len(own) == 2:
            rise = float(own[0] * T + own[1] if term.shape == "ramp-lead" else own[1] * T)
        per = self.step if term.integrates else 1.0
        curve: Document = {"gain": rounded(gain / per)}
        if rise and abs(gain) * 1e4 * T < abs(rise):
            curve = {"numerator": [rounded(rise * self.step / per), rounded(gain / per)]}
        elif rise:
            curve["leads"] = [self.time(rise / gain)]
        if term.damping < 1:
            curve["denominator"] = [rounded((T * self.step) ** 2), rounded(2 * term.damping * T * self.step), 1.0]
        elif len(term.poles):
            curve["lags"] = [self.time(-1 / pole) for pole in term.poles.real]
        if term.integrates:
            curve["integrator"] = True
        return curve | {"delay": self.time(round(term.delay, 3))}

    def _steps(self, model: Model, stride: int) -> Document:
        steps: Document = {}
        for j, name in enumerate(self.inputs):
            count = math.ceil(model.settling(j, 1e-3) / stride) + 1 if model.responds(j) else 1
            values = model.step(j, count * stride + 1)[stride::stride]
            values[-1] = values[-2] + model.gains[j] * stride if model.ramps(j) else model.gains[j]
            numbers = [rounded(value, 10 if model.ramps(j) else 6) for value in values]
            steps[name] = {"coefficients": numbers, "integrator": True} if model.ramps(j) else numbers
        return steps

    def _arx(self, model: Model) -> Document:
        ((term, own),) = model.parts()
        assert isinstance(term, Rational)
        numerators = term.numerators(own)
        return {
            "a": (-term.denominator[1:]).tolist(),
            "b": {name: numerators.get(j, np.zeros(1)).tolist() for j, name in enumerate(self.inputs)},
            "delay": {self.inputs[j]: delay for j, delay in term.delays.items() if delay},
        }

    def _state_space(self) -> Document | None:
        """Each input's past values, then each mode in observer form. None if that would be too large."""
        modes = [(i, t, c) for i, m in enumerate(self.models) for t, c in m.parts() if isinstance(t, Rational)]
        depths = [max(term.delays.get(j, 0) for _, term, _ in modes) for j in range(len(self.inputs))]
        blocks = [np.eye(depth, k=-1) for depth in depths] + [np.eye(term.taps, k=1) for _, term, _ in modes]
        starts = np.cumsum([0, *map(len, blocks)])
        if starts[-1] > _MOST_STATES:
            return None
        A = block_diag(*blocks)
        B, C = np.zeros((len(A), len(self.inputs))), np.zeros((len(self.outputs), len(A)))
        for j in np.flatnonzero(depths).tolist():
            B[starts[j], j] = 1.0
        for (i, term, own), start in zip(modes, starts[len(depths) :], strict=False):
            rows = slice(start, start + term.taps)
            A[rows, start], C[i, start] = -term.denominator[1:], 1.0
            for j, b in term.numerators(own).items():
                (A if term.delays[j] else B)[rows, starts[j] + term.delays[j] - 1 if term.delays[j] else j] = b
        names = {"type": "state_space", "sample_time": self.time(1, 12), "inputs": self.inputs, "outputs": self.outputs}
        return names | {"A": A.tolist(), "B": B.tolist(), "C": C.tolist()}

    def _controller(self, model: str) -> tuple[Document, Array]:
        """Over the MVs and CVs that have to do with each other; also which CVs those are."""
        acts = np.array([[each.responds(j) for j in range(each.n_u)] for each in self.models]) & self.is_mv
        mvs, cvs = (
            [name for name, used in zip(names, acts.any(axis=axis), strict=True) if used]
            for names, axis in ((self.inputs, 0), (self.outputs, 1))
        )
        return {"type": "linear", "model": model, "mvs": mvs, "cvs": cvs}, acts.any(axis=1)

    def within_app(self, app: Application) -> Placement:
        """The application's nominal point stays, as it is the plant's, and so does its cycle."""
        cycles = list(filter(None, [app.sample_time, *(each.sample_time for each in app.controllers.values())]))
        model = self.model(any_cycle=not np.allclose(cycles, self.step, rtol=1e-9, atol=0))
        if not app.sample_time:
            app = app.model_copy(update={"sample_time": self._cycle(model)})
        placement = Placement(app, MODEL, model)
        controller, controlled = self._controller(placement.name)
        placement.switch_controllers()
        placement.add_controller(controller)
        if not app.scenarios:
            changes = dict(zip(self.outputs, self._reachable_changes(controlled), strict=True))
            setpoints = {
                name: rounded(_clipped(cv.setpoint + changes[name], cv.low, cv.high), 9)
                for name, cv in app.cvs.items()
                if cv.setpoint is not None and name in controller["cvs"]
            }
            placement.document["scenarios"] = self._scenarios(placement.plant_model(), app.cycle_time, setpoints)
        return placement

    def starter(self) -> Document:
        document, training = self.document(), self.identified.training
        controller, controlled = self._controller(MODEL)
        if not controller["mvs"]:
            return document
        document["sample_time"] = self._cycle(document["models"][MODEL])
        low, high = self._tested_range()
        for j in np.flatnonzero(self.is_mv & (high > low)):
            limits = {
                "low": rounded(low[j], 9),
                "high": rounded(high[j], 9),
                "max_move": rounded((high - low)[j] / 10, 2),
            }
            document["mvs"][self.inputs[j]] |= limits

        # As many CVs as there are MVs get a setpoint, ramps first. The others get limits.
        changes, setpoints = self._reachable_changes(controlled), {}
        for place, i in enumerate(sorted(np.flatnonzero(controlled), key=lambda i: not self.models[i].integrates)):
            cv = document["cvs"][self.outputs[i]]
            if place < len(controller["mvs"]):
                cv["setpoint"], setpoints[self.outputs[i]] = cv["nominal"], rounded(cv["nominal"] + changes[i], 9)
            else:
                reach = max(float(np.nanmax(np.abs(training.measured[:, i] - cv["nominal"]))), 2 * abs(changes[i]))
                cv |= {"low": rounded(cv["nominal"] - reach, 9), "high": rounded(cv["nominal"] + reach, 9)}
        scenarios = self._scenarios(MODEL, document["sample_time"], setpoints)
        return document | {"controllers": {"main": controller}, "scenarios": scenarios}

    @property
    def _settling(self) -> int:
        return max(curve.settling for output in self.identified.outputs for curve in output.curves)

    def _cycle(self, model: Document) -> float:
        """The data's sample time, or a multiple of it where the plant would take too many cycles to settle."""
        is_free = model["type"] in ("transfer_function", "step_response")
        return rounded(self.step * (max(math.ceil(self._settling / _MOST_CYCLES_TO_SETTLE), 1) if is_free else 1), 12)

    def _tested_range(self) -> tuple[Array, Array]:
        """Of each input, with some room on either side of its nominal value."""
        u, nominal = self.identified.training.u, self.identified.u_nominal
        low, high = np.nanmin(u, axis=0), np.nanmax(u, axis=0)
        return np.minimum(low, nominal - (high - low) / 10), np.maximum(high, nominal + (high - low) / 10)

    def _reachable_changes(self, controlled: Array) -> Array:
        """By output: a change of setpoint that the MVs can give within the tested range, with every ramp balanced."""
        (low, high), nominal = self._tested_range(), self.identified.u_nominal
        room = np.minimum(high - nominal, nominal - low) * self.is_mv
        gains = np.array([model.gains for model in self.models]) * room
        ramps = np.array([model.integrates for model in self.models])
        slopes = (gains * [model.ramping for model in self.models])[ramps]
        balanced = null_space(slopes, 1e-6) if ramps.any() else np.eye(len(low))
        move = balanced @ balanced.T @ (0.3 * np.sign(gains[np.argmax(controlled & ~ramps)]))
        return np.where(ramps, 0.2 * np.nanstd(self.identified.training.measured, axis=0), gains @ move)

    def _scenarios(self, plant: str, cycle: float, setpoints: dict[str, float]) -> Document:
        cycles = int(np.clip(4 * self._settling * self.step / cycle, 200, 600))
        events = [{"at": rounded(5 * cycle, 12), "setpoints": setpoints}] if setpoints else []
        return {"setpoints": {"plant": plant, "duration": rounded(cycles * cycle, 12), "events": events}}


def _clipped(value: float, low: float | None, high: float | None) -> float:
    return min(max(value, -math.inf if low is None else low), math.inf if high is None else high)
