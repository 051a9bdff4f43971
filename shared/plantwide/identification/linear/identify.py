"""From data files to an Identification."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from plantwide.application.application import Application
from plantwide.application.faults import quote, suggestion
from plantwide.data.dataset import DataError, Dataset, counted
from plantwide.identification.free_run.result import FreeRun, start_rows
from plantwide.identification.linear import diagnostics, knowledge
from plantwide.identification.linear.curves import curves_of
from plantwide.identification.linear.excitation import copy_shift, single_sines
from plantwide.identification.linear.identified import Output
from plantwide.identification.linear.noise import fresh_readings, white_spread
from plantwide.identification.linear.prediction import Predictor, motion_in
from plantwide.identification.linear.regression import Regression
from plantwide.identification.linear.result import Identification
from plantwide.identification.linear.samples import MAX_SAMPLES, Stretch, stretches_of, usual_step, whole_run
from plantwide.identification.linear.search import Found, search
from plantwide.identification.linear.settings import IdentifySettings
from plantwide.identification.linear.state_space import fit_state_space
from plantwide.identification.runs import Run, model_time_unit, require_rows
from plantwide.messages import Array

_FEWEST_READINGS = 12


def identify(
    data: Dataset | Sequence[Dataset],
    settings: IdentifySettings,
    *,
    validation: Dataset | None = None,
    app: Application | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Identification:
    """Raises DataError for bad input. `progress` is told the outputs done and in all, and may raise to cancel.

    `app` lends its time unit, and its tags to the starter application. `validation` has no part in any choice.
    """
    datasets = [data] if isinstance(data, Dataset) else list(data)
    _check(settings, datasets, validation, app)
    inputs, outputs = (
        [settings.column.get(name, name) for name in names] for names in (settings.inputs, settings.outputs)
    )
    unit, warnings = app.time_unit if app else model_time_unit(datasets[0]), list[str]()
    runs = [Run.of(each, unit, settings.sample_time) for each in datasets]
    step = settings.sample_time or _sample_time(runs, inputs + outputs, warnings)
    require_rows(runs, chain(settings.exclude, *settings.exclude_tag.values()))
    stretches = [
        stretch
        for run in runs
        for stretch in stretches_of(run, inputs, outputs, step, knowledge.excluded_spans(settings, run), warnings)
    ]
    held_out = None
    if validation:  # read first, so that a fault in it is found before the work
        run = Run.of(validation, unit, step)
        present = [name if validation.matches(name) else None for name in outputs]
        held_out = run, present, whole_run(run, inputs, present, step)
    _require_enough(stretches, settings, datasets[0], step)
    faults, grades = diagnostics.excitation(stretches, settings.inputs)
    blind = single_sines(stretches)
    warnings += faults + [diagnostics.sine_warning(settings.inputs[j]) for j in blind]
    found, fed_back = _search_outputs(stretches, settings, step, datasets[0], progress, warnings)
    u = np.vstack([stretch.u for stretch in stretches])
    u_nominal = _operating_point(u, found, stretches)
    grades = [max(grade, "C") if j in fed_back else grade for j, grade in enumerate(grades)]  # a bias has no margin
    grades = [grade if any(each.model.responds(j) for each in found) else "D" for j, grade in enumerate(grades)]
    results = [_output(i, each, stretches, settings, u_nominal, grades, blind) for i, each in enumerate(found)]
    result = Identification(
        settings=settings,
        app=app,
        sources=[each.summary() for each in datasets],
        units={
            name: datasets[0].tags[datasets[0].find(heading)].unit
            for name, heading in zip(settings.inputs + settings.outputs, inputs + outputs, strict=True)
        },
        time_unit=unit,
        time_unit_known=bool(app or datasets[0].time_unit),
        sample_time=step,
        u_nominal=u_nominal,
        outputs=results,
        training=_training(stretches, results, step),
        warnings=warnings,
    )
    if held_out:
        result.validation = _validate(*held_out, results, settings.start_rows, step)
    warnings += diagnostics.result_warnings(result)
    if progress:
        progress(len(outputs), len(outputs))
    return result


def _check(
    settings: IdentifySettings, datasets: list[Dataset], validation: Dataset | None, app: Application | None
) -> None:
    names = settings.inputs + settings.outputs

    def among(flag: str, asked: Iterable[str], known: list[str], what: str) -> None:
        for name in (name for name in asked if name not in known):
            raise DataError(f"{flag}: {quote(name)} is not {what}{suggestion(name, known)}")

    among("--column", settings.column, names, "an input or an output")
    among("--dvs", settings.dvs, settings.inputs, "among the inputs")
    among("--ramps", settings.ramps or [], settings.outputs, "among the outputs")
    among("--exclude", settings.exclude_tag, names, "an input or an output")
    for known in (settings.gain, settings.gains):
        among("--gain", known, settings.outputs, "among the outputs")
        among("--gain", (name for row in known.values() for name in row), settings.inputs, "among the inputs")
    for output in settings.outputs:
        knowledge.gain_bounds(settings, output)
    if app:
        among("--inputs", settings.inputs, [*app.mvs, *app.dvs], f"an MV or a DV of {app.name}")
        among("--outputs", settings.outputs, list(app.cvs), f"a CV of {app.name}")
        for name in (name for name in names if app.tags[name].transform):
            raise DataError(f"--app: {quote(name)} has a transform, which identify does not apply; leave out --app")
    for data in datasets:
        columns = [data.find(settings.column.get(name, name)) for name in names]
        for column in (column for i, column in enumerate(columns) if column in columns[:i]):
            raise data.error(f"{quote(column)} is named twice among --inputs and --outputs")
    for other in [*datasets[1:], *([validation] if validation else [])]:
        if app is None and bool(other.time_unit) != bool(datasets[0].time_unit) and other.timed:
            raise other.error(f"only one of this and {datasets[0].origin} states a unit of time; give --time-unit")


def _sample_time(runs: list[Run], names: list[str], warnings: list[str]) -> float:
    step = usual_step(runs, names)
    samples = sum(float(np.minimum(np.diff(run.time) / step, 200).sum()) for run in runs)
    if (factor := int(np.ceil(samples / MAX_SAMPLES))) > 1:
        warnings.append(f"the data was averaged over {factor} samples at a time, to stay within {MAX_SAMPLES} samples")
    return step * max(factor, 1)


def _require_enough(stretches: list[Stretch], settings: IdentifySettings, data: Dataset, step: float) -> None:
    needed = _FEWEST_READINGS + 4 * len(settings.inputs)
    for i, name in enumerate(settings.outputs):
        count = sum(len(stretch.time[~np.isnan(stretch.y[:, i])]) for stretch in _usable(stretches, i))
        if count < needed:
            raise data.error(
                f"too little data: {quote(name)} has {counted(count, 'good sample')}, {step:g} apart, where all "
                f"inputs are known, and needs at least {needed}"
            )
    if not diagnostics.moves_of(stretches).any():
        raise data.error(f"no input moves ({', '.join(map(quote, settings.inputs))}), so there is nothing to identify")


def _usable(stretches: list[Stretch], i: int) -> list[Stretch]:
    return [stretch for stretch in stretches if (~np.isnan(stretch.y[:, i])).sum() > 4]


def _search_outputs(
    stretches: list[Stretch],
    settings: IdentifySettings,
    step: float,
    data: Dataset,
    progress: Callable[[int, int], None] | None,
    warnings: list[str],
) -> tuple[list[Found], list[int]]:
    """Each output's model, and the inputs that were under feedback."""
    (feedback, instant), found = diagnostics.fed_back(stretches), []
    shift = copy_shift(stretches)
    shared = fit_state_space(stretches, not feedback) if settings.method in ("auto", "subspace") else None

    def searched(i: int, under_feedback: bool) -> Found:
        name = settings.outputs[i]
        ramps = None if settings.ramps is None else name in settings.ramps
        options = [option for option in (shared[i] if shared else []) if not (under_feedback and option.whole.D.any())]
        if best := search(_regression(i, stretches, settings, step, shift), settings, ramps, under_feedback, options):
            return best
        raise data.error(f"too little data for --method {settings.method} on {quote(name)}; try low-order or fir")

    for i in range(len(settings.outputs)):
        if progress:
            progress(i, len(settings.outputs))
        suspects = {j: sign for (output, j), sign in instant.items() if output == i}
        best = searched(i, bool(feedback or suspects))
        feedback += [j for j, sign in suspects.items() if sign * best.model.gains[j] < 0]
        if suspects and not feedback:
            best = searched(i, False)
            warnings.append(
                f"{settings.outputs[i]} moves with {', '.join(settings.inputs[j] for j in suspects)} within one "
                "sample. That was taken as a response with no lag; if it is a controller's doing, the model is wrong"
            )
        found.append(best)
    if names := ", ".join(settings.inputs[j] for j in sorted(set(feedback))):
        warnings.append(
            f"feedback in the data: the moves of {names} follow the outputs, as in a closed loop. The model may be "
            "biased unless they also had moves of their own, such as setpoint changes"
        )
    return found, feedback


