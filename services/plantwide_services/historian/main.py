"""Moves records from Redis to the database. A record leaves Redis only after its transaction has committed."""

import asyncio
import logging
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from prometheus_client import REGISTRY, Counter

from plantwide.coordination import decode
from plantwide_services.bus.live import HURRY, RECORDS
from plantwide_services.bus.streams import BLOCK_MS, Entry
from plantwide_services.historian import storing, watch
from plantwide_services.process.service import OUTAGES, Service
from plantwide_services.runtime.deployment import Progress
from plantwide_services.runtime.metrics import Computed
from plantwide_services.store.database import Database

log = logging.getLogger(__name__)

BATCH = 500
GATHER_S = 0.25  # cycles that come faster than this share a transaction, unless a reader is waiting for them
LOOK_EVERY_S = 0.5  # for the alarms that arise outside a cycle
UNREADABLE = RECORDS + ":unreadable"

STORED = Counter("plantwide_historian_records_stored", "Cycle records written to the database")
SET_ASIDE = Counter("plantwide_historian_records_unreadable", "Cycle records set aside in Redis")


async def run(service: Service) -> None:
    database, redis = Database(service.settings.require("database_url")), service.bus.redis

    async def read(entry: Entry) -> storing.Finished | None:
        fields = entry[1]
        try:
            progress = Progress.model_validate_json(fields[b"progress"])
            origin = fields.get(b"state_before"), fields.get(b"overrides")
            return storing.Finished(int(fields[b"application"]), progress, decode(fields[b"record"]), *origin)
        except Exception as error:  # it must neither hold up the records behind it nor be lost
            log.error("set a record aside", extra={"stream": UNREADABLE, "cause": repr(error)})
            await redis.xadd(UNREADABLE, fields)
            SET_ASIDE.inc()
            return None

    async def drain() -> None:
        while entries := await redis.xrange(RECORDS, count=BATCH):
            batch = [cycle for entry in entries if (cycle := await read(entry))]
            owners = list({cycle.application_id for cycle in batch})
            latest = dict(zip(owners, await service.live.checkpoints(owners), strict=True))
            STORED.inc(await database.write(storing.store, batch, latest))
            await redis.xdel(RECORDS, *(entry_id for entry_id, _ in entries))
            if len(entries) < BATCH:
                return

    async def store_records() -> None:
        if await redis.xread({RECORDS: "0"}, count=1, block=BLOCK_MS):
            await redis.blpop(HURRY, GATHER_S)
            await drain()

    async def expire_records() -> None:
        if days := service.settings.retention_days:
            before = datetime.now(UTC) - timedelta(days=days)
            while await database.write(storing.expire, before) and not service.stopping.is_set():
                await asyncio.sleep(0.05)

    await service.declare_ready()
    await asyncio.gather(
        service.repeat(store_records),
        service.repeat(expire_records, every_s=600),
        _keep_watch(service, database),
    )
    with suppress(*OUTAGES):  # what is left stays in Redis for the next start
        await drain()


async def _keep_watch(service: Service, database: Database) -> None:
    """Looking and storing are separate, so that what happens while the database is away keeps its own time."""
    lookout = watch.Watch()
    REGISTRY.register(Computed(lookout.gauges))

    async def look() -> None:
        deployments = await service.live.deployments()
        statuses = await service.live.statuses_without_records([each.id for each in deployments])
        lookout.look(list(zip(deployments, statuses, strict=True)), service.bus.now())

    async def store_findings() -> None:
        if findings := lookout.waiting():
            await database.write(watch.store, findings)
            lookout.note_stored(findings)

    await asyncio.gather(service.repeat(look, LOOK_EVERY_S), service.repeat(store_findings, LOOK_EVERY_S / 2))
