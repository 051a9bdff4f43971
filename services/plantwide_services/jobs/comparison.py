"""A candidate and the running model, each run freely on the same recent history."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np

from plantwide.application import Application
from plantwide.application.faults import Problem, path_of
from plantwide.application.fields import SECONDS
from plantwide.application.tags import Dv
from plantwide.identification.free_run.result import agreement
from plantwide.messages import Array
from plantwide.models.errors import ModelError
from plantwide.reports.files import write_json
from plantwide.reports.page import Chart, Line, Page, Section, Table, write_page
from plantwide.simulation.processes import process_of
from plantwide_services.jobs.task import Failure, Task, held

FEWEST_CYCLES = 20
RUN_IN = 0.2  # the share of the history that is not scored, since the plant was not at rest when it began
ALIKE = 0.02  # two errors within this share of each other have no winner
_SIDES = ("running", "candidate")


def models_for(app: Application, recorded: Collection[str]) -> dict[str, str]:
    """For each CV, a model that gives it from recorded tags: a controller's if there is one, else the file's last."""
    known = {*recorded, *(name for name, dv in app.dvs.items() if not dv.measured)} & app.tags.keys()
    chosen = {}
    for cv in (cv for cv in app.cvs if cv in recorded and app.cvs[cv].measured):
        in_use = [controller.model for controller in app.controllers.values() if cv in controller.cvs]
        for model in [*app.models, *in_use]:
            if cv in app.outputs_of(model) and known.issuperset(app.inputs_of(model)):
                chosen[cv] = model
    return chosen


def free_run(app: Application, model: str, cvs: list[str], history: dict[str, Array], step_s: float) -> Array:
    """(n_steps, n_cv), from rest at the first inputs. NaN from where the model breaks down, if it does."""
    inputs = {name: Dv(nominal=app.tags[name].nominal) for name in app.inputs_of(model) if name in app.cvs}
    keys: dict[str, Any] = {key: getattr(app, key) for key in Application.model_fields}
    keys |= {"cvs": {cv: app.cvs[cv] for cv in cvs}, "dvs": app.dvs | inputs, "controllers": {}}
    keys["sample_time"] = step_s / SECONDS[app.time_unit]
    alone = Application.model_construct(**keys)
    process, names = process_of(alone, model), [*alone.mvs, *alone.dvs]
    unknown = np.full(len(history[cvs[0]]), np.nan)
    w = np.column_stack([held(history.get(name, unknown), alone.tags[name].nominal) for name in names])
    y = np.full((len(w), len(cvs)), np.nan)
    with suppress(ModelError), np.errstate(all="ignore"):
        x = process.start(w[0], dict(zip(names, w[0], strict=True)))
        for k in range(len(w)):
            y[k] = process.outputs(x, w[max(k - 1, 0)], {})  # a row's MVs act after its readings
            x = process.advance(x, w[k], {})
    return np.where(np.abs(y) < 1e100, y, np.nan)


def _scored(measured: Array, predicted: Array) -> tuple[Array, dict[str, float | None]]:
    """A steady offset is taken out first, as a controller's estimator would."""
    scored = slice(int(RUN_IN * len(measured)), None)
    errors = (measured - predicted)[scored]
    if np.isnan(predicted).any() or np.isnan(errors).all():
        return predicted, dict.fromkeys(("fit_percent", "rms_error", "mean_absolute_error", "offset"))
    offset = float(np.nanmean(errors))
    return predicted + offset, agreement(measured[scored], predicted[scored] + offset) | {"offset": offset}


def _better(running: float | None, candidate: float | None, size: float) -> str | None:
    if running is None or candidate is None:
        return "candidate" if candidate is not None else "running" if running is not None else None
    if abs(running - candidate) <= ALIKE * max(running, candidate) + 1e-9 * size:
        return None
    return "candidate" if candidate < running else "running"


def compare(task: Task) -> None:
    apps = {side: task.application(side) for side in _SIDES}
    running = apps["running"]
    time, history = task.recent_history(running)
    if len(time) < FEWEST_CYCLES:
        raise Failure(f"{running.name} has {len(time)} cycles of history, and a comparison needs {FEWEST_CYCLES}")
    models = {side: models_for(app, history) for side, app in apps.items()}
    cvs: dict[str, dict[str, Any]] = {cv: {} for cv in models["running"] if cv in models["candidate"]}
    if not cvs:
        raise Failure(f"{task.sources['candidate']['origin']}: no model in it gives a CV from the tags in the history")
    charts: dict[str, list[Chart]] = {cv: [] for cv in cvs}
    for done, side in enumerate(_SIDES):
        for model in dict.fromkeys(models[side][cv] for cv in cvs):
            own = [cv for cv in cvs if models[side][cv] == model]
            try:
                paths = free_run(apps[side], model, own, history, running.sample_time_s)
            except Problem as problem:
                raise Failure(f"{task.sources[side]['origin']}: {path_of(problem.place)}: {problem.message}") from None
            for cv, path in zip(own, paths.T, strict=True):
                shifted, score = _scored(history[cv], path)
                cvs[cv][side] = {"model": model, **score}
                lines = [Line("measured", time, history[cv]), Line("model", time, shifted)]
                charts[cv].append(Chart(cv, f"{side} model", lines))
        task.progress(done + 1, len(_SIDES))
    notes = [f"{cv} is left out: only one side has a model of it" for cv in running.cvs if cv not in cvs]
    for cv, sides in cvs.items():
        errors = [sides[side]["rms_error"] for side in _SIDES]
        sides["better"] = _better(errors[0], errors[1], float(np.abs(held(history[cv], 0)).max()))
        notes += [f"{cv} has no score: it was not read, or a model breaks down without control"] * (None in errors)
    if all(np.ptp(held(history[mv], 0)) == 0 for mv in running.mvs):
        notes.append("no MV moved in this time, so the history says nothing about the responses to them")
    span = {"from": float(time[0]), "to": float(time[-1]), "scored_from": float(time[int(RUN_IN * len(time))])}
    write_json(task.out / "summary.json", {"application": running.name, **span, "cvs": cvs, "notes": notes})
    rows = [[cv, *(sides[side]["rms_error"] for side in _SIDES), sides["better"] or ""] for cv, sides in cvs.items()]
    table = Table(["CV", "RMS error, running", "RMS error, candidate", "better"], rows)
    text = "Each model sees the recorded inputs and nothing else. Its steady offset is taken out."
    page = Page(
        title=f"{running.name}: a candidate against the running model",
        description="",
        trouble="",
        facts={side: task.sources[side]["origin"] for side in _SIDES},
        time_unit=running.time_unit,
        sections=[Section("Free runs", text, table, [chart for pair in charts.values() for chart in pair])],
        warnings=notes,
    )
    write_page(task.out / "report.html", page)
