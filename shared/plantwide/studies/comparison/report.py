"""The results of `plantwide compare`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.application.application import Application
from plantwide.reports.files import write_json
from plantwide.reports.page import Chart, Line, Page, Section, Table, write_page
from plantwide.simulation.result import Simulation


@dataclass(frozen=True, kw_only=True)
class ComparisonReport:
    """What the files show of several runs of one scenario."""

    judge: Application  # the first file, whose tags, weights and costs count
    scenario: str
    summary: dict[str, Any]
    runs: dict[str, Simulation]


def _overview(comparison: ComparisonReport) -> Table:
    rows: list[list[str | float | None]] = [
        [
            name,
            run["tracking_cost"],
            run["economic_cost"],
            run["failed_cycles"],
            *(round(run["cycle_ms"][key], 2) for key in ("median", "max")),
        ]
        for name, run in comparison.summary["runs"].items()
    ]
    return Table(["File", "Tracking cost", "Economic cost", "Failed cycles", "Median cycle, ms", "Slowest, ms"], rows)


def save_comparison(comparison: ComparisonReport, folder: Path) -> None:
    summary, app = comparison.summary, comparison.judge
    write_json(folder / "summary.json", summary)

    def by_tag(part: str, figures: dict[str, str]) -> Table:
        runs, tags = summary["runs"].values(), getattr(app, part)
        rows = [[tag, words, *(run[part][tag][key] for run in runs)] for tag in tags for key, words in figures.items()]
        return Table(["Tag", "", *comparison.runs], [row for row in rows if any(row[2:])])

    text = "Tracking cost is the integral of weight times squared error, and economic cost that of cost times value."
    cv_figures = {"iae": "IAE", "worst_violation": "worst limit violation"}
    page = Page(
        title=f"{', '.join(comparison.runs)}: {comparison.scenario}",
        description=app.scenarios[comparison.scenario].description,
        trouble="; ".join(
            f"{name} lost control: {run.failure}" for name, run in comparison.runs.items() if run.failure
        ),
        facts={},
        time_unit=app.time_unit,
        sections=[
            Section("Overall", f"{text} The weights and costs are the first file's.", _overview(comparison)),
            Section("Controlled variables", "", by_tag("cvs", cv_figures), [_chart(comparison, cv) for cv in app.cvs]),
            Section(
                "Manipulated variables",
                "",
                by_tag("mvs", {"travel": "travel"}),
                [_chart(comparison, mv) for mv in app.mvs],
            ),
            Section("Computing time", charts=[Chart("Cycle", "ms", _lines(comparison, None))]),
        ],
    )
    write_page(folder / "report.html", page)


def _lines(comparison: ComparisonReport, tag: str | None) -> list[Line]:
    return [
        Line("series", run.time, run.cycle_ms if tag is None else run[tag], tag in run.app.mvs, label=name)
        for name, run in comparison.runs.items()
    ]


def _chart(comparison: ComparisonReport, tag: str) -> Chart:
    first = next(iter(comparison.runs.values()))
    references = {role: y for role, y in first.lines[tag].items() if role != "target" and not np.isnan(y).all()}
    lines = [Line(role, first.time, y, stepped=True) for role, y in references.items()]
    return Chart(tag, comparison.judge.tags[tag].unit, _lines(comparison, tag) + lines)
