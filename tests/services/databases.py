"""A database with one application in it, for tests that run no service."""

from plantwide_services.registry import versions
from plantwide_services.registry.checker import Checked
from plantwide_services.store import applications
from plantwide_services.store.database import Database
from tests.services.plants import AT_REST, BLENDER
from tests.support.platform import plantwide

FILE = Checked(BLENDER.encode(), "digest", "blender", "rest", [], list(AT_REST))


def migrated(url, folder):
    assert plantwide("migrate", cwd=folder, database_url=url).stdout.startswith("The database is at revision")
    database = Database(url)
    with database.transaction(writing=True) as connection:
        versions.create(connection, FILE, "test", "standby")
        return database, applications.get(connection, "blender")
