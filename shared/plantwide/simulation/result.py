"""The outcome of a scenario, and the figures that sum it up."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.application.application import Application
from plantwide.coordination import CycleRecord
from plantwide.messages import Array
from plantwide.simulation.report import SimulationReport, save_simulation


@dataclass
class Simulation:
    """A row a cycle from time 0: the plant's true CVs and DVs at that time, and the MVs applied from then on."""

    app: Application
    scenario: str
    time: Array
    values: dict[str, Array]
    lines: dict[str, dict[str, Array]]  # by tag: its target, setpoint, low and high, NaN where there was none
    cycle_ms: Array  # the wall time of each cycle, without the simulated plant
    failed_cycles: int = 0
    notes: list[tuple[float, str]] = field(default_factory=list)  # each new reason, with its time
    failure: str = ""  # why control was lost, if it was
    records: list[CycleRecord] = field(default_factory=list)  # all of them, or only the last

    def __getitem__(self, tag: str) -> Array:
        return self.values[tag]

    def __repr__(self) -> str:
        return f"<Simulation of {self.app.name}, {self.scenario}: {len(self.time)} cycles, {self.failed_cycles} failed>"

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        median, p99, most = np.percentile(self.cycle_ms, [50, 99, 100]).tolist()
        return {
            "application": self.app.name,
            "scenario": self.scenario,
            "cycles": len(self.time),
            "failed_cycles": self.failed_cycles,
            "failure": self.failure or None,
            "cycle_ms": {"median": median, "p99": p99, "max": most},
            "cvs": {tag: self._of_cv(tag) for tag in self.app.cvs},
            "mvs": {tag: self._of_mv(tag) for tag in self.app.mvs},
            "notes": [{"time": time, "reason": reason} for time, reason in self.notes],
        }

    def save(self, folder: str | Path) -> None:
        """Writes trend.csv, summary.json and report.html, and makes the folder if it is not there."""
        report = SimulationReport(
            app=self.app,
            scenario=self.scenario,
            summary=self.summary(),
            time=self.time,
            values=self.values,
            lines=self.lines,
            final_targets={name: part.target for name, part in self.records[-1].controllers.items() if part.target},
            notes=self.notes,
        )
        save_simulation(report, Path(folder))

    def _of_cv(self, tag: str) -> dict[str, float | None]:
        """The IAE leaves out time 0, which no move can change."""
        y, lines = self.values[tag], self.lines[tag]
        error = y - lines["setpoint"]
        outside = np.fmax(np.fmax(lines["low"] - y, y - lines["high"]), 0.0)
        return {
            "final": float(y[-1]),
            "final_error": None if np.isnan(error[-1]) else float(error[-1]),
            "iae": None if np.isnan(error).all() else float(np.nansum(np.abs(error[1:])) * self.app.cycle_time),
            "worst_violation": float(outside.max()),
        }

    def _of_mv(self, tag: str) -> dict[str, float]:
        u, lines = self.values[tag], self.lines[tag]
        start = self.app.scenarios[self.scenario].initial.get(tag, self.app.mvs[tag].nominal)
        moves = np.abs(np.diff(u, prepend=start))
        return {
            "final": float(u[-1]),
            "travel": float(moves.sum()),
            "largest_move": float(moves.max()),
            "share_at_limit": float(((u <= lines["low"]) | (u >= lines["high"])).mean()),
        }