def _regression(i: int, stretches: list[Stretch], settings: IdentifySettings, step: float, shift: float) -> Regression:
    name, own = settings.outputs[i], _usable(stretches, i)
    known, moves = settings.gain.get(name, {}), diagnostics.moves_of(own)
    varies = any(np.nanmax(stretch.y[:, i]) > np.nanmin(stretch.y[:, i]) for stretch in own)
    limits = knowledge.time_limits(settings, step, max(len(stretch.time) for stretch in own), shift)
    bounds = knowledge.gain_bounds(settings, name)
    for j in (j for j, (low, high) in bounds.items() if not ((moves[j] and varies) or low <= 0 <= high)):
        raise DataError(
            f"--gain: {quote(name if moves[j] else settings.inputs[j])} never moves, so the data gives no shape for "
            f"the response of {quote(name)} to {quote(settings.inputs[j])}; write that curve into the model by hand"
        )
    return Regression(
        u=[np.asfortranarray(stretch.u - stretch.u[0]) for stretch in own],
        y=[stretch.y[:, i] for stretch in own],
        at_rest=[stretch.opens_run for stretch in own],
        inputs=[j for j, source in enumerate(settings.inputs) if moves[j] and varies and known.get(source) != "0"],
        gain_bounds=bounds,
        sample_time=step,
        longest_delay=limits.dead_time,
        longest_response=limits.response,
        slowest=limits.time_constant,
        slowest_lead=dict.fromkeys(bounds, limits.tail),
    )


