"""From a file of any known kind to a Dataset."""

import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import numpy as np

from plantwide.application.faults import quote
from plantwide.data import clock
from plantwide.data.body import Body, read_body
from plantwide.data.clc import is_clc, read_clc
from plantwide.data.dataset import MAX_FILE_BYTES, DataError, Dataset, ReadSettings
from plantwide.data.layouts import Group, arrange
from plantwide.data.merging import merge
from plantwide.data.rows import Rows, line_blocks, text_rows
from plantwide.data.table import find_table

_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "it is an old or encrypted Excel workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "it is compressed; unpack it first",
    b"PAR1": "it is a Parquet file; export the data as CSV",
    b"%PDF": "it is a PDF; export the data as CSV",
}


def read_data(
    path: str | Path,
    settings: ReadSettings | None = None,
    *,
    origin: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Dataset:
    """Raises DataError. `origin` is the file's name in messages; `progress` is told the bytes read and in all."""
    settings = settings or ReadSettings()
    dataset = Dataset(str(path) if origin is None else origin, np.empty(0), {})
    try:
        if settings.timezone:
            clock.zone_named(settings.timezone)
        with _opened(path) as (file, size):
            groups = _groups(file, dataset, settings, lambda: progress(file.tell(), size) if progress else None)
        merge(groups, dataset, settings)
    except DataError as error:
        raise DataError(error.message, error.line, dataset.origin) from None
    except OSError as error:
        raise dataset.error(f"cannot be read: {error.strerror or error}") from None
    dataset.notes[:] = dict.fromkeys(dataset.notes)
    return dataset


@contextmanager
def _opened(path: str | Path) -> Iterator[tuple[BinaryIO, int]]:
    """A pipe is copied, since the start of the file is read twice."""
    too_large = DataError(f"it is larger than the limit of {MAX_FILE_BYTES >> 30} GiB")
    with open(path, "rb") as file:
        if file.seekable():
            if (size := os.fstat(file.fileno()).st_size) > MAX_FILE_BYTES:
                raise too_large
            yield file, size
            return
        with tempfile.TemporaryFile() as copy:
            while block := file.read(1 << 20):
                copy.write(block)
                if copy.tell() > MAX_FILE_BYTES:
                    raise too_large
            size = copy.tell()
            copy.seek(0)
            yield copy, size


def _groups(file: BinaryIO, dataset: Dataset, settings: ReadSettings, report: Callable[[], None]) -> list[Group]:
    start, notes = file.read(4), dataset.notes
    file.seek(0)
    for mark in (mark for mark in _OTHER_KINDS if start.startswith(mark)):
        raise DataError(_OTHER_KINDS[mark])
    if start == b"PK\x03\x04":
        # Imported here for start-up time: openpyxl is slow to load, and most files are text.
        from plantwide.data.workbook import sheet_rows

        blocks, delimiter = sheet_rows(file, settings.sheet, notes), ""
    else:
        text = line_blocks(file, settings.encoding, notes)
        lines = next(text, [])
        if is_clc(lines):
            dataset.dated, dataset.time_unit, dataset.layout = True, "s", "DMCplus collect file"
            return read_clc(chain([lines], text), settings, notes)
        blocks, delimiter = text_rows(chain([lines], text), settings.delimiter)
    first = next(blocks, None)
    if first is None:
        raise DataError("there are no rows of data in it")
    table = find_table(first, settings.header_line, delimiter, notes)

    def reported(blocks: Iterator[Rows]) -> Iterator[Rows]:
        """The next block is split while this one is converted."""
        coming = pool.submit(lambda: next(blocks, None))
        while (rows := coming.result()) is not None:
            report()
            coming = pool.submit(lambda: next(blocks, None))
            yield rows

    with ThreadPoolExecutor(1) as pool:
        rest = reported(chain([first.picked(slice(table.start, None))], blocks))
        body = read_body(rest, table, delimiter, settings, notes)
    groups, dataset.layout = arrange(body, settings, notes)
    _interpret_times(body, groups, dataset, settings)
    return groups


def _interpret_times(body: Body, groups: list[Group], dataset: Dataset, settings: ReadSettings) -> None:
    """Tells the dataset what kind of time it has, and corrects the groups' times for midnight and clock changes."""
    notes = dataset.notes
    if not body.times:
        dataset.timed, dataset.time_unit = False, settings.time_unit
        notes.extend(
            ["it has no time column, so the time counts the rows from 0; --time names one"] * (not settings.time)
        )
        return
    if len({(times.dated, times.unit) for times in body.times}) > 1:
        raise DataError("its time columns are of different kinds or units; choose one with --time")
    dataset.dated, dataset.time_unit = body.times[0].dated, body.times[0].unit
    if body.times[0].heading.stamps and not dataset.dated:
        for group in groups:
            group.time = clock.past_midnight(group.time)
    elif dataset.dated and "utc" in body.times[0].heading.text.lower():
        for group in (group for group in groups if group.offsets is None):
            group.offsets = np.zeros(len(group.time))
    elif dataset.dated and len(groups) == 1 and groups[0].offsets is None and not settings.timezone:
        _follow_elapsed(groups[0], notes)


def _follow_elapsed(group: Group, notes: list[str]) -> None:
    for tag in group.tags[:3]:
        if (time := clock.by_elapsed(group.time, tag.values)) is not None:
            line = group.lines[np.argmax(time != group.time)]
            notes.append(
                f"the clock was changed by an hour at line {line}, as {quote(tag.name)} shows; all times are given "
                "on the clock of the first row, or in UTC with --timezone"
            )
            group.time = time
            return
