"""The results of `plantwide analyze`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.coordination.recording import some
from plantwide.messages import Array
from plantwide.reports.files import replacing, write_json
from plantwide.reports.graph import Arrow, Box, ring
from plantwide.reports.page import Chart, Line, Page, Section, Table, write_page
from plantwide.studies.analysis.nonlinearity import Steps
from plantwide.studies.analysis.plant_units import PlantUnit
from plantwide.studies.analysis.proposal import NONLINEAR_FROM, kind_of
from plantwide.studies.analysis.subject import Subject
from plantwide.studies.tuning_review import tables

_FAINT = 0.02  # a coupling that is not drawn
_MOST_CHARTS = 24


@dataclass(frozen=True, kw_only=True)
class AnalysisReport:
    """What the files show of an analysis."""

    subject: Subject
    findings: dict[str, Any]  # what summary.json holds
    plant_units: list[PlantUnit]
    coupling: Array  # how far each plant unit's MVs (column) move each one's CVs (row)
    steps: list[list[Steps]]  # by plant unit
    proposal: str  # an application file


def save_analysis(analysis: AnalysisReport, folder: Path) -> None:
    found, subject = analysis.findings, analysis.subject
    write_json(folder / "summary.json", found)
    with replacing(folder / "proposal.yaml") as file:
        file.write(analysis.proposal)
    condition = found["condition_number"]
    page = Page(
        title=f"{subject.app.name}: analysis of {subject.name}",
        description=subject.app.description,
        trouble="",
        warnings=found["warnings"] + found["tuning"]["warnings"],
        facts={
            "MVs": str(len(subject.mvs)),
            "CVs": str(len(subject.cvs)),
            "Condition number": "singular" if condition is None else f"{condition:.3g}",
            "Detectable": "yes" if found["detectable"] else "no",
            "Sample time": f"{subject.app.cycle_time:.4g} {subject.app.time_unit}",
        },
        time_unit=subject.app.time_unit,
        sections=[*_decomposition(analysis), *_linear(found, subject.app.time_unit), *tables.sections(found["tuning"])],
    )
    write_page(folder / "report.html", page)


def _decomposition(analysis: AnalysisReport) -> Iterator[Section]:
    units, subject = analysis.plant_units, analysis.subject
    boxes = [
        Box(
            f"{some(unit.mvs)} → {some(unit.cvs)}",
            f"{kind_of(unit)}, {unit.nonlinearity:.2f}",
            kind_of(unit) == "nonlinear",
        )
        for unit in units
    ]
    arrows = [
        Arrow(j, i, f"{size:.2g}") for (i, j), size in np.ndenumerate(analysis.coupling) if i != j and size > _FAINT
    ]
    yield Section(
        "Proposed controllers",
        "They are in proposal.yaml. An arrow shows how far one unit's MVs move another's CVs, where the other's own "
        "MVs count as 1.",
        Table(
            ["Type", "MVs", "CVs"],
            [
                [part["type"], ", ".join(part["mvs"]), ", ".join(part["cvs"])]
                for part in analysis.findings["decomposition"]
            ],
        ),
        graph=ring(boxes, arrows),
    )
    charts, time = [], subject.app.cycle_time * np.arange(1, subject.window + 1)
    for unit, trials in zip(units, analysis.steps, strict=True):
        for steps in trials:
            for i, cv in enumerate(unit.cvs):
                pairs = zip(steps.sizes, steps.responses[:, :, i], strict=True)
                lines = [Line("series", time, y / size, label=f"{size:+.3g}") for size, y in pairs]
                charts.append((steps.nonlinearity, Chart(cv, f"per unit of a step in {steps.mv}", lines)))
    yield Section(
        "Nonlinearity",
        f"0 is linear, and NMPC is proposed from {NONLINEAR_FROM:.2f}. A linear unit's curves would coincide.",
        Table(
            ["MVs", "CVs", "States", "Nonlinearity"],
            [[some(u.mvs), some(u.cvs), some(u.states), round(u.nonlinearity, 3)] for u in units],
        ),
        [chart for _, chart in sorted(charts, key=lambda pair: -pair[0])[:_MOST_CHARTS]],
    )


def _linear(found: dict[str, Any], time_unit: str) -> Iterator[Section]:
    def matrix(rows: dict[str, dict[str, float]]) -> Table:
        header = ["", *next(iter(rows.values()))]
        return Table(header, [[cv, *(float(f"{value:.4g}") for value in row.values())] for cv, row in rows.items()])

    ramps = f" These are ramps, and show slopes per {time_unit}: {some(found['ramps'])}." if found["ramps"] else ""
    yield Section("Steady gains", f"In engineering units.{ramps}", matrix(found["gains"]))
    yield Section("Relative gains", "Far above 1, or below 0, loops fight each other.", matrix(found["rga"]))
    if pairs := found["collinear_pairs"]:
        yield Section(
            "Nearly collinear pairs",
            "These MVs move these CVs in nearly the same proportion, so a small gain error can ask for large moves.",
            Table(
                ["MVs", "CVs", "Relative gain"],
                [[some(p["mvs"]), some(p["cvs"]), float(f"{p['rga']:.3g}")] for p in pairs],
            ),
        )
    lines = [
        Line(role, np.array([root["real"] for root in roots]), np.array([root["imag"] for root in roots]))
        for role, roots in (("poles", found["poles"]), ("zeros", found["zeros"]))
        if roots
    ]
    text = "Zeros are given only where there are as many CVs as MVs." if found["zeros"] is None else ""
    chart = Chart("", f"imaginary part, per {time_unit}", lines, f"real part, per {time_unit}")
    yield Section("Poles and zeros", text, charts=[chart] * bool(lines))
