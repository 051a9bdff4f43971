"""A stand-in for the plant as it is now, from which a what-if starts."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from plantwide.application import Application
from plantwide.application.controllers import Scenario
from plantwide.application.models import Equations
from plantwide.coordination import CycleRecord
from plantwide.messages import Array
from plantwide.simulation import PlantState, SimulatedPlant
from plantwide_services.jobs.task import held

_DRIFT_CYCLES = 60  # over which a ramp's unexplained slope is measured
_SETTLED_CYCLES = 1000


@dataclass
class Present:
    """The plant at the start of the next cycle, with no noise and no events to come."""

    plant: SimulatedPlant
    state: PlantState
    bias: dict[str, float] = field(default_factory=dict)  # reading less model
    drift: dict[str, float] = field(default_factory=dict)  # of a ramp's bias, in one cycle

    def read(self, state: PlantState, cycles_on: int) -> dict[str, float | None]:
        return {
            tag: None if value is None else value + self.bias.get(tag, 0) + (cycles_on + 1) * self.drift.get(tag, 0)
            for tag, value in self.plant.read(state).items()
        }


def _quiet(app: Application, model: str, initial: dict[str, float]) -> SimulatedPlant:
    scenario = Scenario.model_construct(plant=model, duration=1, initial=initial)
    return SimulatedPlant(app.model_copy(update={"scenarios": {"now": scenario}}), "now")


def of_simulator(app: Application, scenario: str | None, hardware: dict[str, Any], record: CycleRecord) -> Present:
    """A simulated plant's state is known exactly."""
    plant, state = _quiet(app, SimulatedPlant(app, scenario).scenario.plant, {}), hardware["state"]
    return Present(plant, plant.advance(state, record.moves) if hardware["cycle"] == record.cycle else state)


def of_real_plant(app: Application, record: CycleRecord, history: dict[str, Array]) -> Present:
    """Equations start from the estimated states. A linear model is run in on the history. The rest is a bias."""
    model = SimulatedPlant(app.model_copy(update={"scenarios": {}})).scenario.plant  # a controller's, if one will do
    inputs = {tag: held(path, app.tags[tag].nominal) for tag, path in history.items() if tag not in app.cvs}
    rows = [dict(zip(inputs, row.tolist(), strict=True)) for row in np.array(list(inputs.values())).T]
    drift = {}
    if isinstance(spec := app.models[model], Equations):
        known = {cv: value for cv in app.cvs if (value := record.values[cv]) is not None}
        for part in record.controllers.values():
            known |= {name: value for name, value in part.estimate.get("states", {}).items() if name not in known}
        states = {name: value for name, value in known.items() if name.partition("[")[0] in spec.states}
        plant = _quiet(app, model, rows[-1] | states)
        state = plant.start()
    else:
        plant = _quiet(app, model, rows[0])
        state, modelled = plant.start(), []
        for k, row in enumerate(rows):
            modelled.append(plant.truth(state))
            state = plant.advance(state, row) if k + 1 < len(rows) else state
        for cv in _ramps(app, plant, state):
            gap = (history[cv] - [truth[cv] for truth in modelled])[-_DRIFT_CYCLES:]
            if len(good := np.flatnonzero(~np.isnan(gap))) > 2:
                drift[cv] = float(np.polyfit(good, gap[good], 1)[0])
    truth = plant.truth(state)
    bias = {cv: value - truth[cv] for cv in app.cvs if (value := record.values[cv]) is not None}
    return Present(plant, plant.advance(state, rows[-1]), bias, drift)


def _ramps(app: Application, plant: SimulatedPlant, state: PlantState) -> list[str]:
    """The CVs whose response to a step, long after it, is still a straight line that is not level."""
    sizes = {name: np.sqrt(k + 2) * (abs(value) or 1) / 100 for k, (name, value) in enumerate(state.inputs.items())}
    state, seen = replace(state, inputs={name: state.inputs[name] + size for name, size in sizes.items()}), []
    for cycle in range(_SETTLED_CYCLES + 1):
        if cycle % (_SETTLED_CYCLES // 4) == 0:
            seen.append(plant.truth(state))
        state = plant.advance(state, {})
    rises = {cv: np.diff([truth[cv] for truth in seen]) for cv in app.cvs}
    return [cv for cv, rise in rises.items() if abs(rise[-1] - rise[-2]) < 0.01 * abs(rise[-1]) > 1e-4 * abs(rise[0])]
