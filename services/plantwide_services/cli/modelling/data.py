"""`plantwide data`: a file as the reader understood it."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from plantwide_services.cli.common import stop
from plantwide_services.cli.modelling.flags import Flags, read, reads_data, refusals


@reads_data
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

    with refusals():
        dataset = read(file, reading)
    try:
        write_csv(dataset, sys.stdout.buffer, elapsed)
        sys.stdout.buffer.flush()
    except BrokenPipeError:  # as under `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        stop(f"standard output cannot be written: {error.strerror or error}", 1)
