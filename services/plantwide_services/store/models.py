"""The registry's models: immutable versions, each with its origin."""

from datetime import UTC, datetime

import sqlalchemy as sa

from plantwide_services.runtime.deployment import digest_of
from plantwide_services.runtime.errors import Conflict, NotFound
from plantwide_services.store import audit
from plantwide_services.store.database import as_utc
from plantwide_services.store.files import Row
from plantwide_services.store.tables import models

_DESCRIBED = sa.select(*models.c["name", "version", "digest", "origin", "created_at", "created_by"])


def _rows(connection: sa.Connection, condition: sa.ColumnElement[bool]) -> list[Row]:
    rows = connection.execute(_DESCRIBED.where(condition).order_by(models.c.name, models.c.version)).mappings()
    return [{**row, "created_at": as_utc(row["created_at"])} for row in rows]


def latest_of_each(connection: sa.Connection) -> list[Row]:
    other = models.alias()
    latest = sa.select(sa.func.max(other.c.version)).where(other.c.name == models.c.name).scalar_subquery()
    return _rows(connection, models.c.version == latest)


def versions(connection: sa.Connection, name: str) -> list[Row]:
    """The oldest first."""
    rows = _rows(connection, models.c.name == name)
    if not rows:
        raise NotFound(f"there is no model named {name!r}")
    return rows


def source(connection: sa.Connection, name: str, version: int) -> bytes:
    found = connection.scalar(sa.select(models.c.source).where(models.c.name == name, models.c.version == version))
    if found is None:
        raise NotFound(f"the model {name} has versions 1 to {len(versions(connection, name))}, and no {version}")
    return found


def add(connection: sa.Connection, name: str, file: bytes, origin: Row, actor: str) -> tuple[Row, bool]:
    """The version, and whether it is new: the latest one is not stored again from the same origin."""
    stored, digest = _rows(connection, models.c.name == name), digest_of(file)
    if stored and (stored[-1]["digest"], stored[-1]["origin"]) == (digest, origin):
        return stored[-1], False
    row: Row = {"name": name, "version": len(stored) + 1, "digest": digest, "origin": origin}
    row |= {"created_at": datetime.now(UTC), "created_by": actor}
    try:
        connection.execute(models.insert().values(source=file, **row))
    except sa.exc.IntegrityError:
        raise Conflict(f"another version of the model {name} has just been stored; send this one again") from None
    after = {"version": row["version"], "digest": digest}
    audit.note(connection, audit.PLATFORM, actor, "model", subject=name, after=after)
    return row, True


def remove(connection: sa.Connection, name: str, actor: str) -> None:
    before = {"version": len(versions(connection, name))}
    connection.execute(models.delete().where(models.c.name == name))
    audit.note(connection, audit.PLATFORM, actor, "model", subject=name, before=before)
