"""Turns the alarms in force after each cycle into stored raises and clears.

It compares them with the stored alarms that are in force. So an alarm is cleared even if no cycle says so, as when a
deployment removes its tag or the controllers' state is lost.
"""

from collections.abc import Iterable
from datetime import UTC, datetime

import sqlalchemy as sa

from plantwide.coordination import CycleRecord
from plantwide_services.bus import conditions
from plantwide_services.runtime.deployment import Progress
from plantwide_services.store import alarms, applications, audit, history
from plantwide_services.store.alarms import Raised

Key = tuple[str, str, str]  # kind, subject and severity: a warning that becomes an alarm is raised anew


class AlarmLog:
    """Lasts one transaction. It must be given each cycle only once, and in order."""

    def __init__(self, connection: sa.Connection, owners: Iterable[int]) -> None:
        self._connection = connection
        self._in_force: dict[int, dict[Key, Raised]] = {owner: {} for owner in owners}
        for alarm in alarms.in_force(connection, list(self._in_force)):
            if alarm.kind not in conditions.OUTSIDE_A_CYCLE:
                self._in_force[alarm.application_id][alarm.kind, alarm.subject, alarm.severity] = alarm

    def follow(self, owner: int, progress: Progress, record: CycleRecord) -> None:
        at = datetime.fromtimestamp(progress.recorded_at or 0, UTC)
        if record.shed:
            self._raise_shed(owner, progress, record, at)
        if record.alarms is None:  # from a coordinator of release 0.1.0, during an upgrade
            return
        stored = self._in_force[owner]
        present = {(each.kind, each.subject or "", each.severity): each for each in conditions.after_cycle(record)}
        for key in [key for key in stored if key not in present]:
            alarms.clear(self._connection, stored.pop(key), at, record.cycle)
        for key in [key for key in present if key not in stored]:
            kind, subject, severity = key
            stored[key] = Raised(
                application_id=owner,
                kind=kind,
                subject=subject,
                occurrence=record.cycle,
                severity=severity,
                message=present[key].message,
                raised_at=at,
                raised_cycle=record.cycle,
            )
            alarms.add(self._connection, stored[key])

    def _raise_shed(self, owner: int, progress: Progress, record: CycleRecord, at: datetime) -> None:
        """The watch may have raised it too, at a less exact moment. It clears one that is not over yet."""
        shed = Raised(
            application_id=owner,
            kind=conditions.FORCED_STANDBY,
            subject="",
            occurrence=progress.shed_revision,
            severity="alarm",
            message=record.reason,
            raised_at=at,
            raised_cycle=record.cycle,
        )
        deployment = applications.lock_by_id(self._connection, owner)  # first, as the watch does, or both could wait
        alarms.add(self._connection, shed, corrects=True)
        if deployment and deployment.mode_revision > progress.shed_revision:
            ended_at = audit.first_after(self._connection, deployment.name, "mode", at) or at
            alarms.clear(self._connection, shed, ended_at, history.cycle_after(self._connection, deployment, ended_at))
