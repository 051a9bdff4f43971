"""From plant data to a model. Each command imports the library itself, so that `--help` stays quick."""

import csv
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from plantwide_services.cli.common import App, Out, bad_input, progress_bar, require_writable, stop, writing

if TYPE_CHECKING:
    from plantwide.application import Application
    from plantwide.data import Dataset

Flags = dict[str, Any]


def _flag(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


_READING = {
    "dates": Annotated[str | None, _flag("dmy|mdy|ymd", "The order of day, month and year.")],
    "timezone": Annotated[str | None, _flag("ZONE", "The zone of times that name none, such as Europe/Berlin or UTC.")],
    "time": Annotated[str | None, _flag("HEADING", "The time column; none to count rows.", "--time")],
    "time_unit": Annotated[str | None, _flag("ms|s|min|h|d", "The unit of times that are bare numbers.")],
    "decimal": Annotated[str | None, _flag("point|comma", "The decimal mark.")],
    "delimiter": Annotated[str | None, _flag("CHAR", "What divides the columns: one character, tab or blank.")],
    "encoding": Annotated[str | None, _flag("NAME", "The text encoding, such as cp1251.")],
    "sheet": Annotated[str | None, _flag("NAME", "The sheet of a workbook.")],
    "header_line": Annotated[int | None, _flag("N", "The line that names the columns; 0 if none does.")],
    "tag_column": Annotated[str | None, _flag("HEADING", "The column of tag names; none for a wide layout.")],
    "good": Annotated[list[str] | None, _flag("CODE", "A quality code that means good. May be repeated.")],
    "bad_value": Annotated[list[float] | None, _flag("X", "A number that stands for a bad reading. May be repeated.")],
    "repeated": Annotated[str | None, _flag("first|last|mean", "Which value counts where a time is repeated.")],
}


def _reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the reader's flags, gathered in its `reading` argument."""

    @wraps(command)
    def with_flags(**flags: Any) -> None:
        reading = {name: flags.pop(name) for name in _READING}
        command(reading=reading, **flags)

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    kind = inspect.Parameter.KEYWORD_ONLY
    added = [inspect.Parameter(name, kind, default=None, annotation=flag) for name, flag in _READING.items()]
    with_flags.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in [*own, *added]}
    return with_flags


@contextmanager
def _refusals() -> Iterator[None]:
    from pydantic import ValidationError

    from plantwide.application.faults import quote
    from plantwide.data import DataError

    try:
        yield
    except DataError as error:
        stop(str(error), 2)
    except ValidationError as error:
        lines = [
            f"--{str(fault['loc'][0]).replace('_', '-')}: {quote(fault['input'])}: {fault['msg']}"
            for fault in error.errors()
        ]
        stop("\n".join(lines), 2)


def _given(**flags: Any) -> Flags:
    return {name: value for name, value in flags.items() if value is not None}


def _read(path: Path, reading: Flags) -> "Dataset":
    from plantwide.data import ReadSettings, read_data
    from plantwide.data.writing import describe

    with progress_bar("Reading") as progress:
        dataset = read_data(path, ReadSettings(**_given(**reading)), progress=progress)
    print("\n".join(describe(dataset)), file=sys.stderr)
    return dataset


@_reads_data
def data(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, TSV, blank-separated text, xlsx or DMCplus .clc.")],
    *,
    elapsed: Annotated[
        bool, typer.Option("--elapsed", help="Count time from the first row, dates in seconds.")
    ] = False,
    reading: Flags,
) -> None:
    """Print a data file as it was understood, as clean CSV. A summary goes to standard error."""
    from plantwide.data import write_csv

    with _refusals():
        dataset = _read(file, reading)
    try:
        write_csv(dataset, sys.stdout.buffer, elapsed)
        sys.stdout.buffer.flush()
    except BrokenPipeError:  # as under `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        stop(f"standard output cannot be written: {error.strerror or error}", 1)


Data = Annotated[list[Path], typer.Argument(metavar="DATA...", help="One data file, or one for each experiment.")]
Validate = Annotated[Path | None, _flag("DATA", "A run to predict freely. It has no part in the fit.")]
Column = Annotated[list[str] | None, _flag("TAG=HEADER", "The heading of a tag's column. May be repeated.")]
Exclude = Annotated[list[str] | None, _flag("FROM..TO", "A stretch to leave out. May be repeated.")]
StartRows = Annotated[int | None, _flag("N", "The rows of the validation run that may set its initial state.")]
Dvs = Annotated[str | None, _flag("A,B", "Those of the inputs that no controller can move.")]


def _names(text: str | None) -> list[str] | None:
    """Divided by commas. A name that holds one goes in double quotation marks."""
    return None if text is None else [n.strip() for n in next(csv.reader([text.replace("\n", " ")]), []) if n.strip()]


def _pairs(flag: str, texts: list[str] | None, form: str, divider: str = "=") -> list[tuple[str, str]]:
    for text in (text for text in texts or [] if divider not in text):
        stop(f"{flag} {text}: expected {form}", 2)
    return [(text.partition(divider)[0].strip(), text.partition(divider)[2].strip()) for text in texts or []]


