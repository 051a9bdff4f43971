"""Which columns are tags, and whose times and quality go with each: the wide, long and paired layouts."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from plantwide.application.faults import quote, suggestion
from plantwide.data import headings, quality
from plantwide.data.body import Body
from plantwide.data.cells import Kind, kind_of
from plantwide.data.dataset import MAX_COLUMNS, DataError, ReadSettings
from plantwide.data.numbers import Column
from plantwide.data.times import is_called
from plantwide.messages import Array

_STAND_INS = (-9999.0, -99999.0, -999999.0, -999.25)
_LARGEST = 1e30

_Verdicts = dict[int, list[tuple[list[str], Array]]]  # by the id of a column of values, one for each quality column


@dataclass
class Tag:
    name: str
    values: Array
    unit: str = ""
    aliases: tuple[str, ...] = ()
    gaps: Counter[str] = field(default_factory=Counter)


@dataclass
class Group:
    """Tags that were sampled at the same times, still in the order of the file."""

    time: Array
    lines: Array
    offsets: Array | None
    tags: list[Tag]


def arrange(body: Body, settings: ReadSettings, notes: list[str]) -> tuple[list[Group], str]:
    """The groups, and the layout's name."""
    columns = [c for c in body.columns if c.heading.text or c.has_numbers or c.word_counts()]
    flags = [column for column in columns if _is_quality(column, columns, settings)]
    columns = [column for column in columns if column not in flags]
    key = _tag_column(body, columns, settings)
    columns = [column for column in columns if column is not key]
    for column in columns:
        column.read_switches()
    values = [column for column in columns if _holds_values(column)]
    if key:
        values = _long_values(values, flags)
    if left_out := [c for c in columns if c not in values and not (key and headings.names_units(c.heading.text))]:
        notes.append(f"left out, as {'other' if key else 'text'} columns: {_listed(left_out)}")
    if not any(column.has_numbers for column in values):
        raise DataError("it has no column of numbers besides the time")
    grouper = _Grouper(body, settings, _verdicts(body, flags, values, settings, notes))
    if key:
        return _long_groups(grouper, key, columns, values), "long"
    if len(body.times) < 2:
        return [grouper.group(0, slice(None), values)], "wide"
    return _paired_groups(grouper, values), "a time column for each tag"


def _verdicts(
    body: Body, flags: list[Column], values: list[Column], settings: ReadSettings, notes: list[str]
) -> _Verdicts:
    """What the quality columns, `flags`, say of each column of values."""
    qualities = quality.Qualities(flags, settings.good, body.lines, notes)
    verdicts: _Verdicts = {id(column): [] for column in values}
    for flag in flags:
        for column in _judged_by(flag, flags, values, notes):
            verdicts[id(column)].append(qualities.verdict(flag))
    return verdicts


@dataclass(frozen=True)
class _Grouper:
    body: Body
    settings: ReadSettings
    verdicts: _Verdicts

    def group(self, which: int, rows: Array | slice, members: list[Column], label: str = "") -> Group:
        """The `rows` of some columns, with the times of time column number `which`. A `label` names the tags."""
        body = self.body
        times = body.times[which] if body.times else None
        tags = [judged_tag(column, rows, self.verdicts[id(column)], self.settings) for column in members]
        for tag in tags if label else ():
            tag.name, tag.aliases = label if len(tags) == 1 else f"{label}.{tag.name}", ()
        if times is None:
            return Group(np.arange(len(body.lines[rows]), dtype=float), body.lines[rows], None, tags)
        return Group(times.values[rows], body.lines[rows], None if times.offsets is None else times.offsets[rows], tags)


def _long_groups(grouper: _Grouper, key: Column, columns: list[Column], values: list[Column]) -> list[Group]:
    """A group for each name in the column `key`."""
    body = grouper.body
    groups = [grouper.group(0, rows, values, label) for label, rows in _rows_by_tag(key, body.lines)]
    for units in (column for column in columns if headings.names_units(column.heading.text)):
        for each in groups:
            code = units.codes[np.searchsorted(body.lines, each.lines[0])]
            each.tags[0].unit = units.words[code] if code >= 0 else ""
    return groups


