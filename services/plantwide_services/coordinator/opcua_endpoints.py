"""The OPC UA servers that the administrator allows, and how to sign in to each.

An application file only names one of them. So it cannot make the platform reach another address, weaken the security
of a connection, or send a password anywhere but to the server that it is for.
"""

from pathlib import Path
from typing import Literal, Self

from pydantic import SecretStr, TypeAdapter, ValidationError, model_validator

from plantwide.application import MAX_FILE_BYTES, ApplicationError
from plantwide.application.document import read_document
from plantwide.application.faults import path_of
from plantwide.application.fields import Part
from plantwide.application.link import Endpoint

LIST = "endpoints.yaml"


class LinkError(Exception):
    """The plant cannot be reached as things stand. The text is for operators, and holds no secret."""


class Allowed(Part):
    """Files are named from the folder of the list."""

    url: Endpoint
    security: Literal["encrypt", "sign", "none"] = "encrypt"
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = "Basic256Sha256"
    server_certificate: str | None = None
    certificate: str = "plantwide.der"
    private_key: str = "plantwide.pem"
    user: str | None = None
    password: SecretStr | None = None

    @model_validator(mode="after")
    def _safe(self) -> Self:
        if self.security != "none" and not self.server_certificate:
            raise ValueError("server_certificate is needed, so that no other server can pass for this one")
        if (self.user is None) != (self.password is None):
            raise ValueError("user and password go together")
        if self.user and self.security != "encrypt":
            raise ValueError("a password needs security: encrypt")
        return self


def read_file(folder: str, name: str) -> bytes:
    try:
        with Path(folder, name).open("rb") as file:
            return file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "not a file's name"
        raise LinkError(f"{name}, in PLANTWIDE_OPCUA_FOLDER, cannot be read: {cause}") from None


def allowed(folder: str | None, url: str) -> Allowed:
    """The list is read at every connection, so a change to it needs no restart."""
    if folder is None:
        raise LinkError("no OPC UA endpoint is allowed; the administrator lists them in PLANTWIDE_OPCUA_FOLDER")
    try:
        entries = TypeAdapter(list[Allowed]).validate_python(read_document(read_file(folder, LIST), LIST).data or [])
    except ApplicationError as error:  # its text could quote a password
        raise LinkError(f"{LIST}, line {error.faults[0].line}: not valid YAML") from None
    except ValidationError as error:
        first = error.errors()[0]
        cause = first["msg"].removeprefix("Value error, ")
        raise LinkError(": ".join(filter(None, [LIST, path_of(first["loc"]), cause]))) from None
    for entry in (entry for entry in entries if entry.url == url):
        return entry
    raise LinkError(f"it is not among the endpoints that the administrator allows in {LIST}")
