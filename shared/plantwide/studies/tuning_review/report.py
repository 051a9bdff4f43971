"""The report of `plantwide tune`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.application.application import Application
from plantwide.messages import Array
from plantwide.reports.page import Chart, Line, Page, Section, Table, write_page
from plantwide.studies.tuning_review import tables
from plantwide.studies.tuning_review.envelope import Responses

Envelopes = dict[str, tuple[float, dict[str, Responses], dict[str, Responses]]]
"""By controller: its cycle time, and its CVs' responses before and after."""

_LARGEST_SHOWN = 3.0  # times the largest response on the model itself, so that a runaway does not flatten the rest


def save_report(app: Application, findings: dict[str, Any], envelopes: Envelopes, path: Path) -> None:
    after = findings["after"]
    sections = [_before_and_after(findings)]
    for name, controller in after["controllers"].items():
        if name in envelopes:
            sections.append(_responses(app, name, controller["margins"]["model_error"], *envelopes[name]))
        if rows := findings["trade"].get(name):
            sections.append(_trade(name, rows, controller["margins"]["model_error"], app.time_unit))
    page = Page(
        title=f"{app.name}: tuning",
        description=app.description,
        trouble="",
        warnings=after["warnings"] + findings["notes"],
        facts={
            "Controllers": str(len(app.controllers)),
            "Warnings before": str(len(findings["before"]["warnings"])),
            "Warnings after": str(len(after["warnings"])),
        },
        time_unit=app.time_unit,
        sections=[*sections, *tables.details(after)],
    )
    write_page(path, page)


def _before_and_after(findings: dict[str, Any]) -> Section:
    rows: list[list[Any]] = []
    for name in findings["after"]["controllers"]:
        for side in ("before", "after"):
            margins = findings[side]["controllers"][name]["margins"]
            if margins["loops"]:
                figures = tables.figure_cells(tables.worst_figures(margins), findings[side]["time_unit"])
                rows.append([name, side, *figures])
    text = (
        "Before is the file on the fixed rules of format 1, and after is application.yaml. "
        "The figures are the worst of each controller's expected loops."
    )
    text = " ".join([text, *(f"{line}." for line in tables.not_analysed(findings["after"]))])
    return Section("Before and after", text, Table(["Controller", "Tuning", *tables.FIGURE_HEADINGS], rows))


def _trade(name: str, rows: list[dict[str, Any]], own_error: float, unit: str) -> Section:
    def column(key: str) -> Array:
        return np.array([row[key] for row in rows], dtype=float)

    def against_error(key: str, label: str) -> Line:
        return Line("series", 100 * column("model_error"), column(key), label=label)

    times = [
        against_error("settling_time", "after a setpoint step"),
        against_error("load_settling_time", "after a load"),
    ]
    margins = [against_error("gain_high", "highest gain factor"), against_error("peak_sensitivity", "peak sensitivity")]
    charts = [
        Chart(title, subtitle, lines, "model error allowed for, %")
        for title, subtitle, lines in (("Speed", f"settling time, {unit}", times), ("Margin", "", margins))
        if any(np.isfinite(line.y).any() for line in lines)
    ]
    cells: list[list[Any]] = [
        [
            f"{row['model_error']:g}" + " (this file)" * (row["model_error"] == own_error),
            *tables.figure_cells(row, unit),
            tables.time_cell(row["load_settling_time"], unit),
        ]
        for row in rows
    ]
    return Section(
        f"Speed against margin in {name}",
        "Each row is the tuning that is chosen for that model_error. Rows are alike where something else holds the "
        "speed back: the bound on peak sensitivity, noise, or a stated weight.",
        Table(["model_error", *tables.FIGURE_HEADINGS, "After a load"], cells),
        charts,
    )


def _responses(
    app: Application, name: str, error: float, step: float, before: dict[str, Responses], after: dict[str, Responses]
) -> Section:
    charts = []
    for cv, new in after.items():
        old = before.get(cv)
        unit = f", {app.tags[cv].unit}" if cv in app.tags and app.tags[cv].unit else ""
        setpoint = _lines(step, old.setpoint if old else None, new.setpoint)
        load = _lines(step, old.load if old and old.mv == new.mv else None, new.load)
        charts.append(Chart(cv, "after a step in its setpoint or limit, as a share of the step", list(setpoint)))
        charts.append(Chart(cv, f"after a load of one unit of {new.mv}{unit}", list(load)))
    return Section(
        f"Responses of {name}",
        f"The heavy lines are on the model itself. The band is the envelope after tuning, over plants within a model "
        f"error of {100 * error:.0f} %, and the thin lines are the envelope before. No MV meets a limit here.",
        charts=charts,
    )


def _lines(step: float, before: Array | None, after: Array) -> Iterator[Line]:
    """Each is (plants, cycles), with the model first."""
    largest = _LARGEST_SHOWN * max(np.abs(each[0]).max() for each in (before, after) if each is not None)

    def envelope(responses: Array) -> tuple[Array, Array, Array]:
        shown = np.clip(np.nan_to_num(responses, nan=largest), -largest, largest)
        return step * np.arange(responses.shape[1]), shown.min(axis=0), shown.max(axis=0)

    time, low, high = envelope(after)
    yield Line("band", time, low, until=high, label="envelope after")
    yield Line("value", time, after[0], label="after")
    if before is not None:
        time, low, high = envelope(before)
        yield Line("model", time, before[0], label="before")
        both = np.concatenate([time, time[-1:], time]), np.concatenate([low, [np.nan], high])
        yield Line("measured", *both, label="envelope before")
