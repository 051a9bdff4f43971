"""The files that `fit` leaves."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from plantwide.application.application import Application
from plantwide.identification.free_run.report import data_section, free_run_section, write_prediction
from plantwide.identification.free_run.result import FreeRun
from plantwide.reports.files import replacing, write_json
from plantwide.reports.page import Page, Section, Table, write_page


@dataclass(frozen=True)
class FittedValue:
    """A parameter or an initial state."""

    label: str
    figures: dict[str, Any]  # as in summary.json
    trades_off_with: list[str]  # the labels of those that the data cannot tell from it


@dataclass(frozen=True, kw_only=True)
class FitReport:
    """What the files show of a fit."""

    app: Application
    model: str
    application_text: str
    summary: dict[str, Any]
    values: list[FittedValue]
    measured: list[str]
    runs: list[FreeRun]  # by experiment
    validation: FreeRun | None
    sources: list[dict[str, Any]]
    warnings: list[str]


def save_fit(report: FitReport, folder: Path) -> None:
    with replacing(folder / "fitted.yaml") as file:
        file.write(report.application_text)
    write_prediction(folder / "validation.csv", report.measured, report.validation)
    write_json(folder / "summary.json", report.summary)
    write_page(folder / "report.html", _page(report))


def _row(fitted: FittedValue) -> list[str | float | None]:
    interval = " to ".join(f"{end:.4g}" for end in fitted.figures["confidence_interval"] or ()) or "not determined"
    bound = f"at its {fitted.figures['at_bound']} bound" if fitted.figures["at_bound"] else ""
    others = ", ".join(fitted.trades_off_with)
    return [fitted.label, fitted.figures["value"], interval, fitted.figures["listed"], others, bound]


def _page(report: FitReport) -> Page:
    app, summary = report.app, report.summary
    rows = [_row(value) for value in report.values]
    text = "The intervals allow for errors that resemble their neighbours, but take the equations as right."
    sections = [Section("Values", text, Table(["", "fitted", "95 % interval", "listed", "trades off with", ""], rows))]
    inputs, units = app.inputs_of(report.model), {name: tag.unit for name, tag in app.tags.items()}
    titled = [("Validation", report.validation)] if report.validation else []
    titled += [
        (f"Experiment {e}" if len(report.runs) > 1 else "Experiment", run) for e, run in enumerate(report.runs, 1)
    ]
    for title, run in titled:
        sections.append(free_run_section(title, run, inputs, report.measured, units, app.time_unit * (len(titled) > 1)))
    return Page(
        title=f"{app.name}: {report.model} fitted to data",
        description=app.description,
        trouble="",
        warnings=report.warnings,
        facts={
            "Norm": summary["norm"],
            "Values": str(len(report.values)),
            "Experiments": str(len(report.runs)),
            "RMS error": f"{summary['rms_error']:.4g}",
            "Mean absolute error": f"{summary['mean_absolute_error']:.4g}",
        },
        time_unit=app.time_unit,
        sections=[*sections, data_section(report.sources)],
    )
