"""Plant time is an offset plus the cycle's number times the sample time.

A deployment that changes the sample time or the time unit gets the offset with which the next cycle falls when it
would have fallen anyway. So every process finds the same offset, before that cycle has run as well as after.
"""

import sqlalchemy as sa

from plantwide.application import Application, parse_packed
from plantwide.application.fields import SECONDS
from plantwide.coordination import Settings
from plantwide_services.runtime.deployment import Clock, Deployment, Progress
from plantwide_services.runtime.errors import NotFound
from plantwide_services.store import applications


def clock_of(app: Application, time_offset: float = 0.0) -> Clock:
    return Clock(time_offset=time_offset, sample_time=app.cycle_time, time_unit=app.time_unit)


def time_offset(app: Application, progress: Progress) -> float:
    """For the cycles that `app` runs from `progress.next_cycle` on, in its time unit."""
    last = progress.clock
    if last is None:
        return 0.0
    if (last.sample_time, last.time_unit) == (app.cycle_time, app.time_unit):
        return last.time_offset
    next_time = last.time_offset + progress.next_cycle * last.sample_time
    next_time *= SECONDS[last.time_unit] / SECONDS[app.time_unit]
    return float(f"{next_time - progress.next_cycle * app.cycle_time:.15g}")


def offset_of_record(app: Application, cycle: int, time: float) -> float:
    """From the number and the plant time of a cycle that `app` ran."""
    return time - Settings(app).time_of(cycle)


def settings_in_force(app: Application, deployment: Deployment, progress: Progress) -> Settings:
    """`app` is the deployed version."""
    return Settings(app, deployment.overrides, time_offset(app, progress))


def with_clock(connection: sa.Connection, deployment: Deployment, progress: Progress) -> Progress:
    """Release 0.1.0 saved no clock. Its plant time had no offset, and the sample time of the version that ran."""
    if progress.clock is not None or progress.version in (0, deployment.version):
        return progress
    ran = stored_version(connection, deployment, progress.version)
    return progress.model_copy(update={"clock": ran and clock_of(ran)})


def stored_version(connection: sa.Connection, deployment: Deployment, version: int) -> Application | None:
    """None if the database has been restored to a time before that version."""
    try:
        return parse_packed(applications.packed(connection, deployment, version))
    except NotFound:
        return None