def _paired_groups(grouper: _Grouper, values: list[Column]) -> list[Group]:
    """A group for each time column, with the columns of values beside it."""
    body = grouper.body
    starts = [times.heading.position for times in body.times]
    groups, first = [], int(values[0].heading.position > starts[0])  # 1 if each time stands before its tags
    for i, times in enumerate(body.times, first):
        members = [column for column in values if np.searchsorted(starts, column.heading.position) == i]
        untimed = np.isnan(times.values)
        for column in members:
            for row in np.flatnonzero(untimed & ~np.isnan(column.values))[:1]:
                raise DataError(f"the value under {quote(column.heading.name)} has no time", int(body.lines[row]))
        groups.append(grouper.group(i - first, np.flatnonzero(~untimed), members))
        for tag in groups[-1].tags:
            tag.name = headings.without_value_word(tag.name)
    return groups


def _listed(columns: list[Column]) -> str:
    return ", ".join(quote(column.heading.name) for column in columns[:10]) + ", ..." * (len(columns) > 10)


def _is_quality(column: Column, columns: list[Column], settings: ReadSettings) -> bool:
    named = any(map(headings.names_quality, column.heading.texts)) or quality.owner_of(column, columns) is not None
    if named and not column.has_numbers and (settings.good or "qual" in " ".join(column.heading.texts).lower()):
        return True
    lettered = column.heading.text.lower() in ("q", "qc", "") and quality.has_opc_codes(column)
    return lettered or quality.reads_as_quality(column) or (named and quality.could_be_quality(column))


def _holds_values(column: Column) -> bool:
    """A tag may be bad throughout. A column of remarks may have a number here and there."""
    counts = column.word_counts()
    remarks = [count for word, count in counts.items() if kind_of(word) is not Kind.GAP]
    numbers = int((~np.isnan(column.values)).sum())
    return not remarks or numbers > len(remarks) or (numbers > 0 and numbers >= sum(remarks))


def _judged_by(flag: Column, flags: list[Column], values: list[Column], notes: list[str]) -> list[Column]:
    if owner := quality.owner_of(flag, values):
        return [owner]
    before = [column for column in values if column.heading.position < flag.heading.position]
    if len(values) > 1 and len(flags) == 1 and len(before) in (0, len(values)):
        notes.append(f"{quote(flag.heading.name)} was taken as the quality of the whole row")
        return values
    if flags[0].heading.position < values[0].heading.position:  # each stands before its tag
        return [column for column in values if column not in before][:1] or before[-1:]
    return before[-1:]


def _tag_column(body: Body, columns: list[Column], settings: ReadSettings) -> Column | None:
    """The column whose cells are the names of tags, if the layout is long."""
    if (wanted := settings.tag_column) is not None:
        found = next((column for column in columns if is_called(column.heading, wanted)), None)
        if found is None and wanted.lower() != "none":
            hint = suggestion(wanted, [column.heading.name for column in columns])
            raise DataError(f"--tag-column: there is no column {quote(wanted)}{hint}")
        return found
    if len(body.times) != 1:
        return None
    time = body.times[0].values
    numeric = [column for column in columns if column.has_numbers]
    valued = any(headings.names_values(column.heading.text) for column in numeric)
    crowded = len(time) - len(np.unique(time))
    best, best_merit = None, (0, False, 0)
    for column in columns:
        named, wordy = headings.names_tags(column.heading.text), 2 * (column.codes >= 0).sum() > len(time)
        numbered = named and len(numeric) > 1 and not (column.values % 1 > 0).any()
        if not (wordy or numbered) or headings.names_values(column.heading.text) or not set(numeric) - {column}:
            continue
        _, places = column.labels()
        count = len(np.unique(places))
        if (places < 0).mean() > 0.1 or count > MAX_COLUMNS or headings.names_units(column.heading.text):
            continue
        order = np.lexsort((time, places))
        clashes = int(((np.diff(time[order]) == 0) & (np.diff(places[order]) == 0)).sum())
        separates = crowded - clashes > 0.1 * len(time)
        steps, turns = np.diff(time), np.diff(places) != 0
        restarts = count > 1 and (steps[turns] < 0).mean() > 0.5 > (steps < 0).mean()
        alternates = turns.mean() > 0.3 and 3 * count <= len(time) if len(turns) else False
        lone = len(set(numeric) - {column}) == 1
        declared = named and valued and (wordy or count < len(time))
        mixed = restarts or (alternates and (named or valued or not _is_tag_name(numeric[0])))
        if separates or declared or (wordy and (lone or valued) and mixed):
            merit = (crowded - clashes if separates else 0, named, count + wordy)
            best, best_merit = (column, merit) if best is None or merit > best_merit else (best, best_merit)
    return best