def _known_gains(texts: list[str] | None, outputs: list[str]) -> dict[str, dict[str, str]]:
    gains: dict[str, dict[str, str]] = {}
    _pairs("--gain", texts, "OUTPUT:INPUT=0, =+ or =-")
    for pair, _, known in (text.rpartition("=") for text in texts or []):
        fitting = [name for name in outputs if pair.startswith(f"{name}:")]  # a tag's name may hold a colon
        output = max(fitting, key=len, default=pair.partition(":")[0])
        gains.setdefault(output, {})[pair[len(output) + 1 :]] = known
    return gains


def _application(app: str) -> "Application":
    """Without building its controllers, which values that are yet to be fitted may not allow."""
    from plantwide.application import parse_application, read_source

    return parse_application(*read_source(app))


def _finish(result: Any, out: Path, lines: list[str], warnings: list[str]) -> None:
    with writing(out):
        result.save(out)
    print("\n".join([*lines, *(f"warning: {warning}" for warning in warnings), f"Report: {out / 'report.html'}"]))


@_reads_data
def identify(
    files: Data,
    *,
    inputs: Annotated[str, _flag("A,B", "The columns that were moved, or that disturb.")],
    outputs: Annotated[str, _flag("C,D", "The columns that respond.")],
    out: Out,
    validate: Validate = None,
    app: Annotated[str | None, _flag("APP", "Takes the time unit, tags and scenarios from this.", "--app")] = None,
    dvs: Dvs = None,
    column: Column = None,
    method: Annotated[str | None, _flag("NAME", "auto (default), low-order, fir, arx or subspace.")] = None,
    order: Annotated[int | None, _flag("N", "The number of poles, for arx and subspace; 1 for low-order.")] = None,
    sample_time: Annotated[float | None, _flag("T", "By default, the data's usual step.")] = None,
    max_delay: Annotated[float | None, _flag("T", "The longest dead time to look for.")] = None,
    ramps: Annotated[str | None, _flag("C,D|none", "The outputs that integrate. By default the data decides.")] = None,
    gain: Annotated[list[str] | None, _flag("C:A=0|+|-", "No response, or a gain's sign. May be repeated.")] = None,
    exclude: Exclude = None,
    drift: Annotated[str | None, _flag("auto|none", "With none, the errors are taken as white noise.")] = None,
    start_rows: StartRows = None,
    reading: Flags,
) -> None:
    """Find a linear model, and write model.yaml, application.yaml, summary.json and report.html."""
    from plantwide import identification

    require_writable(out)
    with _refusals(), bad_input(app or ""):
        settings = identification.IdentifySettings(
            **_given(inputs=_names(inputs), outputs=_names(outputs), dvs=_names(dvs), method=method, order=order),
            **_given(sample_time=sample_time, max_delay=max_delay, drift=drift, start_rows=start_rows),
            ramps=[] if ramps == "none" else _names(ramps),
            column=dict(_pairs("--column", column, "TAG=HEADER")),
            gain=cast(Any, _known_gains(gain, _names(outputs) or [])),
            exclude=_pairs("--exclude", exclude, "FROM..TO", ".."),
        )
        application = _application(app) if app else None
        runs, held_out = [_read(file, reading) for file in files], _read(validate, reading) if validate else None
        with progress_bar("Identifying") as progress:
            result = identification.identify(runs, settings, validation=held_out, app=application, progress=progress)
    summary, lines = result.summary(), []
    for name, found in summary["outputs"].items():
        fits = [(part, found[part]["fit_percent"]) for part in ("training", "validation") if found[part]]
        lines.append(
            f"{name}: {found['method']}" + "".join(f", {part} fit {x:.1f} %" for part, x in fits if x is not None)
        )
        for source, curve in summary["curves"][name].items():
            margin = f" +/- {curve['gain_margin']:.2g}" if curve["gain_margin"] else ""
            delay = f", dead time {curve['delay']:.3g} {result.time_unit}" if curve["gain"] else ""
            size = f"{'slope' if curve['ramp'] else 'gain'} {curve['gain']:.4g}{margin}"
            lines.append(f"  from {source}: {size}{delay}, grade {curve['grade']}")
    _finish(result, out, lines, result.warnings)


