"""Jobs in the database, which alone says what state each is in. A message on the queue only wakes a worker.

A worker claims a job and so gets its attempt's number. It may report only while that is the job's latest attempt,
which makes a repeated message, a cancellation and a worker that wakes from a pause all harmless.
"""

import io
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from plantwide_services.runtime.errors import Conflict, NotFound
from plantwide_services.store import audit, files
from plantwide_services.store.database import as_utc
from plantwide_services.store.files import Row
from plantwide_services.store.tables import jobs

MOST_UNFINISHED = 100
MOST_DEATHS = 3
SILENCE_S = 10  # after which a job's worker counts as dead

_UNFINISHED = jobs.c.status.in_(["queued", "running"])


def create(
    connection: sa.Connection,
    request: Row,
    sources: Row,
    inputs: Mapping[str, bytes],
    time_limit_s: float,
    now: float,
    actor: str,
) -> Row:
    if len(connection.scalars(sa.select(jobs.c.id).where(_UNFINISHED)).all()) >= MOST_UNFINISHED:
        raise Conflict(f"{MOST_UNFINISHED} jobs are unfinished, which is the limit; wait, or cancel some")
    row = {"kind": request["kind"], "request": request, "sources": sources, "time_limit_s": time_limit_s}
    row |= {"status": "queued", "progress": 0, "attempts": 0, "deaths": 0, "seen_at": now}
    inserted = jobs.insert().values(created_at=datetime.now(UTC), created_by=actor, **row)
    job_id = connection.execute(inserted.returning(jobs.c.id)).scalar_one()
    for name, content in inputs.items():
        files.attach(connection, job_id, "input", name, io.BytesIO(content), actor)
    audit.note(connection, audit.PLATFORM, actor, "job", subject=str(job_id), after=request)
    return get(connection, job_id)


def _rows(connection: sa.Connection, query: sa.Select[Any]) -> list[Row]:
    rows = [dict(row) for row in connection.execute(query).mappings()]
    outputs = files.of_jobs(connection, [row["id"] for row in rows], "output")
    for row in rows:
        row |= {key: row[key] and as_utc(row[key]) for key in ("created_at", "started_at", "finished_at")}
        row["files"] = [file for file in outputs if file["job_id"] == row["id"]]
    return rows


def get(connection: sa.Connection, job_id: int) -> Row:
    for row in _rows(connection, sa.select(jobs).where(jobs.c.id == job_id)):
        return row
    raise NotFound(f"there is no job {job_id}")


def newest(connection: sa.Connection, before: int | None, limit: int) -> list[Row]:
    query = sa.select(jobs).order_by(jobs.c.id.desc()).limit(limit)
    return _rows(connection, query if before is None else query.where(jobs.c.id < before))


def output(connection: sa.Connection, job_id: int, name: str) -> Row:
    job = get(connection, job_id)
    for file in (file for file in job["files"] if file["name"] == name):
        return file
    if job["status"] != "succeeded":
        raise Conflict(f"job {job_id} has no such result: its status is {job['status']}")
    raise NotFound(f"job {job_id} has only these files: {', '.join(file['name'] for file in job['files'])}")


def cancel(connection: sa.Connection, job_id: int, actor: str) -> Row:
    ended = jobs.update().values(status="cancelled", finished_at=datetime.now(UTC))
    if connection.execute(ended.where(jobs.c.id == job_id, _UNFINISHED)).rowcount:
        audit.note(connection, audit.PLATFORM, actor, "job", subject=str(job_id), after={"status": "cancelled"})
    job = get(connection, job_id)
    if job["status"] != "cancelled":
        raise Conflict(f"job {job_id} has already {job['status']}")
    return job


def remove(connection: sa.Connection, job_id: int, actor: str) -> None:
    job = get(connection, job_id)
    if not connection.execute(jobs.delete().where(jobs.c.id == job_id, ~_UNFINISHED)).rowcount:
        raise Conflict(f"job {job_id} is {job['status']}; cancel it first")
    audit.note(connection, audit.PLATFORM, actor, "job", subject=str(job_id), before=job["request"])


def needing_upload(connection: sa.Connection, upload_id: int) -> list[int]:
    rows = connection.execute(sa.select(jobs.c.id, jobs.c.sources).where(_UNFINISHED))
    return [job_id for job_id, sources in rows if any(each.get("upload") == upload_id for each in sources.values())]


def claim(connection: sa.Connection, job_id: int, now: float) -> Row | None:
    """None if the job is no longer waiting."""
    taken = {"status": "running", "attempts": jobs.c.attempts + 1, "seen_at": now, "started_at": datetime.now(UTC)}
    claimed = connection.execute(jobs.update().where(jobs.c.id == job_id, jobs.c.status == "queued").values(taken))
    return get(connection, job_id) if claimed.rowcount else None


def report(connection: sa.Connection, job: Row, **values: object) -> bool:
    """False, and nothing changes, if this attempt is no longer wanted."""
    own = (jobs.c.id == job["id"]) & (jobs.c.attempts == job["attempts"]) & (jobs.c.status == "running")
    return bool(connection.execute(jobs.update().where(own).values(values)).rowcount)


def conclude(connection: sa.Connection, job: Row, error: str | None, outputs: Iterable[Path] = ()) -> None:
    outcome: Row = {"status": "failed", "error": error} if error else {"status": "succeeded", "progress": 1}
    if report(connection, job, finished_at=datetime.now(UTC), **outcome):
        for path in outputs:
            with path.open("rb") as content:
                files.attach(connection, job["id"], "output", path.name, content, job["created_by"])


def give_back(connection: sa.Connection, job: Row, death: str | None) -> None:
    """Let another attempt start, unless the job keeps ending in a death."""
    deaths = job["deaths"] + bool(death)
    if deaths >= MOST_DEATHS:
        conclude(connection, job, f"given up after {deaths} attempts; in the last one {death}")
    else:
        report(connection, job, status="queued", progress=0, deaths=deaths, seen_at=0)


def silent(connection: sa.Connection, now: float) -> list[Row]:
    """The unfinished jobs of which nothing has been heard for a while, oldest first."""
    query = sa.select(*jobs.c["id", "status", "attempts", "deaths"]).where(_UNFINISHED)
    rows = connection.execute(query.where(jobs.c.seen_at < now - SILENCE_S).order_by(jobs.c.id))
    return [dict(row) for row in rows.mappings()]


def note_sent(connection: sa.Connection, job_id: int, now: float) -> None:
    connection.execute(jobs.update().where(jobs.c.id == job_id, jobs.c.status == "queued").values(seen_at=now))
