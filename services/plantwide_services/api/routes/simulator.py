"""The simulated plant of an application with a `simulator` link."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

import sqlalchemy as sa
from fastapi import APIRouter

from plantwide_services.api.access import Engineer
from plantwide_services.api.backend import Backend, Deployed, Platform
from plantwide_services.api.problems import documented
from plantwide_services.api.schemas import Plant, PlantChange
from plantwide_services.runtime.deployment import Deployment
from plantwide_services.runtime.errors import Conflict
from plantwide_services.store import audit

router = APIRouter(tags=["simulator"], responses=documented({409: "Not a simulator link, or the plant is restarting"}))

PATIENCE_S = 10


async def _asker(platform: Backend, deployment: Deployment) -> Callable[..., Any]:
    if deployment.link != "simulator":
        raise Conflict(f"{deployment.name} has a {deployment.link} link, and so no simulated plant")
    await platform.bus.expect(["simulator"], PATIENCE_S)
    return partial(platform.bus.call, "simulator", timeout_s=PATIENCE_S, deployment=deployment.model_dump_json())


async def _audited(
    platform: Backend, deployment: Deployment, actor: str, after: dict[str, Any], operation: str, **arguments: Any
) -> Any:
    """The plant lives in Redis. It is changed while the entry's transaction is open, so each needs the other."""
    ask, loop = await _asker(platform, deployment), asyncio.get_running_loop()

    def change(connection: sa.Connection) -> Any:
        plant = asyncio.run_coroutine_threadsafe(ask(operation, **arguments), loop).result()
        audit.note(connection, deployment.name, actor, "simulator", before=plant and plant["before"], after=after)
        return plant

    return await platform.database.write(change)


@router.get("/applications/{name}/simulator", response_model=Plant)
async def get_plant(deployment: Deployed, platform: Platform) -> Any:
    """The plant as it really is."""
    return await (await _asker(platform, deployment))("adjust", values={}, faults={})


@router.patch("/applications/{name}/simulator", response_model=Plant)
async def change_plant(deployment: Deployed, change: PlantChange, actor: Engineer, platform: Platform) -> Any:
    """Set disturbances and parameters, move MVs by hand, and give signals faults. The controllers are not told."""
    wanted = change.model_dump()
    return await _audited(platform, deployment, actor, wanted, "adjust", values=wanted["set"], faults=wanted["faults"])


@router.post("/applications/{name}/simulator/restart", status_code=204)
async def restart_plant(deployment: Deployed, actor: Engineer, platform: Platform) -> None:
    """At the next cycle, put the plant back at its nominal point, with no faults."""
    await _audited(platform, deployment, actor, {"restart": True}, "restart")