def _operating_point(u: Array, found: list[Found], stretches: list[Stretch]) -> Array:
    """The inputs' means, moved as little as will balance every ramp."""
    mean, spread = u.mean(axis=0), u.std(axis=0)
    rows, imbalances = [], []
    for i, each in enumerate(found):
        if each.model.integrates:
            predictor = _predictor(each, mean)
            errors = [(s.y[:, i] - predictor.from_rest(s.u)) for s in _usable(stretches, i)]
            pairs = [(k - k.mean(), e[k]) for e in errors for k in [np.flatnonzero(~np.isnan(e))]]
            imbalances.append(sum(k @ e for k, e in pairs) / sum(k @ k for k, _ in pairs))
            rows.append(each.model.gains * each.model.ramping * spread)
    if not rows:
        return mean
    sizes = np.linalg.norm(rows, axis=1) + 1e-300
    return mean - spread * np.linalg.lstsq(np.array(rows) / sizes[:, None], imbalances / sizes, rcond=0.01)[0]


def _predictor(found: Found, u_nominal: Array) -> Predictor:
    regression, model = found.regression, found.model
    behind, unsettled = motion_in(model, max(regression.u, key=len))
    return Predictor(
        model=model,
        u_nominal=u_nominal,
        y_nominal=0.0,
        behind=behind,
        unsettled=unsettled,
        u_spread=np.vstack(regression.u).std(axis=0),
        y_spread=float(regression.readings.std()),
        noise=regression.noise,
        error_spread=float(regression.leftovers(model).std()),
    )


