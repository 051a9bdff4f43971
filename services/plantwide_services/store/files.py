"""Uploads and jobs' files. They are kept in the database, in parts, so that the services need no shared disk."""

import hashlib
import zlib
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any, BinaryIO

import sqlalchemy as sa

from plantwide_services.runtime.errors import NotFound
from plantwide_services.store.database import as_utc
from plantwide_services.store.tables import file_parts, files

MAX_UPLOAD_BYTES = 256 * 2**20
PART_BYTES = 2**20

Row = dict[str, Any]
_WHOLE = sa.select(files).where(files.c.size.is_not(None))


def begin(connection: sa.Connection, role: str, name: str, actor: str, job_id: int | None = None) -> int:
    """A file that nobody sees until `finish`."""
    row = {"job_id": job_id, "role": role, "name": name, "created_at": datetime.now(UTC), "created_by": actor}
    return connection.execute(files.insert().values(row).returning(files.c.id)).scalar_one()


def add_part(connection: sa.Connection, file_id: int, number: int, data: bytes) -> None:
    connection.execute(file_parts.insert().values(file_id=file_id, part=number, data=zlib.compress(data, 1)))


def finish(connection: sa.Connection, file_id: int, size: int, digest: str) -> None:
    connection.execute(files.update().where(files.c.id == file_id).values(size=size, digest=digest))


def attach(connection: sa.Connection, job_id: int, role: str, name: str, content: BinaryIO, actor: str) -> None:
    file_id, digest = begin(connection, role, name, actor, job_id), hashlib.sha256()
    for number, data in enumerate(iter(lambda: content.read(PART_BYTES), b"")):
        digest.update(data)
        add_part(connection, file_id, number, data)
    finish(connection, file_id, content.tell(), digest.hexdigest())


def part(connection: sa.Connection, file_id: int, number: int) -> bytes:
    wanted = (file_parts.c.file_id == file_id) & (file_parts.c.part == number)
    data = connection.scalar(sa.select(file_parts.c.data).where(wanted))
    if data is None:
        raise NotFound("the file was deleted while it was being read")
    return zlib.decompress(data)


def part_numbers(file: Row) -> range:
    return range(-(-file["size"] // PART_BYTES))


def parts(connection: sa.Connection, file: Row) -> Iterator[bytes]:
    return (part(connection, file["id"], number) for number in part_numbers(file))


def content(connection: sa.Connection, file: Row) -> bytes:
    return b"".join(parts(connection, file))


def _rows(connection: sa.Connection, query: sa.Select[Any]) -> list[Row]:
    return [{**row, "created_at": as_utc(row["created_at"])} for row in connection.execute(query).mappings()]


def uploads(connection: sa.Connection, before: int | None, limit: int) -> list[Row]:
    """The newest first."""
    query = _WHOLE.where(files.c.role == "upload").order_by(files.c.id.desc()).limit(limit)
    return _rows(connection, query if before is None else query.where(files.c.id < before))


def upload(connection: sa.Connection, upload_id: int) -> Row:
    for row in _rows(connection, _WHOLE.where(files.c.role == "upload", files.c.id == upload_id)):
        return row
    raise NotFound(f"there is no upload {upload_id}")


def of_jobs(connection: sa.Connection, job_ids: list[int], role: str) -> list[Row]:
    return _rows(connection, _WHOLE.where(files.c.job_id.in_(job_ids), files.c.role == role).order_by(files.c.name))


def remove(connection: sa.Connection, file_id: int) -> None:
    connection.execute(files.delete().where(files.c.id == file_id))


def remove_abandoned(connection: sa.Connection) -> None:
    """What an API that died in the middle of an upload has left."""
    old = files.c.created_at < datetime.now(UTC) - timedelta(days=1)
    connection.execute(files.delete().where(files.c.size.is_(None), old))
