"""The outcome of `plantwide optimize`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.application.application import Application
from plantwide.messages import Array
from plantwide.studies.optimization.report import OptimizationReport, save_optimization


class OptimizationError(RuntimeError):
    """The problem is well stated, but no solution was found."""


@dataclass(kw_only=True, repr=False)
class Optimization:
    """The values are those of an integrator under the best MVs, not the optimiser's own."""

    app: Application
    objective: float
    steps: Array  # the times at which the steps begin, and the end
    mvs: dict[str, Array]  # by step
    bands: dict[str, Array]  # (2, steps): where one move alone costs 1 % of the objective, within its limits
    time: Array
    values: dict[str, Array]  # the CVs, the states and the model's listed outputs, at `time`
    parameters: dict[str, float]
    objective_sensitivities: dict[str, float]  # per unit of each parameter
    sensitivities: dict[str, dict[str, Array]]  # the same of the MVs by step, and of the values at the steps' ends
    plots: list[list[tuple[Array, Array]]]
    local_optima: list[float]  # one for each start that converged
    elements: int
    warning: str

    def __repr__(self) -> str:
        return f"<Optimization of {self.app.name}: objective {self.objective:.6g}>"

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return {
            "application": self.app.name,
            "objective": self.objective,
            "duration": float(self.steps[-1]),
            "warning": self.warning or None,
            "steps": self.steps.tolist(),
            "mvs": {name: values.tolist() for name, values in self.mvs.items()},
            "bands": {name: {"low": _plain(low), "high": _plain(high)} for name, (low, high) in self.bands.items()},
            "final": {name: _plain(values[-1]) for name, values in self.values.items()},
            "objective_sensitivities": {name: _plain(slope) for name, slope in self.objective_sensitivities.items()},
            "sensitivities": {
                tag: {name: _plain(slopes) for name, slopes in by.items()} for tag, by in self.sensitivities.items()
            },
            "local_optima": self.local_optima,
            "elements": self.elements,
        }

    def save(self, folder: str | Path) -> None:
        """Writes trend.csv, summary.json and report.html, and makes the folder if it is not there."""
        report = OptimizationReport(
            app=self.app,
            summary=self.summary(),
            steps=self.steps,
            mvs=self.mvs,
            bands=self.bands,
            time=self.time,
            values=self.values,
            parameters=self.parameters,
            objective_sensitivities=self.objective_sensitivities,
            sensitivities=self.sensitivities,
            plots=self.plots,
        )
        save_optimization(report, Path(folder))


def _plain(values: Any) -> Any:
    return np.where(np.isfinite(values), values, np.array(None)).tolist()
