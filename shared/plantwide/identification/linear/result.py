"""The outcome of `identify`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from plantwide.identification.free_run.result import FreeRun
from plantwide.identification.linear.curves import Curve
from plantwide.identification.linear.export import model_text
from plantwide.identification.linear.identified import IdentifiedModel
from plantwide.identification.linear.report import IdentificationReport, save_identification


@dataclass(kw_only=True, repr=False)
class Identification(IdentifiedModel):
    """An identified model, with how well it does on the validation data and what to beware of."""

    validation: FreeRun | None = None
    warnings: list[str]

    def __repr__(self) -> str:
        return f"<Identification of {len(self.outputs)} outputs from {len(self.u_nominal)} inputs>"

    def curve(self, curve: Curve) -> dict[str, Any]:
        """In the model's units. A ramp's gain is its slope for each unit of time."""
        per = self.sample_time if curve.ramp else 1.0
        return {
            "gain": curve.gain / per,
            "gain_margin": None if curve.gain_margin is None else curve.gain_margin / per,
            "ramp": curve.ramp,
            "delay": round(curve.delay, 3) * self.sample_time,
            "settling_time": curve.settling * self.sample_time if curve.response.any() else None,
            "grade": curve.grade,
        }

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        inputs = self.settings.inputs
        curves = {o.name: dict(zip(inputs, map(self.curve, o.curves), strict=True)) for o in self.outputs}
        outputs = {
            output.name: {
                "method": output.method,
                "scores": output.scores,
                "nominal": output.predictor.y_nominal,
                "noise": output.noise,
                "spikes_left_out": output.spikes,
                "trend_removed": output.trend,
                "training": self.training.agreement(i),
                "validation": self.validation.agreement(i) if self.validation else None,
            }
            for i, output in enumerate(self.outputs)
        }
        held_out = self.validation
        return {
            "gains": {output: {name: curve["gain"] for name, curve in row.items()} for output, row in curves.items()},
            "time_unit": self.time_unit,
            "sample_time": self.sample_time,
            "warnings": self.warnings,
            "curves": curves,
            "inputs": {name: {"nominal": float(value)} for name, value in zip(inputs, self.u_nominal, strict=True)},
            "outputs": outputs,
            "validation": {"file": held_out.origin, "start_rows": held_out.start_rows} if held_out else None,
            "data": self.sources,
            "settings": self.settings.model_dump(mode="json"),
        }

    def model_text(self) -> str:
        """What `model.yaml` holds: an application file with tags and one model."""
        return model_text(self)

    def save(self, folder: str | Path) -> None:
        """Writes model.yaml, application.yaml, summary.json, report.html and, if there was one, validation.csv."""
        report = IdentificationReport(
            model=self,
            summary=self.summary(),
            validation=self.validation,
            warnings=self.warnings,
        )
        save_identification(report, Path(folder))
