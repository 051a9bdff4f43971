"""The files that `identify` leaves."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.identification.free_run.report import data_section, free_run_section, write_prediction
from plantwide.identification.free_run.result import FreeRun
from plantwide.identification.linear.curves import Curve
from plantwide.identification.linear.export import model_text, starter_text
from plantwide.identification.linear.identified import IdentifiedModel
from plantwide.reports.files import replacing, write_json
from plantwide.reports.page import Chart, Line, Page, Section, Table, write_page


@dataclass(frozen=True, kw_only=True)
class IdentificationReport:
    """What the files show of an identification."""

    model: IdentifiedModel
    summary: dict[str, Any]
    validation: FreeRun | None
    warnings: list[str]


def save_identification(report: IdentificationReport, folder: Path) -> None:
    model = report.model
    for name, text in (("model.yaml", model_text(model)), ("application.yaml", starter_text(model))):
        with replacing(folder / name) as file:
            file.write(text)
    write_prediction(folder / "validation.csv", model.settings.outputs, report.validation)
    write_json(folder / "summary.json", report.summary)
    write_page(folder / "report.html", _page(report))


def _page(report: IdentificationReport) -> Page:
    model, curve_figures = report.model, report.summary["curves"]
    inputs, outputs, unit = model.settings.inputs, model.settings.outputs, model.time_unit
    pairs = [(o, name, curve) for o in model.outputs for name, curve in zip(inputs, o.curves, strict=True)]
    rows: list[list[str | float | None]] = []
    for output, name, curve in pairs:
        found = curve_figures[output.name][name]
        figures = [found[key] for key in ("gain", "gain_margin", "delay", "settling_time")]
        short = [None if value is None else float(f"{value:.4g}") for value in figures]
        rows.append([output.name, name, curve.grade, *short, "ramp" * curve.ramp, output.method])
    header = ["output", "input", "grade", "gain", "± (95 %)", f"dead time, {unit}", f"settles in, {unit}", "", "method"]
    sections = [
        Section(
            "Step responses",
            "A row for each output and a column for each input, after a step of one unit; the shading is the 95 % "
            "band. A curve is graded A if its band is within 10 % of its size, B within 25 %, C within 50 %, else D. "
            "The bands take the plant as linear.",
            charts=[
                _step_chart(model, f"{name} → {output.name}", curve, curve_figures[output.name][name]["gain"])
                for output, name, curve in pairs
            ],
            columns=len(inputs),
        ),
        Section("Curves", "A ramp's gain is its slope.", Table(header, rows)),
    ]
    if report.validation:
        sections.append(free_run_section("Validation", report.validation, inputs, outputs, model.units, unit))
    sections.append(free_run_section("Training", model.training, inputs, outputs, model.units, ""))
    grades = [curve.grade for _, _, curve in pairs]
    return Page(
        title=f"Model of {', '.join(outputs[:4])}{', ...' * (len(outputs) > 4)}",
        description="Identified from " + ", ".join(source["file"] for source in model.sources),
        trouble="",
        warnings=report.warnings,
        facts={
            "Inputs": str(len(inputs)),
            "Outputs": str(len(outputs)),
            "Samples": str(int(np.isfinite(model.training.u[:, 0]).sum())),
            "Sample time": f"{model.sample_time:g} {unit}{'' if model.time_unit_known else ' (assumed)'}",
            "Grades": ", ".join(f"{grades.count(grade)} {grade}" for grade in sorted(set(grades))),
        },
        time_unit=unit,
        sections=[*sections, data_section(model.sources)],
    )


def _step_chart(model: IdentifiedModel, title: str, curve: Curve, gain: float) -> Chart:
    time = model.sample_time * np.arange(len(curve.response))
    lines = [Line("value", time, curve.response)]
    if curve.margin is not None:
        lines.insert(0, Line("band", time, curve.response - curve.margin, until=curve.response + curve.margin))
    figure = f"{'slope' if curve.ramp else 'gain'} {gain:.4g}, grade {curve.grade}"
    return Chart(title, figure, lines, x_label=model.time_unit)
