"""The files that `step-test` leaves."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.application.application import Application
from plantwide.data.dataset import Dataset
from plantwide.identification.steptest.design import StepTestDesign
from plantwide.reports.files import write_json, write_trend
from plantwide.reports.page import Chart, Line, Page, Section, Table, write_page


@dataclass(frozen=True, kw_only=True)
class StepTestReport:
    """What the files show of a step test."""

    app: Application
    summary: dict[str, Any]
    design: StepTestDesign
    data: Dataset | None  # None if it was only planned
    pauses: list[dict[str, Any]]
    failure: str


def save_step_test(test: StepTestReport, folder: Path) -> None:
    app, plan, data = test.app, test.design.plan, test.data
    planned = app.cycle_time * np.arange(plan.cycles)
    offsets = {name: np.array(mv.offsets) for name, mv in plan.mvs.items()}
    write_trend(folder / "plan.csv", planned, offsets)
    if data:
        write_trend(folder / "data.csv", data.time, {name: data[name] for name in data.tags})
    else:
        (folder / "data.csv").unlink(missing_ok=True)  # from an earlier plan
    summary, sections = test.summary, []
    write_json(folder / "summary.json", summary)
    if test.pauses:
        header = ["from", "to", "why", "size of the moves after it"]
        sections.append(Section("Pauses", table=Table(header, [list(pause.values()) for pause in test.pauses])))
    if data:
        charts = []
        for name in sorted(data.tags, key=lambda name: name not in app.cvs):
            limits = {role: getattr(app.tags[name], role, None) for role in ("low", "high")}
            lines = [Line(role, data.time[[0, -1]], np.full(2, at)) for role, at in limits.items() if at is not None]
            trend = Line("value", data.time, data[name], stepped=name not in app.cvs)
            charts.append(Chart(name, app.tags[name].unit, [trend, *lines]))
        sections.append(Section("The run", "On the simulated plant, with the controllers off.", charts=charts))
    charts = [Chart(name, app.mvs[name].unit, [Line("value", planned, y, stepped=True)]) for name, y in offsets.items()]
    sections.append(Section("The plan", "From each MV's starting value, before its limits apply.", charts=charts))
    page = Page(
        title=f"Step test of {app.name}",
        description=app.description,
        trouble=test.failure,
        warnings=test.design.notes,
        facts={
            "Signal": summary["signal"],
            "Shortest hold": f"{summary['hold']:g} {app.time_unit}",
            "Settling time": f"{summary['settling_time']:g} {app.time_unit}",
            "Largest correlation of two MVs": f"{summary['largest_correlation']:.2f}",
            "Planned duration": f"{summary['planned_duration']:g} {app.time_unit}",
            "Pauses": str(len(test.pauses)),
        },
        time_unit=app.time_unit,
        sections=sections,
    )
    write_page(folder / "report.html", page)
