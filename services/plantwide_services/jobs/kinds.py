"""What each kind of job does. Those that are also commands leave the same files as the command."""

import math
from collections.abc import Callable

import plantwide
from plantwide import identification
from plantwide.identification.times import with_plain_times
from plantwide.reports.files import write_json
from plantwide_services.jobs.task import Failure, Task

_MOST_PLOTTED = 2000


def identify(task: Task) -> None:
    """Also leaves fit.json, the free run beside the data, for the console to draw."""
    from plantwide.identification.identify_request import identify_settings, save_with_comments

    app = task.application() if "file" in task.sources else None
    runs, held_out = task.experiments()
    settings = identify_settings(task.request["settings"], runs, app)
    result = identification.identify(runs, settings, validation=held_out, app=app, progress=task.progress)
    save_with_comments(result, task.out, task.source("file")[0] if app else None)
    run = result.validation or result.training
    rows = slice(None, None, -(-len(run.time) // _MOST_PLOTTED))
    outputs = {
        name: {"unit": result.units.get(name, "")}
        | {key: [None if math.isnan(y) else y for y in getattr(run, key)[rows, i]] for key in ("measured", "predicted")}
        for i, name in enumerate(settings.outputs)
    }
    kind = "validation" if result.validation else "training"
    write_json(task.out / "fit.json", {"of": kind, "time": run.time[rows].tolist(), "outputs": outputs})


def fit(task: Task) -> None:
    settings, app = identification.FitSettings(**task.request["settings"]), task.application()
    runs, held_out = task.experiments()
    try:
        result = identification.fit(app, runs, settings, validation=held_out, progress=task.progress)
    except identification.FitError as error:
        raise Failure(str(error)) from None
    result.save(task.out)
    if not result.converged:
        raise Failure("the fit did not converge; its files have the last values")


def _checked(task: Task) -> plantwide.Application:
    from plantwide.studies.checking import check_source

    return check_source(*task.source("file"), task.application().resolution)


def simulate(task: Task) -> None:
    run = plantwide.simulate(_checked(task), task.request.get("scenario"), progress=task.progress)
    run.save(task.out)
    if run.failure:
        raise Failure(f"control was lost: {run.failure}")


def optimize(task: Task) -> None:
    try:
        plantwide.optimize(_checked(task), progress=task.progress).save(task.out)
    except plantwide.OptimizationError as error:
        raise Failure(str(error)) from None


def step_test(task: Task) -> None:
    """Also leaves plan.json, from which the coordinator can run the test on a plant."""
    app = task.application()
    settings = identification.StepTestSettings(**with_plain_times(task.request["settings"], app.time_unit))
    test = identification.step_test(app, settings, run=task.request["simulate"], progress=task.progress)
    test.save(task.out)
    if test.failure:
        raise Failure(test.failure)
    (task.out / "plan.json").write_text(test.design.plan.model_dump_json(), encoding="utf-8")


def compare_models(task: Task) -> None:
    from plantwide_services.jobs.comparison import compare

    compare(task)


def what_if(task: Task) -> None:
    from plantwide_services.jobs.what_if import look_ahead

    look_ahead(task)


KINDS: dict[str, Callable[[Task], None]] = {
    job.__name__.replace("_", "-"): job
    for job in (identify, fit, simulate, optimize, step_test, compare_models, what_if)
}
