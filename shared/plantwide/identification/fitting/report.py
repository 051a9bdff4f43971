"""The files that `fit` leaves."""

from pathlib import Path

from plantwide.identification.comparison_report import comparison_section, data_section, write_prediction
from plantwide.identification.fitting.result import Fitted
from plantwide.reports.files import replacing, write_json
from plantwide.reports.page import Page, Section, Table, write_page


def save_fit(result: Fitted, folder: Path) -> None:
    with replacing(folder / "fitted.yaml") as file:
        file.write(result.application_text())
    write_prediction(folder / "validation.csv", result.measured, result.validation)
    write_json(folder / "summary.json", result.summary())
    write_page(folder / "report.html", _page(result))


def _page(result: Fitted) -> Page:
    app, summary = result.app, result.summary()
    rows: list[list[str | float | None]] = []
    for k, estimate in enumerate(result.estimates):
        found, others = estimate.summary(), [j for g in result.spread.groups if k in g for j in g if j != k]
        interval = " to ".join(f"{end:.4g}" for end in found["confidence_interval"] or ()) or "not determined"
        bound = f"at its {estimate.bound} bound" if estimate.bound else ""
        rows.append(
            [result.label(k), found["value"], interval, found["listed"], ", ".join(map(result.label, others)), bound]
        )
    text = "The intervals allow for errors that resemble their neighbours, but take the equations as right."
    sections = [Section("Values", text, Table(["", "fitted", "95 % interval", "listed", "trades off with", ""], rows))]
    inputs, units = app.inputs_of(result.model), {name: tag.unit for name, tag in app.tags.items()}
    titled = [("Validation", result.validation)] if result.validation else []
    titled += [
        (f"Experiment {e}" if len(result.runs) > 1 else "Experiment", run) for e, run in enumerate(result.runs, 1)
    ]
    for title, run in titled:
        sections.append(
            comparison_section(title, run, inputs, result.measured, units, app.time_unit * (len(titled) > 1))
        )
    return Page(
        title=f"{app.name}: {result.model} fitted to data",
        description=app.description,
        trouble="",
        warnings=result.warnings,
        facts={
            "Norm": result.settings.norm,
            "Values": str(len(result.estimates)),
            "Experiments": str(len(result.runs)),
            "RMS error": f"{summary['rms_error']:.4g}",
            "Mean absolute error": f"{summary['mean_absolute_error']:.4g}",
        },
        time_unit=app.time_unit,
        sections=[*sections, data_section(result.sources)],
    )
