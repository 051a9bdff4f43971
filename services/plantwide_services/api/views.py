"""An application as operators see it: the latest cycle, with what has been asked for since."""

from datetime import UTC, datetime
from typing import Any

from plantwide.application import Application
from plantwide.coordination import CONTROLLER, CycleRecord, Mode, decode
from plantwide_services.api.backend import Backend
from plantwide_services.api.schemas import Controller, State, Summary, Variable
from plantwide_services.bus.conditions import NO_COORDINATOR
from plantwide_services.bus.live import Status
from plantwide_services.runtime.deployment import (
    Deployment,
    digest_of,
    kind_of,
    request_in_force,
    revision_of,
    settings_revision,
)
from plantwide_services.store import applications
from plantwide_services.store.plant_time import settings_in_force

_OF_THE_NEXT_CYCLE = ("ramp", "limit_preview")  # a record's may have ended or been cancelled since


async def application_of(platform: Backend, deployment: Deployment, version: int) -> Application:
    if version == deployment.version:
        return await platform.catalog.get(deployment.digest)
    source = await platform.database.read(applications.packed, deployment, version)
    return await platform.catalog.get(digest_of(source), source)


async def summarise(platform: Backend, deployment: Deployment) -> tuple[Summary, CycleRecord | None]:
    return _summary(deployment, await platform.live.status(deployment.id))


def _summary(deployment: Deployment, status: Status) -> tuple[Summary, CycleRecord | None]:
    record: CycleRecord | None = decode(status.record) if status.record else None
    requested_mode, why_requested = request_in_force(deployment, status.progress)
    unattended = None if status.running else NO_COORDINATOR
    recorded_at, caller = status.progress.recorded_at, status.progress.caller
    shed_in_a_pause = caller is not None and caller.shed  # which takes no cycle
    summary = Summary(
        name=deployment.name,
        version=deployment.version,
        revision=revision_of(deployment, status.progress),
        link=deployment.link,
        mode=record.mode if record and not shed_in_a_pause else Mode.STANDBY,
        requested_mode=requested_mode,
        reason=status.notice or unattended or why_requested or (record and record.reason) or None,
        cycle=record.cycle if record else None,
        time=record.time if record else None,
        recorded_at=datetime.fromtimestamp(recorded_at, UTC) if recorded_at else None,
    )
    return summary, record


async def describe(platform: Backend, deployment: Deployment) -> State:
    app = await platform.catalog.get(deployment.digest)
    status = await platform.live.status(deployment.id)
    summary, record = _summary(deployment, status)
    seen, settings = record.variables() if record else {}, settings_in_force(app, deployment, status.progress)
    variables = {}
    for name, tag in app.tags.items():
        if name not in app.dvs or app.dvs[name].measured:
            fixed: dict[str, Any] = {"kind": kind_of(app, name), "unit": tag.unit, "description": tag.description}
            fixed["revision"] = settings_revision(deployment, name)
            shown = {key: value for key, value in seen.get(name, {}).items() if key not in _OF_THE_NEXT_CYCLE}
            variables[name] = Variable(**shown | settings.describe(name, record.cycle + 1 if record else 0) | fixed)
    controllers = {}
    for name in app.switches:
        part = record.controllers.get(name) if record else None
        outcome = {key: getattr(part, key) for key in ("status", "failed", "detail", "model") if part}
        revision = settings_revision(deployment, CONTROLLER + name)
        controllers[name] = Controller(enabled=settings.is_on(name), revision=revision, **outcome)
    return State(
        **dict(summary),
        time_unit=app.time_unit,
        sample_time=app.cycle_time,
        variables=variables,
        controllers=controllers,
        exchanges=record.exchanges if record else [],
        rounds=record.rounds if record else 0,
    )
