"""Application files that are written for people to read and edit."""

import io
import re
from collections.abc import Iterable
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.scalarstring import LiteralScalarString


def tag_names(headings: Iterable[str]) -> dict[str, str]:
    """A distinct name that an application file accepts, for each heading."""
    names: dict[str, str] = {}
    for heading in headings:
        wanted = name = re.sub(r"[^\w.:\-]+", "_", heading.rstrip("])")).lstrip(".:-")[:60] or "tag"
        number = 1
        while name in names.values() or name == "time":
            name = f"{wanted}_{(number := number + 1)}"
        names[heading] = name
    return names


def application_name(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9_.\-]+", "-", text).strip("-_.")[:64] or "plant"


def rounded(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}") + 0.0


def yaml_text(document: dict[str, Any], comment: str = "") -> str:
    """A tag, a curve or a list of numbers stands on one line."""
    yaml, text = YAML(), io.StringIO()
    yaml.width = 120
    yaml.dump(styled(document, 0), text)
    return "".join(f"# {line}\n" for line in comment.splitlines()) + text.getvalue()


def styled(value: Any, depth: int) -> Any:
    """For ruamel.yaml, a value at this depth in a file."""
    if isinstance(value, str) and "\n" in value and value.replace("\n", "").isprintable():
        return LiteralScalarString(value)
    if not isinstance(value, dict | list):
        return value
    node: Any
    if isinstance(value, dict):
        node, items = CommentedMap({key: styled(item, depth + 1) for key, item in value.items()}), value.values()
        flat = all(not _is_nested(item) and not isinstance(item, dict) and len(str(item)) < 80 for item in items)
    else:
        node, flat = CommentedSeq(styled(item, depth + 1) for item in value), not _is_nested(value)
    if flat and depth:
        node.fa.set_flow_style()
    return node


def _is_nested(value: Any) -> bool:
    return isinstance(value, list) and any(isinstance(item, dict | list) for item in value)
