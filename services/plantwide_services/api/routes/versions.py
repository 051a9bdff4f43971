"""Storing, deploying and deleting applications."""

from typing import Annotated, Any

from fastapi import APIRouter, Path, Request, Response

from plantwide_services.api.access import Engineer, Expected
from plantwide_services.api.backend import LARGEST_ID, Deployed, Name, Platform
from plantwide_services.api.deployment_schemas import DeployReply, DeployRequest
from plantwide_services.api.problems import documented
from plantwide_services.api.schemas import EXAMPLE_FILE, Stored, Version
from plantwide_services.runtime.errors import Invalid
from plantwide_services.store import applications

router = APIRouter(tags=["versions"])

_FILE = {"application/yaml": {"schema": {"description": "An application file"}, "example": EXAMPLE_FILE}}


@router.put(
    "/applications/{name}",
    status_code=201,
    response_model=Stored,
    responses={200: {"model": Stored, "description": "The file is the latest version already"}}
    | documented({412: "If-Match is not the digest of the latest version"}),
    openapi_extra={
        "requestBody": {"required": True, "content": _FILE | {"application/json": {"schema": {"type": "object"}}}}
    },
)
async def store_version(
    name: Name, request: Request, response: Response, actor: Engineer, expected: Expected, platform: Platform
) -> Any:
    """Store an application file as an immutable version. The first is deployed at once, in standby."""
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise Invalid("send the file itself as the body, not a form; with curl, use --data-binary @FILE")
    stored = await platform.ask_registry(
        "store", name=name, source=await request.body(), actor=actor, expected=expected
    )
    response.status_code = 201 if stored["created"] else 200
    return stored


@router.post(
    "/applications/{name}/deployments",
    response_model=DeployReply,
    responses=documented({412: "If-Match is not the present revision"}),
)
async def deploy_version(
    deployment: Deployed, body: DeployRequest, actor: Engineer, expected: Expected, platform: Platform
) -> Any:
    """Deploy a stored version, or roll back to one. The mode and operators' changes carry over.

    If an "off", a tighter limit or the meaning of a value would be lost, the application goes to standby, and
    `standby` says why. With `dry_run` the answer is the same, and nothing changes.
    """
    wanted = {"name": deployment.name, "version": body.version, "expected": expected}
    if body.dry_run:
        return await platform.ask_registry("dry_run", **wanted) | {"dry_run": True}
    return await platform.ask_registry("deploy", actor=actor, **wanted)


@router.get("/applications/{name}/versions")
async def list_versions(deployment: Deployed, platform: Platform) -> list[Version]:
    """The oldest first."""
    stored = await platform.database.read(applications.list_versions, deployment)
    return [Version(**row, deployed=row["version"] == deployment.version) for row in stored]


@router.get("/applications/{name}/versions/{version}", response_class=Response, responses={200: {"content": _FILE}})
async def get_version(
    deployment: Deployed, version: Annotated[int, Path(ge=1, le=LARGEST_ID)], platform: Platform
) -> Response:
    """The file, byte for byte as it was sent."""
    source = await platform.database.read(applications.source, deployment, version)
    return Response(source, media_type="application/yaml")


@router.delete("/applications/{name}", status_code=204, responses=documented({409: "It is asked to be in control"}))
async def delete_application(deployment: Deployed, actor: Engineer, platform: Platform) -> None:
    """Delete an application with its versions and its history. Its audit trail stays."""
    await platform.ask_registry("remove", name=deployment.name, actor=actor)
