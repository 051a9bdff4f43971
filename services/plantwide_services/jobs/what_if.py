"""The next cycles of a running application, once as it stands and once with a proposed change."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plantwide.application import Application
from plantwide.control.blocks import Blocks
from plantwide.control.stepper import Stepper
from plantwide.coordination import (
    CycleRecord,
    CycleState,
    Mode,
    Settings,
    SettingsError,
    TagChange,
    carry_changes,
    carry_state,
    change_tag,
    decode,
)
from plantwide.coordination.likeness import time_factor
from plantwide.reports.files import write_json, write_trend
from plantwide.reports.page import Chart, Line, Page, Section, write_page
from plantwide.simulation import PlantError
from plantwide_services.jobs import present
from plantwide_services.jobs.present import Present
from plantwide_services.jobs.task import Failure, Task
from plantwide_services.store.plant_time import offset_of_record


@dataclass
class Future:
    """A row a cycle: the readings, and the MVs applied from then on."""

    values: dict[str, list[float | None]]
    failed_cycles: int = 0
    failure: str | None = None
    limits: dict[str, dict[str, Any]] = field(default_factory=dict)  # in force at the end


def run_on(settings: Settings, state: CycleState, now: Present, cycles: range, tick: Callable[[], None]) -> Future:
    app = settings.app
    stepper, plant_state = Stepper(Blocks(app), settings, state, cycles.start), now.state
    future = Future({tag: [] for tag in stepper.blocks.layout.tags})
    try:
        for cycle in cycles:
            record = stepper.step(now.read(plant_state, cycle - cycles.start))
            for tag, path in future.values.items():
                path.append(record.values[tag])
                future.limits[tag] = {key: record.tags[tag][key] for key in ("setpoint", "low", "high")}
            future.failed_cycles += record.failed
            if record.shed:
                future.failure = f"at {record.time:g} {app.time_unit}, {record.reason}"
            plant_state = now.plant.advance(plant_state, record.moves)
            tick()
    except PlantError as error:
        future.failure = str(error)
    for path in future.values.values():
        path += [None] * (len(cycles) - len(path))
    return future


def look_ahead(task: Task) -> None:
    snapshot, running = decode((task.folder / "snapshot").read_bytes()), task.application("running")
    record: CycleRecord = decode(snapshot["record"])
    try:
        if snapshot["plant"]:
            scenario = snapshot["scenario"] or running.link.scenario
            now = present.of_simulator(running, scenario, decode(snapshot["plant"]), record)
        else:
            now = present.of_real_plant(running, record, task.recent_history(running)[1])
    except PlantError as error:
        raise Failure(str(error)) from None
    proposed = task.application("proposed") if "proposed" in task.sources else running
    cycles = range(record.cycle + 1, record.cycle + 1 + task.request["cycles"])
    unchanged = Settings(running, snapshot["overrides"], offset_of_record(running, record.cycle, record.time))
    changed, notes = _proposed_settings(unchanged, proposed, task.request["changes"], cycles.start)
    if record.mode is not Mode.CONTROL:
        notes.append(f"{running.name} is in {record.mode}; both runs show it in control from the next cycle")
    done = iter(range(1, 2 * len(cycles) + 1))

    def tick() -> None:
        task.progress(next(done), 2 * len(cycles))

    futures = {"unchanged": run_on(unchanged, decode(snapshot["state"]), now, cycles, tick)}
    state = decode(snapshot["state"])
    if proposed is not running:
        state = carry_state(running, proposed, state, cycles.start)
    futures["proposed"] = run_on(changed, state, now, cycles, tick)
    _save(task, running, [unchanged.time_of(cycle) for cycle in cycles], futures, notes)


def _proposed_settings(
    unchanged: Settings, proposed: Application, changes: dict[str, dict[str, Any]], cycle: int
) -> tuple[Settings, list[str]]:
    """What a deployment would carry over, with the changes made at `cycle`, and notes on what it would not carry."""
    carried = carry_changes(unchanged.app, proposed, unchanged.overrides, unchanged.time_of(cycle))
    notes = [f"an operator's change would be dropped: {each}" for each in carried.dropped]
    notes += [f"a deployment would go to standby: {each}" for each in carried.lost]
    overrides, time_offset = carried.overrides, unchanged.time_offset * time_factor(unchanged.app, proposed)
    now = Settings(proposed, {}, time_offset).time_of(cycle)
    for tag, change in changes.items():
        try:
            overrides = change_tag(proposed, overrides, tag, TagChange(**change), now)
        except SettingsError as error:
            raise Failure(f"changes.{error}") from None
    return Settings(proposed, overrides, time_offset), notes


def _save(task: Task, app: Application, time: list[float], futures: dict[str, Future], notes: list[str]) -> None:
    summary = {"application": app.name, "time_unit": app.time_unit, "time": time, "notes": notes}
    write_json(task.out / "summary.json", summary | {name: vars(future) for name, future in futures.items()})
    x, paths = np.array(time), {}
    for name, future in futures.items():
        paths[name] = {tag: np.array(path, dtype=float) for tag, path in future.values.items()}
        write_trend(task.out / f"{name}.csv", x, paths[name])
    charts = []
    for tag in (tag for tag in paths["proposed"] if tag in paths["unchanged"] and tag not in app.dvs):
        for name, future in futures.items():
            limits = [(role, value) for role, value in future.limits.get(tag, {}).items() if value is not None]
            lines = [Line(role, x[[0, -1]], np.full(2, value)) for role, value in limits]
            charts.append(Chart(tag, name, [Line("value", x, paths[name][tag], stepped=tag in app.mvs), *lines]))
    page = Page(
        title=f"{app.name}: what if",
        description="Disturbances stay as they are now, and there is no noise.",
        trouble="; ".join(f"{name}: {future.failure}" for name, future in futures.items() if future.failure),
        facts={key: source["origin"] for key, source in task.sources.items()},
        time_unit=app.time_unit,
        sections=[Section("Unchanged and proposed", charts=charts, columns=2)],
        warnings=notes,
    )
    write_page(task.out / "report.html", page)
