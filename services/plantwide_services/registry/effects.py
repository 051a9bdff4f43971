"""What a deployment does to what the operators have set. The real one and a dry run both ask here."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import sqlalchemy as sa

from plantwide.application import Application, parse_packed
from plantwide.coordination import Overrides, carry_changes, decode
from plantwide.coordination.carried_state import lost_out_of_service
from plantwide.coordination.likeness import restarted, retuned
from plantwide_services.bus.live import Checkpoint
from plantwide_services.runtime.deployment import Deployment
from plantwide_services.store import applications, history
from plantwide_services.store.plant_time import settings_in_force, with_clock

_MOST_REASONS = 10
_RESTART = "its estimator starts again, and takes the plant to be at rest; if it is moving, the MVs may jump"


@dataclass(frozen=True)
class Effects:
    overrides: Overrides
    scenario: str | None
    dropped: list[str] = field(default_factory=list)
    standby: str | None = None  # why the application must not go on in its mode
    retuned: list[str] = field(default_factory=list)  # the controllers whose tuning changes
    warnings: list[str] = field(default_factory=list)


def effects_of(connection: sa.Connection, deployment: Deployment, version: int, live: Checkpoint | None) -> Effects:
    """`live` is Redis's checkpoint. The database's stands in if Redis has lost it."""
    if version == deployment.version:
        return Effects(deployment.overrides, deployment.scenario)
    old, new = (parse_packed(applications.packed(connection, deployment, n)) for n in (deployment.version, version))
    latest = history.later_checkpoint(connection, deployment, live.progress.next_cycle if live else 0) or live
    now = None
    if latest is not None:
        progress = with_clock(connection, deployment, latest.progress)
        now = settings_in_force(old, deployment, progress).time_of(progress.next_cycle)
    carried = carry_changes(old, new, deployment.overrides, now)
    reasons = [*_link_changes(old, new), *carried.lost, *_mvs_out_of_service(old, new, deployment, latest)]
    if len(reasons) > _MOST_REASONS:
        reasons[_MOST_REASONS:] = [f"and {len(reasons) - _MOST_REASONS} more"]
    scenario = deployment.scenario if deployment.scenario in new.scenarios else None
    warnings = [f"{name}: {_RESTART}" for name in restarted(old, new)]
    standby = "; ".join(reasons) or None
    return Effects(carried.overrides, scenario, carried.dropped, standby, retuned(old, new), warnings)


def _link_changes(old: Application, new: Application) -> Iterator[str]:
    if new.link.type != old.link.type:
        yield f"the link changed from {old.link.type} to {new.link.type}"
    elif new.link.type == "opcua" and new.link != old.link:
        yield "the link's endpoint or nodes changed"


def _mvs_out_of_service(
    old: Application, new: Application, deployment: Deployment, latest: Checkpoint | None
) -> list[str]:
    if latest is not None and latest.state:
        with suppress(ValueError):  # the coordinator cannot read that state either, and starts without it
            return lost_out_of_service(old, new, decode(latest.state), deployment.overrides)
    return []
