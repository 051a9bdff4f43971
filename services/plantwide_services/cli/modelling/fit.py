"""`plantwide fit`: the values of an equations model from data."""

from typing import Annotated

from plantwide_services.cli.common import App, Out, bad_input, progress_bar, require_writable, stop
from plantwide_services.cli.modelling.flags import (
    Column,
    Data,
    Exclude,
    Flags,
    StartRows,
    Validate,
    application_of,
    finish,
    flag,
    given,
    pairs,
    read,
    reads_data,
    refusals,
)


@reads_data
def fit(
    app: App,
    files: Data,
    *,
    out: Out,
    norm: Annotated[str | None, flag("l1|l2", "Absolute or squared errors (default).")] = None,
    column: Column = None,
    validate: Validate = None,
    model: Annotated[str | None, flag("NAME", "The model, if several have values to fit.")] = None,
    dead_band: Annotated[list[str] | None, flag("[TAG=]SIZE", "For l1: errors up to this cost nothing.")] = None,
    noise: Annotated[list[str] | None, flag("TAG=SIZE", "What a variable's errors are divided by.")] = None,
    prior: Annotated[list[str] | None, flag("NAME=SIZE", "How far from its listed value one may be.")] = None,
    initial: Annotated[
        str | None, flag("HOW", "Unmarked states start as listed (default), measured or steady.")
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
    with refusals(), bad_input(app):
        settings = identification.FitSettings(
            **given(norm=norm, model=model, initial=initial, start_rows=start_rows),
            **given(**{name: dict(pairs(f"--{name}", texts, "NAME=SIZE")) for name, texts in sizes.items()}),
            column=dict(pairs("--column", column, "TAG=HEADER")),
            exclude=pairs("--exclude", exclude, "FROM..TO", ".."),
        )
        application = application_of(app)
        runs, held_out = [read(file, reading) for file in files], read(validate, reading) if validate else None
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
    finish(result, out, lines, result.warnings)
    if not result.converged:
        stop(f"{app}: the fit did not converge; the last values are in {out}", 1)
