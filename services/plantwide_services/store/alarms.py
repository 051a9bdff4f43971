"""Stored alarms. A row follows one alarm from its raise to its clear and its acknowledgement."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from datetime import UTC, datetime

import sqlalchemy as sa

from plantwide_services.runtime.deployment import Deployment
from plantwide_services.runtime.errors import NotFound
from plantwide_services.store import audit
from plantwide_services.store.database import as_utc, insert_into
from plantwide_services.store.tables import alarms

_IDENTITY = ("application_id", "kind", "subject", "occurrence")
_MOMENTS = ("raised_at", "cleared_at", "acknowledged_at")


@dataclass(frozen=True, kw_only=True)
class Raised:
    application_id: int
    kind: str
    subject: str  # a tag or a controller; empty for the application
    occurrence: int  # tells it from the other alarms of its kind and subject, so that it is stored only once
    severity: str
    message: str
    raised_at: datetime
    raised_cycle: int


@dataclass(frozen=True, kw_only=True)
class StoredAlarm(Raised):
    id: int
    cleared_at: datetime | None
    cleared_cycle: int | None
    acknowledged_at: datetime | None
    acknowledged_by: str | None


def from_row(row: sa.RowMapping) -> StoredAlarm:
    return StoredAlarm(**{**row, **{key: row[key] and as_utc(row[key]) for key in _MOMENTS}})


def in_force(connection: sa.Connection, owners: Collection[int]) -> list[StoredAlarm]:
    query = sa.select(alarms).where(alarms.c.application_id.in_(owners), alarms.c.cleared_at.is_(None))
    return [from_row(row) for row in connection.execute(query.order_by(alarms.c.id)).mappings()]


def add(connection: sa.Connection, alarm: Raised, *, corrects: bool = False) -> None:
    """If it is there already nothing changes, unless this one `corrects` its moment and its cycle."""
    message = alarm.message.replace("\0", "")  # a plant's server can put one in a message; PostgreSQL refuses it
    insert = insert_into(connection, alarms).values(asdict(alarm) | {"message": message})
    if corrects:
        moment = {"raised_at": alarm.raised_at, "raised_cycle": alarm.raised_cycle}
        connection.execute(insert.on_conflict_do_update(index_elements=_IDENTITY, set_=moment))
    else:
        connection.execute(insert.on_conflict_do_nothing())


def clear(connection: sa.Connection, alarm: Raised, at: datetime, cycle: int) -> None:
    same = [alarms.c[key] == getattr(alarm, key) for key in _IDENTITY]
    moment = {"cleared_at": max(at, alarm.raised_at), "cleared_cycle": max(cycle, alarm.raised_cycle)}
    connection.execute(alarms.update().where(*same, alarms.c.cleared_at.is_(None)).values(moment))


def acknowledge(connection: sa.Connection, deployment: Deployment, alarm_id: int, actor: str) -> StoredAlarm:
    """The first acknowledgement stands, and goes into the audit trail."""
    wanted = (alarms.c.application_id == deployment.id) & (alarms.c.id == alarm_id)
    now = datetime.now(UTC)
    update = alarms.update().where(wanted, alarms.c.acknowledged_at.is_(None))
    is_first = connection.execute(update.values(acknowledged_at=now, acknowledged_by=actor)).rowcount
    row = connection.execute(sa.select(alarms).where(wanted)).mappings().first()
    if row is None:
        raise NotFound(f"{deployment.name} has no alarm {alarm_id}")
    alarm = from_row(row)
    if is_first:
        after = {"alarm": alarm.id, "message": alarm.message}
        audit.note(
            connection, deployment.name, actor, "acknowledge", subject=alarm.subject or None, after=after, at=now
        )
    return alarm


def expire(connection: sa.Connection, owner: int, before: datetime, limit: int) -> int:
    """Delete up to `limit` alarms that cleared before a moment. One that is in force stays, however old."""
    old = sa.select(alarms.c.id).where(alarms.c.application_id == owner, alarms.c.cleared_at < before).limit(limit)
    return connection.execute(alarms.delete().where(alarms.c.id.in_(old))).rowcount
