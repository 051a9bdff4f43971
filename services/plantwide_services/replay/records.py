"""One application's history and versions, read straight from the database."""

from collections.abc import Iterator
from pathlib import Path

import sqlalchemy as sa

from plantwide.application import Application, parse_packed
from plantwide_services.runtime.errors import Invalid, NotFound, no_application
from plantwide_services.runtime.settings import PREFIX, load_settings
from plantwide_services.store import applications, history
from plantwide_services.store.database import Database

PAGE = 200


def _database_url(data: Path) -> str:
    settings, file = load_settings(), data.absolute() / "plantwide.db"
    if settings.database_url is not None:
        return settings.require("database_url")
    if not file.is_file():
        raise Invalid(f"--data {data}: it has no plantwide.db, and {PREFIX}DATABASE_URL is not set")
    return sa.URL.create("sqlite", database=str(file)).render_as_string()


class Records:
    def __init__(self, name: str, data: Path) -> None:
        if not name.isprintable():
            raise no_application(name)
        self._database = Database(_database_url(data))
        with self._database.transaction(writing=False) as connection:
            self._deployment = applications.get(connection, name)

    def version(self, number: int) -> Application:
        with self._database.transaction(writing=False) as connection:
            source = applications.packed(connection, self._deployment, number)
        return parse_packed(source, f"{self._deployment.name}, version {number}")

    def leading_to(self, first: int, last: int) -> Iterator[history.Stored]:
        """The cycles up to `last`, from the saved state before `first` on. Those that run meanwhile are left out."""
        with self._database.transaction(writing=False) as connection:
            start = history.replay_start(connection, self._deployment, first)
            newest = history.newest_between(connection, self._deployment, first, last)
        if start is None or newest is None or start > newest:
            raise NotFound(f"the history of {self._deployment.name} has no cycle to replay in that stretch")
        while True:
            with self._database.transaction(writing=False) as connection:
                page = history.stored(connection, self._deployment, start, newest, PAGE)
            if not page:
                return
            yield from page
            start = page[-1].record["cycle"] + 1
