"""Holds leases on the applications that no other coordinator runs, with a task for each."""

import asyncio

from prometheus_client import REGISTRY

from plantwide.coordination import Layout
from plantwide_services.bus.catalog import Catalog
from plantwide_services.coordinator import metrics
from plantwide_services.coordinator.control import Model
from plantwide_services.coordinator.lease import hold_leases
from plantwide_services.coordinator.runner import Runner
from plantwide_services.coordinator.sharing import Sharing
from plantwide_services.process.service import Service
from plantwide_services.runtime.metrics import Computed
from plantwide_services.store.database import Database

HANDOVERS_AT_ONCE = 10


class _Runners:
    """The applications that this coordinator runs."""

    def __init__(self, service: Service, database: Database, catalog: Catalog[Model]) -> None:
        self._service, self._database, self._catalog = service, database, catalog
        self._sharing = Sharing(service.bus)
        self._running: dict[str, tuple[Runner, asyncio.Task[None]]] = {}

    def all(self) -> list[Runner]:
        """Safe to call from the thread that serves the metrics."""
        return [runner for runner, _ in list(self._running.values())]

    async def keep_leases(self) -> None:
        """Starts a runner for each lease that is won, and tells the others of a changed or deleted deployment."""
        for name in [name for name, (_, task) in self._running.items() if task.done()]:
            self._running.pop(name)[1].result()
        deployments = await self._service.live.deployments()
        for deployment, held in zip(deployments, await hold_leases(self._service.bus, deployments), strict=True):
            if deployment.name in self._running:
                runner, _ = self._running[deployment.name]
                if deployment != runner.deployment:
                    runner.changed.set()
                if deployment.id == runner.deployment.id:
                    runner.deployment = deployment
            elif held:
                runner = Runner(self._service, self._database, self._catalog, deployment)
                self._running[deployment.name] = runner, asyncio.create_task(runner.run())
        for name in self._running.keys() - {deployment.name for deployment in deployments}:
            self._running[name][0].changed.set()

    async def share(self) -> None:
        """Hands applications over to coordinators that have fewer."""
        runners = {runner.deployment.id: runner for runner, _ in self._running.values()}
        if heirs := await self._sharing.heirs(list(runners)):
            await self._database.read(lambda connection: None)  # the heir will need an epoch from it
            for application, heir in list(heirs.items())[:HANDOVERS_AT_ONCE]:
                runners[application].heir = heir
                runners[application].changed.set()

    async def finish(self) -> None:
        """Each runner finishes the cycle that it is in, then gives up its lease."""
        for runner in self.all():
            runner.changed.set()
        await asyncio.gather(*(task for _, task in self._running.values()))


async def run(service: Service) -> None:
    database = Database(service.settings.require("database_url"))
    catalog = Catalog(service.live, lambda app: Model(app, Layout(app)))
    runners = _Runners(service, database, catalog)
    REGISTRY.register(Computed(lambda: metrics.gauges(filter(None, [runner.latest() for runner in runners.all()]))))
    await service.declare_ready()
    await asyncio.gather(
        service.repeat(runners.keep_leases, every_s=0.2),
        service.repeat(runners.share, every_s=1),
        service.repeat(catalog.prune, every_s=10),
    )
    await runners.finish()
