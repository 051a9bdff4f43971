"""Every error as an RFC 9457 problem, and the one place where refusals get their HTTP codes."""

import json
from collections.abc import Iterable, Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ConfigDict
from redis.exceptions import RedisError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from plantwide.application.faults import path_of
from plantwide_services.runtime import errors
from plantwide_services.runtime.errors import FaultDetail, Refusal

MEDIA_TYPE = "application/problem+json"
MOST_FAULTS = 50
_CODES = {errors.Invalid: 422, errors.NotFound: 404, errors.Conflict: 409, errors.Stale: 412, errors.Forbidden: 403}


class Fault(BaseModel):
    path: str
    line: int | None
    message: str


class Problem(BaseModel):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "type": "about:blank",
                    "title": "Unprocessable Entity",
                    "status": 422,
                    "detail": "values.level: missing; send null for a bad reading",
                    "faults": [
                        {"path": "values.level", "line": None, "message": "missing; send null for a bad reading"}
                    ],
                }
            ]
        }
    )

    type: str
    title: str
    status: int
    detail: str
    faults: list[Fault] = []


def problem(
    status: int, detail: str, faults: Iterable[FaultDetail] = (), headers: Mapping[str, str] | None = None
) -> Response:
    body: dict[str, Any] = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status}
    body |= {"detail": detail, "faults": list(faults)}
    return Response(json.dumps(body), status, headers, MEDIA_TYPE)


async def _refused(_: Request, refusal: Refusal) -> Response:
    status = _CODES.get(type(refusal), 503)
    return problem(status, refusal.detail, refusal.faults, {"Retry-After": "1"} if status == 503 else None)


async def _no_redis(request: Request, error: RedisError) -> Response:
    return await _refused(request, errors.Unavailable("Redis cannot be used; the services' logs have the cause"))


def _fault(error: Mapping[str, Any]) -> FaultDetail:
    if error["type"] == "json_invalid":
        return errors.fault("body", f"not JSON: {error['ctx']['error']} at character {error['loc'][-1]}")
    if isinstance(error.get("input"), bytes):
        return errors.fault("body", "send JSON, with the header Content-Type: application/json")
    return errors.fault(path_of(error["loc"][1:] or error["loc"]), error["msg"].removeprefix("Value error, "))


async def _malformed(request: Request, error: RequestValidationError) -> Response:
    return await _refused(request, errors.invalid([_fault(each) for each in error.errors()[:MOST_FAULTS]]))


async def _http(_: Request, error: HTTPException) -> Response:
    return problem(error.status_code, error.detail, headers=error.headers)


async def _cut_short(_: Request, error: ClientDisconnect) -> Response:
    return problem(400, "the connection was closed before the end of the body")


async def _bug(_: Request, error: Exception) -> Response:
    return problem(500, "the API failed; its log has the details")


def install_handlers(app: FastAPI) -> None:
    handlers: dict[type[Exception], Any] = {
        Refusal: _refused,
        RedisError: _no_redis,
        RequestValidationError: _malformed,
        HTTPException: _http,
        ClientDisconnect: _cut_short,
        Exception: _bug,
    }
    for kind, handler in handlers.items():
        app.add_exception_handler(kind, handler)


def documented(descriptions: Mapping[int, str]) -> dict[int | str, dict[str, Any]]:
    """Problem responses, for a route's entry in the OpenAPI document."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {status: {"description": text, "content": content} for status, text in descriptions.items()}
