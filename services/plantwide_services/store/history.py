"""Reading whole cycles from the history: their records, their saved states and their answers."""

import json
import zlib
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa
from pydantic_core import to_json

from plantwide_services.bus.live import Checkpoint
from plantwide_services.runtime.deployment import ANSWERS_KEPT, Deployment, Progress, cycle_answer
from plantwide_services.runtime.errors import NotFound
from plantwide_services.store.tables import checkpoints, cycles


def pack_record(record: dict[str, Any]) -> bytes:
    return zlib.compress(to_json(record, inf_nan_mode="null"), 1)


def unpack_record(packed: bytes) -> dict[str, Any]:
    return json.loads(zlib.decompress(packed))


def record(connection: sa.Connection, deployment: Deployment, cycle: int) -> dict[str, Any]:
    wanted = (cycles.c.application_id == deployment.id) & (cycles.c.cycle == cycle)
    packed = connection.scalar(sa.select(cycles.c.record).where(wanted))
    if packed is None:
        raise NotFound(f"the history of {deployment.name} has no cycle {cycle}")
    return unpack_record(packed)


@dataclass(frozen=True)
class Stored:
    """A cycle's record and, where they were saved with it, the state and the overrides that it started from."""

    record: dict[str, Any]
    state: bytes | None
    overrides: dict[str, Any] | None


def replay_start(connection: sa.Connection, deployment: Deployment, cycle: int) -> int | None:
    """The latest cycle with a saved state that is not after `cycle`; failing that, the first that has one."""
    query = sa.select(cycles.c.cycle).where(cycles.c.application_id == deployment.id, cycles.c.state.is_not(None))
    found = connection.scalar(query.where(cycles.c.cycle <= cycle).order_by(cycles.c.cycle.desc()).limit(1))
    return connection.scalar(query.order_by(cycles.c.cycle).limit(1)) if found is None else found


def newest_between(connection: sa.Connection, deployment: Deployment, first: int, last: int) -> int | None:
    wanted = (cycles.c.application_id == deployment.id) & cycles.c.cycle.between(first, last)
    return connection.scalar(sa.select(sa.func.max(cycles.c.cycle)).where(wanted))


def cycle_after(connection: sa.Connection, deployment: Deployment, moment: datetime) -> int:
    """The cycle that follows the last one to have begun by a moment."""
    query = sa.select(cycles.c.cycle).where(cycles.c.application_id == deployment.id, cycles.c.recorded_at <= moment)
    last = connection.scalar(query.order_by(cycles.c.recorded_at.desc()).limit(1))
    return 0 if last is None else last + 1


def stored(connection: sa.Connection, deployment: Deployment, first: int, last: int, limit: int) -> list[Stored]:
    query = sa.select(*cycles.c["record", "state", "overrides"]).order_by(cycles.c.cycle).limit(limit)
    query = query.where(cycles.c.application_id == deployment.id, cycles.c.cycle.between(first, last))
    return [
        Stored(unpack_record(packed), state and zlib.decompress(state), overrides and unpack_record(overrides))
        for packed, state, overrides in connection.execute(query)
    ]


def later_checkpoint(connection: sa.Connection, deployment: Deployment, next_cycle: int) -> Checkpoint | None:
    """The database's checkpoint, if it has got further than `next_cycle`."""
    wanted = (checkpoints.c.application_id == deployment.id) & (checkpoints.c.next_cycle > next_cycle)
    row = connection.execute(sa.select(checkpoints).where(wanted)).first()
    return Checkpoint(Progress.model_validate_json(row.progress), row.state, row.record, row.plant) if row else None


def answers(connection: sa.Connection, deployment: Deployment) -> dict[str, str]:
    """The latest request ids, oldest first, each with its answer as JSON."""
    query = sa.select(*cycles.c["request_id", "record"]).where(cycles.c.application_id == deployment.id)
    query = query.where(cycles.c.request_id.is_not(None)).order_by(cycles.c.cycle.desc()).limit(ANSWERS_KEPT)
    rows = connection.execute(query.execution_options(yield_per=100))
    return dict(reversed([(request_id, cycle_answer(unpack_record(packed))) for request_id, packed in rows]))
