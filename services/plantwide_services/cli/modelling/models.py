"""Commands that make a model from other models."""

from pathlib import Path
from typing import Annotated

import typer

from plantwide_services.cli.common import Out, require_writable
from plantwide_services.cli.modelling.flags import Dvs, finish, names, refusals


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
