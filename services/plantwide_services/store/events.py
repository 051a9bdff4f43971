"""An application's events: the raises and clears of its alarms, merged by clock time with its audit trail."""

from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum
from typing import Any, NamedTuple

import sqlalchemy as sa

from plantwide_services.runtime.deployment import Deployment
from plantwide_services.store.alarms import StoredAlarm, from_row
from plantwide_services.store.database import as_utc
from plantwide_services.store.tables import alarms, audit, cycles, versions
from plantwide_services.store.trends import Bound


class Source(IntEnum):
    """In the order in which events of the same moment are taken to have happened."""

    CLEARED = 0
    RAISED = 1
    CHANGED = 2


class Position(NamedTuple):
    """An event's place in the order of all events."""

    at: datetime
    source: Source
    id: int


@dataclass(frozen=True)
class StoredEvent:
    position: Position
    cycle: int | None  # the first that began at or after it; None if retention has deleted the cycles around it
    content: StoredAlarm | dict[str, Any]  # an alarm, or an entry of the audit trail


@dataclass(frozen=True, kw_only=True)
class Selection:
    start: Bound | None = None
    end: Bound | None = None
    before: Position | None = None
    unacknowledged: bool = False  # only the raises of alarms that nobody has acknowledged


_MOMENTS = {Source.CLEARED: alarms.c.cleared_at, Source.RAISED: alarms.c.raised_at, Source.CHANGED: audit.c.at}


def newest(
    connection: sa.Connection, deployment: Deployment, selection: Selection, limit: int, next_cycle: int
) -> list[StoredEvent]:
    """Up to `limit` events, the newest first. `next_cycle` is the cycle that has yet to run."""
    found = []
    for source in [Source.RAISED] if selection.unacknowledged else Source:
        moment = _MOMENTS[source]
        query = _changes(deployment) if source is Source.CHANGED else _alarms(deployment, selection)
        query = query.where(moment.is_not(None), *_within(connection, deployment, moment, selection))
        if selection.before:
            query = query.where(_earlier(source, selection.before))
        query = query.order_by(moment.desc(), moment.table.c.id.desc()).limit(limit)
        found += [_event(source, row, next_cycle) for row in connection.execute(query).mappings()]
    return sorted(found, key=lambda event: event.position, reverse=True)[:limit]


def _alarms(deployment: Deployment, selection: Selection) -> sa.Select[Any]:
    query = sa.select(alarms).where(alarms.c.application_id == deployment.id)
    return query.where(alarms.c.acknowledged_at.is_(None)) if selection.unacknowledged else query


def _changes(deployment: Deployment) -> sa.Select[Any]:
    """The audit trail since the application was created, since that of a deleted namesake is not its own."""
    first_version = (versions.c.application_id == deployment.id) & (versions.c.version == 1)
    created_at = sa.select(versions.c.created_at).where(first_version).scalar_subquery()
    own = sa.select(cycles.c.cycle).where(cycles.c.application_id == deployment.id).limit(1)
    preceding = own.where(cycles.c.recorded_at < audit.c.at).order_by(cycles.c.recorded_at.desc())
    following = own.where(cycles.c.recorded_at >= audit.c.at).order_by(cycles.c.recorded_at)
    query = sa.select(audit, preceding.label("preceding_cycle"), following.label("following_cycle"))
    return query.where(audit.c.application == deployment.name, audit.c.at >= created_at)


def _event(source: Source, row: sa.RowMapping, next_cycle: int) -> StoredEvent:
    position = Position(as_utc(row[_MOMENTS[source].name]), source, row["id"])
    if source is not Source.CHANGED:
        return StoredEvent(position, row["raised_cycle" if source is Source.RAISED else "cleared_cycle"], from_row(row))
    cycle = next_cycle if row["following_cycle"] is None else row["following_cycle"]
    is_known = cycle == 0 or row["preceding_cycle"] is not None
    return StoredEvent(position, cycle if is_known else None, dict(row))


def _earlier(source: Source, than: Position) -> sa.ColumnElement[bool]:
    moment = _MOMENTS[source]
    if source is than.source:
        return (moment <= than.at) & ((moment < than.at) | (moment.table.c.id < than.id))
    return moment <= than.at if source < than.source else moment < than.at


def _within(
    connection: sa.Connection, deployment: Deployment, moment: sa.Column[Any], selection: Selection
) -> list[sa.ColumnElement[bool]]:
    """An event has the plant time of its cycle, so a bound in plant time is the clock time of a cycle."""

    def start_of_last_cycle(condition: sa.ColumnElement[bool]) -> datetime | None:
        query = sa.select(cycles.c.recorded_at).where(cycles.c.application_id == deployment.id, condition)
        found = connection.scalar(query.order_by(cycles.c.time.desc(), cycles.c.cycle.desc()).limit(1))
        return found and as_utc(found)

    start, end = selection.start, selection.end
    conditions: list[sa.ColumnElement[bool]] = []
    if isinstance(start, datetime):
        conditions.append(moment >= start)
    elif start is not None and (last_too_early := start_of_last_cycle(cycles.c.time < start)):
        conditions.append(moment > last_too_early if start_of_last_cycle(cycles.c.time >= start) else sa.false())
    if isinstance(end, datetime):
        conditions.append(moment <= end)
    elif end is not None and start_of_last_cycle(cycles.c.time > end):
        last_in_time = start_of_last_cycle(cycles.c.time <= end)
        conditions.append(moment <= last_in_time if last_in_time else sa.false())
    return conditions
