"""Node ids from the application file, for the coordinator's client and the simulator's server."""

import base64
import uuid
from collections.abc import Callable
from typing import Any

from asyncua import ua

from plantwide.application.link import split_node

_KINDS: dict[str, tuple[Callable[[str], Any], Any]] = {
    "i": (int, ua.NodeIdType.Numeric),
    "s": (str, ua.NodeIdType.String),
    "g": (uuid.UUID, ua.NodeIdType.Guid),
    "b": (base64.b64decode, ua.NodeIdType.ByteString),
}


def node_id(node: str, namespaces: list[str]) -> Any:
    """Raises LookupError for a namespace URI that is not among the server's."""
    namespace, kind, identifier = split_node(node)
    if isinstance(namespace, str):
        if namespace not in namespaces:
            raise LookupError(f"the server has no namespace {namespace}")
        namespace = namespaces.index(namespace)
    convert, node_type = _KINDS[kind]
    return ua.NodeId(convert(identifier), namespace, node_type)
