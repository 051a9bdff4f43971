"""The decomposition as an application file that runs."""

from typing import Any

from plantwide.studies.analysis.plant_units import PlantUnit
from plantwide.studies.analysis.subject import Subject

NONLINEAR_FROM = 1 / 3  # what a gain that varies by a factor of two gives
_NMPC_HORIZON = 15


def decomposition(units: list[PlantUnit]) -> list[PlantUnit]:
    """Nearly linear process units share one linear MPC, which sees their interactions. Each other gets an NMPC."""
    mild = [unit for unit in units if unit.nonlinearity < NONLINEAR_FROM]
    merged = PlantUnit([], [])
    for unit in mild:
        merged = PlantUnit(merged.mvs + unit.mvs, merged.cvs + unit.cvs, merged.states + unit.states)
    return [merged] * bool(mild) + [unit for unit in units if unit.nonlinearity >= NONLINEAR_FROM]


def kind_of(part: PlantUnit) -> str:
    return "nonlinear" if part.nonlinearity >= NONLINEAR_FROM else "linear"


def proposed_file(subject: Subject, parts: list[PlantUnit], data: dict[str, Any]) -> dict[str, Any]:
    """`data` is the file as it was read. Its controllers are replaced; its tags, models and scenarios stay."""
    app, controllers = subject.app, {}
    for part in parts:
        keys: dict[str, Any] = {"type": kind_of(part), "model": subject.name}
        keys |= {"states": part.states} if len(parts) > 1 and part.states else {}
        keys |= {"mvs": part.mvs, "cvs": part.cvs} | (
            {"horizon": _NMPC_HORIZON} if kind_of(part) == "nonlinear" else {}
        )
        controllers["mpc" if kind_of(part) == "linear" else f"nmpc-{part.mvs[0]}"[:64]] = keys
    scenarios = data.get("scenarios") or _trial(subject)
    for event in (event for scenario in scenarios.values() for event in scenario.get("events") or []):
        event.pop("controllers", None)
        if subject.name not in (controller.model for controller in app.controllers.values()):
            event.pop("gains", None)
    kept = {key: value for key, value in data.items() if key not in ("controllers", "coordination", "scenarios")}
    timed = {} if data.get("sample_time") else {"sample_time": app.sample_time}
    return kept | timed | {"controllers": controllers} | ({"scenarios": scenarios} if scenarios else {})


def _trial(subject: Subject) -> dict[str, Any]:
    """For a file with no scenario: a step in the first setpoint, as large as a small MV step would give."""
    app = subject.app
    if len(subject.cvs) < len(app.cvs):
        return {}
    cycles, events = min(max(3 * subject.timing.window, 150), 600), []
    for i, name in ((i, name) for i, name in enumerate(subject.cvs) if app.cvs[name].setpoint is not None):
        step = 0.02 * subject.scales.y[i] / subject.form.y.slope(subject.form.y.engineering(0 * subject.scales.y))[i]
        value = (app.cvs[name].setpoint or 0) + float(f"{step:.1g}")
        events.append({"at": float(f"{10 * app.cycle_time:.6g}"), "setpoints": {name: float(f"{value:.10g}")}})
    return {"trial": {"plant": subject.name, "duration": float(f"{cycles * app.cycle_time:.6g}"), "events": events[:1]}}
