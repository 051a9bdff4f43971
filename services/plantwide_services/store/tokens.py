"""Named tokens. Only their hashes are kept, in the database and in a copy in Redis.

Requests are checked against the copy, so a plant's program can run its cycles while the database is down.
"""

import hashlib
import secrets
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from plantwide_services.bus.streams import PREFIX, Bus
from plantwide_services.runtime.errors import Conflict, NotFound
from plantwide_services.store import audit
from plantwide_services.store.database import Database, as_utc
from plantwide_services.store.tables import tokens

MOST_TOKENS = 1000  # in force at once
RESERVED = ("admin", "coordinator", "restore", "scenario", "start-up")  # the platform's own names in the audit trail

_COPY = PREFIX + "tokens"  # digest -> "role name", and a stamp that changes with each writing
_REPLACE = """
if (redis.call('HGET', KEYS[1], 'stamp') or '') ~= ARGV[1] then return 0 end
redis.call('DEL', KEYS[1])
redis.call('HSET', KEYS[1], 'stamp', unpack(ARGV, 2))
return 1
"""


def digest_of(token: bytes) -> str:
    """A token is 256 random bits, so a salt or a slow hash would add nothing."""
    return hashlib.sha256(token).hexdigest()


def create(connection: sa.Connection, name: str, role: str, actor: str) -> str:
    """The new token, which cannot be had again."""
    if name.lower() in RESERVED:
        raise Conflict(f"the audit trail uses {name!r} for the platform itself; choose another name")
    if len(_in_force(connection)) >= MOST_TOKENS:
        raise Conflict(f"{MOST_TOKENS} tokens are in force, which is the limit; revoke one first")
    token = "pw_" + secrets.token_urlsafe(32)
    row = {"name": name, "digest": digest_of(token.encode()), "role": role, "created_by": actor}
    try:
        connection.execute(tokens.insert().values(created_at=datetime.now(UTC), **row))
    except sa.exc.IntegrityError:
        raise Conflict(f"a token has been named {name!r} before, and a name is never used twice") from None
    audit.note(connection, audit.PLATFORM, actor, "token", subject=name, after={"role": role})
    return token


def revoke(connection: sa.Connection, name: str, actor: str) -> None:
    """Revoking a token twice changes nothing."""
    change = tokens.update().where(tokens.c.name == name, tokens.c.revoked_at.is_(None))
    if role := connection.scalar(change.values(revoked_at=datetime.now(UTC)).returning(tokens.c.role)):
        audit.note(connection, audit.PLATFORM, actor, "token", subject=name, before={"role": role})
    elif connection.scalar(sa.select(tokens.c.name).where(tokens.c.name == name)) is None:
        raise NotFound(f"there is no token named {name!r}")


def every(connection: sa.Connection) -> list[dict[str, Any]]:
    query = sa.select(*tokens.c["name", "role", "created_at", "created_by", "revoked_at"]).order_by(tokens.c.name)
    return [
        {key: as_utc(value) if isinstance(value, datetime) else value for key, value in row.items()}
        for row in connection.execute(query).mappings()
    ]


def _in_force(connection: sa.Connection) -> dict[bytes, bytes]:
    rows = connection.execute(sa.select(*tokens.c["digest", "role", "name"]).where(tokens.c.revoked_at.is_(None)))
    return {digest.encode(): f"{role} {name}".encode() for digest, role, name in rows}


async def publish(database: Database, redis: Any) -> None:
    """Make the copy agree with the database. As for deployments, the writer with the older view has to try again."""
    while True:
        copy = await redis.hgetall(_COPY)
        stamp, wanted = copy.pop(b"stamp", b""), await database.read(_in_force)
        if stamp and copy == wanted:
            return
        fields = (part for pair in wanted.items() for part in pair)
        if await redis.register_script(_REPLACE)([_COPY], [stamp, secrets.token_hex(8), *fields]):
            return


async def holder(database: Database, bus: Bus, token: bytes) -> tuple[str, str] | None:
    """The role and the name of a token that is in force."""
    ((stamp, found),) = await bus.wire.run(("HMGET", _COPY, "stamp", digest_of(token)))
    if stamp is None:
        await publish(database, bus.redis)
        found = await bus.redis.hget(_COPY, digest_of(token))
    role, _, name = (found or b"").decode().partition(" ")
    return (role, name) if found else None
