"""DMCplus collect files (.clc). The format is inferred from public files, so whatever departs from it is refused."""

import csv
import re
from collections.abc import Iterator
from itertools import chain, groupby, islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from plantwide.application.faults import quote
from plantwide.data.dataset import MAX_CELLS, MAX_COLUMNS, DataError, ReadSettings
from plantwide.data.headings import clean
from plantwide.data.layouts import Group, Tag, judged_tag
from plantwide.data.numbers import Column
from plantwide.data.rows import Rows
from plantwide.data.stamps import StampColumn
from plantwide.data.table import Heading

_RULE = re.compile(r'"?={5,}"?[, \t]*')
_BLOCK_LINES = 20_000

Line = tuple[int, str]


def is_clc(lines: list[str]) -> bool:
    return any(_RULE.fullmatch(a) and "~~~" in b for a, b in pairwise(lines[:20]))


def read_clc(blocks: Iterator[list[str]], settings: ReadSettings, notes: list[str]) -> list[Group]:
    numbered = enumerate(chain.from_iterable(blocks), 1)
    sections = (part for rule, part in groupby(numbered, lambda line: bool(_RULE.fullmatch(line[1]))) if not rule)
    head = list(next(sections))
    if len(head) < 7:
        raise DataError(f"the first section of a collect file has seven lines, and this has {len(head)}", 1)
    total, each, period, samples = (_count(head[i]) for i in (2, 3, 5, 6))
    if total > MAX_COLUMNS or total * samples > MAX_CELLS:
        raise DataError(f"it states more than the limit of {MAX_COLUMNS} tags or {MAX_CELLS} values", head[2][0])
    described = [_described(line) for line in islice(next(sections, ()), MAX_COLUMNS + 1) if line[1].strip(", ")]
    if len(described) != total:
        raise DataError(f"it states {total:g} tags, but its second section lists {len(described)}", head[2][0])
    groups = []
    for first in range(0, len(described), max(int(each), 1)):
        members = described[first : first + max(int(each), 1)]
        group = _section(next(sections, iter(())), members, settings, notes)
        if len(group.time) != samples:
            message = f"it states {samples:g} samples, but {quote(members[0].name)} has {len(group.time)}"
            raise DataError(f"{message}; the file may be cut short", head[6][0])
        groups.append(group)
    for line, _ in (line for section in sections for line in section if line[1].strip(", \x1a")):
        raise DataError(f"there is more data than its {total:g} tags account for", line)
    usual = np.median(np.diff(groups[0].time)) if samples > 1 else period
    if abs(usual - period) > 0.01 * period:
        notes.append(f"it states a period of {period:g} s, but its times, which count, are {usual:g} s apart")
    return groups


def _count(line: Line) -> float:
    text = line[1].strip('", \t')
    if not re.fullmatch(r"\d{1,9}(\.\d*)?", text) or not float(text):
        raise DataError(f"expected a number above zero, found {quote(text)}", line[0])
    return float(text)


def _described(line: Line) -> Tag:
    text = line[1].strip().rstrip(",")[:2000]
    text = next(csv.reader([text]))[0] if text.startswith('"') else text
    name, source, description, unit, *_ = [*map(clean, text.split("~~~")), "", "", ""]
    if "~~~" not in text or not name:
        raise DataError(f"expected tag~~~DCS tag~~~description~~~unit, found {quote(text)}", line[0])
    return Tag(name, np.empty(0), unit, tuple(filter(None, (name, source, description))))


def _section(lines: Iterator[Line], members: list[Tag], settings: ReadSettings, notes: list[str]) -> Group:
    stamps = StampColumn(Heading(0, "time"))
    columns = [Column(Heading(j, members[(j - 1) // 2].name)) for j in range(1, 2 * len(members) + 1)]
    numbers = []
    filled = (line for line in lines if line[1].strip(", \x1a"))
    while block := list(islice(filled, _BLOCK_LINES)):
        numbers.append(np.array([number for number, _ in block]))
        text = pa.array([text.replace('"', "") for _, text in block])
        rows = Rows.of(pc.split_pattern(text, ","), numbers[-1])
        for i in np.flatnonzero((rows.filled() > len(columns) + 1) | (rows.widths <= len(columns)))[:1]:
            raise DataError(f"expected a time, then a value and a status for each of {len(members)} tags", block[i][0])
        stamps.add(rows.column(0), rows.lines)
        for column in columns:
            column.add(rows.column(column.heading.position), rows.lines)
    if not numbers:
        return Group(np.empty(0), np.empty(0), None, [])
    at = np.concatenate(numbers)
    times = stamps.finish(settings.model_copy(update={"dates": settings.dates or "mdy"}), at, notes)
    for i in np.flatnonzero(np.isnan(times.values) | (not times.dated))[:1]:
        raise DataError("expected a date, month first, and a time; --dates names another order", int(at[i]))
    good = [code.upper() for code in settings.good] or ["G", "S"]
    for tag, values, status in zip(members, columns[::2], columns[1::2], strict=True):
        for column in (values, status):
            column.finish("point", set(), ",", notes)
        labels, places = status.labels()
        bad = np.array([label.upper() not in good for label in labels] + [False])[places]
        verdict = [f"status {label}" for label in labels], np.where(bad, places, -1)
        judged = judged_tag(values, slice(None), [verdict], settings)
        tag.values, tag.gaps = judged.values, judged.gaps
    return Group(times.values, at, times.offsets, members)
