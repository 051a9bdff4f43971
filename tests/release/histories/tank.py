"""The mixing tank of the stored histories: its application files, its plant, and what happens to it."""

import math
from pathlib import Path

CONTROLLERS = {
    "linear": "type: linear",
    "nonlinear": "type: nonlinear",
    "linear-mhe": "type: linear, estimator: {type: mhe, window: 6}",
    "nonlinear-mhe": "type: nonlinear, estimator: {type: mhe, window: 6}",
}
AT_REST = {"cold": 3.0, "hot": 2.0, "level": 1.0, "temperature": 44.0}

LEAK_FROM = 4
SETPOINT_CHANGES = {2: ("temperature", 46.0), 25: ("level", 1.05)}
BAD_READING = 8  # the temperature is missing
NO_READINGS = (12, 13, 14)  # both CVs are missing
HOLD = (13, 14)  # after one cycle on the prediction
RESTART = 18  # the first cycle after a restart is stored with the state that it started from
STORED_CYCLES = 30
LATER_CYCLES = 8

_SAMPLE_TIME_S, _AREA, _VALVE, _MAINS, _SUPPLY, _LEAK = 5, 400, 5, 20, 80, 0.2
_EULER_STEPS = 10


def write_files(folder: Path) -> list[Path]:
    """One application file for each controller."""
    files = [folder / f"{name}.yaml" for name in CONTROLLERS]
    for file in files:
        file.write_text(_application_file(file.stem))
    return files


def _application_file(name: str) -> str:
    return f"""
format: 1
name: {name}
time_unit: s
sample_time: {_SAMPLE_TIME_S}
max_bad_cycles: 1
link: {{type: rest}}
mvs:
  cold: {{nominal: 3, low: 0, high: 8, max_move: 0.5, move_weight: 1}}
  hot: {{nominal: 2, low: 0, high: 6, max_move: 0.5, move_weight: 1}}
cvs:
  level: {{nominal: 1, setpoint: 1, weight: 100}}
  temperature: {{nominal: 44, setpoint: 44, weight: 0.5}}
models:
  tank:
    type: equations
    inputs: [cold, hot]
    parameters: {{area: {_AREA}, valve: {_VALVE}, mains: {_MAINS}, supply: {_SUPPLY}}}
    states: {{level: 1, temperature: 44}}
    equations: |
      area * der(level) = cold + hot - valve * sqrt(level)
      area * level * der(temperature) = cold * (mains - temperature) + hot * (supply - temperature)
controllers:
  main: {{{CONTROLLERS[name]}, model: tank, mvs: [cold, hot], cvs: [level, temperature], horizon: 8}}
"""


def run(app, plant: dict[str, float], cycles: range) -> tuple[dict[str, float], list[dict]]:
    """Closes the loop over REST. Returns the plant after the cycles, and the answer to each."""
    answers = []
    for cycle in cycles:
        if cycle in SETPOINT_CHANGES:
            tag, setpoint = SETPOINT_CHANGES[cycle]
            app.change(tag, setpoint=setpoint)
        answers.append(app.cycle(_readings(plant, cycle)))
        plant = _advance(plant | answers[-1]["moves"], _LEAK if cycle >= LEAK_FROM else 0.0)
    return plant, answers


def _readings(plant: dict[str, float], cycle: int) -> dict[str, float | None]:
    lost = ["level", "temperature"] if cycle in NO_READINGS else ["temperature"] if cycle == BAD_READING else []
    return plant | dict.fromkeys(lost)


def _advance(plant: dict[str, float], leak: float) -> dict[str, float]:
    """The controllers' model has no leak, so their estimators have a disturbance to carry."""
    cold, hot, level, temperature = (plant[tag] for tag in ("cold", "hot", "level", "temperature"))
    step = _SAMPLE_TIME_S / _EULER_STEPS
    for _ in range(_EULER_STEPS):
        heat = cold * (_MAINS - temperature) + hot * (_SUPPLY - temperature)
        temperature += step * heat / (_AREA * level)
        level += step * (cold + hot - _VALVE * math.sqrt(level) - leak) / _AREA
    return plant | {"level": level, "temperature": temperature}
