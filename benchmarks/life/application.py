"""The application file as the engineer keeps it, and the settings that the operator means to be in force.

Both are held in the plant's own units, whatever the deployed version calls a tag or measures it in.
"""

from dataclasses import dataclass, field
from typing import Any

from numpy.random import Generator

from benchmarks.life.plant import NOMINAL_INPUT, NOMINAL_OUTPUT, Curves

CV_LOW, CV_HIGH = 140.0, 160.0
MAX_BAD_CYCLES = 4
FROZEN_AFTER_MIN = 6
MAX_GAP_MIN = 20

_SCALE_AND_ZERO = {"%": (1.0, 0.0), "t/h": (0.4, 0.0), "degC": (1.0, 0.0), "degF": (1.8, 32.0)}
OTHER_UNIT = {"%": "t/h", "t/h": "%", "degC": "degF", "degF": "degC"}


@dataclass
class Tag:
    name: str
    unit: str
    filed: dict[str, float] = field(default_factory=dict)  # limits and setpoint, as in the file
    entered: dict[str, float] = field(default_factory=dict)  # the operator's, in their place
    on: bool = True

    @property
    def scale(self) -> float:
        return _SCALE_AND_ZERO[self.unit][0]

    def meant(self, key: str) -> float:
        return self.entered.get(key, self.filed[key])

    def to_unit(self, value: float) -> float:
        return value * self.scale + _SCALE_AND_ZERO[self.unit][1]

    def from_unit(self, value: float) -> float:
        return (value - _SCALE_AND_ZERO[self.unit][1]) / self.scale

    def in_unit(self, settings: dict[str, float]) -> dict[str, float]:
        return {
            key: value * self.scale if key == "max_move" else self.to_unit(value) for key, value in settings.items()
        }

    def refile(self, limits: dict[str, float]) -> None:
        """An operator's limit gives way to a tighter one in the file."""
        self.filed = limits
        tighter = {"low": max, "high": min, "max_move": min}
        self.entered = {key: value for key, value in self.entered.items() if tighter[key](value, limits[key]) == value}


def draw_mv_limits(rng: Generator) -> dict[str, float]:
    return {"low": rng.uniform(22, 35), "high": rng.uniform(65, 78), "max_move": float(rng.choice([0.5, 1, 1, 2]))}


class Application:
    def __init__(self, name: str, model: Curves, rng: Generator, states_time: bool) -> None:
        n_cv, n_inputs = model.gain.shape
        specifications = {"setpoint": NOMINAL_OUTPUT, "low": CV_LOW, "high": CV_HIGH}
        self.name, self.model, self.states_time = name, model, states_time
        self.mvs = [Tag(f"valve{j}", "%", draw_mv_limits(rng)) for j in range(n_inputs - 1)]
        self.cvs = [Tag(f"T{i}", "degC", dict(specifications)) for i in range(n_cv)]
        self.dv, self.controller = Tag("feed", "%"), Tag("main", "%")
        self.has_frozen_after = bool(rng.integers(2))
        self.revision, self.sample_time = 1, 1

    def file(self) -> dict[str, Any]:
        frozen_after = {"frozen_after": FROZEN_AFTER_MIN} if self.has_frozen_after else {}
        mvs, cvs = [mv.name for mv in self.mvs], [cv.name for cv in self.cvs]
        return {
            "format": 1,
            "name": self.name,
            "description": f"Revision {self.revision}",
            "time_unit": "min",
            "sample_time": self.sample_time,
            "max_bad_cycles": MAX_BAD_CYCLES,
            "mvs": {mv.name: _entry(mv, NOMINAL_INPUT, -20, 120) for mv in self.mvs},
            "cvs": {cv.name: _entry(cv, NOMINAL_OUTPUT, -100, 400) | frozen_after for cv in self.cvs},
            "dvs": {self.dv.name: _entry(self.dv, NOMINAL_INPUT, 0, 100)},
            "models": {"plant": {"type": "transfer_function", "responses": self._responses()}},
            "controllers": {self.controller.name: {"type": "linear", "model": "plant", "mvs": mvs, "cvs": cvs}},
            "link": {"type": "rest"} | ({"max_gap": MAX_GAP_MIN} if self.states_time else {}),
        }

    def _responses(self) -> dict[str, dict[str, Any]]:
        model = self.model
        return {
            cv.name: {
                tag.name: {
                    "gain": model.gain[i, j] * cv.scale / tag.scale,
                    "lags": [model.lag[i, j]],
                    "delay": int(model.dead_time[i, j]),
                }
                for j, tag in enumerate([*self.mvs, self.dv])
            }
            for i, cv in enumerate(self.cvs)
        }


def _entry(tag: Tag, nominal: float, lowest: float, highest: float) -> dict[str, Any]:
    valid = [tag.to_unit(lowest), tag.to_unit(highest)]
    return {"unit": tag.unit, "valid": valid} | tag.in_unit(tag.filed | {"nominal": nominal})
