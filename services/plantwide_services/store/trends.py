"""Tags' values over many cycles. A cycle's row has them as arrays, in the order that its version gives."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY

from plantwide_services.runtime.deployment import Deployment
from plantwide_services.store import applications
from plantwide_services.store.database import as_utc
from plantwide_services.store.tables import IN_TREND_INDEX, MOST_INDEXED_TAGS, cycles

Line = Literal["value", "target", "setpoint", "low", "high", "command", "read_back"]
Series = tuple[str, Line]  # of a tag
Bound = float | datetime  # plant time, or clock time in UTC

_MOST_PICKED = 200  # series times versions; beyond that, whole arrays are fetched


@dataclass(frozen=True)
class Span:
    """Which cycles: from `start` to `end`, both included, and only those after cycle `after`."""

    start: Bound | None = None
    end: Bound | None = None
    after: int = -1


@dataclass(frozen=True)
class Page:
    """In order of cycle. A tag is None in the cycles of a version that did not have it."""

    cycle: list[int]
    time: list[float]
    recorded_at: list[datetime]
    version: list[int]
    series: dict[Series, list[float | None]]
    more: bool


def page(connection: sa.Connection, deployment: Deployment, series: list[Series], span: Span, limit: int) -> Page:
    places = {
        version["version"]: {tag: place for place, tag in enumerate(version["tags"])}
        for version in applications.list_versions(connection, deployment)
    }
    query = sa.select(*cycles.c["cycle", "time", "recorded_at", "version"]).where(_in_span(deployment, span))
    query = query.order_by(cycles.c.cycle).limit(limit + 1)
    in_database = connection.dialect.name == "postgresql" and len(series) * len(places) <= _MOST_PICKED
    columns = (_picked_by_postgres if in_database else _picked_here)(connection, query, series, places)
    numbers, times, moments, versions, *picked = (column[:limit] for column in columns)
    return Page(numbers, times, moments, versions, dict(zip(series, picked, strict=True)), more=len(columns[0]) > limit)


def versions_in(connection: sa.Connection, deployment: Deployment, span: Span) -> list[int]:
    """The versions that ran, in the order in which each first did."""
    query = sa.select(cycles.c.version).where(_in_span(deployment, span)).group_by(cycles.c.version)
    return list(connection.scalars(query.order_by(sa.func.min(cycles.c.cycle))))


def version_before(connection: sa.Connection, deployment: Deployment, cycle: int) -> int | None:
    query = sa.select(cycles.c.version).where(cycles.c.application_id == deployment.id, cycles.c.cycle < cycle)
    return connection.scalar(query.order_by(cycles.c.cycle.desc()).limit(1))


def _in_span(deployment: Deployment, span: Span) -> sa.ColumnElement[bool]:
    def column_for(bound: Bound) -> sa.ColumnElement[Any]:
        return cycles.c.recorded_at if isinstance(bound, datetime) else cycles.c.time

    wanted = (cycles.c.application_id == deployment.id) & (cycles.c.cycle > span.after)
    if span.start is not None:
        wanted &= column_for(span.start) >= span.start
    if span.end is not None:
        wanted &= column_for(span.end) <= span.end
    return wanted


def _picked_here(
    connection: sa.Connection, query: Any, series: list[Series], places: dict[int, dict[str, int]]
) -> list[list[Any]]:
    lines = list(dict.fromkeys(line for _, line in series))
    rows = connection.execute(query.add_columns(*(cycles.c[f"tag_{line}s"] for line in lines))).all()
    numbers, times, moments, versions, *arrays = ([row[n] for row in rows] for n in range(4 + len(lines)))
    picked = [
        [
            array[places[version][tag]] if array and tag in places[version] else None
            for version, array in zip(versions, arrays[lines.index(line)], strict=True)
        ]
        for tag, line in series
    ]
    return [numbers, times, list(map(as_utc, moments)), versions, *picked]


def _picked_by_postgres(
    connection: sa.Connection, query: Any, series: list[Series], places: dict[int, dict[str, int]]
) -> list[list[Any]]:
    """As one row of arrays in binary, which is several times quicker to fetch than a row a cycle."""
    if max(map(len, places.values())) <= MOST_INDEXED_TAGS:
        query = query.where(IN_TREND_INDEX)
    for tag, line in series:  # PostgreSQL counts from 1, and has NULL at 0
        place = sa.case({version: order.get(tag, -1) + 1 for version, order in places.items()}, value=cycles.c.version)
        query = query.add_columns(sa.type_coerce(cycles.c[f"tag_{line}s"], ARRAY(sa.Double))[place])
    connection.exec_driver_sql("SET LOCAL TimeZone = 'UTC'; SET LOCAL work_mem = '32MB'; SET LOCAL jit = off")
    as_arrays = sa.select(*map(sa.func.array_agg, query.subquery().c))
    sa.event.listen(connection, "before_cursor_execute", _in_binary, once=True)
    columns = [column or [] for column in connection.execute(as_arrays).one()]
    if columns[0] != sorted(columns[0]):  # an aggregate need not keep the order of its input
        return list(map(list, zip(*sorted(zip(*columns, strict=True)), strict=True)))
    return columns


def _in_binary(_: sa.Connection, cursor: Any, *__: Any) -> None:
    cursor.format = 1
