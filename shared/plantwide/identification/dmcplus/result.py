"""The outcome of `import`."""

from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from plantwide.identification.dmcplus.report import ImportReport, save_import
from plantwide.identification.dmcplus.tags import ModelTag
from plantwide.identification.files import application_name, rounded, tag_names, yaml_text
from plantwide.messages import Array


@dataclass(frozen=True, kw_only=True, repr=False)
class Imported:
    origin: str
    inputs: list[ModelTag]
    outputs: list[ModelTag]
    dvs: list[str]
    sample_time: float  # minutes
    responses: Array  # (coefficients, n_y, n_u), from one sample after the step
    gains: Array  # (n_y, n_u) as the file states them
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""

        def table(values: Array, ramps_only: bool = False) -> dict[str, dict[str, float]]:
            return {
                output.name: dict(zip((tag.name for tag in self.inputs), row.tolist(), strict=True))
                for output, row in zip(self.outputs, values, strict=True)
                if output.ramp or not ramps_only
            }

        return {
            "gains": table(self.gains),
            "slopes_per_minute": table(final_slopes(self.responses) / self.sample_time, ramps_only=True),
            "time_unit": "min",
            "sample_time": self.sample_time,
            "coefficients": len(self.responses),
            "file": self.origin,
            "warnings": self.warnings,
        }

    def model_text(self) -> str:
        """What `model.yaml` holds: an application file with tags and one model."""
        names = tag_names(tag.name for tag in self.inputs + self.outputs)
        sections: dict[str, dict[str, Any]] = {"mvs": {}, "dvs": {}, "cvs": {}}
        for tag in self.inputs + self.outputs:
            notes = {"unit": tag.unit, "description": tag.name * (names[tag.name] != tag.name)}
            section = "cvs" if tag in self.outputs else "dvs" if tag.name in self.dvs else "mvs"
            sections[section][names[tag.name]] = {"nominal": 0, **{key: text for key, text in notes.items() if text}}
        responses: dict[str, dict[str, Any]] = {}
        for i, output in enumerate(self.outputs):
            row = responses[names[output.name]] = {}
            for j, source in enumerate(self.inputs):
                values = (self.responses[:, i, j] + 0.0).tolist()
                if any(values):
                    row[names[source.name]] = {"coefficients": values, "integrator": True} if output.ramp else values
                elif not self.responses[:, i].any() or not self.responses[:, :, j].any():
                    row[names[source.name]] = [0.0]  # so that the model still has this tag
        step = rounded(self.sample_time, 12)
        document = {
            "format": 2,
            "name": application_name(PurePath(self.origin).stem),
            "time_unit": "min",
            "sample_time": step,
            **{key: section for key, section in sections.items() if section},
            "models": {"imported": {"type": "step_response", "sample_time": f"{step} min", "responses": responses}},
        }
        comment = "Imported from a DMCplus model file, which has no operating point: fill in each nominal value."
        return yaml_text(document, comment)

    def save(self, folder: str | Path) -> None:
        """Writes model.yaml, summary.json and report.html."""
        report = ImportReport(
            origin=self.origin,
            model_text=self.model_text(),
            summary=self.summary(),
            inputs=self.inputs,
            outputs=self.outputs,
            sample_time=self.sample_time,
            responses=self.responses,
            gains=self.gains,
            warnings=self.warnings,
        )
        save_import(report, Path(folder))


def final_slopes(responses: Array) -> Array:
    """The rise of each curve over its last sample."""
    return np.diff(responses, axis=0, prepend=0.0)[-1]
