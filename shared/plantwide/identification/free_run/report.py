"""What the reports of `identify` and `fit` share: free runs against the data, and how the data was read."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.data.writing import header_line
from plantwide.identification.free_run.result import FreeRun
from plantwide.reports.files import replacing
from plantwide.reports.page import Chart, Line, Section, Table


def write_prediction(path: Path, outputs: list[str], run: FreeRun | None) -> None:
    """With no free run, a file from an earlier run is removed: it would pass for this model's."""
    if run is None:
        path.unlink(missing_ok=True)
        return
    with replacing(path) as file:
        file.write(header_line(["time", *outputs]))
        rows = np.column_stack([run.time, run.predicted])
        csv.writer(file, lineterminator="\n").writerows(row.tolist() for row in rows)


def free_run_section(
    title: str, run: FreeRun, inputs: list[str], outputs: list[str], units: dict[str, str], own_axis: str
) -> Section:
    """With a time unit in `own_axis`, its charts do not zoom with the page's others."""
    time, label = run.time, f"time, {own_axis}" if own_axis else ""
    charts, rows = [], []
    for i, name in enumerate(outputs):
        read = ~np.isnan(run.measured[:, i])
        shown = read if read.mean() < 0.5 else slice(None)  # seldom read: a line needs neighbours
        lines = [
            Line("measured", time[shown], run.measured[shown, i]),
            Line("model", time, run.predicted[:, i]),
        ]
        charts.append(Chart(name, units.get(name, ""), lines[0 if read.any() else 1 :], label))
        rows.append([name, *(None if v is None else float(f"{v:.4g}") for v in run.agreement(i).values())])
    for j, name in enumerate(inputs):
        charts.append(Chart(name, units.get(name, ""), [Line("value", time, run.u[:, j], stepped=True)], label))
    text = "A free run: the model sees the inputs and nothing else"
    if run.start_rows:
        text += f", apart from the first {run.start_rows} readings, which set its initial state"
    text += f". From {run.origin}." if run.origin else "."
    return Section(title, text, Table(["output", "fit, %", "RMS error", "mean absolute error"], rows), charts)


def data_section(sources: list[dict[str, Any]]) -> Section:
    rows: list[list[str | float | None]] = []
    for source in sources:
        rows.append([source["file"], f"{source['rows']} rows, from {source['from']} to {source['to']}"])
        for name, tag in source["tags"].items():
            if tag["gaps"]:
                rows.append(["", f"gaps in {name}: " + ", ".join(f"{why} ({n})" for why, n in tag["gaps"].items())])
        rows += [["", note] for note in source["notes"]]
    return Section("How the data was read", table=Table(["file", ""], rows))
