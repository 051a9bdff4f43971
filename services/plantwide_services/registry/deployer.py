"""A deployment from end to end: check the file, warm the workers, commit, and wait for a coordinator to run it."""

import asyncio
import logging
import time
from collections.abc import Awaitable
from typing import Any

import sqlalchemy as sa

from plantwide_services.bus.live import Checkpoint
from plantwide_services.process.service import Service
from plantwide_services.registry import versions
from plantwide_services.registry.checker import Checked, Checker
from plantwide_services.registry.effects import Effects, effects_of
from plantwide_services.runtime.deployment import Deployment, check_revision, revision_of
from plantwide_services.runtime.errors import Invalid, Unavailable, fault, invalid
from plantwide_services.store import applications
from plantwide_services.store.changes import publish
from plantwide_services.store.database import Database

log = logging.getLogger(__name__)

PATIENCE_S = 20  # for a service that is being restarted


def _check_revision(expected: str | None, deployment: Deployment, live: Checkpoint) -> None:
    check_revision(expected, revision_of(deployment, live.progress), f"the mode or the version of {deployment.name}")


async def _with_tuning(review: Awaitable[dict[str, Any]]) -> dict[str, Any]:
    """The part of an answer that is about the tuning. A file whose margins take too long is still a good file."""
    try:
        found = await review
    except Invalid as error:
        return {"warnings": [error.detail], "tuning": None}
    return {"warnings": found["warnings"], "tuning": found}


class Deployer:
    def __init__(self, service: Service, database: Database, checker: Checker) -> None:
        self._bus, self._live, self._database, self._checker = service.bus, service.live, database, checker
        self._build_timeout_s = service.settings.build_timeout_s

    async def check(self, source: bytes) -> dict[str, Any]:
        """Of a file that is not to be stored."""
        file = await self._checker.check(source, "application")
        return {"name": file.name} | await _with_tuning(self._checker.review(file.packed))

    async def review(self, name: str, version: int) -> dict[str, Any]:
        """A version's margins and settings. They are worked out once, from its stored values."""
        deployment = await self._database.read(applications.get, name)
        found = await self._database.read(applications.review, deployment, version)
        if found is None:
            found = await self._checker.review(await self._database.read(applications.packed, deployment, version))
            await self._database.write(applications.keep_review, deployment, version, found)
        return found

    async def store(self, name: str, source: bytes, actor: str, expected: str | None = None) -> dict[str, Any]:
        """Store a version. An application's first is deployed too, in standby."""
        file = await self._checker.check(source, name)
        if file.name != name:
            message = f"the file says {file.name!r} but was sent to {name!r}; the two must agree"
            raise invalid([fault("name", message)])
        if await self._database.read(applications.find, name):
            version, created = await self._database.write(versions.add, file, actor, expected)
        else:
            check_revision(expected, "", name)
            await self._warm(file)
            await self._database.write(versions.create, file, actor, "standby")
            version, created = 1, True
        deployed = (await self._database.read(applications.get, name)).version == version
        if deployed:
            await self._run(name)
        answer = {"name": name, "version": version, "digest": file.digest, "deployed": deployed, "created": created}
        return answer | await _with_tuning(self.review(name, version))

    async def deploy(self, name: str, version: int, actor: str, expected: str | None = None) -> dict[str, Any]:
        deployment = await self._database.read(applications.get, name)
        packed = await self._database.read(applications.packed, deployment, version)
        await self._warm(await self._checker.check_stored(packed, f"{name}, version {version}"))

        def switch(connection: sa.Connection, live: Checkpoint) -> Effects:
            _check_revision(expected, applications.lock(connection, name), live)
            return versions.switch(connection, name, version, actor, live)

        effects = await self._database.write(switch, await self._live.checkpoint(deployment.id))
        await self._run(name)
        return await self._answer(name, version, effects)

    async def dry_run(self, name: str, version: int, expected: str | None = None) -> dict[str, Any]:
        """The answer that `deploy` would give now. No worker builds anything, and nothing changes."""
        deployment = await self._database.read(applications.get, name)
        live = await self._live.checkpoint(deployment.id)
        _check_revision(expected, deployment, live)
        effects = await self._database.read(effects_of, deployment, version, live)
        return await self._answer(name, version, effects)

    async def _answer(self, name: str, version: int, effects: Effects) -> dict[str, Any]:
        answer = {"name": name, "version": version, "dropped": effects.dropped, "standby": effects.standby}
        tuning = await _with_tuning(self.review(name, version))
        return answer | tuning | {"retuned": effects.retuned, "warnings": effects.warnings + tuning["warnings"]}

    async def install(self, file: Checked, scenario: str | None) -> None:
        """The margins wait until they are asked for, so that the start does not."""
        file = await self._database.read(versions.as_stored, file)
        await self._warm(file)
        deployment = await self._database.read(applications.find, file.name)
        live = await self._live.checkpoint(deployment.id) if deployment else None
        await self._database.write(versions.install, file, scenario, "start-up", live)
        await self._run(file.name)

    async def remove(self, name: str, actor: str) -> None:
        deployment = await self._database.read(applications.get, name)
        progress = (await self._live.status(deployment.id)).progress
        await self._database.write(versions.remove, deployment, progress, actor)
        await publish(self._database, self._live, name)

    async def _warm(self, file: Checked) -> None:
        """Have every worker build the file's solvers: replicas in turn, so that the others go on serving."""
        await self._bus.expect([*file.services, "coordinator"], PATIENCE_S)
        peers = await self._bus.peers()
        version = {"digest": file.resolved_digest or file.digest, "source": file.packed}

        async def warm_replicas(service: str) -> None:
            for instance in (peer.instance for peer in peers if peer.service == service):
                call = asyncio.ensure_future(self._bus.call(instance, "warm", self._build_timeout_s, **version))
                # A replica that has died, or is slow to build, drops off the list; either way it is not given work.
                while not (await asyncio.wait([call], timeout=1))[0]:
                    if all(peer.instance != instance for peer in await self._bus.peers()):
                        call.cancel()
                        break
                else:
                    call.result()
            await self._bus.expect([service], self._build_timeout_s)

        await asyncio.gather(*map(warm_replicas, file.services))

    async def _run(self, name: str) -> None:
        deployment = await publish(self._database, self._live, name)
        give_up = time.monotonic() + PATIENCE_S + self._build_timeout_s
        while deployment and (status := await self._live.status(deployment.id)).running != deployment.version:
            if time.monotonic() > give_up:
                cause = status.notice or "no coordinator has taken it up"
                raise Unavailable(f"version {deployment.version} of {name} is deployed but not running yet: {cause}")
            await asyncio.sleep(0.02)
            deployment = await self._live.deployment(name)
        log.info("deployed", extra={"application": name, "version": deployment and deployment.version})
