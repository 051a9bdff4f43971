"""The bus, the fence and the store on real servers, in the cases that whole processes seldom reach."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from datetime import UTC, datetime

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from plantwide import simulate
from plantwide.application import parse_application
from plantwide.coordination import BlockCall
from plantwide.simulation import SimulatedPlant
from plantwide_services.bus.consumer import Consumer
from plantwide_services.bus.live import RECORDS, Checkpoint, Live
from plantwide_services.bus.streams import Bus, connect, queue_key
from plantwide_services.coordinator.dispatch import Quarantine
from plantwide_services.coordinator.lease import Lease, hold_leases
from plantwide_services.historian import storing
from plantwide_services.process.apart import run_apart
from plantwide_services.registry import versions
from plantwide_services.registry.checker import Checked, Checker
from plantwide_services.runtime.deployment import ANSWERS_KEPT, Progress
from plantwide_services.runtime.errors import Conflict, Fenced, Invalid, Overrun, Unavailable
from plantwide_services.simulator.hardware import Hardware
from plantwide_services.store import applications, history, tables
from plantwide_services.store.database import Database
from tests.services.plants import AT_REST, BLENDER
from tests.support.platform import plantwide

pytestmark = pytest.mark.anyio

FILE = Checked(BLENDER.encode(), "digest", "blender", "rest", [], list(AT_REST))


@pytest.fixture
async def redis(redis_server):
    client = connect(redis_server.url)
    await client.flushall()
    yield client
    await client.aclose()


def migrated(url, folder):
    assert plantwide("migrate", cwd=folder, database_url=url).stdout.startswith("The database is at revision")
    database = Database(url)
    with database.transaction(writing=True) as connection:
        versions.create(connection, FILE, "test", "standby")
        return database, applications.get(connection, "blender")


@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_the_migrated_tables_match_the_code_and_store_each_cycle_once(kind, tmp_path, request):
    url = request.getfixturevalue("postgres").new_database() if kind == "postgres" else f"sqlite:///{tmp_path}/a.db"
    database, deployment = migrated(url, tmp_path)
    records = simulate(parse_application(BLENDER), keep_records=True).records[:6]
    batch = [
        storing.Finished(deployment.id, Progress(next_cycle=n + 1, version=1, recorded_at=100 * n), record)
        for n, record in enumerate(records)
    ]
    with database.transaction(writing=True) as connection:
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []
        for part in (batch[2:], batch[:4]):  # as two historians might
            storing.store(connection, part, {deployment.id: Checkpoint(part[-1].progress, b"s", b"r", None)})
        assert history.later_checkpoint(connection, deployment, 0).progress.next_cycle == 6
        assert storing.expire(connection, before=datetime.fromtimestamp(150, UTC)) == 2
        rows = connection.execute(sa.text("SELECT cycle, value, target FROM history WHERE tag = 'hot' ORDER BY 1"))
        assert rows.all() == [(each.cycle, each.moves["hot"], each.targets["hot"]) for each in records[2:]]
        assert [applications.next_epoch(connection, deployment, above) for above in (0, 0, 7, 3)] == [1, 2, 8, 9]
    database.engine.dispose()


async def test_a_fenced_coordinator_saves_nothing_and_old_ids_are_forgotten(redis, tmp_path):
    _, deployment = migrated(f"sqlite:///{tmp_path}/a.db", tmp_path)
    buses = [Bus(redis, "coordinator") for _ in range(2)]
    old, new = (Lease(bus, deployment) for bus in buses)
    assert [await hold_leases(bus, [deployment]) for bus in buses] == [[True], [False]]
    with pytest.raises(Fenced):
        await new.raise_fence(2)
    await old.raise_fence(1)
    await old.restore(Checkpoint(Progress(), None, None, None), {str(n): "{}" for n in range(ANSWERS_KEPT)})
    await old.commit(Progress(next_cycle=1, request_id="a"), b"state 1", b"record", "{}")
    await old.release()
    assert await hold_leases(buses[1], [deployment]) == [True]
    await new.raise_fence(2)

    with pytest.raises(Fenced):
        await old.commit(Progress(next_cycle=2, request_id="b"), b"state 2", b"record", "{}")
    assert (await Live(redis).checkpoint(deployment.id)).state == b"state 1"
    assert await redis.xlen(RECORDS) == 1
    assert await redis.hmget(new.keys.answers, "0", "1", "a", "b") == [None, b"{}", b"{}", None]


def test_the_simulator_refuses_old_epochs_and_repeated_writes():
    plant = SimulatedPlant(parse_application(BLENDER), None)
    hardware = Hardware(plant.identity, plant.start(), cycle=0)
    hardware.admit(2)
    hardware.write(plant, 0, {"hot": 2.5})
    with pytest.raises(Fenced):
        hardware.admit(1)
    with pytest.raises(Conflict):
        hardware.write(plant, 0, {"hot": 3.0})
    assert (hardware.cycle, plant.truth(hardware.state)["hot"]) == (1, 2.5)


async def test_expired_and_unreadable_requests_are_dropped_and_a_dead_workers_is_taken_over(redis):
    caller, served = Bus(redis, "coordinator"), []

    async def double(number):
        served.append(number)
        return 2 * number

    consumer = Consumer(Bus(redis, "target"), {"double": double})
    await consumer.serve_next()  # creates the group
    call = asyncio.ensure_future(caller.call("target", "double", 60, number=21))
    await redis.xreadgroup("target", "a worker that dies", {queue_key("target"): ">"}, count=1, block=4000)
    with pytest.raises(Unavailable, match="did not answer"):
        await caller.call("target", "double", 0.01, number=1)
    await redis.xadd(queue_key("target"), {"m": b"\xc1"})
    while not served:
        await consumer.serve_next()
    await caller.collect_replies()

    assert (await call, served, await redis.xlen(queue_key("target"))) == (42, [21], 0)


def test_a_worker_stuck_in_compiled_code_is_ended():
    script = (
        "import ctypes; from plantwide_services.process import worker; worker.GRACE_S = 0\n"
        "with worker.ended_after(0.1): ctypes.PyDLL(None).sleep(600)"  # PyDLL keeps the GIL, as a solver may
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert done.returncode == signal.SIGALRM and 'File "<string>", line 2' in done.stderr


async def test_a_check_that_takes_too_long_is_refused():
    with pytest.raises(Invalid, match=r"plant\.yaml: the file was not built within 0\.05 s"):
        await Checker(timeout_s=0.05).check(BLENDER.encode(), "plant.yaml")


async def test_work_apart_gives_its_result_or_is_ended():
    assert await run_apart(lambda: b"x" * 200_000, 60, 60) == b"x" * 200_000
    for work in (lambda: time.sleep(600), lambda: os._exit(3)):
        with pytest.raises(Unavailable, match="crashed or ran out of time"):
            await run_apart(work, 0.01, 0.2)


def test_a_block_leaves_quarantine_when_any_late_result_shows_that_it_is_only_slow():
    quarantine, call, causes = Quarantine(), BlockCall("nmpc", "quality", None, None), [Overrun("") for _ in range(3)]
    for cause in causes:
        quarantine.add(call, cause)
    assert (call in quarantine, BlockCall("nmpc", "another", None, None) in quarantine) == (True, False)
    causes[1].finished = True
    assert call not in quarantine
