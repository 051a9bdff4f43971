"""Stores the alarms that arise outside a cycle, by looking at each application again and again.

No coordinator could report them all, since one of them is that there is no coordinator.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

import sqlalchemy as sa
from prometheus_client.core import GaugeMetricFamily

from plantwide_services.bus import conditions
from plantwide_services.bus.conditions import FORCED_STANDBY, OUTSIDE_A_CYCLE, UNATTENDED
from plantwide_services.bus.live import Status
from plantwide_services.runtime.deployment import Deployment
from plantwide_services.store import alarms, applications
from plantwide_services.store.alarms import Raised

UNATTENDED_DELAY_S = 10  # every start, takeover and first deployment leaves an application unattended for a moment
MOST_WAITING = 1000  # findings of one application that are kept while the database is away


@dataclass(frozen=True)
class Finding:
    """What was abnormal about an application at one moment."""

    at: datetime
    next_cycle: int
    mode_revision: int
    messages: dict[str, str]  # by kind

    def gist(self) -> tuple[int, dict[str, str]]:
        return self.mode_revision, {kind: _gist(message) for kind, message in self.messages.items()}


def _gist(message: str) -> str:
    """A message in which only a count or a duration has changed is of the same alarm."""
    return re.sub(r"[\d.\0]+", "", message)


@dataclass
class _Watched:
    name: str
    latest: Finding | None = None
    unattended_since_s: float | None = None
    waiting: list[Finding] = field(default_factory=list)  # those that differ from the one before, until stored


class Watch:
    def __init__(self) -> None:
        self._watched: dict[int, _Watched] = {}

    def look(self, seen: list[tuple[Deployment, Status]], now_s: float) -> None:
        self._watched = {each.id: self._watched.get(each.id) or _Watched(each.name) for each, _ in seen}
        for deployment, status in seen:
            watched = self._watched[deployment.id]
            messages = {each.kind: each.message for each in conditions.outside_a_cycle(deployment, status)}
            if UNATTENDED not in messages:
                watched.unattended_since_s = None
            elif watched.unattended_since_s is None:
                watched.unattended_since_s = now_s
            if watched.unattended_since_s is not None and now_s < watched.unattended_since_s + UNATTENDED_DELAY_S:
                continue  # what was abnormal before may still be so, and the next coordinator will say
            at = datetime.fromtimestamp(now_s, UTC)
            finding = Finding(at, status.progress.next_cycle, deployment.mode_revision, messages)
            if watched.latest is None or finding.gist() != watched.latest.gist():
                watched.waiting = [*watched.waiting[: MOST_WAITING - 1], finding]
            watched.latest = finding

    def waiting(self) -> dict[int, list[Finding]]:
        return {owner: watched.waiting for owner, watched in self._watched.items() if watched.waiting}

    def note_stored(self, stored: dict[int, list[Finding]]) -> None:
        for owner in stored.keys() & self._watched.keys():
            newest_at, watched = stored[owner][-1].at, self._watched[owner]
            watched.waiting = [finding for finding in watched.waiting if finding.at > newest_at]

    def gauges(self) -> Iterator[GaugeMetricFamily]:
        text = "1 while an alarm that arises outside a cycle is in force"
        family = GaugeMetricFamily("plantwide_condition", text, labels=["application", "kind"])
        for watched in list(self._watched.values()):
            for kind in OUTSIDE_A_CYCLE if watched.latest else ():
                family.add_metric([watched.name, kind], watched.latest is not None and kind in watched.latest.messages)
        yield family


def store(connection: sa.Connection, findings: dict[int, list[Finding]]) -> None:
    """Storing the same findings twice changes nothing. Those of deleted applications are left out."""
    for owner in sorted(findings):
        if applications.lock_by_id(connection, owner):  # two historians run side by side during an upgrade
            for finding in findings[owner]:
                _store_one(connection, owner, finding)


def _store_one(connection: sa.Connection, owner: int, finding: Finding) -> None:
    to_raise = dict(finding.messages)
    for alarm in alarms.in_force(connection, [owner]):
        if alarm.kind not in OUTSIDE_A_CYCLE:
            continue
        if _is_over(alarm, finding):
            alarms.clear(connection, alarm, finding.at, finding.next_cycle)
        elif alarm.kind != FORCED_STANDBY:
            to_raise.pop(alarm.kind, None)
    for kind, message in to_raise.items():
        raised = Raised(
            application_id=owner,
            kind=kind,
            subject="",
            occurrence=finding.mode_revision if kind == FORCED_STANDBY else round(finding.at.timestamp() * 1000),
            severity="alarm",
            message=message,
            raised_at=finding.at,
            raised_cycle=finding.next_cycle,
        )
        alarms.add(connection, raised)


def _is_over(alarm: Raised, finding: Finding) -> bool:
    """A finding says nothing of an alarm that was raised after it."""
    if alarm.kind == FORCED_STANDBY:  # it holds until the next request for a mode
        return alarm.occurrence < finding.mode_revision
    return alarm.raised_at < finding.at and _gist(alarm.message) != _gist(finding.messages.get(alarm.kind, ""))
