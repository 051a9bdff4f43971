"""The results of `plantwide optimize`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.application.application import Application
from plantwide.messages import Array
from plantwide.reports.files import write_json, write_trend
from plantwide.reports.page import Chart, Line, Page, Section, Table, write_page

_MOST_PARAMETERS = 4  # with charts
_MOST_PROFILES = 6


@dataclass(frozen=True, kw_only=True)
class OptimizationReport:
    """What the files show of an optimum."""

    app: Application
    summary: dict[str, Any]
    steps: Array  # the times at which the steps begin, and the end
    mvs: dict[str, Array]  # by step
    bands: dict[str, Array]  # (2, steps)
    time: Array
    values: dict[str, Array]  # at `time`
    parameters: dict[str, float]
    objective_sensitivities: dict[str, float]  # by parameter
    sensitivities: dict[str, dict[str, Array]]  # by tag, then by parameter
    plots: list[list[tuple[Array, Array]]]  # the curves of each plot that the file asks for


def save_optimization(report: OptimizationReport, folder: Path) -> None:
    app, spec = report.app, report.app.optimize
    assert spec is not None
    per_step = (len(report.time) - 1) // (len(report.steps) - 1)
    held = {name: _to_the_end(values.repeat(per_step)) for name, values in report.mvs.items()}
    write_trend(folder / "trend.csv", report.time, held | report.values)
    write_json(folder / "summary.json", report.summary)
    optima = ", ".join(dict.fromkeys(f"{value:.4g}" for value in report.summary["local_optima"]))
    page = Page(
        title=f"{app.name}: {'minimize' if spec.maximize is None else 'maximize'} {spec.maximize or spec.minimize}",
        description=app.description,
        trouble=f"Take care: {report.summary['warning']}" if report.summary["warning"] else "",
        facts={
            "Objective": f"{report.summary['objective']:.6g}",
            "Duration": f"{report.steps[-1]:.6g} {app.time_unit}",
            "Steps": str(len(report.steps) - 1),
            "Method": spec.transcription.method.replace("_", " "),
            **({"Local optima": optima} if spec.starts > 1 else {}),
        },
        time_unit=app.time_unit,
        sections=[*_profiles(report), *_sensitivities(report)],
    )
    write_page(folder / "report.html", page)


def _to_the_end(values: Array) -> Array:
    return np.append(values, values[-1])


def _unit(report: OptimizationReport, name: str) -> str:
    tag = report.app.tags.get(name)
    return ", ".join(filter(None, [tag.description, tag.unit])) if tag else ""


def _limits(report: OptimizationReport, name: str) -> list[Line]:
    limits = {side: getattr(report.app.tags.get(name), side, None) for side in ("low", "high")}
    return [Line(side, report.steps[[0, -1]], np.full(2, at)) for side, at in limits.items() if at is not None]


def _profiles(report: OptimizationReport) -> Iterator[Section]:
    assert report.app.optimize is not None
    charts = []
    for name, values in report.mvs.items():
        corners, (low, high) = report.steps.repeat(2)[1:-1], report.bands[name].repeat(2, axis=1)
        stepped = [Line("value", report.steps, _to_the_end(values), True), Line("band", corners, low, until=high)]
        charts.append(Chart(name, _unit(report, name), stepped + _limits(report, name)))
    text = "One move at the edge of its band, with the others unchanged, costs about 1 % of the objective."
    yield Section("Manipulated variables", text, charts=charts)
    charts = [
        Chart(name, _unit(report, name), [Line("value", report.time, values), *_limits(report, name)])
        for name, values in report.values.items()
    ]
    for plot, curves in zip(report.app.optimize.plots, report.plots, strict=True):
        yield Section(plot.title, charts=[Chart("", "", [Line("value", x, y) for x, y in curves], plot.x_label or "x")])
    yield Section("States and outputs", charts=charts)


def _sensitivities(report: OptimizationReport) -> Iterator[Section]:
    effects = {name: slope * report.parameters[name] / 100 for name, slope in report.objective_sensitivities.items()}
    order = sorted(effects, key=lambda name: -abs(effects[name]))
    if not order:
        return
    charts = []
    for tag in list(report.sensitivities)[: len(report.mvs) + _MOST_PROFILES]:
        for name in order[:_MOST_PARAMETERS]:
            y = report.sensitivities[tag][name] * report.parameters[name] / 100
            line = (
                Line("value", report.steps, _to_the_end(y), True)
                if tag in report.mvs
                else Line("value", report.steps[1:], y)
            )
            charts.append(Chart(tag, f"change for 1 % more {name}", [line]))
    yield Section(
        "Sensitivities to the parameters",
        "How the optimum itself changes. The charts are for the parameters that move the objective most.",
        Table(
            ["Parameter", "Value", "Objective, per unit", "Objective, for 1 % more"],
            [[name, report.parameters[name], report.objective_sensitivities[name], effects[name]] for name in order],
        ),
        charts,
    )
