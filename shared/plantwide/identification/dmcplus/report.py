"""The files that `import` leaves."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.identification.dmcplus.tags import ModelTag
from plantwide.messages import Array
from plantwide.reports.files import replacing, write_json
from plantwide.reports.page import Chart, Line, Page, Section, write_page


@dataclass(frozen=True, kw_only=True)
class ImportReport:
    """What the files show of an imported model."""

    origin: str
    model_text: str
    summary: dict[str, Any]
    inputs: list[ModelTag]
    outputs: list[ModelTag]
    sample_time: float  # minutes
    responses: Array  # (coefficients, n_y, n_u)
    gains: Array  # (n_y, n_u)
    warnings: list[str]


def save_import(model: ImportReport, folder: Path) -> None:
    with replacing(folder / "model.yaml") as file:
        file.write(model.model_text)
    write_json(folder / "summary.json", model.summary)
    time, sections = model.sample_time * np.arange(len(model.responses) + 1), []
    for i, output in enumerate(model.outputs):
        charts = [
            Chart(
                f"{source.name} → {output.name}",
                f"{'slope' if output.ramp else 'gain'} {model.gains[i, j]:.4g}{' a sample' * bool(output.ramp)}",
                [Line("value", time, np.append(0.0, model.responses[:, i, j]))],
                x_label="min",
            )
            for j, source in enumerate(model.inputs)
            if model.responses[:, i, j].any()
        ]
        text = ", ".join(filter(None, [output.unit, "a ramp" * bool(output.ramp), "no responses" * (not charts)]))
        sections.append(Section(output.name, text, charts=charts, columns=4))
    counts = {"Inputs": len(model.inputs), "Outputs": len(model.outputs), "Coefficients": len(model.responses)}
    page = Page(
        title=f"Step responses of {model.origin}",
        description="",
        trouble="",
        warnings=model.warnings,
        facts={**{name: str(count) for name, count in counts.items()}, "Sample time": f"{model.sample_time:g} min"},
        time_unit="min",
        sections=sections,
    )
    write_page(folder / "report.html", page)
