"""The link to the plant, as the file states it. How to sign in to a server is never in the file."""
# ruff: noqa: RUF012  (pydantic copies defaults)

import re
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field

from plantwide.application.faults import quote
from plantwide.application.fields import Name, Part, PositiveTime

_GUID = r"[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}"
_BASE64 = r"(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{4}|[A-Za-z0-9+/]{3}=|[A-Za-z0-9+/]{2}==)"
_NODE = re.compile(rf"(?:ns=([0-9]{{1,5}})|nsu=([^;]+));(i=[0-9]{{1,10}}|s=.+|g={_GUID}|b={_BASE64})")


def split_node(node: str) -> tuple[int | str, str, str]:
    """Its namespace, as an index or a URI; the kind of its identifier, one of i, s, g and b; and the identifier."""
    match = _NODE.fullmatch(node)
    if (
        not (match and node.isprintable())
        or int(match[1] or 0) >> 16
        or (match[3][0] == "i" and int(match[3][2:]) >> 32)
    ):
        raise ValueError(f"{quote(node)} is not a node id, such as ns=2;s=FIC101.SP, ns=2;i=1001 or nsu=URI;s=NAME")
    return match[2] or int(match[1]), match[3][0], match[3][2:]


def _node(node: str) -> str:
    split_node(node)
    return node


def _endpoint(url: str) -> str:
    if "@" in url:  # not quoted, since it may hold a password
        raise ValueError("an endpoint takes no user or password; the administrator's endpoints.yaml has those")
    try:
        parts = urlsplit(url)
        if parts.scheme == "opc.tcp" and parts.hostname and parts.port and url.isprintable() and " " not in url:
            return url
    except ValueError:
        pass
    raise ValueError(f"{quote(url)} is not an endpoint, such as opc.tcp://host:4840")


Node = Annotated[str, Field(max_length=1000), AfterValidator(_node)]
Endpoint = Annotated[str, Field(max_length=500), AfterValidator(_endpoint)]


class TagNodes(Part):
    read: Node
    """The reading. For an MV, its value in force, as the DCS has taken it."""
    write: Node | None = None
    """For an MV: where its moves go, if not to `read`."""
    remote: Node | None = None
    """For an MV: true while its loop takes our moves. Otherwise the MV is not moved, and acts as feedforward."""
    no_increase: Node | None = None
    """For an MV: true while its loop is wound up, so that a higher value would do nothing."""
    no_decrease: Node | None = None
    """For an MV: the same for a lower value."""

    @property
    def flags(self) -> dict[str, str]:
        return {key: node for key in ("remote", "no_increase", "no_decrease") if (node := getattr(self, key))}


def _expand_nodes(value: Any) -> Any:
    return {"read": value} if isinstance(value, str) else value


class Link(Part):
    type: Literal["simulator", "rest", "opcua"] = "simulator"
    scenario: Name | None = None
    """For `simulator`: the scenario to play, with its events."""
    speed: Annotated[float, Field(gt=0, le=1e6)] = 1
    """For `simulator`: how many times faster than real time it runs."""
    max_gap: PositiveTime | None = None
    """For `rest`: a longer time between two cycles sheds the application to standby."""
    endpoint: Endpoint | None = None
    """For `opcua`: the server, spelt as in the administrator's list."""
    nodes: dict[Name, Annotated[TagNodes, BeforeValidator(_expand_nodes, json_schema_input_type=TagNodes | str)]] = {}
    """For `opcua`: the node of each MV, CV and measured DV."""
    heartbeat: Node | None = None
    """For `opcua`: a count, or a Boolean, that is changed in every cycle, for the DCS's watchdog."""
    request: Node | None = None
    """For `opcua`: written true while the application asks to control the plant."""
    remote: Node | None = None
    """For `opcua`: the DCS sets it true while it grants that."""
    epoch: Node | None = None
    """For `opcua`: written with every move. It rises at each takeover, so that a PLC can refuse an older writer."""
