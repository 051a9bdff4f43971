"""The commands that go with the OPC UA link. asyncua is imported when they run, so that `--help` stays quick."""

import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer

from plantwide_services.cli.common import App, bad_input, stop


def _file(text: str) -> Any:
    return typer.Option(metavar="FILE", exists=True, dir_okay=False, help=text)


def opcua_server(
    app: App,
    host: Annotated[
        str, typer.Option(help="The address to listen on. The port is that of link.endpoint.")
    ] = "127.0.0.1",
    watchdog: Annotated[int, typer.Option(min=1, metavar="CYCLES", help="How long the heartbeat may stand still.")] = 5,
    certificate: Annotated[Path | None, _file("The server's own. With none, nothing is signed or encrypted.")] = None,
    private_key: Annotated[Path | None, _file("Its key.")] = None,
    trust: Annotated[list[Path] | None, _file("The certificate of a client to let in. May be repeated.")] = None,
) -> None:
    """Serve the simulated plant over OPC UA, as a DCS would. Each move and change of mode is printed as JSON."""
    import asyncio
    import signal
    from urllib.parse import urlsplit

    from plantwide.application import parse_application, read_source
    from plantwide_services.simulator.opcua_server import Dcs, Keys

    keys = Keys(certificate, private_key, trust) if certificate and private_key and trust else None
    if not keys and (certificate or private_key or trust):
        stop("--certificate, --private-key and --trust go together", 2)
    with bad_input(app):
        spec = parse_application(*read_source(app))
        if spec.link.type != "opcua" or not spec.sample_time:
            stop(f"{app}: link: the server needs a sample_time and an opcua link, whose nodes it serves", 2)
        dcs = Dcs(spec, watchdog * spec.sample_time_s, lambda event: print(json.dumps(event, default=str), flush=True))
    port = urlsplit(str(spec.link.endpoint)).port or 0

    async def serve() -> None:
        stopping, loop = asyncio.Event(), asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stopping.set))
        await dcs.serve(host, port, keys, stopping)

    try:
        asyncio.run(serve())
    except OSError as error:
        stop(
            f"cannot listen on port {port} of {host}: {error.strerror or error}",
            1,
        )
    except ValueError:
        if keys is None:
            raise
        stop("--certificate, --private-key or --trust: a file is not what it should be, as .der or .pem", 2)


def opcua_certificate(
    name: Annotated[Path, typer.Argument(metavar="NAME", help="Writes NAME.der, and its private key as NAME.pem.")],
    uri: Annotated[str, typer.Option(help="The application's URI.")] = "urn:plantwide",
    host: Annotated[str, typer.Option(help="The name or address of the host that will use it.")] = "localhost",
    days: Annotated[int, typer.Option(min=1, max=36500, help="How long it is valid.")] = 1825,
    organization: Annotated[
        str, typer.Option(help="The organisation that runs it, such as your company.")
    ] = "Plantwide",
) -> None:
    """Make a self-signed OPC UA certificate."""
    from plantwide_services.cli.opcua_certificate import self_signed

    public, private = (Path(f"{name}{suffix}") for suffix in (".der", ".pem"))
    for path in (path for path in (public, private) if path.exists()):
        stop(f"{path}: it is there already, and servers may trust it; delete it first, or choose another name", 2)
    try:
        made = self_signed(uri, host, organization, days)
    except ValueError as error:
        stop(str(error), 2)
    try:
        private.parent.mkdir(parents=True, exist_ok=True)
        with open(private, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(made.private_key_pem)
        public.write_bytes(made.certificate_der)
    except OSError as error:
        stop(f"{name}: cannot be written: {error.strerror or error}", 2)
    print(f"{public}: valid until {made.valid_until:%Y-%m-%d}. Keep {private} secret.")
