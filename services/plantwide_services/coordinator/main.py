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


async def run(service: Service) -> None:
    database = Database(service.settings.require("database_url"))
    catalog = Catalog(service.live, lambda app: Model(app, Layout(app)))
    running: dict[str, tuple[Runner, asyncio.Task[None]]] = {}
    REGISTRY.register(Computed(lambda: metrics.gauges(filter(None, [r.latest() for r, _ in list(running.values())]))))

    async def keep_leases() -> None:
        for name in [name for name, (_, task) in running.items() if task.done()]:
            running.pop(name)[1].result()
        deployments = await service.live.deployments()
        for deployment, held in zip(deployments, await hold_leases(service.bus, deployments), strict=True):
            if deployment.name in running:
                runner, _ = running[deployment.name]
                if deployment != runner.deployment:
                    runner.changed.set()
                if deployment.id == runner.deployment.id:
                    runner.deployment = deployment
            elif held:
                runner = Runner(service, database, catalog, deployment)
                running[deployment.name] = runner, asyncio.create_task(runner.run())
        for name in running.keys() - {deployment.name for deployment in deployments}:
            running[name][0].changed.set()

    async def share() -> None:
        runners = {runner.deployment.id: runner for runner, _ in running.values()}
        if heirs := await sharing.heirs(list(runners)):
            await database.read(lambda connection: None)  # the heir will need an epoch from it
            for application, heir in list(heirs.items())[:HANDOVERS_AT_ONCE]:
                runners[application].heir = heir
                runners[application].changed.set()

    sharing = Sharing(service.bus)
    await service.declare_ready()
    await asyncio.gather(
        service.repeat(keep_leases, every_s=0.2),
        service.repeat(share, every_s=1),
        service.repeat(catalog.prune, every_s=10),
    )
    for runner, _ in running.values():  # each finishes the cycle that it is in, then gives up its lease
        runner.changed.set()
    await asyncio.gather(*(task for _, task in running.values()))
