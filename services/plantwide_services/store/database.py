"""The connection to SQLite or PostgreSQL, and transactions on it."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, Concatenate, ParamSpec, TypeVar

import sqlalchemy as sa
from sqlalchemy import exc
from sqlalchemy.dialects import postgresql, sqlite

from plantwide_services.runtime.errors import Invalid, Unavailable, first_line

P = ParamSpec("P")
T = TypeVar("T")

_URL_FORM = "PLANTWIDE_DATABASE_URL: must look like postgresql://user:password@host:5432/name or sqlite:///file"


def _engine(text: str) -> sa.Engine:
    try:
        url = sa.make_url(text)
    except (exc.ArgumentError, ValueError):
        raise Invalid(_URL_FORM) from None
    backend = url.get_backend_name()
    if backend in ("postgres", "postgresql"):
        # Without these, a server that has gone silent would hold a thread for as long as TCP allows.
        patience = {"connect_timeout": "5", "tcp_user_timeout": "20000", "keepalives_idle": "10"}
        url = url.set(drivername="postgresql+psycopg", query={**patience, **url.query})
        return sa.create_engine(url, pool_pre_ping=True, pool_timeout=10)
    if backend != "sqlite" or url.database in (None, "", ":memory:"):
        raise Invalid(_URL_FORM)
    engine = sa.create_engine(url.set(drivername="sqlite"), connect_args={"timeout": 20, "isolation_level": None})

    @sa.event.listens_for(engine, "connect")
    def configure(connection: Any, _: object) -> None:
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA foreign_keys = ON")

    return engine


def as_utc(moment: datetime) -> datetime:
    """SQLite forgets the zone, and PostgreSQL answers in the session's."""
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def insert_into(connection: sa.Connection, table: sa.Table) -> Any:
    """An insert that can be told what to do on a conflict."""
    return postgresql.insert(table) if connection.dialect.name == "postgresql" else sqlite.insert(table)


class Database:
    """Runs functions of a connection, each in one transaction and off the event loop."""

    def __init__(self, url: str) -> None:
        self.engine = _engine(url)
        self._threads = ThreadPoolExecutor(5, "database")  # its own, so that a silent database holds up nothing else

    @contextmanager
    def transaction(self, *, writing: bool) -> Iterator[sa.Connection]:
        try:
            with self.engine.begin() as connection:
                if connection.dialect.name == "sqlite":  # it has no row locks, so a writer locks the file first
                    connection.exec_driver_sql("BEGIN IMMEDIATE" if writing else "BEGIN")
                yield connection
        except (exc.IntegrityError, exc.DataError):
            raise
        except (exc.DBAPIError, exc.TimeoutError) as error:
            raise Unavailable(f"the database cannot be used: {first_line(error)}") from error

    async def read(self, query: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._run(False, lambda connection: query(connection, *args, **kwargs))

    async def write(self, change: Callable[Concatenate[sa.Connection, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._run(True, lambda connection: change(connection, *args, **kwargs))

    async def _run(self, writing: bool, work: Callable[[sa.Connection], T]) -> T:
        def transact() -> T:
            with self.transaction(writing=writing) as connection:
                return work(connection)

        return await asyncio.get_running_loop().run_in_executor(self._threads, transact)
