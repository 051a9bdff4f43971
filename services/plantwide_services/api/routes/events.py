"""What has happened to an application, and the acknowledgement of its alarms."""

from datetime import UTC, datetime, timedelta
from typing import Annotated

from fastapi import APIRouter, Path, Query, Request, Response

from plantwide_services.api import event_wording
from plantwide_services.api.access import Operator
from plantwide_services.api.backend import LARGEST_CYCLE, Deployed, Platform
from plantwide_services.api.event_schemas import AlarmState, Events
from plantwide_services.api.time_span import TimeSpan
from plantwide_services.store import alarms, events
from plantwide_services.store.events import Position, Selection, Source

router = APIRouter(tags=["events"])

_EPOCH, _MICROSECOND = datetime.fromtimestamp(0, UTC), timedelta(microseconds=1)
_CURSOR = r"^[0-9]{1,17}-[012]-[0-9]{1,18}$"  # a Position, with its moment in microseconds since 1970


def _cursor_of(position: Position) -> str:
    return f"{(position.at - _EPOCH) // _MICROSECOND}-{position.source.value}-{position.id}"


def _position_of(cursor: str) -> Position:
    microseconds, source, row_id = map(int, cursor.split("-"))
    return Position(_EPOCH + microseconds * _MICROSECOND, Source(source), row_id)


@router.get("/applications/{name}/events")
async def get_events(
    deployment: Deployed,
    span: TimeSpan,
    request: Request,
    response: Response,
    platform: Platform,
    before: Annotated[str | None, Query(pattern=_CURSOR, description="Where a page begins, as `next` gives it")] = None,
    limit: Annotated[int, Query(ge=1, le=1000, description="Events in a page")] = 100,
    unacknowledged: Annotated[bool, Query(description="Only the raises of alarms that are not acknowledged")] = False,
) -> Events:
    """Alarms, mode changes, deployments and operators' changes, the newest first."""
    next_cycle = (await platform.live.status(deployment.id)).progress.next_cycle
    complete = await platform.historian_caught_up()
    position = _position_of(before) if before else None
    selection = Selection(start=span[0], end=span[1], before=position, unacknowledged=unacknowledged)
    found = await platform.database.read(events.newest, deployment, selection, limit + 1, next_cycle)
    page, following = found[:limit], None
    if len(found) > limit:
        url = request.url.include_query_params(before=_cursor_of(page[-1].position))
        following = f"{url.path}?{url.query}"
        response.headers["Link"] = f'<{following}>; rel="next"'
    shown = [event_wording.shown(event, deployment.name) for event in page]
    return Events(events=shown, next=following, complete=complete)


@router.put("/applications/{name}/alarms/{id}/acknowledgement")
async def acknowledge_alarm(
    deployment: Deployed, id: Annotated[int, Path(ge=1, le=LARGEST_CYCLE)], actor: Operator, platform: Platform
) -> AlarmState:
    """Say that an alarm has been seen. That does not clear it. If it is acknowledged already, nothing changes."""
    return event_wording.state_of(await platform.database.write(alarms.acknowledge, deployment, id, actor))
