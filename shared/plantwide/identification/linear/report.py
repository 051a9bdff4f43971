"""The files that `identify` leaves."""

from pathlib import Path

import numpy as np

from plantwide.identification.comparison_report import comparison_section, data_section, write_prediction
from plantwide.identification.linear.curves import Curve
from plantwide.identification.linear.export import model_text, starter_text
from plantwide.identification.linear.result import Identification
from plantwide.reports.files import replacing, write_json
from plantwide.reports.page import Chart, Line, Page, Section, Table, write_page


def save_identification(result: Identification, folder: Path) -> None:
    for name, text in (("model.yaml", model_text(result)), ("application.yaml", starter_text(result))):
        with replacing(folder / name) as file:
            file.write(text)
    write_prediction(folder / "validation.csv", result.settings.outputs, result.validation)
    write_json(folder / "summary.json", result.summary())
    write_page(folder / "report.html", _page(result))


def _page(result: Identification) -> Page:
    inputs, outputs, unit = result.settings.inputs, result.settings.outputs, result.time_unit
    pairs = [(o, name, curve) for o in result.outputs for name, curve in zip(inputs, o.curves, strict=True)]
    rows: list[list[str | float | None]] = []
    for output, name, curve in pairs:
        found = result.curve(curve)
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
            charts=[_step_chart(result, output.name, name, curve) for output, name, curve in pairs],
            columns=len(inputs),
        ),
        Section("Curves", "A ramp's gain is its slope.", Table(header, rows)),
    ]
    if result.validation:
        sections.append(comparison_section("Validation", result.validation, inputs, outputs, result.units, unit))
    sections.append(comparison_section("Training", result.training, inputs, outputs, result.units, ""))
    grades = [curve.grade for _, _, curve in pairs]
    return Page(
        title=f"Model of {', '.join(outputs[:4])}{', ...' * (len(outputs) > 4)}",
        description="Identified from " + ", ".join(source["file"] for source in result.sources),
        trouble="",
        warnings=result.warnings,
        facts={
            "Inputs": str(len(inputs)),
            "Outputs": str(len(outputs)),
            "Samples": str(int(np.isfinite(result.training.u[:, 0]).sum())),
            "Sample time": f"{result.sample_time:g} {unit}{'' if result.time_unit_known else ' (assumed)'}",
            "Grades": ", ".join(f"{grades.count(grade)} {grade}" for grade in sorted(set(grades))),
        },
        time_unit=unit,
        sections=[*sections, data_section(result.sources)],
    )


def _step_chart(result: Identification, output: str, source: str, curve: Curve) -> Chart:
    time = result.sample_time * np.arange(len(curve.response))
    lines = [Line("value", time, curve.response)]
    if curve.margin is not None:
        lines.insert(0, Line("band", time, curve.response - curve.margin, until=curve.response + curve.margin))
    figure = f"{'slope' if curve.ramp else 'gain'} {result.curve(curve)['gain']:.4g}, grade {curve.grade}"
    return Chart(f"{source} → {output}", figure, lines, x_label=result.time_unit)