@_reads_data
def fit(
    app: App,
    files: Data,
    *,
    out: Out,
    norm: Annotated[str | None, _flag("l1|l2", "Absolute or squared errors (default).")] = None,
    column: Column = None,
    validate: Validate = None,
    model: Annotated[str | None, _flag("NAME", "The model, if several have values to fit.")] = None,
    dead_band: Annotated[list[str] | None, _flag("[TAG=]SIZE", "For l1: errors up to this cost nothing.")] = None,
    noise: Annotated[list[str] | None, _flag("TAG=SIZE", "What a variable's errors are divided by.")] = None,
    prior: Annotated[list[str] | None, _flag("NAME=SIZE", "How far from its listed value one may be.")] = None,
    initial: Annotated[
        str | None, _flag("HOW", "Unmarked states start as listed (default), measured or steady.")
    ] = None,
    exclude: Exclude = None,
    start_rows: StartRows = None,
    reading: Flags,
) -> None:
    """Fit the values marked `fit: true`, and write fitted.yaml, summary.json and report.html."""
    from plantwide import identification

    require_writable(out)
    bands = [text if "=" in text else f"*={text}" for text in dead_band or []]
    sizes = {"dead_band": bands, "noise": noise, "prior": prior}
    with _refusals(), bad_input(app):
        settings = identification.FitSettings(
            **_given(norm=norm, model=model, initial=initial, start_rows=start_rows),
            **_given(**{name: dict(_pairs(f"--{name}", texts, "NAME=SIZE")) for name, texts in sizes.items()}),
            column=dict(_pairs("--column", column, "TAG=HEADER")),
            exclude=_pairs("--exclude", exclude, "FROM..TO", ".."),
        )
        application = _application(app)
        runs, held_out = [_read(file, reading) for file in files], _read(validate, reading) if validate else None
        try:
            with progress_bar("Fitting") as progress:
                result = identification.fit(application, runs, settings, validation=held_out, progress=progress)
        except identification.FitError as error:
            stop(f"{app}: {error}", 1)
    lines = []
    for k, estimate in enumerate(result.estimates):
        interval = " to ".join(f"{end:.4g}" for end in estimate.summary()["confidence_interval"] or ())
        lines.append(
            f"{result.label(k)} = {estimate.value:.6g} ({f'95 %: {interval}' if interval else 'not determined'})"
        )
    for run in [*result.runs, *filter(None, [result.validation])]:
        errors = [(name, run.agreement(i)["mean_absolute_error"]) for i, name in enumerate(result.measured)]
        lines.append(
            f"{run.origin}: mean absolute error" + ",".join(f" {n} {e:.3g}" for n, e in errors if e is not None)
        )
    _finish(result, out, lines, result.warnings)
    if not result.converged:
        stop(f"{app}: the fit did not converge; the last values are in {out}", 1)


def import_model(
    file: Annotated[Path, typer.Argument(metavar="FILE.mdl", help="A DMCplus model file.")], out: Out, dvs: Dvs = None
) -> None:
    """Read a DMCplus model, and write model.yaml, summary.json and report.html."""
    from plantwide.identification import read_mdl

    require_writable(out)
    with _refusals():
        model = read_mdl(file, _names(dvs))
    size = f"{len(model.inputs)} inputs, {len(model.outputs)} outputs, {len(model.responses)} coefficients"
    _finish(model, out, [f"{file}: {size} of {model.sample_time:g} min"], model.warnings)


def step_test(
    app: App,
    out: Out,
    mvs: Annotated[str | None, _flag("A,B", "The MVs to move; by default all.")] = None,
    signal: Annotated[str | None, _flag("prbs|steps", "All MVs at once (default), or one at a time.")] = None,
    amplitude: Annotated[list[str] | None, _flag("MV=SIZE", "The most that an MV moves, either way.")] = None,
    hold: Annotated[float | None, _flag("T", "The shortest time between two moves of an MV.")] = None,
    duration: Annotated[float | None, _flag("T", "The length of the test, without pauses.")] = None,
    settling_time: Annotated[float | None, _flag("T", "How long the plant takes to settle.")] = None,
    scenario: Annotated[str | None, _flag("S", "Whose plant, noise and disturbances to use.")] = None,
    noise: Annotated[list[str] | None, _flag("TAG=SIZE", "The standard deviation of a simulated reading.")] = None,
    seed: Annotated[int | None, _flag("N", "Another sequence, and other noise.")] = None,
    design_only: Annotated[bool, typer.Option("--design-only", help="Write the plan, and do not run it.")] = False,
) -> None:
    """Design a step test and run it on the simulated plant. Writes plan.csv, data.csv, summary.json and report.html."""
    from plantwide.identification import StepTestSettings, step_test

    require_writable(out)
    sizes = {"amplitude": amplitude, "noise": noise}
    with _refusals(), bad_input(app), progress_bar("Testing") as progress:
        settings = StepTestSettings(
            **_given(mvs=_names(mvs), signal=signal, hold=hold, duration=duration, settling_time=settling_time),
            **_given(scenario=scenario, seed=seed),
            **_given(**{name: dict(_pairs(f"--{name}", texts, "TAG=SIZE")) for name, texts in sizes.items()}),
        )
        test = step_test(_application(app), settings, run=not design_only, progress=progress)
    summary, unit = test.summary(), test.app.time_unit
    moves = ", ".join(f"{name} +/- {size:g}" for name, size in summary["amplitudes"].items())
    times = f"{summary['planned_duration']:g} {unit} with holds of {summary['hold']:g} or more"
    _finish(
        test,
        out,
        [f"{test.app.name}: {summary['signal']} of {moves}; {times}; {len(test.pauses)} pauses"],
        test.design.notes,
    )
    if test.failure:
        stop(f"{app}: {test.failure}", 1)
