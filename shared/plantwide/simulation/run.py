"""A scenario in closed loop, in this process."""

import time
from collections.abc import Callable

import numpy as np

from plantwide.application.faults import ApplicationError, Fault
from plantwide.control.blocks import Blocks
from plantwide.control.stepper import Stepper
from plantwide.coordination import CycleRecord
from plantwide.simulation.instruments import Instruments
from plantwide.simulation.plant import PlantError, SimulatedPlant
from plantwide.simulation.result import Simulation

_MOST_NOTES = 200
_LINES = ("setpoint", "low", "high")


def run_scenario(
    blocks: Blocks, scenario: str | None, keep_records: bool, progress: Callable[[int, int], None] | None
) -> Simulation:
    app, layout = blocks.app, blocks.layout
    for section in (section for section in ("controllers", "scenarios") if not getattr(app, section)):
        raise ApplicationError([Fault(section, None, "there are none, so there is nothing to simulate")], app.name)
    scenario = next(iter(app.scenarios)) if scenario is None else scenario
    plant = SimulatedPlant(app, scenario)
    for kind in layout.block_kinds:
        blocks.warm(kind)

    total = max(app.cycle_at(plant.scenario.duration), 1)
    values = np.empty((total, len(app.tags)))
    lines = np.full((total, len(layout.tags), 1 + len(_LINES)), np.nan)
    run = Simulation(app, scenario, np.empty(total), {}, {}, np.empty(total))
    stepper, plant_state, done = Stepper(blocks), plant.start(), 0
    instruments = Instruments()
    try:
        instruments.play(plant, plant_state)
        for cycle in range(total):
            for tag, change in plant.changes(plant_state).items():
                stepper.change(tag, change)
            ages = {tag: cycles * app.cycle_time for tag, cycles in instruments.ages(cycle).items()}
            readings = instruments.readings(plant, plant_state)
            started = time.perf_counter()
            record = stepper.step(readings, ages=ages, windup=instruments.windup())
            run.cycle_ms[cycle], run.time[cycle] = 1000 * (time.perf_counter() - started), record.time

            truth = plant.truth(plant_state) | instruments.taken(plant_state, record.moves)
            values[cycle] = [truth[tag] for tag in app.tags]
            lines[cycle] = [[record.targets.get(t), *(record.tags[t][key] for key in _LINES)] for t in layout.tags]
            _take_note(run, record, keep_records)
            done = cycle + 1
            if progress:
                progress(done, total)
            plant_state = instruments.advance(plant, plant_state, record.moves)
    except PlantError as error:
        run.failure = "; ".join(filter(None, [run.failure, str(error)]))
    run.time, run.cycle_ms = run.time[:done], run.cycle_ms[:done]
    run.values = dict(zip(app.tags, values[:done].T, strict=True))
    for i, tag in enumerate(layout.tags):
        run.lines[tag] = dict(zip(("target", *_LINES), lines[:done, i].T, strict=True))
    return run


def _take_note(run: Simulation, record: CycleRecord, keep_records: bool) -> None:
    before = run.records[-1].reason if run.records else ""
    if record.reason and record.reason != before and len(run.notes) < _MOST_NOTES:
        run.notes.append((record.time, record.reason))
    if record.shed:
        run.failure = f"at {record.time:g} {run.app.time_unit}, {record.reason}"
    run.failed_cycles += record.failed
    if not keep_records:
        run.records.clear()
    run.records.append(record)
