"""An identified model as application files: the model alone, and a starter with a controller."""

import math
from pathlib import PurePath
from typing import Any

import numpy as np
from scipy.linalg import block_diag, null_space

from plantwide.identification.files import application_name, rounded, tag_names, yaml_text
from plantwide.identification.linear.identified import IdentifiedModel
from plantwide.identification.linear.model import Model
from plantwide.identification.linear.terms import LowOrder, Rational
from plantwide.messages import Array

MODEL = "identified"
_MOST_COEFFICIENTS = 400  # of one curve
_MOST_IN_ALL = 150_000
_MOST_STATES = 300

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
        return yaml_text(exporter.within_app(), f"{identified.app.name}, controlled with the identified model.")
    comment = (
        "A starter application. Its limits are the range that the test covered, not the plant's own: review them,\n"
        "and the move limits and setpoints, before it is deployed. Its scenario takes the model for the plant."
    )
    return yaml_text(exporter.starter(), comment)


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
            "format": 1,
            "name": identified.app.name
            if identified.app
            else application_name(PurePath(identified.sources[0]["file"]).stem),
            "time_unit": identified.time_unit,
            "sample_time": rounded(self.step, 12),
            **{key: section for key, section in sections.items() if section},
            "models": {MODEL: self.model()},
        }

    def model(self) -> Document:
        terms, asked = [term for model in self.models for term in model.terms], self.identified.settings.method
        rational = all(isinstance(term, Rational) for term in terms) and all(model.terms for model in self.models)
        if all(isinstance(term, LowOrder) for term in terms):
            return {"type": "transfer_function", "responses": self._by_output(self._curves)}
        if rational and asked == "arx":
            return {"type": "arx", "sample_time": self.time(1, 12), "responses": self._by_output(self._arx)}
        if rational and asked == "subspace" and (state_space := self._state_space()):
            return state_space
        lengths = [model.settling(j, 1e-3) for model in self.models for j in range(model.n_u) if model.responds(j)]
        stride = math.ceil(max(max(lengths) / _MOST_COEFFICIENTS, sum(lengths) / _MOST_IN_ALL))
        responses = self._by_output(lambda model: self._steps(model, stride))
        return {"type": "step_response", "sample_time": self.time(stride, 12), "responses": responses}

    def _by_output(self, convert: Any) -> Document:
        return {name: convert(model) for name, model in zip(self.outputs, self.models, strict=True)}

    def _curves(self, model: Model) -> Document:
        curves: Document = {name: {"gain": 0.0} for name in self.inputs}
        for term, own in model.parts():
            assert isinstance(term, LowOrder)
            curves[self.inputs[term.input]] = self._curve(term, own)
        return curves

    def _curve(self, term: LowOrder, own: Array) -> Document:
        T, gain = term.lag, float(term.gains @ own)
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

    def within_app(self) -> Document:
        """The application's tags, models and scenarios stay. Its nominal point stays too, as it is the plant's."""
        assert self.identified.app is not None
        document = self.identified.app.model_dump(mode="json", exclude_unset=True)
        name = next(
            n for i in range(1, 999) if (n := MODEL if i == 1 else f"{MODEL}_{i}") not in self.identified.app.models
        )
        model = self.model()
        document["models"] = {**document.get("models", {}), name: model}
        if model["type"] in ("arx", "state_space") or not document.get("sample_time"):
            document["sample_time"] = rounded(self.step, 12)
        controller = self._controller(name)[0]
        for old in document.pop("controllers", {}).values():
            for tag in (tag for tag in old.get("tuning", {}) if tag in controller["mvs"] + controller["cvs"]):
                controller.setdefault("tuning", {})[tag] = old["tuning"][tag]
        scenarios = document.pop("scenarios", {})
        for event in (event for scenario in scenarios.values() for event in scenario.get("events", [])):
            event.pop("gains", None)
        return document | {"controllers": {"main": controller} if controller["mvs"] else {}, "scenarios": scenarios}

    def starter(self) -> Document:
        document, training = self.document(), self.identified.training
        controller, controlled = self._controller(MODEL)
        if not controller["mvs"]:
            return document
        settling = max(curve.settling for output in self.identified.outputs for curve in output.curves)
        if document["models"][MODEL]["type"] in ("transfer_function", "step_response"):
            document["sample_time"] = rounded(self.step * math.ceil(settling / 120), 12)
        low, high = np.nanmin(training.u, axis=0), np.nanmax(training.u, axis=0)
        nominal = self.identified.u_nominal
        low, high = np.minimum(low, nominal - (high - low) / 10), np.maximum(high, nominal + (high - low) / 10)
        for j in np.flatnonzero(self.is_mv & (high > low)):
            limits = {
                "low": rounded(low[j], 9),
                "high": rounded(high[j], 9),
                "max_move": rounded((high - low)[j] / 10, 2),
            }
            document["mvs"][self.inputs[j]] |= limits

        # As many CVs as there are MVs get a setpoint, ramps first. The scenario moves them to where the MVs can go.
        gains = (
            np.array([model.gains for model in self.models]) * np.minimum(high - nominal, nominal - low) * self.is_mv
        )
        ramps = np.array([model.integrates for model in self.models])
        balanced = (
            null_space((gains * [model.ramping for model in self.models])[ramps], 1e-6)
            if ramps.any()
            else np.eye(len(low))
        )
        move = balanced @ balanced.T @ (0.3 * np.sign(gains[np.argmax(controlled & ~ramps)]))
        order = sorted(np.flatnonzero(controlled), key=lambda i: not ramps[i])
        setpoints = {}
        for place, i in enumerate(order):
            cv, measured = document["cvs"][self.outputs[i]], training.measured[:, i]
            if place < len(controller["mvs"]):
                change = 0.2 * np.nanstd(measured) if ramps[i] else gains[i] @ move
                cv["setpoint"], setpoints[self.outputs[i]] = cv["nominal"], rounded(cv["nominal"] + change, 9)
            else:
                reach = max(float(np.nanmax(np.abs(measured - cv["nominal"]))), 2 * abs(gains[i] @ move))
                cv |= {"low": rounded(cv["nominal"] - reach, 9), "high": rounded(cv["nominal"] + reach, 9)}
        cycle = document["sample_time"]
        cycles = int(np.clip(4 * settling * self.step / cycle, 200, 600))
        event = {"at": rounded(5 * cycle, 12), "setpoints": setpoints}
        scenario = {"plant": MODEL, "duration": rounded(cycles * cycle, 12), "events": [event]}
        return document | {"controllers": {"main": controller}, "scenarios": {"setpoints": scenario}}
