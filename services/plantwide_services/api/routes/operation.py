"""Watching an application, changing its mode and its tags, and running its cycles over the `rest` link."""

import json
from typing import Annotated

from fastapi import APIRouter, Body, Response

from plantwide.coordination import CONTROLLER, TagChange
from plantwide_services.api import views
from plantwide_services.api.access import Caller, Expected, Operator, Role
from plantwide_services.api.backend import Deployed, Platform
from plantwide_services.api.problems import documented
from plantwide_services.api.schemas import (
    Controller,
    CycleReply,
    CycleRequest,
    ModeRequest,
    State,
    Summary,
    Switch,
    Variable,
)
from plantwide_services.runtime import changes
from plantwide_services.runtime.errors import Conflict
from plantwide_services.runtime.live import cycle_queue

router = APIRouter(tags=["operation"])

QUEUEING_S = 10  # on top of the cycle's own time limit
OPERATORS_KEYS = {"setpoint", "low", "high", "enabled", "preview", "external_target", "expires_in", "result"}

_CHANGED = documented({409: "A deployment came in between", 412: "If-Match is not the present revision"})


# First, since routes are tried in order and a plant waits for this one.
@router.post("/applications/{name}/cycles", response_model=CycleReply, responses=documented({409: "Not a rest link"}))
async def run_cycle(deployment: Deployed, body: CycleRequest, _: Operator, platform: Platform) -> Response:
    """Run one cycle on these readings. A repeated `id` gets the first answer again, and runs nothing."""
    if deployment.link != "rest":
        raise Conflict(
            f"{deployment.name} has a {deployment.link} link; only a rest link takes its cycles from a caller"
        )
    request_id = None if body.id is None else json.dumps(body.id)
    timeout_s = platform.settings.cycle_timeout_s + QUEUEING_S
    answer = await platform.bus.call(
        cycle_queue(deployment.id),
        "cycle",
        timeout_s,
        values=body.values,
        request_id=request_id,
        ages=body.ages,
        windup=body.windup,
    )
    return Response(answer, media_type="application/json")


@router.get("/applications")
async def list_applications(platform: Platform) -> list[Summary]:
    """Every application, by name."""
    return [(await views.summarise(platform, deployment))[0] for deployment in await platform.live.deployments()]


@router.get("/applications/{name}")
async def get_application(deployment: Deployed, platform: Platform) -> State:
    """The mode, and each tag after the latest cycle."""
    return await views.describe(platform, deployment)


@router.put("/applications/{name}/mode", responses=_CHANGED)
async def request_mode(
    deployment: Deployed, body: ModeRequest, actor: Operator, expected: Expected, platform: Platform
) -> State:
    """Ask for a mode. It is granted at the next cycle, or `reason` then says why not."""
    await changes.request_mode(platform.database, platform.live, deployment, body.mode, actor, expected)
    return await views.describe(platform, await platform.deployment(deployment.name))


@router.patch("/applications/{name}/variables/{tag}", responses=_CHANGED)
async def change_variable(
    deployment: Deployed,
    tag: str,
    change: Annotated[TagChange, Body(examples=[{"setpoint": 1.2}])],
    actor: Operator,
    expected: Expected,
    caller: Caller,
    platform: Platform,
) -> Variable:
    """Change a tag's setpoint, limits, on/off state or, as an engineer, its tuning, from the next cycle on."""
    if tuning := sorted(change.model_fields_set - OPERATORS_KEYS):
        caller.require(Role.ENGINEER, f"changing {', '.join(tuning)}")
    app = await platform.catalog.get(deployment.digest)
    await changes.change_variable(platform.database, platform.live, deployment, app, tag, change, actor, expected)
    return (await views.describe(platform, await platform.deployment(deployment.name))).variables[tag]


@router.patch("/applications/{name}/controllers/{controller}", responses=_CHANGED)
async def switch_controller(
    deployment: Deployed, controller: str, body: Switch, actor: Operator, expected: Expected, platform: Platform
) -> Controller:
    """Switch one controller on or off. The others go on, and take its MVs as they stand."""
    app, change = await platform.catalog.get(deployment.digest), TagChange(enabled=body.enabled)
    key = CONTROLLER + controller
    await changes.change_variable(platform.database, platform.live, deployment, app, key, change, actor, expected)
    return (await views.describe(platform, await platform.deployment(deployment.name))).controllers[controller]
