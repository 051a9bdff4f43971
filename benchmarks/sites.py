"""What the benchmarks of the services share."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from plantwide_services.runtime.names import ServiceName
from tests.services.plants import variant
from tests.support.servers import PostgresServer
from tests.support.site import Site

SMALL = """\
format: 1
name: small
time_unit: s
sample_time: 1
mvs:
  u1: {nominal: 0, low: -5, high: 5, max_move: 0.5, move_weight: 1}
  u2: {nominal: 0, low: -5, high: 5, max_move: 0.5, move_weight: 1}
cvs:
  y1: {nominal: 0, setpoint: 0.5}
  y2: {nominal: 0, setpoint: 0}
models:
  plant:
    type: equations
    inputs: [u1, u2]
    states: {y1: 0, y2: 0}
    equations: |
      10 * der(y1) = 2 * u1 - u2 - y1
      15 * der(y2) = u1 + 1.5 * u2 - y2
controllers:
  both: {type: linear, model: plant, mvs: [u1, u2], cvs: [y1, y2], horizon: 30}
scenarios:
  noisy: {plant: plant, duration: 60, noise: {y1: 0.01, y2: 0.01}, seed: 1}
"""


@contextmanager
def own_postgres() -> Iterator[PostgresServer]:
    server = PostgresServer()
    try:
        server.start()
        yield server
    finally:
        server.remove()


@contextmanager
def empty_site() -> Iterator[Site]:
    """One of each service, on a Redis with an append-only file and on PostgreSQL, with no application."""
    with tempfile.TemporaryDirectory() as folder, own_postgres() as postgres:
        Path(folder, "first.yaml").write_text(variant("first", source=SMALL))
        with Site(Path(folder), postgres, "first.yaml") as site:
            site.app("first").remove()
            yield site


def parts(site: Site) -> dict[str, list[psutil.Process]]:
    services = {str(name): list(site.instances(name).values()) for name in ServiceName}
    return services | {"redis": [psutil.Process(site.redis_server.process.pid)], "postgres": site.postgres.processes()}
