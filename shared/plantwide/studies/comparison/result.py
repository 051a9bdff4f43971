"""Several applications on one scenario."""

import copy
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.application import Application, ApplicationError, Fault
from plantwide.application.document import read_document
from plantwide.application.faults import quote, suggestion
from plantwide.simulation.result import Simulation
from plantwide.simulation.run import run_scenario
from plantwide.studies.checking import check_and_build, check_source
from plantwide.studies.comparison.report import ComparisonReport, save_comparison

_PLANT = "compared-plant"


@dataclass(repr=False)
class Comparison:
    """The first application gives the scenario, its plant, and the weights and costs by which all are judged."""

    judge: Application
    scenario: str
    runs: dict[str, Simulation]

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return {"scenario": self.scenario, "runs": {name: self._figures(run) for name, run in self.runs.items()}}

    def save(self, folder: str | Path) -> None:
        """Writes summary.json and report.html, and makes the folder if it is not there."""
        report = ComparisonReport(
            judge=self.judge,
            scenario=self.scenario,
            summary=self.summary(),
            runs=self.runs,
        )
        save_comparison(report, Path(folder))

    def _figures(self, run: Simulation) -> dict[str, Any]:
        """Integrals are over time, so that applications with different cycles can be compared."""
        judge, step, figures = self.judge, run.app.cycle_time, run.summary()
        tracking = sum(
            (1.0 if cv.weight is None else cv.weight) * np.nansum((run[name] - run.lines[name]["setpoint"])[1:] ** 2)
            for name, cv in judge.cvs.items()
        )
        costs = {name: tag.cost for tags in (judge.mvs, judge.cvs) for name, tag in tags.items()}
        return {
            "tracking_cost": float(tracking * step),
            "economic_cost": float(sum(cost * run[name].sum() for name, cost in costs.items()) * step),
            "computing_s": float(run.cycle_ms.sum() / 1000),
        } | {key: figures[key] for key in ("cycles", "failed_cycles", "failure", "cycle_ms", "cvs", "mvs")}


def compare(
    sources: Sequence[tuple[bytes, str]], scenario: str | None, progress: Callable[[int, int], None] | None
) -> Comparison:
    """Each source is a file's content and its name. All are checked before any is run."""
    apps, documents = [check_source(*source) for source in sources], [read_document(*s).data for s in sources]
    judge, first = apps[0], sources[0][1]
    scenario = scenario or next(iter(judge.scenarios), "")
    if scenario not in judge.scenarios:
        message = f"there is no scenario {quote(scenario)}{suggestion(scenario, judge.scenarios)}"
        raise ApplicationError([Fault("scenarios", None, message if scenario else "there are none")], first)
    built = {}
    for i, ((_, origin), app, data) in enumerate(zip(sources, apps, documents, strict=True)):
        if fault := _misfit(app, judge, first):
            raise ApplicationError([Fault("", None, fault)], origin)
        shared = copy.deepcopy(documents[0]["scenarios"][scenario]) | {"plant": _PLANT}
        for event in shared.get("events") or [] if i else []:
            event["controllers"] = {k: on for k, on in (event.get("controllers") or {}).items() if k in app.switches}
        data = data | {"scenarios": {scenario: shared}, "link": None}
        data["models"] = data["models"] | {_PLANT: documents[0]["models"][judge.scenarios[scenario].plant]}
        name = Path(origin).stem
        name = f"{name} ({i + 1})" if name in built else name
        # Each runs on the tuning of its own file, which the first one's scenario has no say in.
        built[name] = check_and_build(json.dumps(data), f"{origin} on the scenario of {first}", app.resolution)
    runs = {}
    for i, (name, blocks) in enumerate(built.items()):
        told = (
            (lambda done, total, i=i: progress(1000 * i + 1000 * done // total, 1000 * len(built)))
            if progress
            else None
        )
        runs[name] = run_scenario(blocks, scenario, False, told)
    return Comparison(judge, scenario, runs)


def _misfit(app: Application, judge: Application, first: str) -> str:
    if not app.controllers:
        return "it has no controller to compare"
    if app.time_unit != judge.time_unit:
        return f"its time_unit must be that of {first}, {judge.time_unit}"
    odd = sorted(
        name for part in ("mvs", "cvs", "dvs") for name in getattr(app, part).keys() ^ getattr(judge, part).keys()
    )
    return f"it must have the same tags as {first}, but they differ in {', '.join(odd[:10])}" if odd else ""
