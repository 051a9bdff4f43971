"""The registry's transactions: storing a version, switching to one, and deleting an application."""

import secrets
from dataclasses import replace
from datetime import UTC, datetime

import sqlalchemy as sa

from plantwide_services.bus.live import Checkpoint
from plantwide_services.registry.checker import Checked
from plantwide_services.registry.effects import Effects, effects_of
from plantwide_services.runtime.deployment import Deployment, Progress, check_revision, request_in_force
from plantwide_services.runtime.errors import Conflict
from plantwide_services.store import applications, audit, tables


def create(connection: sa.Connection, file: Checked, actor: str, mode: str, scenario: str | None = None) -> None:
    """A new application, with its first version deployed."""
    row = {"id": secrets.randbits(62), "name": file.name, "version": 1, "scenario": scenario, "requested_mode": mode}
    try:
        connection.execute(tables.applications.insert().values(mode_revision=0, overrides={}, epoch=0, **row))
    except sa.exc.IntegrityError:
        raise Conflict(f"{file.name} has just been created by another request; send the file again") from None
    _insert_version(connection, row["id"], 1, file, actor)
    audit.note(connection, file.name, actor, "deploy", after={"version": 1, "mode": mode})


def add(connection: sa.Connection, file: Checked, actor: str, expected: str | None = None) -> tuple[int, bool]:
    """The file's version number, and whether it is new: the same bytes as the latest version are that version."""
    deployment = applications.lock(connection, file.name)
    latest = applications.list_versions(connection, deployment)[-1]
    if latest["digest"] == file.digest:
        return latest["version"], False
    check_revision(expected, latest["digest"], f"the file of {file.name}")
    _insert_version(connection, deployment.id, latest["version"] + 1, file, actor)
    return latest["version"] + 1, True


def as_stored(connection: sa.Connection, file: Checked) -> Checked:
    """If the file is the latest version already, it keeps the values that were chosen for that."""
    if (deployment := applications.find(connection, file.name)) is None:
        return file
    latest = applications.list_versions(connection, deployment)[-1]
    if latest["digest"] != file.digest:
        return file
    stored = applications.columns_of(connection, deployment, latest["version"], "resolution")
    return replace(file, resolution=stored.resolution)


def _insert_version(connection: sa.Connection, application_id: object, version: int, file: Checked, actor: str) -> None:
    columns = ("digest", "source", "resolution", "resolved_digest", "link", "services", "tags")
    content = {key: getattr(file, key) for key in columns}
    origin = {"application_id": application_id, "created_at": datetime.now(UTC), "created_by": actor}
    connection.execute(tables.versions.insert().values(version=version, **content, **origin))
    audit.note(connection, file.name, actor, "store", after={"version": version, "digest": file.digest})


def switch(connection: sa.Connection, name: str, version: int, actor: str, live: Checkpoint | None) -> Effects:
    """Deploy a stored version. The requested mode stays, unless the effects give a reason for standby."""
    deployment = applications.lock(connection, name)
    effects = effects_of(connection, deployment, version, live)
    if version == deployment.version:
        return effects
    applications.update(connection, deployment, version=version, overrides=effects.overrides, scenario=effects.scenario)
    after = {"version": version, "dropped": effects.dropped} | ({"standby": effects.standby} if effects.standby else {})
    after |= {"retuned": effects.retuned} if effects.retuned else {}
    audit.note(connection, name, actor, "deploy", before={"version": deployment.version}, after=after)
    if effects.standby:
        applications.force_standby(connection, deployment, effects.standby, actor)
    return effects


def install(
    connection: sa.Connection, file: Checked, scenario: str | None, actor: str, live: Checkpoint | None
) -> None:
    """Deploy a file that was given at start-up.

    The same file as at the last start changes nothing, so a restart does not undo what was deployed since.
    """
    simulated = file.link == "simulator"
    scenario = scenario if simulated else None
    if applications.find(connection, file.name) is None:
        create(connection, file, actor, "control" if simulated else "standby", scenario)
    deployment = applications.lock(connection, file.name)
    column = tables.applications.c.startup_digest
    given_last = connection.scalar(sa.select(column).where(tables.applications.c.id == deployment.id))
    new_scenario = scenario not in (None, deployment.scenario)
    deployed = applications.columns_of(connection, deployment, deployment.version, "digest").digest
    if file.digest != deployed and (file.digest != given_last or new_scenario):
        switch(connection, file.name, add(connection, file, actor)[0], actor, live)
    if new_scenario:  # a scenario starts from the settings in the file
        applications.update(connection, deployment, scenario=scenario, overrides={})
        before = {"scenario": deployment.scenario, "changes": deployment.overrides}
        audit.note(connection, file.name, actor, "scenario", before=before, after={"scenario": scenario})
    applications.update(connection, deployment, startup_digest=file.digest)


def remove(connection: sa.Connection, seen: Deployment, progress: Progress, actor: str) -> None:
    deployment = applications.lock(connection, seen.name)
    if request_in_force(deployment, progress)[0] == "control":
        raise Conflict(f"{seen.name} is asked to be in control; put it in standby before deleting it")
    connection.execute(tables.applications.delete().where(tables.applications.c.id == deployment.id))
    audit.note(connection, seen.name, actor, "delete", before={"version": deployment.version})
