"""An edited application file in the words of the original: its comments, its order and its units of time."""

import io
import re
from itertools import takewhile
from typing import Any

from ruamel.yaml import YAML, YAMLError

from plantwide.application.document import read_document
from plantwide.application.faults import ApplicationError
from plantwide.application.loading import parse_application
from plantwide.identification.files import styled

_LARGEST_SOURCE = 300_000  # bytes. The parser that keeps comments is slow, and larger files are written by programs
_BEFORE_THE_START = re.compile(r"(?:[ \t]*(?:#.*)?\n)*---[ \t]*\n")  # the parser drops comments before a `---`


def in_words_of(source: bytes, edited: str) -> str:
    """The same application as `edited`, written as changes to `source`. Where that fails, `edited` itself."""
    if len(source) > _LARGEST_SOURCE:
        return edited
    try:
        original = source.decode("utf-16" if source[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        original = original.replace("\r\n", "\n").replace("\r", "\n")
        if original.lstrip().startswith("{"):  # JSON has no comments to keep
            return edited
        yaml, text, wanted = YAML(), io.StringIO(), _meaning(edited)
        yaml.preserve_quotes, yaml.width = True, max(120, *map(len, original.splitlines()))
        yaml.indent(mapping=2, sequence=4, offset=2)
        opening = start[0] if (start := _BEFORE_THE_START.match(original)) else ""
        tree = yaml.load(original.removeprefix(opening))
        text.write(opening)
        _apply(tree, _meaning(source), wanted, read_document(edited, "").data)
        yaml.dump(tree, text)
        heading = "".join(takewhile(lambda line: line.startswith("#"), edited.splitlines(keepends=True)))
        # A change to an anchored value reaches its aliases too, so the result is read again to be sure.
        return heading + text.getvalue() if _meaning(text.getvalue()) == wanted else edited
    except (YAMLError, ApplicationError, ValueError, LookupError, TypeError):
        return edited


def _meaning(source: bytes | str) -> dict[str, Any]:
    return parse_application(source).model_dump(mode="json", exclude_unset=True)


def _apply(tree: Any, old: dict[str, Any], new: dict[str, Any], written: dict[str, Any]) -> None:
    """`old` and `new` are what `tree` means and should mean. `written` is `new` as the edited file spells it."""
    for key in (key for key in old if key not in new):
        del tree[key]
    for key in (key for key in new if key not in old or old[key] != new[key]):
        if all(isinstance(each.get(key), dict) for each in (tree, old, new, written)) and tree[key]:
            _apply(tree[key], old[key], new[key], written[key])
        else:
            tree[key] = styled(written[key], 1)
            if isinstance(tree[key], dict) and not tree[key].fa.flow_style():
                tree.fa.set_block_style()  # a mapping that stood on one line no longer fits there
