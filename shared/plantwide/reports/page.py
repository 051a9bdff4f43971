"""A report as one HTML file that needs no network. Users' text is escaped, in the plots too."""

import html
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.messages import Array
from plantwide.reports.files import replacing

_MOST_POINTS = 4000  # of one line
_MOST_POINTS_IN_ALL = 600_000


@dataclass(frozen=True)
class Line:
    role: str  # a key of the styles or marks in page.html, or series for the next free colour
    x: Array
    y: Array
    stepped: bool = False
    until: Array | None = None  # shades from y to this
    label: str = ""  # for the role "series": its name in the legend


@dataclass(frozen=True)
class Chart:
    title: str
    subtitle: str
    lines: list[Line]
    x_label: str = ""  # for a chart that is not against time


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str | float | None]]


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    table: Table | None = None
    charts: list[Chart] = field(default_factory=list)
    columns: int = 0  # lays small charts out as a matrix
    graph: dict[str, Any] | None = None  # from `graph.ring`


@dataclass(frozen=True, kw_only=True)
class Page:
    title: str
    description: str
    trouble: str  # shown first, and in red
    facts: dict[str, str]
    time_unit: str
    sections: list[Section]
    warnings: list[str] = field(default_factory=list)


def write_page(path: Path, page: Page) -> None:
    # Imported here for start-up time: every result imports its report, and most commands write no page.
    from jinja2 import Environment, PackageLoader, StrictUndefined

    charts = [chart for section in page.sections for chart in section.charts]
    most = min(_MOST_POINTS, max(_MOST_POINTS_IN_ALL // max(len(charts), 1), 200))
    environment = Environment(
        loader=PackageLoader("plantwide.reports", "."), autoescape=True, undefined=StrictUndefined
    )
    environment.filters["cell"] = _cell
    text = environment.get_template("page.html").render(
        page=page,
        charts=[
            {"lines": [_plotted(line, most) for line in chart.lines], "timed": not chart.x_label} for chart in charts
        ],
        plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
    )
    with replacing(path) as file:
        file.write(text)


def _cell(value: str | float | None) -> str:
    return "" if value is None else value if isinstance(value, str) else f"{value:.6g}"


def _plotted(line: Line, most: int) -> dict[str, Any]:
    """Leaves out the inside of flat stretches. A long line keeps the extremes of each stretch, so no spike is lost."""
    if line.until is not None:
        rows = np.unique(np.linspace(0, len(line.x) - 1, min(most, 150)).astype(int))
        x, y = np.append(line.x[rows], line.x[rows[::-1]]), np.append(line.y[rows], line.until[rows[::-1]])
        return _plotted(Line(line.role, x, y), 2 * most) | {"shaded": True}
    if line.role in ("poles", "zeros"):
        return {"role": line.role, "x": line.x.tolist(), "y": line.y.tolist()}
    same = (line.y[1:] == line.y[:-1]) | (np.isnan(line.y[1:]) & np.isnan(line.y[:-1]))
    keep = np.flatnonzero(~(np.append(same, False) & np.insert(same, 0, False)))
    if len(keep) > most:
        y = np.nan_to_num(line.y)
        stretches = np.array_split(keep, most // 2)
        keep = np.unique(
            [0, len(y) - 1, *(part[pick(y[part])] for part in stretches for pick in (np.argmin, np.argmax))]
        )
    xs, ys = ([float(f"{v:.9g}") if np.isfinite(v) else None for v in values[keep]] for values in (line.x, line.y))
    return {"role": line.role, "x": xs, "y": ys, "stepped": line.stepped, "label": html.escape(line.label, quote=False)}
