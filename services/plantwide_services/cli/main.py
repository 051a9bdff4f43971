"""The `plantwide` command."""

import os
from collections.abc import Callable
from typing import Annotated

import typer

from plantwide_services.cli import offline, online, opcua, replay, starting
from plantwide_services.cli.modelling import data, fit, identify, models, step_test

_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_COMMANDS: list[Callable[..., None]] = [
    *(online.up, starting.new, starting.examples),
    *(offline.check, offline.simulate, offline.optimize, offline.analyze, offline.compare, offline.tune),
    offline.schema,
    *(step_test.step_test, data.data, identify.identify, fit.fit),
    *(models.import_model, models.merge, models.collinearity),
    *(replay.replay, opcua.opcua_server, opcua.opcua_certificate, online.serve, online.migrate, online.make_secrets),
]
for command in _COMMANDS:
    app.command("import" if command is models.import_model else None)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"plantwide {version('plantwide')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Plant-wide advanced process control."""


def main() -> None:
    for name in _BLAS_THREADS:  # read when NumPy loads. The matrices are small, and threads only get in the way
        os.environ.setdefault(name, "1")
    app(prog_name="plantwide")
