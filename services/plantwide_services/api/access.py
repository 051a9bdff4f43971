"""Who is calling, and what they may do.

The gate refuses a request with no valid token, so any route is open to a viewer. A route that changes anything takes
`Operator`, `Engineer` or `Admin`: each gives the caller's name, for the audit trail, or refuses with 403.
"""

import hmac
import logging
import math
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated

from fastapi import Depends, Header, Request, Security
from fastapi.security import HTTPBearer

from plantwide_services.api.backend import Backend
from plantwide_services.runtime.errors import Forbidden
from plantwide_services.store import tokens

log = logging.getLogger(__name__)

MOST_GUESSES = 10  # different wrong tokens from one address
GUESS_WINDOW_S = 60
_MOST_ADDRESSES = 10_000

BEARER = HTTPBearer(auto_error=False)  # for the OpenAPI document; the gate does the checking


class Role(StrEnum):
    """Each may do all that the one before it may."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    ENGINEER = "engineer"
    ADMIN = "admin"


@dataclass(frozen=True)
class Identity:
    name: str
    role: Role

    def require(self, role: Role, purpose: str = "this request") -> None:
        if list(Role).index(self.role) < list(Role).index(role):
            raise Forbidden(f"{purpose} needs the role {role}, and the token {self.name!r} has the role {self.role}")


async def identify(backend: Backend, admin_token: bytes | None, token: bytes) -> Identity | None:
    if admin_token and hmac.compare_digest(token, admin_token):
        return Identity("admin", Role.ADMIN)
    found = await tokens.holder(backend.database, backend.bus, token)
    return Identity(found[1], Role(found[0])) if found else None


class Guesses:
    """Counts each address's wrong tokens. One that is sent again, as by a page left open, counts once.

    Past the limit an address can no longer try for the administrator's token, the only one that a person may have
    chosen. Named tokens cannot be guessed and are always served, so that nobody can lock a plant's program out.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._windows: dict[str, tuple[float, set[str]]] = {}
        self._administrators: set[str] = set()

    def may_try_admin(self, address: str) -> bool:
        ends, seen = self._windows.get(address, (0, set()))
        return len(seen) <= MOST_GUESSES or ends <= self._clock() or address in self._administrators

    def note_admin(self, address: str) -> None:
        """It has shown that it knows the token."""
        if len(self._administrators) < _MOST_ADDRESSES:
            self._administrators.add(address)

    def wait_after(self, address: str, token: bytes) -> int:
        """Note a wrong token. Returns the seconds that its sender should wait, or 0 within the limit."""
        now = self._clock()
        ends, seen = self._windows.get(address, (now, set()))
        if ends <= now:
            self._windows.pop(address, None)
            ends, seen = self._windows[address] = now + GUESS_WINDOW_S, set()
            if len(self._windows) > _MOST_ADDRESSES:
                del self._windows[next(iter(self._windows))]
        if len(seen) <= MOST_GUESSES:
            seen.add(tokens.digest_of(token))
            if len(seen) > MOST_GUESSES:
                log.warning("too many wrong tokens", extra={"address": address})
        return math.ceil(ends - now) if len(seen) > MOST_GUESSES else 0


async def _caller(request: Request) -> Identity:
    return request.state.caller


Caller = Annotated[Identity, Depends(_caller)]


def _holding(role: Role) -> Callable[..., Awaitable[str]]:
    async def name(request: Request, _: Annotated[object, Security(BEARER, scopes=[role.value])]) -> str:
        request.state.caller.require(role)
        return request.state.caller.name

    return name


Operator = Annotated[str, Depends(_holding(Role.OPERATOR))]
Engineer = Annotated[str, Depends(_holding(Role.ENGINEER))]
Admin = Annotated[str, Depends(_holding(Role.ADMIN))]


async def _expected(
    if_match: Annotated[str | None, Header(description="The revision last seen; 412 if it has changed since")] = None,
) -> str | None:
    return None if if_match in (None, "*") else str(if_match).removeprefix("W/").strip('"')


Expected = Annotated[str | None, Depends(_expected)]