def _is_tag_name(column: Column) -> bool:
    return any(map(str.isdigit, column.heading.text))


def _long_values(values: list[Column], flags: list[Column]) -> list[Column]:
    """Also settles `flags`. OPC's codes count under any heading, and go before a historian's own."""
    values = [column for column in values if column.has_numbers]
    named = [column for column in values if headings.names_values(column.heading.text)]
    for column in (column for column in values if column not in (named or values[:1])):
        if quality.has_opc_codes(column) or (
            column.heading.text.lower() == "state" and quality.could_be_quality(column)
        ):
            flags.append(column)
    if any(map(quality.has_opc_codes, flags)):
        flags[:] = [column for column in flags if quality.has_opc_codes(column) or not column.has_numbers]
    plain = [column for column in named if column.heading.text.lower() == "value"]
    return plain or named or [column for column in values if column not in flags]


def _rows_by_tag(key: Column, lines: Array) -> list[tuple[str, Array]]:
    labels, places = key.labels()
    for row in np.flatnonzero(places < 0)[:1]:
        raise DataError(f"there is no tag under {quote(key.heading.name)}", int(lines[row]))
    order = np.argsort(places, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(places[order])) + 1)
    if len(parts) > MAX_COLUMNS:
        raise DataError(f"{quote(key.heading.name)} has more than the limit of {MAX_COLUMNS} tags")
    return [(labels[places[rows[0]]], rows) for rows in sorted(parts, key=lambda rows: rows[0])]


def judged_tag(
    column: Column, rows: Array | slice, verdicts: list[tuple[list[str], Array]], settings: ReadSettings
) -> Tag:
    """Some rows of a column, with NaN for each bad reading and a count of the causes."""
    heading, values = column.heading, np.require(column.values[rows], requirements="W")
    gaps = column.word_counts(rows)
    gaps["empty"] += int(np.isnan(values).sum()) - gaps.total()
    for causes, places in verdicts:
        bad = (places[rows] >= 0) & ~np.isnan(values)
        found, counts = np.unique(places[rows][bad], return_counts=True)
        gaps.update({causes[place]: int(count) for place, count in zip(found, counts, strict=True)})
        values[bad] = np.nan
    with np.errstate(invalid="ignore"):
        marks = {f"beyond {_LARGEST:g}": np.abs(values) >= _LARGEST}
        marks |= {f"{number:g}": values == number for number in settings.bad_value}
        if (values < -999).any() and not ((values < -500) & ~np.isin(values, _STAND_INS)).any():
            marks |= {f"{number:g}": values == number for number in _STAND_INS}
    for cause, bad in marks.items():
        gaps[cause] += int(bad.sum())
        values[bad] = np.nan
    name, unit = headings.split_unit(heading.name)
    return Tag(name, values, unit or heading.unit, (heading.name, *heading.others), +gaps)
