"""Checks that the link fits the application's tags and its sample time."""

from collections.abc import Iterator

from plantwide.application.faults import Place, Problem, quote
from plantwide.application.link import Link, split_node
from plantwide.application.references import References, unmeasured_cv_problems


def link_problems(refs: References) -> Iterator[Problem]:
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


def _node_problems(refs: References) -> Iterator[Problem]:
    app, link = refs.app, refs.app.link
    for key in (key for key in ("endpoint", "heartbeat") if getattr(link, key) is None):
        yield Problem(("link", key), "an opcua link needs this")
    measured = [name for name, tag in app.tags.items() if getattr(tag, "measured", True)]
    yield from unmeasured_cv_problems(app, ("link", "nodes"), link.nodes)
    yield from refs.keyed(("link", "nodes"), link.nodes, [*measured, *app.cvs], "an MV, a CV or a measured DV")
    if missing := [tag for tag in measured if tag not in link.nodes]:
        more = f" and {len(missing) - 20} more" if len(missing) > 20 else ""
        yield Problem(("link", "nodes"), f"there is no node for {', '.join(missing[:20])}{more}")


def _writer_problems(refs: References) -> Iterator[Problem]:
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
