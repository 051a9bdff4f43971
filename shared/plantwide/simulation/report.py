"""The results of `plantwide simulate`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.application.application import Application
from plantwide.messages import Array
from plantwide.reports.files import write_json, write_trend
from plantwide.reports.page import Chart, Line, Page, Section, Table, write_page


@dataclass(frozen=True, kw_only=True)
class SimulationReport:
    """What the files show of a run."""

    app: Application
    scenario: str
    summary: dict[str, Any]
    time: Array
    values: dict[str, Array]
    lines: dict[str, dict[str, Array]]  # by tag: its target, setpoint, low and high
    final_targets: dict[str, dict[str, Any]]  # by controller, as in the last cycle's record
    notes: list[tuple[float, str]]


def save_simulation(run: SimulationReport, folder: Path) -> None:
    summary = run.summary
    write_trend(folder / "trend.csv", run.time, run.values)
    write_json(folder / "summary.json", summary)
    app, times = run.app, summary["cycle_ms"]
    page = Page(
        title=f"{app.name}: {run.scenario}",
        description=app.scenarios[run.scenario].description or app.description,
        trouble=f"Control was lost: {summary['failure']}" if summary["failure"] else "",
        facts={
            "Cycles": f"{summary['cycles']}, each of {app.sample_time_s:g} s",
            "Failed cycles": str(summary["failed_cycles"]),
            "Median cycle": f"{times['median']:,.1f} ms",
            "Slowest cycle": f"{times['max']:,.1f} ms",
            "Simulated plant": app.scenarios[run.scenario].plant,
        },
        time_unit=app.time_unit,
        sections=[*_trends(run, summary), *_final_target(run), *_notes(run)],
    )
    write_page(folder / "report.html", page)


def _trends(run: SimulationReport, summary: dict[str, Any]) -> Iterator[Section]:
    app = run.app
    yield Section(
        "Controlled variables",
        "The plant's true values, without measurement noise. The target is the best steady state within reach.",
        Table(
            ["CV", "Final", "Final error", "IAE", "Worst limit violation"],
            [[tag, *figures.values()] for tag, figures in summary["cvs"].items()],
        ),
        [_chart(run, tag) for tag in app.cvs],
    )
    yield Section(
        "Manipulated variables",
        table=Table(
            ["MV", "Final", "Travel", "Largest move", "At a limit"],
            [
                [tag, mv["final"], mv["travel"], mv["largest_move"], f"{mv['share_at_limit']:.0%} of cycles"]
                for tag, mv in summary["mvs"].items()
            ],
        ),
        charts=[_chart(run, tag) for tag in app.mvs],
    )
    if app.dvs:
        yield Section("Disturbance variables", charts=[_chart(run, tag) for tag in app.dvs])


def _chart(run: SimulationReport, tag: str) -> Chart:
    spec, values = run.app.tags[tag], run.values[tag]
    lines = {role: y for role, y in run.lines.get(tag, {}).items() if not np.isnan(y).all()}
    if {"target", "setpoint"} <= lines.keys() and np.allclose(lines["target"], lines["setpoint"], 1e-7, 1e-12):
        del lines["target"]
    unmeasured = "unmeasured" if tag in run.app.dvs and not run.app.dvs[tag].measured else ""
    return Chart(
        tag,
        ", ".join(filter(None, [spec.description, spec.unit, unmeasured])),
        [
            Line("value", run.time, values, stepped=tag not in run.app.cvs),
            *(Line(role, run.time, y, stepped=True) for role, y in lines.items()),
        ],
    )


def _final_target(run: SimulationReport) -> Iterator[Section]:
    targets = run.final_targets.items()
    if active := [(name, limit) for name, target in targets for limit in target["active_limits"]]:
        yield Section(
            "Limits that hold the final target",
            "The shadow price is what the named stage would gain for each unit that the limit yields.",
            Table(
                ["Controller", "Tag", "Limit", "Value", "Shadow price", "Stage"],
                [[name, *(a[key] for key in ("tag", "limit", "value", "price", "price_of"))] for name, a in active],
            ),
        )
    if given_up := [(name, entry) for name, target in targets for entry in target["given_up"]]:
        yield Section(
            "What the final target gives up",
            table=Table(
                ["Controller", "Tag", "Specification", "Stage", "Missed by", "For"],
                [[name, g["tag"], g["wish"], g["stage"], g["by"], ", ".join(g["for"])] for name, g in given_up],
            ),
        )


def _notes(run: SimulationReport) -> Iterator[Section]:
    if run.notes:
        yield Section(
            "What the controllers said",
            table=Table([f"Time, {run.app.time_unit}", "Reason"], [[*n] for n in run.notes]),
        )
