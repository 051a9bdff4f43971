"""Who the caller is, and the named tokens, which only the administrator's token manages."""

from typing import Annotated, Any

from fastapi import APIRouter, Path

from plantwide_services.api.access import Admin, Caller
from plantwide_services.api.backend import Platform
from plantwide_services.api.problems import documented
from plantwide_services.api.schemas import TOKEN_NAME, Me, NewToken, Token, TokenRequest
from plantwide_services.store import tokens

router = APIRouter(tags=["access"])


@router.get("/me")
async def get_me(caller: Caller) -> Me:
    """The name and the role of the token that was sent."""
    return Me(name=caller.name, role=caller.role)


@router.get("/tokens", response_model=list[Token])
async def list_tokens(_: Admin, platform: Platform) -> Any:
    """Every named token, the revoked ones too."""
    return await platform.database.read(tokens.every)


@router.post("/tokens", status_code=201, responses=documented({409: "The name has been used"}))
async def create_token(actor: Admin, body: TokenRequest, platform: Platform) -> NewToken:
    """Make a token. Only its hash is stored, so this answer is the one chance to copy it."""
    token = await platform.database.write(tokens.create, body.name, body.role, actor)
    await tokens.publish(platform.database, platform.bus.redis)
    return NewToken(name=body.name, role=body.role, token=token)


@router.delete("/tokens/{name}", status_code=204)
async def revoke_token(actor: Admin, name: Annotated[str, Path(pattern=TOKEN_NAME)], platform: Platform) -> None:
    """From this answer on, every replica of the API refuses the token."""
    await platform.database.write(tokens.revoke, name, actor)
    await tokens.publish(platform.database, platform.bus.redis)
