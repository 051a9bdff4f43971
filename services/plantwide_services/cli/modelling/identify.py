"""`plantwide identify`: a linear model from data."""

import math
from typing import Annotated, Any

from plantwide_services.cli.common import Out, bad_input, progress_bar, require_writable, stop, writing
from plantwide_services.cli.modelling.flags import (
    Column,
    Data,
    Dvs,
    Flags,
    StartRows,
    Validate,
    flag,
    given,
    names,
    pairs,
    read,
    reads_data,
    refusals,
    report,
)

_GAIN_FORMS = "OUTPUT:INPUT=0, =+, =-, =VALUE or =LOW..HIGH"


def _known_gains(texts: list[str] | None, outputs: list[str]) -> Flags:
    """The settings `gain`, for no response or a sign, and `gains`, for a value or a range."""
    known: Flags = {"gain": {}, "gains": {}}
    pairs("--gain", texts, _GAIN_FORMS)
    for text in texts or []:
        pair, _, value = (part.strip() for part in text.rpartition("="))
        fitting = [name for name in outputs if pair.startswith(f"{name}:")]  # a tag's name may hold a colon
        output = max(fitting, key=len, default=pair.partition(":")[0])
        source = pair[len(output) + 1 :]
        if value in ("+", "-"):
            known["gain"].setdefault(output, {})[source] = value
        elif (bounds := _bounds(text, value)) == (0, 0) and ".." not in value:
            known["gain"].setdefault(output, {})[source] = "0"
        else:
            known["gains"].setdefault(output, {})[source] = bounds
    return known


def _bounds(text: str, value: str) -> tuple[float | None, float | None]:
    try:
        low, high = (
            float(end) if end.strip() else None for end in (value.split("..") if ".." in value else [value] * 2)
        )
    except ValueError:
        low = high = None
    ends = [end for end in (low, high) if end is not None]
    if not ends or not all(map(math.isfinite, ends)):
        stop(f"--gain {text}: expected {_GAIN_FORMS}", 2)
    if ends != sorted(ends):
        stop(f"--gain {text}: the lower end comes first", 2)
    return low, high


def _exclusions(texts: list[str] | None) -> Flags:
    """The settings `exclude`, for all tags, and `exclude_tag`."""
    found: Flags = {"exclude": [], "exclude_tag": {}}
    for tag, _, span in (text.rpartition("=") for text in texts or []):
        spans = found["exclude_tag"].setdefault(tag.strip(), []) if tag else found["exclude"]
        spans += pairs("--exclude", [span], "FROM..TO or TAG=FROM..TO", "..")
    return found


@reads_data
def identify(
    files: Data,
    *,
    inputs: Annotated[
        str | None, flag("A,B", "The columns that were moved, or that disturb. With --app, its MVs and DVs that move.")
    ] = None,
    outputs: Annotated[str | None, flag("C,D", "The columns that respond. With --app, its CVs.")] = None,
    out: Out,
    validate: Validate = None,
    app: Annotated[str | None, flag("APP", "An application to put the model into.", "--app")] = None,
    dvs: Dvs = None,
    column: Column = None,
    method: Annotated[str | None, flag("NAME", "auto (default), low-order, fir, arx or subspace.")] = None,
    order: Annotated[int | None, flag("N", "The number of poles, for arx and subspace; 1 for low-order.")] = None,
    sample_time: Annotated[str | None, flag("T", "By default, the data's usual step.")] = None,
    max_delay: Annotated[str | None, flag("T", "The longest dead time to look for.")] = None,
    settling_time: Annotated[
        str | None, flag("T", "Every response has settled by then, such as 600 or '10 h'.")
    ] = None,
    ramps: Annotated[str | None, flag("C,D|none", "The outputs that integrate. By default the data decides.")] = None,
    gain: Annotated[
        list[str] | None,
        flag(
            "C:A=KNOWN",
            "0 for no response; + or -; a value; LOW..HIGH; or 0..0 for a response that dies away. May be repeated.",
        ),
    ] = None,
    exclude: Annotated[
        list[str] | None, flag("[TAG=]FROM..TO", "A stretch to leave out, of all tags or of one. May be repeated.")
    ] = None,
    drift: Annotated[str | None, flag("auto|none", "With none, the errors are taken as white noise.")] = None,
    start_rows: StartRows = None,
    reading: Flags,
) -> None:
    """Find a linear model, and write model.yaml, application.yaml, summary.json and report.html."""
    from plantwide import identification
    from plantwide.application import parse_application, read_source
    from plantwide.identification.identify_request import identify_settings, left_out_note, save_with_comments

    if not app and (inputs is None or outputs is None):
        stop("give --inputs and --outputs, or --app to take them from an application", 2)
    require_writable(out)
    flags = {
        **given(inputs=names(inputs), outputs=names(outputs), dvs=names(dvs), method=method, order=order),
        **given(sample_time=sample_time, max_delay=max_delay, settling_time=settling_time),
        **given(drift=drift, start_rows=start_rows, ramps=[] if ramps == "none" else names(ramps)),
        **_exclusions(exclude),
        "column": dict(pairs("--column", column, "TAG=HEADER")),
    }
    with refusals(), bad_input(app or ""):
        source = read_source(app)[0] if app else None
        application = None if source is None else parse_application(source, str(app))
        flags |= _known_gains(gain, names(outputs) or list(application.cvs if application else ()))
        runs, held_out = [read(file, reading) for file in files], read(validate, reading) if validate else None
        settings = identify_settings(flags, runs, application)
        with progress_bar("Identifying") as progress:
            result = identification.identify(runs, settings, validation=held_out, app=application, progress=progress)
        with writing(out):
            notes = save_with_comments(result, out, source)
    if application and inputs is None and outputs is None:
        notes = left_out_note(settings, application) + notes
    report(out, [*_curve_lines(result.summary()), *(f"note: {note}" for note in notes)], result.warnings)


def _curve_lines(summary: dict[str, Any]) -> list[str]:
    lines = []
    for name, found in summary["outputs"].items():
        fits = [(part, found[part]["fit_percent"]) for part in ("training", "validation") if found[part]]
        lines.append(
            f"{name}: {found['method']}" + "".join(f", {part} fit {x:.1f} %" for part, x in fits if x is not None)
        )
        for source, curve in summary["curves"][name].items():
            margin = f" +/- {curve['gain_margin']:.2g}" if curve["gain_margin"] else ""
            delay = f", dead time {curve['delay']:.3g} {summary['time_unit']}" if curve["gain"] else ""
            size = f"{'slope' if curve['ramp'] else 'gain'} {curve['gain']:.4g}{margin}"
            lines.append(f"  from {source}: {size}{delay}, grade {curve['grade']}")
    return lines
