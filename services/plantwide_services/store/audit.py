"""Who changed what, and when. An entry is written in the transaction of its change."""

from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from plantwide_services.store.database import as_utc
from plantwide_services.store.tables import audit

PLATFORM = ""  # in place of an application's name, for a change to none in particular


def note(
    connection: sa.Connection,
    application: str,
    actor: str,
    action: str,
    *,
    subject: str | None = None,
    before: object = None,
    after: object = None,
    at: datetime | None = None,
) -> None:
    """`at` is when the change happened, if that is not now."""
    entry = {"application": application, "actor": actor, "action": action, "subject": subject}
    connection.execute(audit.insert().values(at=at or datetime.now(UTC), before=before, after=after, **entry))


def first_after(connection: sa.Connection, application: str, action: str, moment: datetime) -> datetime | None:
    """When an action was next taken."""
    wanted = (audit.c.application == application) & (audit.c.action == action) & (audit.c.at > moment)
    found = connection.scalar(sa.select(audit.c.at).where(wanted).order_by(audit.c.at).limit(1))
    return found and as_utc(found)


def entries(
    connection: sa.Connection, application: str | None, before_id: int | None, limit: int
) -> list[dict[str, Any]]:
    """The newest first: of one application, or of the whole platform."""
    query = sa.select(audit).order_by(audit.c.id.desc()).limit(limit)
    if application is not None:
        query = query.where(audit.c.application == application)
    if before_id is not None:
        query = query.where(audit.c.id < before_id)
    return [{**row, "at": as_utc(row["at"])} for row in connection.execute(query).mappings()]
