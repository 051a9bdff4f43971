"""The historian's transactions. Storing the same records twice changes nothing."""

import math
import zlib
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from plantwide.coordination import CycleRecord
from plantwide_services.bus.live import Checkpoint
from plantwide_services.historian.alarm_log import AlarmLog
from plantwide_services.runtime.deployment import Progress
from plantwide_services.store import alarms, audit
from plantwide_services.store.database import insert_into
from plantwide_services.store.history import pack_record
from plantwide_services.store.tables import applications, checkpoints, cycles, versions


@dataclass(frozen=True)
class Finished:
    """A cycle as its coordinator saved it."""

    application_id: int
    progress: Progress
    record: CycleRecord
    state_before: bytes | None = None
    overrides: bytes | None = None


def _numbers(values: dict[str, Any], tags: list[str]) -> list[float | None]:
    return [float(value) if value is not None and math.isfinite(value) else None for value in map(values.get, tags)]


def _row(cycle: Finished, tags: list[str]) -> dict[str, Any]:
    progress, record = cycle.progress, cycle.record
    recorded_at = datetime.fromtimestamp(progress.recorded_at or 0, UTC)
    circumstances = {
        "version": progress.version,
        "epoch": progress.epoch,
        "recorded_at": recorded_at.isoformat(),
        "duration_ms": round(progress.duration_s * 1000, 3),
        "requested_mode": str(progress.requested_mode),
        "unanswered": progress.unanswered,
        "step_test": progress.tested,
    }
    commands = {tag: facts.get("command") for tag, facts in record.tags.items()} | record.moves  # a step test's too
    return {
        "application_id": cycle.application_id,
        "cycle": record.cycle,
        "version": progress.version,
        "time": record.time,
        "recorded_at": recorded_at,
        "mode": str(record.mode),
        "failed": bool(record.failed),
        "tag_values": _numbers(record.values, tags),
        "tag_targets": _numbers(record.targets, tags),
        **{
            f"tag_{key}s": _numbers({tag: facts.get(key) for tag, facts in record.tags.items()}, tags)
            for key in ("setpoint", "low", "high", "read_back")
        },
        "tag_commands": _numbers(commands, tags),
        "request_id": progress.request_id,
        "record": pack_record(record.as_dict() | circumstances),
        "state": zlib.compress(cycle.state_before, 1) if cycle.state_before else None,
        "overrides": zlib.compress(cycle.overrides, 1) if cycle.overrides else None,
    }


def store(connection: sa.Connection, batch: list[Finished], latest: dict[int, Checkpoint]) -> int:
    """Store cycles, their alarms and their applications' checkpoints. Those of deleted applications are left out."""
    owners = sa.select(applications.c.id).where(applications.c.id.in_(latest))
    present = set(connection.scalars(owners.with_for_update(read=True, key_share=True)))
    query = sa.select(*versions.c["application_id", "version", "tags"]).where(versions.c.application_id.in_(present))
    tags = {(owner, version): names for owner, version, names in connection.execute(query)}
    rows = [
        _row(cycle, tags[key]) for cycle in batch if (key := (cycle.application_id, cycle.progress.version)) in tags
    ]
    if rows:
        insert = insert_into(connection, cycles).on_conflict_do_nothing()
        inserted = connection.execute(insert.returning(*cycles.c["application_id", "cycle"]), rows)
        _store_alarms(connection, batch, new=set(map(tuple, inserted)))
        _store_checkpoints(connection, {owner: latest[owner] for owner in sorted(present)})
    for cycle in batch:
        if cycle.record.shed:
            _store_shed(connection, cycle)
    return len(rows)


def _store_alarms(connection: sa.Connection, batch: list[Finished], new: set[tuple[int, int]]) -> None:
    """`new` has the application and the number of each cycle that was not stored before."""
    log = AlarmLog(connection, {owner for owner, _ in new})
    for cycle in batch:
        if (cycle.application_id, cycle.record.cycle) in new:
            log.follow(cycle.application_id, cycle.progress, cycle.record)


def _store_checkpoints(connection: sa.Connection, latest: dict[int, Checkpoint]) -> None:
    insert = insert_into(connection, checkpoints)
    upsert = insert.on_conflict_do_update(
        index_elements=[checkpoints.c.application_id],
        set_={column.name: column for column in insert.excluded if column.name != "application_id"},
        where=checkpoints.c.next_cycle <= insert.excluded.next_cycle,
    )
    rows = [
        vars(saved)
        | {
            "application_id": owner,
            "next_cycle": saved.progress.next_cycle,
            "progress": saved.progress.model_dump_json(),
        }
        for owner, saved in latest.items()
    ]
    connection.execute(upsert, rows)


def _store_shed(connection: sa.Connection, cycle: Finished) -> None:
    """Make standby the requested mode, unless an operator has asked for a mode since."""
    revision, reason = cycle.progress.shed_revision, cycle.record.reason
    unchanged = (applications.c.id == cycle.application_id) & (applications.c.mode_revision == revision)
    query = sa.select(*applications.c["name", "requested_mode"]).where(unchanged).with_for_update(key_share=True)
    if (found := connection.execute(query).first()) and found.requested_mode != "standby":
        connection.execute(applications.update().where(unchanged).values(requested_mode="standby", mode_reason=reason))
        modes = {"before": found.requested_mode, "after": "standby"}
        at = datetime.fromtimestamp(cycle.progress.recorded_at or 0, UTC)
        audit.note(connection, found.name, "coordinator", "mode", subject=reason, at=at, **modes)


def expire(connection: sa.Connection, before: datetime, limit: int = 5000) -> int:
    """Delete up to `limit` cycles and alarms of each application that were over before a moment."""
    deleted = 0
    for owner in connection.scalars(sa.select(applications.c.id)).all():
        owned = cycles.c.application_id == owner
        old = sa.select(cycles.c.cycle).where(owned, cycles.c.recorded_at < before).limit(limit)
        deleted += connection.execute(cycles.delete().where(owned, cycles.c.cycle.in_(old))).rowcount
        deleted += alarms.expire(connection, owner, before, limit)
    return deleted
