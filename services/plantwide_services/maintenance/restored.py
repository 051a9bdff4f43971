"""What must happen between restoring a database and starting the services on it."""

import sqlalchemy as sa
from redis.exceptions import RedisError

from plantwide_services.bus.streams import PREFIX, Bus, connect
from plantwide_services.runtime.errors import Conflict, Unavailable, first_line
from plantwide_services.store import applications
from plantwide_services.store.tables import checkpoints

REASON = "restored from a backup; check the setpoints and limits before asking for control"


async def clear_redis(url: str) -> None:
    """Its state is later than the backup's, and would leave a gap in the history."""
    redis = connect(url)
    try:
        bus = Bus(redis, "migrate")
        await bus.set_clock()
        if running := sorted({peer.service for peer in await bus.peers()}):
            raise Conflict(f"--restored: stop these services first: {', '.join(running)}")
        async for key in redis.scan_iter(f"{PREFIX}*", count=1000):
            await redis.unlink(key)
    except RedisError as error:
        raise Unavailable(f"PLANTWIDE_REDIS_URL: Redis cannot be used: {first_line(error)}") from None
    finally:
        await redis.aclose()


def stand_down(connection: sa.Connection) -> list[str]:
    """Real plants have moved on since the backup, so their controllers start afresh, in standby.

    A simulated plant is restored along with its controllers, and goes on.
    """
    real = [each for each in applications.every(connection).values() if each.link != "simulator"]
    for deployment in real:
        applications.force_standby(connection, deployment, REASON, "restore")
        connection.execute(checkpoints.update().where(checkpoints.c.application_id == deployment.id).values(state=None))
    return sorted(deployment.name for deployment in real)