def _output(
    i: int,
    found: Found,
    stretches: list[Stretch],
    settings: IdentifySettings,
    u_nominal: Array,
    grades: list[str],
    blind: list[int],
) -> Output:
    name, regression, model = settings.outputs[i], found.regression, found.model
    predictor = _predictor(found, u_nominal)
    own = _usable(stretches, i)
    fitted = regression.scattered(regression.readings - regression.leftovers(model), np.nan)
    # The level is judged where the start of a stretch has faded.
    offsets = [y - predictor.from_rest(stretch.u) for y, stretch in zip(fitted, own, strict=True)]
    faded = max(model.settling(j) for j in range(model.n_u))
    late = [offset[~np.isnan(offset)] for offset in offsets]
    late = [offset[min(faded, 3 * len(offset) // 4) :] for offset in late]
    level = float(regression.readings.mean() if model.integrates else np.concatenate(late).mean())
    given = {settings.inputs.index(source) for source, sign in settings.gain.get(name, {}).items() if sign == "0"}
    return Output(
        name=name,
        method=found.method,
        predictor=replace(predictor, y_nominal=level),
        curves=curves_of(found, np.vstack([stretch.u for stretch in stretches]).std(axis=0), given, grades, blind),
        scores=found.scores,
        noise=white_spread(regression.leftovers(model)[fresh_readings(regression.readings)]),
        spikes=found.spikes,
        trend=regression.trend and not model.integrates,
        longest_stretch=int(regression.longest_lag),
        longest_delay=regression.longest_delay,
        ramp_in_doubt=found.ramp_in_doubt,
        limits_refuted=found.limits_refuted,
    )


def _free_runs(stretch: Stretch, outputs: list[Output], rows: int) -> Array:
    return np.array([each.predictor.free_run(stretch.u, stretch.y[:rows, i]) for i, each in enumerate(outputs)]).T


def _training(stretches: list[Stretch], outputs: list[Output], step: float) -> FreeRun:
    """The stretches one after another, with an empty row between them. A later file is moved to follow on."""
    blocks, end, shift = [], -np.inf, 0.0
    for stretch in stretches:
        shift = max(shift, end + step - stretch.time[0])
        predicted = _free_runs(stretch, outputs, _training_start(stretch, outputs))
        blocks.append(np.column_stack([stretch.time + shift, stretch.u, stretch.y, predicted]))
        end = blocks[-1][-1, 0] + step
        blocks.append(np.append(end, np.full(blocks[-1].shape[1] - 1, np.nan))[None, :])
    n_u = stretches[0].u.shape[1]
    time, u, y, predicted = np.split(np.vstack(blocks[:-1]), np.cumsum([1, n_u, len(outputs)]), axis=1)
    return FreeRun(time[:, 0], u, y, predicted, _training_start(stretches[0], outputs))


def _training_start(stretch: Stretch, outputs: list[Output]) -> int:
    """The rows that set the initial state. Moves from before the data go on arriving for a dead time."""
    dead_time = max(curve.delay for output in outputs for curve in output.curves)
    return start_rows(len(stretch.time), None) + int(min(dead_time, len(stretch.time) / 3, 500))


def _validate(
    run: Run, present: list[str | None], stretch: Stretch, outputs: list[Output], asked: int | None, step: float
) -> FreeRun:
    time, rows = run.time, start_rows(len(stretch.time), asked)
    predicted = np.array([np.interp(time, stretch.time, y) for y in _free_runs(stretch, outputs, rows).T]).T
    y = np.array([run.data[name] if name else np.full(len(time), np.nan) for name in present]).T
    u = stretch.u[np.clip(np.round((time - stretch.time[0]) / step).astype(int), 0, len(stretch.u) - 1)]
    return FreeRun(time, u, y, predicted, rows, run.data.origin)
