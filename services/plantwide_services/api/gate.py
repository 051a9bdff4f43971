"""What every request passes first: its token is checked before any of its body is read, and the body is limited."""

import time

from prometheus_client import Counter, Histogram
from redis.exceptions import RedisError
from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from plantwide.application import MAX_FILE_BYTES
from plantwide_services.api.access import Guesses, Role, identify
from plantwide_services.api.backend import Backend
from plantwide_services.api.problems import problem
from plantwide_services.runtime.errors import Unavailable
from plantwide_services.runtime.metrics import SECONDS
from plantwide_services.store.files import MAX_UPLOAD_BYTES

API = "/api/v1"
MAX_JSON_BYTES = 2**20

REQUESTS = Counter("plantwide_http_requests", "Requests to the API", ["route", "status"])
REQUEST_TIME = Histogram("plantwide_http_request_duration_seconds", "Time to answer", ["route"], buckets=SECONDS)

# Plotly adds an empty style element, and then fills it from script.
_EMPTY_TEXT = "sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU="
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; "
        f"form-action 'none'; frame-ancestors 'none'; style-src 'self' '{_EMPTY_TEXT}'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Gate:
    def __init__(self, app: ASGIApp, backend: Backend, token: str) -> None:
        self._app, self._backend, self._token = app, backend, token.encode()
        self._guesses = Guesses()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status, received = time.monotonic(), 500, 0
        is_file = scope["method"] == "PUT" and scope["path"].count("/") == API.count("/") + 2
        is_file = is_file or scope["path"] == f"{API}/checks"
        limit = MAX_FILE_BYTES if is_file else MAX_JSON_BYTES
        limit = MAX_UPLOAD_BYTES if scope["path"] == f"{API}/uploads" else limit
        too_large = f"the body is larger than the limit of {limit // 2**20} MiB"

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > limit:
                raise HTTPException(413, too_large)
            return message

        async def send_with_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        headers, app = Headers(scope=scope), self._app
        if scope["path"].startswith(API) and (refusal := await self._sign_in(scope, headers)):
            app = refusal
        elif float(headers.get("content-length", 0)) > limit:
            app = problem(413, too_large)
        try:
            await app(scope, receive_within_limit, send_with_headers)
        finally:
            route = getattr(scope.get("route"), "name", "other")
            REQUESTS.labels(route, status).inc()
            REQUEST_TIME.labels(route).observe(time.monotonic() - started)

    async def _sign_in(self, scope: Scope, headers: Headers) -> ASGIApp | None:
        """Note who is calling, or return the refusal."""
        scheme, _, text = headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and (token := text.strip().encode("latin-1")):
            address = (scope.get("client") or [""])[0]
            try:
                caller = await identify(
                    self._backend, self._token if self._guesses.may_try_admin(address) else None, token
                )
            except (RedisError, Unavailable):
                return problem(503, "the token cannot be checked just now", headers={"Retry-After": "1"})
            if caller is not None:
                if caller.role is Role.ADMIN:
                    self._guesses.note_admin(address)
                scope.setdefault("state", {})["caller"] = caller
                return None
            if wait_s := self._guesses.wait_after(address, token):
                detail = "too many wrong tokens have come from this address"
                return problem(429, detail, headers={"Retry-After": str(wait_s)})
        detail = "send a valid token in the header Authorization: Bearer TOKEN"
        return problem(401, detail, headers={"WWW-Authenticate": "Bearer"})
