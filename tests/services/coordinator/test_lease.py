"""The lease and the fence on a real Redis, in the cases that whole processes seldom reach."""

import pytest

from plantwide_services.bus.live import RECORDS, Checkpoint, Live
from plantwide_services.bus.streams import Bus
from plantwide_services.coordinator.lease import Lease, hold_leases
from plantwide_services.runtime.deployment import ANSWERS_KEPT, Progress
from plantwide_services.runtime.errors import Fenced
from tests.services.databases import migrated

pytestmark = pytest.mark.anyio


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
