"""The link to the plant, as the file states it. How to sign in to a server is never in the file."""
# ruff: noqa: RUF012  (pydantic copies defaults)

import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field

from plantwide.application.faults import Place, Problem, quote
from plantwide.application.fields import Name, Part, PositiveTime

if TYPE_CHECKING:
    from plantwide.application.references import References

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


def link_problems(refs: "References") -> Iterator[Problem]:
    yield from _gap_problems(refs.app.link, refs.app.sample_time)
    if refs.app.link.type == "opcua":
        yield from _node_problems(refs)
        yield from _writer_problems(refs)


def _gap_problems(link: Link, sample_time: float | None) -> Iterator[Problem]:
    if link.max_gap is None:
        return
    if link.type != "rest":
        yield Problem(("link", "max_gap"), "only a rest link has max_gap, since the others keep their own time")
    elif sample_time is not None and link.max_gap <= sample_time:
        yield Problem(("link", "max_gap"), f"must be longer than sample_time, {sample_time:g}, or every cycle sheds")


def _node_problems(refs: "References") -> Iterator[Problem]:
    app, link = refs.app, refs.app.link
    for key in (key for key in ("endpoint", "heartbeat") if getattr(link, key) is None):
        yield Problem(("link", key), "an opcua link needs this")
    measured = [name for name, tag in app.tags.items() if getattr(tag, "measured", True)]
    yield from refs.keyed(("link", "nodes"), link.nodes, measured, "an MV, a CV or a measured DV")
    if missing := [tag for tag in measured if tag not in link.nodes]:
        more = f" and {len(missing) - 20} more" if len(missing) > 20 else ""
        yield Problem(("link", "nodes"), f"there is no node for {', '.join(missing[:20])}{more}")


def _writer_problems(refs: "References") -> Iterator[Problem]:
    """A node has one writer, and what is written is no reading."""
    app, link = refs.app, refs.app.link
    read: list[tuple[Place, str | None]] = [(("link", "remote"), link.remote)]
    written: list[tuple[Place, str | None]] = [
        (("link", k), getattr(link, k)) for k in ("heartbeat", "request", "epoch")
    ]
    for tag, nodes in link.nodes.items():
        place = ("link", "nodes", tag)
        if tag in app.mvs:
            written.append((place, nodes.write or nodes.read))
        elif tag in app.tags:
            for key in sorted(nodes.model_fields_set - {"read"}):
                yield Problem((*place, key), f"only an MV has {key}")
        read += [(place, node) for node in nodes.flags.values()]
        read += [(place, nodes.read)] * (tag not in app.mvs)
    writers: dict[tuple[int | str, str, str], Place] = {}
    for at, node in written:
        if node and (first := writers.setdefault(split_node(node), at)) != at:
            yield Problem(at, f"{quote(node)} is written for {first[-1]} too")
    for at, node in read:
        if node and split_node(node) in writers:
            yield Problem(at, f"{quote(node)} is written for {writers[split_node(node)][-1]}, so it is no reading")
