"""An xlsx workbook as the rows that a text file would give."""

import datetime as dt
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
from openpyxl import load_workbook

from plantwide.application.faults import quote, suggestion
from plantwide.data.cells import Kind, kind_of
from plantwide.data.dataset import DataError
from plantwide.data.rows import Rows

MAX_UNPACKED_BYTES = 1024**3
MAX_SHEET_ROWS = 1_048_576
_BLOCK_CELLS = 300_000


@contextmanager
def _damage() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which do not matter here
            yield
    except DataError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML parsers raise
        raise DataError(f"it is a damaged workbook, or an archive of another kind ({quote(str(error))})") from None


def sheet_rows(file: BinaryIO, sheet: str | None, notes: list[str]) -> Iterator[Rows]:
    with _damage():
        if sum(item.file_size for item in zipfile.ZipFile(file).infolist()) > MAX_UNPACKED_BYTES:
            raise DataError(f"unpacked, it is larger than the limit of {MAX_UNPACKED_BYTES >> 20} MiB")
        sheets = {each.title: each for each in load_workbook(file, read_only=True, data_only=True).worksheets}
        name = _sheet_with_data(sheets) if sheet is None else sheet
    if name not in sheets:
        raise DataError(f"--sheet: there is no sheet {quote(name)}{suggestion(name, sheets)}")
    if len(sheets) > 1 and sheet is None:
        notes.append(f"the sheet {quote(name)} was read; --sheet names another")
    rows, done = _texts(sheets[name]), 0
    while True:
        block, cells = [], 0
        with _damage():
            for row in rows:
                block.append(row)
                if (cells := cells + len(row) + 1) > _BLOCK_CELLS:
                    break
        if not block:
            return
        yield Rows.of(block, done + 1 + np.arange(len(block)))
        if (done := done + len(block)) > MAX_SHEET_ROWS:
            raise DataError(f"the sheet has more than the {MAX_SHEET_ROWS} rows that a workbook can have")


def _sheet_with_data(sheets: dict[str, Any]) -> str:
    def is_table(sheet: Any) -> bool:
        read = (sum(kind_of(cell) in (Kind.NUMBER, Kind.STAMP) for cell in row) for row in islice(_texts(sheet), 200))
        return sum(count > 1 for count in read) > 2

    tables = [name for name, sheet in sheets.items() if is_table(sheet)] if len(sheets) > 1 else []
    if len(tables) > 1:
        raise DataError(f"the sheets {', '.join(map(quote, tables[:10]))} all hold data; choose one with --sheet")
    return next(iter(tables or sheets))


def _texts(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs state the size wrongly
    return ([_text(value) for value in row] for row in sheet.iter_rows(values_only=True))


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value!r}0" if repr(value)[-4:-3] == "." else repr(value)  # 1.234 might be taken for thousands
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value)
