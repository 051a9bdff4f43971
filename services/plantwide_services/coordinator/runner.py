"""Takes one application over, runs it for as long as it may, and hands it back."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from redis.exceptions import RedisError

from plantwide.application import Application
from plantwide.coordination import CycleRecord
from plantwide_services.bus.catalog import Catalog
from plantwide_services.coordinator import metrics
from plantwide_services.coordinator.control import Control, Model
from plantwide_services.coordinator.lease import Lease
from plantwide_services.coordinator.link import Link, LinkContext
from plantwide_services.coordinator.opcua_link import OpcUaLink
from plantwide_services.coordinator.rest_link import RestLink
from plantwide_services.coordinator.simulator_link import SimulatorLink
from plantwide_services.process.service import Service, pause
from plantwide_services.runtime.deployment import Deployment
from plantwide_services.runtime.errors import Fenced, NotFound, Refusal, first_line
from plantwide_services.store import applications, history
from plantwide_services.store.database import Database
from plantwide_services.store.plant_time import stored_version

log = logging.getLogger(__name__)

LINKS: dict[str, Callable[[LinkContext], Link]] = {"simulator": SimulatorLink, "rest": RestLink, "opcua": OpcUaLink}

START_UP_S = 30  # after this, the controllers that can run do not wait for a planning service that is down


class Runner:
    def __init__(self, service: Service, database: Database, catalog: Catalog[Model], deployment: Deployment) -> None:
        self._service, self._database, self._catalog = service, database, catalog
        self._lease = Lease(service.bus, deployment)
        self._context: LinkContext | None = None
        self._trouble: str | None = None
        self._versions: dict[int, Application | None] = {}  # the deployed one, and the one that ran the last cycle
        self.deployment = deployment  # as the coordinator last saw it
        self.changed = asyncio.Event()
        self.heir = ""  # the coordinator to hand over to, after the cycle in hand

    def latest(self) -> tuple[Application, CycleRecord] | None:
        context = self._context
        return (context.model.app, context.control.record) if context and context.control.record else None

    async def run(self) -> None:
        service, name = self._service, self.deployment.name
        while not (service.stopping.is_set() or self.heir):
            try:
                if self._lease.epoch is None:
                    await self._take_over()
                await self._run_version()
            except (Fenced, NotFound) as refusal:
                log.info("let go", extra={"application": name, "cause": refusal.detail})
                break
            except Exception as error:  # one application's trouble must not end the others
                await self._report(error)
                await pause(0.25, service.stopping)
        metrics.forget(name)
        with suppress(RedisError):  # the lease lapses by itself
            await self._lease.release(self.heir)

    async def _take_over(self) -> None:
        deployment, lease = self.deployment, self._lease
        await lease.raise_fence(await self._database.write(applications.next_epoch, deployment, await lease.fence()))
        try:
            await lease.set(running="")
            reached = (await self._service.live.status(deployment.id)).progress.next_cycle
            if saved := await self._database.read(history.later_checkpoint, deployment, reached):
                await lease.restore(saved, await self._database.read(history.answers, deployment))
                log.warning(
                    "Redis had lost the state; restored from the database", extra={"application": deployment.name}
                )
        except BaseException:
            lease.epoch = None
            raise
        log.info("took over", extra={"application": deployment.name, "epoch": lease.epoch})

    async def _run_version(self) -> None:
        """Run cycles until another version is deployed. The state is read afresh, so this also follows any error."""
        service, lease = self._service, self._lease
        deployment = await lease.deployment()
        absent = await service.bus.absent(deployment.services)
        if absent and (service.age_s() < START_UP_S or not set(absent) <= {"regulator", "nmpc"}):
            await lease.set(notice=f"waiting for these services: {', '.join(absent)}")
            await pause(0.1, service.stopping)
            return
        version, model = deployment.version, await self._catalog.get(deployment.digest)
        if self._context is not None and self._context.model is not model:
            metrics.forget(deployment.name)  # its tags and controllers may have gone
        control = await self._control_for(deployment, model)
        self._context = LinkContext(service, self._database, lease, control, model, self.changed)
        link = LINKS[deployment.link](self._context)
        published = None
        try:
            while deployment.version == version and not (service.stopping.is_set() or self.heir):
                notice = await link.turn(deployment) or ""
                if notice != published:
                    await lease.set(running=version, notice=notice)
                    published, self._trouble = notice, None
                deployment = await link.wait()
        finally:
            await link.close()

    async def _control_for(self, deployment: Deployment, model: Model) -> Control:
        """If another version ran the last cycle, its state is carried over. Only a takeover needs the database."""
        control = Control(self._service.bus, self._lease, await self._service.live.checkpoint(deployment.id))
        ran, known = control.progress.version, self._versions | {deployment.version: model.app}
        if ran not in (0, deployment.version):
            if ran not in known:
                known[ran] = await self._database.read(stored_version, deployment, ran)
            await asyncio.to_thread(control.succeed, known[ran], model.app)  # a large model takes long to compare
        self._versions = {version: app for version, app in known.items() if version in (ran, deployment.version)}
        return control

    async def _report(self, error: Exception) -> None:
        trouble = first_line(error)
        if trouble != self._trouble:
            expected = isinstance(error, Refusal | RedisError)
            extra = {"application": self.deployment.name, "cause": trouble}
            log.warning("cycles are on hold", extra=extra, exc_info=not expected)
        self._trouble = trouble
        with suppress(RedisError, Fenced):
            await self._lease.set(notice=trouble)
