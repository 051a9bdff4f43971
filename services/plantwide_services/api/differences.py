"""What differs between two application files: value by value, and line by line."""

from collections.abc import Iterator
from difflib import unified_diff
from itertools import islice
from typing import Any

from plantwide.application.document import read_document
from plantwide.application.faults import Place, path_of
from plantwide_services.api.job_schemas import Diff, Difference

MOST_CHANGES = 5000
MOST_LINES = 3000  # difflib's time can grow with the square of this


def _changes(place: Place, before: Any, after: Any) -> Iterator[Difference]:
    """A list of plain values, such as a curve's coefficients, is one value."""
    if isinstance(before, dict) and isinstance(after, dict):
        for key in before | after:
            yield from _changes((*place, key), before.get(key), after.get(key))
    elif _is_list_of_mappings(before) and _is_list_of_mappings(after) and len(before) == len(after):
        for i, pair in enumerate(zip(before, after, strict=True)):
            yield from _changes((*place, i), *pair)
    elif before != after:
        yield Difference(path=path_of(place), before=before, after=after)


def _is_list_of_mappings(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, dict) for item in value)


def _lines(source: bytes) -> list[str]:
    wide = source.startswith((b"\xff\xfe", b"\xfe\xff"))
    return source.decode("utf-16" if wide else "utf-8-sig", errors="replace").splitlines()


def diff(before: bytes, after: bytes, names: tuple[str, str]) -> Diff:
    """Layout, comments and the order of keys show in the text alone. Very long files get no text."""
    found = _changes((), read_document(before, names[0]).data, read_document(after, names[1]).data)
    changes, old, new = list(islice(found, MOST_CHANGES + 1)), _lines(before), _lines(after)
    short = max(len(old), len(new)) <= MOST_LINES
    text = "".join(f"{line}\n" for line in unified_diff(old, new, *names, lineterm="")) if short else ""
    return Diff(changes=changes[:MOST_CHANGES], complete=short and len(changes) <= MOST_CHANGES, text=text)
