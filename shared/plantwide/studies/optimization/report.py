"""The results of `plantwide optimize`."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from plantwide.messages import Array
from plantwide.reports.files import write_json, write_trend
from plantwide.reports.page import Chart, Line, Page, Section, Table, write_page
from plantwide.studies.optimization.result import Optimization

_MOST_PARAMETERS = 4  # with charts
_MOST_PROFILES = 6


def save_optimization(result: Optimization, folder: Path) -> None:
    app, spec = result.app, result.app.optimize
    assert spec is not None
    per_step = (len(result.time) - 1) // (len(result.steps) - 1)
    held = {name: _to_the_end(values.repeat(per_step)) for name, values in result.mvs.items()}
    write_trend(folder / "trend.csv", result.time, held | result.values)
    write_json(folder / "summary.json", result.summary())
    optima = ", ".join(dict.fromkeys(f"{value:.4g}" for value in result.local_optima))
    page = Page(
        title=f"{app.name}: {'minimize' if spec.maximize is None else 'maximize'} {spec.maximize or spec.minimize}",
        description=app.description,
        trouble=f"Take care: {result.warning}" if result.warning else "",
        facts={
            "Objective": f"{result.objective:.6g}",
            "Duration": f"{result.steps[-1]:.6g} {app.time_unit}",
            "Steps": str(len(result.steps) - 1),
            "Method": spec.transcription.method.replace("_", " "),
            **({"Local optima": optima} if spec.starts > 1 else {}),
        },
        time_unit=app.time_unit,
        sections=[*_profiles(result), *_sensitivities(result)],
    )
    write_page(folder / "report.html", page)


def _to_the_end(values: Array) -> Array:
    return np.append(values, values[-1])


def _unit(result: Optimization, name: str) -> str:
    tag = result.app.tags.get(name)
    return ", ".join(filter(None, [tag.description, tag.unit])) if tag else ""


def _limits(result: Optimization, name: str) -> list[Line]:
    limits = {side: getattr(result.app.tags.get(name), side, None) for side in ("low", "high")}
    return [Line(side, result.steps[[0, -1]], np.full(2, at)) for side, at in limits.items() if at is not None]


def _profiles(result: Optimization) -> Iterator[Section]:
    assert result.app.optimize is not None
    charts = []
    for name, values in result.mvs.items():
        corners, (low, high) = result.steps.repeat(2)[1:-1], result.bands[name].repeat(2, axis=1)
        stepped = [Line("value", result.steps, _to_the_end(values), True), Line("band", corners, low, until=high)]
        charts.append(Chart(name, _unit(result, name), stepped + _limits(result, name)))
    text = "One move at the edge of its band, with the others unchanged, costs about 1 % of the objective."
    yield Section("Manipulated variables", text, charts=charts)
    charts = [
        Chart(name, _unit(result, name), [Line("value", result.time, values), *_limits(result, name)])
        for name, values in result.values.items()
    ]
    for plot, curves in zip(result.app.optimize.plots, result.plots, strict=True):
        yield Section(plot.title, charts=[Chart("", "", [Line("value", x, y) for x, y in curves], plot.x_label or "x")])
    yield Section("States and outputs", charts=charts)


def _sensitivities(result: Optimization) -> Iterator[Section]:
    effects = {name: slope * result.parameters[name] / 100 for name, slope in result.objective_sensitivities.items()}
    order = sorted(effects, key=lambda name: -abs(effects[name]))
    if not order:
        return
    charts = []
    for tag in list(result.sensitivities)[: len(result.mvs) + _MOST_PROFILES]:
        for name in order[:_MOST_PARAMETERS]:
            y = result.sensitivities[tag][name] * result.parameters[name] / 100
            line = (
                Line("value", result.steps, _to_the_end(y), True)
                if tag in result.mvs
                else Line("value", result.steps[1:], y)
            )
            charts.append(Chart(tag, f"change for 1 % more {name}", [line]))
    yield Section(
        "Sensitivities to the parameters",
        "How the optimum itself changes. The charts are for the parameters that move the objective most.",
        Table(
            ["Parameter", "Value", "Objective, per unit", "Objective, for 1 % more"],
            [[name, result.parameters[name], result.objective_sensitivities[name], effects[name]] for name in order],
        ),
        charts,
    )
