"""The table's columns read in full, with the rows that are not data taken out."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from plantwide.application.faults import quote
from plantwide.data.cells import Kind, kind_of
from plantwide.data.dataset import MAX_CELLS, THREADS, DataError, ReadSettings, counted
from plantwide.data.numbers import Column
from plantwide.data.rows import BLANK, Rows
from plantwide.data.stamps import StampColumn, Times
from plantwide.data.table import Table
from plantwide.data.times import joined_stamps, time_columns
from plantwide.messages import Array


@dataclass
class Body:
    lines: Array
    columns: list[Column]
    times: list[Times]  # none, one, or one for each tag


def read_body(blocks: Iterator[Rows], table: Table, delimiter: str, settings: ReadSettings, notes: list[str]) -> Body:
    stamps = [StampColumn(heading) for heading in table.columns if heading.stamps]
    columns = [Column(heading) for heading in table.columns if not heading.stamps]
    numbers, short, count = [], [], 0
    for rows in blocks:
        rows = _without_headers(rows, table)
        filled = rows.filled()
        rows, filled = rows.picked(filled > 0), filled[filled > 0]
        if not len(rows):
            continue
        if (count := count + len(rows)) * len(table.columns) > MAX_CELLS:
            raise DataError(f"the table has more than the limit of {MAX_CELLS} cells", int(rows.lines[0]))
        numbers.append(rows.lines)
        short.append(np.sign(np.where(filled > len(table.columns), 1, np.minimum(rows.widths - table.width, 0))))
        _add(rows, [*stamps, *columns])
    if not numbers:
        raise DataError("there are no rows of data in it")
    lines, misfit = np.concatenate(numbers), np.concatenate(short)
    sure = {mark for column in columns for mark in column.sure}
    for column in columns:
        column.finish(settings.decimal, sure, delimiter, notes)
    times = joined_stamps(stamps, [stamp.finish(settings, lines, notes) for stamp in stamps])
    body = Body(lines, columns, time_columns(times, columns, settings, notes))
    _keep_data(body, misfit, delimiter, notes)
    return body


def _add(rows: Rows, columns: list[StampColumn | Column]) -> None:
    with ThreadPoolExecutor(THREADS) as pool:
        list(pool.map(lambda column: column.add(rows.column(column.heading.position), rows.lines), columns))


def _without_headers(rows: Rows, table: Table) -> Rows:
    """A paged report, or files joined end to end, has its header again and again."""
    again = np.zeros(len(rows), bool)
    for header in table.header:
        j = next(j for j, cell in enumerate(header) if cell)
        for i in np.flatnonzero(pc.equal(rows.column(j), header[j]).to_numpy(zero_copy_only=False)):
            again[i] |= rows.row(int(i)) == header
    return rows.picked(~again) if again.any() else rows


def _keep_data(body: Body, misfit: Array, delimiter: str, notes: list[str]) -> None:
    """`misfit` is 1 for a row with too many cells and -1 for one with too few."""
    lines, numeric = body.lines, [column for column in body.columns if column.has_numbers]
    numbers, texts = np.zeros(len(lines), np.int16), np.zeros(len(lines), np.int16)
    for column in numeric:
        numbers += ~np.isnan(column.values)
        texts += _is_text(column)
    if body.times:
        keep = np.any([~np.isnan(times.values) for times in body.times], axis=0)
    else:
        keep = _untimed_data(body, numbers, texts, misfit)
    last = np.flatnonzero(keep)[-1] if keep.any() else 0
    inside = np.arange(len(lines)) < last
    if delimiter and misfit[last] < 0 and last > 2 and not (misfit[keep & inside] < 0).any():
        notes.append(f"line {lines[last]}, the last, is cut short and was left out")
        keep[last], numbers[last] = False, -1

    _refuse_unread_times(body, numbers)
    _refuse(
        lines,
        ~keep & inside & (texts == len(numeric)) & (texts > 0) & (misfit == 0),
        "other headings start here; put each table in a file of its own, or name the one to read with --header-line",
    )
    _refuse(
        lines, keep & (misfit > 0), "it has more cells than the table has columns; look for a delimiter inside a value"
    )
    if delimiter == BLANK:
        _refuse(
            lines, keep & (misfit < 0), "it has too few cells, and between blanks there is no telling which is missing"
        )
    if delimiter and (short := lines[keep & (misfit < 0)]).size:
        notes.append(
            f"{counted(len(short), 'row')} with too few cells, from line {short[0]}: the last are taken as empty"
        )
    if (skipped := lines[~keep & (numbers >= 0)]).size:
        listed = ", ".join(map(str, skipped[:5])) + ", ..." * (len(skipped) > 5)
        notes.append(f"{counted(len(skipped), 'line')} with no {'time' if body.times else 'data'} left out: {listed}")
    if not keep.any():
        raise DataError("there are no rows of data in it")
    _keep_rows(body, keep)


def _refuse(lines: Array, rows: Array, message: str) -> None:
    """Raises DataError at the first of the marked rows, if there is one."""
    if rows.any():
        raise DataError(message, int(lines[np.argmax(rows)]))


def _refuse_unread_times(body: Body, numbers: Array) -> None:
    """A row that holds numbers must have a time that can be read. `numbers` counts them for each row."""
    for times in (times for times in body.times if times.unread is not None):
        assert times.unread is not None
        which = f"{quote(times.example)}" if times.example else "the cell"
        message = f"{which} under {quote(times.heading.name)} is not part of a valid date and time; correct it"
        _refuse(body.lines, times.unread & (numbers > 0), message + (", or check --dates" if times.dated else ""))


def _keep_rows(body: Body, keep: Array) -> None:
    rows: Array | slice = slice(int(keep.sum())) if keep[: keep.sum()].all() else keep
    body.lines = body.lines[rows]
    for column in body.columns:
        column.keep(rows)
    for times in body.times:
        times.values, times.offsets = times.values[rows], None if times.offsets is None else times.offsets[rows]


def _is_text(column: Column) -> Array:
    return np.array([kind_of(word) is not Kind.GAP for word in column.words] + [False])[column.codes]


def _untimed_data(body: Body, numbers: Array, texts: Array, misfit: Array) -> Array:
    """With no times every row counts, so only comments and the footer are left out."""
    first = body.columns[0]
    remark = np.array([word[:2] in ("# ", "//") for word in first.words] + [False])[first.codes]
    labelled = _is_text(first) & first.has_numbers
    keep = ~(remark | (labelled & (numbers == 0) & (misfit != 0)))
    ending = np.flatnonzero(keep & ~labelled & (numbers > 0))
    footer = slice(ending[-1] + 1 if len(ending) else 0, None)
    keep[footer] &= ~(labelled | (texts > 0))[footer]
    names = {column.heading.text for column in body.columns}
    return keep & ~np.array([word in names for word in first.words] + [False])[first.codes]
