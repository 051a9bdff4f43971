"""`plantwide identify`: a linear model from data."""

from typing import Annotated, Any, cast

from plantwide_services.cli.common import Out, bad_input, progress_bar, require_writable
from plantwide_services.cli.modelling.flags import (
    Column,
    Data,
    Dvs,
    Exclude,
    Flags,
    StartRows,
    Validate,
    application_of,
    finish,
    flag,
    given,
    names,
    pairs,
    read,
    reads_data,
    refusals,
)


def _known_gains(texts: list[str] | None, outputs: list[str]) -> dict[str, dict[str, str]]:
    gains: dict[str, dict[str, str]] = {}
    pairs("--gain", texts, "OUTPUT:INPUT=0, =+ or =-")
    for pair, _, known in (text.rpartition("=") for text in texts or []):
        fitting = [name for name in outputs if pair.startswith(f"{name}:")]  # a tag's name may hold a colon
        output = max(fitting, key=len, default=pair.partition(":")[0])
        gains.setdefault(output, {})[pair[len(output) + 1 :]] = known
    return gains


@reads_data
def identify(
    files: Data,
    *,
    inputs: Annotated[str, flag("A,B", "The columns that were moved, or that disturb.")],
    outputs: Annotated[str, flag("C,D", "The columns that respond.")],
    out: Out,
    validate: Validate = None,
    app: Annotated[str | None, flag("APP", "Takes the time unit, tags and scenarios from this.", "--app")] = None,
    dvs: Dvs = None,
    column: Column = None,
    method: Annotated[str | None, flag("NAME", "auto (default), low-order, fir, arx or subspace.")] = None,
    order: Annotated[int | None, flag("N", "The number of poles, for arx and subspace; 1 for low-order.")] = None,
    sample_time: Annotated[float | None, flag("T", "By default, the data's usual step.")] = None,
    max_delay: Annotated[float | None, flag("T", "The longest dead time to look for.")] = None,
    ramps: Annotated[str | None, flag("C,D|none", "The outputs that integrate. By default the data decides.")] = None,
    gain: Annotated[list[str] | None, flag("C:A=0|+|-", "No response, or a gain's sign. May be repeated.")] = None,
    exclude: Exclude = None,
    drift: Annotated[str | None, flag("auto|none", "With none, the errors are taken as white noise.")] = None,
    start_rows: StartRows = None,
    reading: Flags,
) -> None:
    """Find a linear model, and write model.yaml, application.yaml, summary.json and report.html."""
    from plantwide import identification

    require_writable(out)
    with refusals(), bad_input(app or ""):
        settings = identification.IdentifySettings(
            **given(inputs=names(inputs), outputs=names(outputs), dvs=names(dvs), method=method, order=order),
            **given(sample_time=sample_time, max_delay=max_delay, drift=drift, start_rows=start_rows),
            ramps=[] if ramps == "none" else names(ramps),
            column=dict(pairs("--column", column, "TAG=HEADER")),
            gain=cast(Any, _known_gains(gain, names(outputs) or [])),
            exclude=pairs("--exclude", exclude, "FROM..TO", ".."),
        )
        application = application_of(app) if app else None
        runs, held_out = [read(file, reading) for file in files], read(validate, reading) if validate else None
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
    finish(result, out, lines, result.warnings)
