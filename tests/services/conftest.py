import itertools

import pytest

from plantwide_services.bus.streams import connect
from tests.services.plants import variant
from tests.support.platform import Up

_numbers = itertools.count()


@pytest.fixture(scope="session")
def up(tmp_path_factory):
    """The demo on embedded Valkey and SQLite, for the tests that do it no harm."""
    with Up(tmp_path_factory.mktemp("embedded")) as running:
        yield running
    assert "Traceback" not in running.output()


@pytest.fixture
def anyio_backend():
    return "asyncio", {"use_uvloop": True}


@pytest.fixture
async def redis(redis_server):
    client = connect(redis_server.url)
    await client.flushall()
    yield client
    await client.aclose()


@pytest.fixture
def deploy(up):
    """Deploys a blender under a new name, and deletes it after the test."""
    apps = []

    def deploy(*arguments, **options):
        name = f"plant-{next(_numbers)}"
        apps.append(up.deploy(name, variant(name, *arguments, **options)))
        return apps[-1]

    yield deploy
    for app in apps:
        if app.send("GET").is_success:
            app.remove()
