"""Commands that make a model from other models."""

from pathlib import Path
from typing import Annotated

import typer

from plantwide_services.cli.common import Out, require_writable
from plantwide_services.cli.modelling.flags import Dvs, finish, flag, given, names, pairs, refusals


def import_model(
    file: Annotated[Path, typer.Argument(metavar="FILE.mdl", help="A DMCplus model file.")], out: Out, dvs: Dvs = None
) -> None:
    """Read a DMCplus model, and write model.yaml, summary.json and report.html."""
    from plantwide.identification import read_mdl

    require_writable(out)
    with refusals():
        model = read_mdl(file, names(dvs))
    size = f"{len(model.inputs)} inputs, {len(model.outputs)} outputs, {len(model.responses)} coefficients"
    finish(model, out, [f"{file}: {size} of {model.sample_time:g} min"], model.warnings)


def merge(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Model files, each as FILE or FILE#MODEL.")],
    out: Out,
    take: Annotated[
        list[str] | None, flag("C:A=FILE", "Takes that curve from that file. C or A may be *. May be repeated.")
    ] = None,
) -> None:
    """Take each curve from the best of several models, and write model.yaml, summary.json and report.html."""
    from plantwide.identification import merge_models

    require_writable(out)
    with refusals():
        merged = merge_models(files, dict(pairs("--take", take, "OUTPUT:INPUT=FILE")))
    finish(merged, out, merged.lines, merged.page.warnings)


def collinearity(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A model file, as FILE or FILE#MODEL.")],
    out: Out,
    rga: Annotated[
        float | None, flag("X", "The relative gain above which a pair is listed; by default 10.", "--rga")
    ] = None,
    repair: Annotated[str | None, flag("collinear|distinct", "Also writes model.yaml, with the pairs made so.")] = None,
    tags: Annotated[str | None, flag("A,B,C,D", "Looks only at these CVs and MVs.")] = None,
) -> None:
    """Find nearly collinear gains, and write summary.json and report.html."""
    from plantwide.identification import CollinearitySettings, collinearity

    require_writable(out)
    with refusals():
        found = collinearity(file, CollinearitySettings(**given(rga=rga, repair=repair, tags=names(tags))))
    finish(found, out, found.lines, found.page.warnings)
