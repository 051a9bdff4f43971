"""The commands that run services. What they need is imported when they run, so that `--help` stays quick."""

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from plantwide_services.runtime.errors import Invalid, Refusal
from plantwide_services.runtime.names import ServiceName


def _report(refusal: Refusal) -> int:
    """Prints it, and returns the exit code: 2 for bad input, 1 when the work itself failed."""
    print(refusal.detail, file=sys.stderr, flush=True)
    return 2 if isinstance(refusal, Invalid) else 1


@contextmanager
def _exit_codes() -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise typer.Exit(_report(refusal)) from None


def _given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def _speed(value: float | None) -> float | None:
    if value is not None and not 0.001 <= value <= 1e6:
        raise typer.BadParameter("must be from 0.001 to 1000000")
    return value


def up(
    apps: Annotated[
        list[str] | None,
        typer.Argument(metavar="APP", help="Application files or shipped examples. With none, the demo plant."),
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The API's port on 127.0.0.1; 0 picks a free one.")
    ] = 8000,
    data: Annotated[Path, typer.Option(metavar="DIR", help="Where applications and history are kept.")] = Path(
        ".plantwide"
    ),
    speed: Annotated[
        float | None,
        typer.Option(callback=_speed, help="Run simulated plants this many times faster than real time."),
    ] = None,
    scenario: Annotated[str | None, typer.Option(help="Play this scenario on each APP's simulated plant.")] = None,
) -> None:
    """Run every service on this machine, with each APP deployed."""
    with _exit_codes():
        if os.name != "posix":
            raise Invalid("`plantwide up` needs Linux or macOS. On Windows, run it under WSL.")
        from plantwide_services.runtime.settings import load_settings
        from plantwide_services.supervisor import up as supervisor

        settings = load_settings()
        quiet = {"log_level": "warning", "log_format": "text"}  # for a person at a terminal
        changes = {name: value for name, value in quiet.items() if name not in settings.model_fields_set}
        applications = apps or settings.applications or [supervisor.DEMO]
        changes |= _given(applications=applications, speed=speed, scenario=scenario)
        supervisor.up(settings.model_copy(update=changes), port, data)


def serve(
    service: Annotated[ServiceName, typer.Argument(metavar="SERVICE", help=", ".join(ServiceName) + ".")],
    host: Annotated[str | None, typer.Option(help="The address to listen on, in place of PLANTWIDE_HTTP_HOST.")] = None,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="In place of PLANTWIDE_HTTP_PORT.")] = None,
    socket_fd: Annotated[int | None, typer.Option(hidden=True, help="A socket that `up` has bound.")] = None,
) -> None:
    """Run one service, set up by PLANTWIDE_* variables."""
    gc.disable()  # imports make objects that last; collecting among them slows the start, and later the odd cycle
    import importlib
    import logging

    import uvloop

    from plantwide_services.process.service import Service, leave
    from plantwide_services.runtime.logs import configure_logging
    from plantwide_services.runtime.settings import load_settings, warn_of_unknown_variables

    async def run() -> None:
        main = importlib.import_module(f"plantwide_services.{service.value}.main")
        gc.freeze()
        gc.enable()
        try:
            await Service(service, settings, socket_fd).run(main.run)
        except Refusal as refusal:
            leave(_report(refusal))
        except Exception:
            logging.getLogger(__name__).exception("the service failed")
            leave(1)
        leave(0)

    with _exit_codes():
        settings = load_settings().model_copy(update=_given(http_host=host, http_port=port))
        configure_logging(service.value, settings)
        warn_of_unknown_variables()
        uvloop.run(run())


def migrate(
    wait: Annotated[
        int, typer.Option(min=0, max=3600, metavar="SECONDS", help="How long to wait for the database to answer.")
    ] = 0,
    restored: Annotated[
        bool,
        typer.Option(
            "--restored", help="The database comes from a backup: clear Redis, and put real plants in standby."
        ),
    ] = False,
) -> None:
    """Bring the database in PLANTWIDE_DATABASE_URL up to this release."""
    import asyncio

    from plantwide_services.maintenance.upgrade import upgrade
    from plantwide_services.runtime.logs import configure_logging
    from plantwide_services.runtime.settings import load_settings, warn_of_unknown_variables

    with _exit_codes():
        settings = load_settings()
        configure_logging("migrate", settings)
        warn_of_unknown_variables()
        print("\n".join(asyncio.run(upgrade(settings, wait, restored))))


def make_secrets(
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="In folders that only their readers can reach.")],
) -> None:
    """Write a random secret to each FILE that has none."""
    from plantwide_services.maintenance.secret_files import make_secret

    with _exit_codes():
        for file in files:
            print(f"{file}: {'made' if make_secret(file) else 'kept'}")
