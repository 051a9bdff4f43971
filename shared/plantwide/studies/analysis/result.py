"""Runs the analysis, and holds its outcome."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.application import Application, ApplicationError
from plantwide.application.resolution import Resolution
from plantwide.identification.files import yaml_text
from plantwide.messages import Array
from plantwide.models.errors import errors_located_at
from plantwide.studies.analysis import linear
from plantwide.studies.analysis.nonlinearity import Steps, steps_of
from plantwide.studies.analysis.plant_units import PlantUnit, find_plant_units
from plantwide.studies.analysis.proposal import decomposition, kind_of, proposed_file
from plantwide.studies.analysis.report import AnalysisReport, save_analysis
from plantwide.studies.analysis.subject import Subject
from plantwide.studies.checking import check_source
from plantwide.studies.tuning_review.review import review

_ILL_CONDITIONED = 100


@dataclass(repr=False)
class Analysis:
    subject: Subject
    units: list[PlantUnit]
    coupling: Array
    steps: list[list[Steps]]  # by plant unit
    findings: dict[str, Any]
    proposal: str  # an application file

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return self.findings

    def save(self, folder: str | Path) -> None:
        """Writes proposal.yaml, summary.json and report.html, and makes the folder if it is not there."""
        report = AnalysisReport(
            subject=self.subject,
            findings=self.findings,
            plant_units=self.units,
            coupling=self.coupling,
            steps=self.steps,
            proposal=self.proposal,
        )
        save_analysis(report, Path(folder))


def analyze(app: Application, data: dict[str, Any], model: str | None, share: float) -> Analysis:
    subject = Subject(app, model)
    with errors_located_at("models", subject.name), np.errstate(all="ignore"):
        units, coupling = find_plant_units(subject)
        steps = [steps_of(subject, unit, share) for unit in units]
        for unit, trials in zip(units, steps, strict=True):
            unit.nonlinearity = max((trial.nonlinearity for trial in trials), default=0.0)
        findings = _linear_findings(subject)
    parts = decomposition(units)
    proposal = yaml_text(
        proposed_file(subject, parts, data), "The controllers are those that `plantwide analyze` proposed."
    )
    findings["warnings"] += linear.short_horizons(app) if app.controllers else []
    try:
        check_source(proposal, "proposal.yaml", Resolution())  # whether it runs does not depend on the search
    except ApplicationError as error:
        findings["warnings"] += [
            f"the proposal needs a change before it runs: {line}" for line in str(error).splitlines()
        ]
    findings |= {
        "units": [vars(unit) for unit in units],
        "tuning": review(app),
        "coupling": coupling.tolist(),
        "decomposition": [{"type": kind_of(part), "mvs": part.mvs, "cvs": part.cvs} for part in parts],
    }
    return Analysis(subject, units, coupling, steps, findings, proposal)


def _linear_findings(subject: Subject) -> dict[str, Any]:
    n_u, (G, ramps), (w, y) = len(subject.mvs), linear.gains(subject), subject.scalings
    per_w, per_y = (scaling.slope(scaling.engineering(0 * scaling.scale)) for scaling in (w, y))
    engineering_gains = G * per_w / per_y[:, None] / np.where(ramps, subject.app.cycle_time, 1.0)[:, None]
    rows = np.abs(G[:, :n_u]).max(axis=1, keepdims=True)
    even = G[:, :n_u] / np.where(rows > 1e-12, rows, 1.0)
    sizes, zeros, hidden = np.linalg.svd(even, compute_uv=False), linear.zeros(subject), linear.hidden_modes(subject)
    condition = float(sizes[0] / sizes[-1]) if sizes[-1] > 1e-12 * sizes[0] else None
    poles, pairs = linear.continuous_poles(subject), linear.collinear_pairs(subject, even)

    warnings = [f"'{state}' does not settle, and no CV shows it" for state in hidden["undetectable"]]
    warnings += [f"'{state}' does not settle, and no MV reaches it" for state in hidden["unstabilizable"]]
    if subject.timing.unstable:
        warnings.append(
            f"the plant is unstable: an upset doubles in {np.log(2) / poles.real.max():.3g} {subject.app.time_unit}"
        )
    if zeros is not None and len(wrong := zeros[zeros.real > 1e-9]):
        time = f"{1 / np.abs(wrong).min():.3g} {subject.app.time_unit}"
        warnings.append(f"a zero in the right half-plane: no controller can settle all CVs much faster than in {time}")
    if condition is None or condition > _ILL_CONDITIONED:
        warnings.append("the gains are ill-conditioned: some combination of the CVs takes very large moves")

    def table(M: Array, columns: list[str]) -> dict[str, dict[str, float]]:
        return {cv: dict(zip(columns, row, strict=True)) for cv, row in zip(subject.cvs, M.tolist(), strict=True)}

    return {
        "application": subject.app.name,
        "model": subject.name,
        "sample_time": subject.app.sample_time,
        "poles": _pairs(poles),
        "zeros": None if zeros is None else _pairs(zeros),
        "gains": table(engineering_gains, subject.mvs + subject.dvs),
        "ramps": [cv for cv, ramp in zip(subject.cvs, ramps, strict=True) if ramp],
        "condition_number": condition,
        "rga": table(linear.relative_gains(even), subject.mvs),
        "collinear_pairs": pairs,
        "detectable": not hidden["undetectable"],
        "stabilizable": not hidden["unstabilizable"],
        "warnings": warnings + linear.inverse_responses(subject),
    }


def _pairs(roots: Array) -> list[dict[str, float]]:
    return [{"real": float(root.real), "imag": float(root.imag)} for root in sorted(roots, key=lambda r: -r.real)]
