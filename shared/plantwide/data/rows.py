"""A text file as blocks of rows of cells: its encoding, its delimiter and its quoting."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from plantwide.application.faults import quote
from plantwide.data.cells import Kind, kind_of
from plantwide.data.dataset import MAX_COLUMNS, MAX_LINE_CHARACTERS, DataError
from plantwide.messages import Array

BLANK = " "
_BLOCK_CHARACTERS = 4_000_000
_PADDING = " \t\0\x1a\xa0\ufeff\u200b\u3000"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Between blanks, these are one cell each: a clock with its AM or zone, and the usual phrases for a bad reading.
_PHRASES = (
    r"(?i)\b(\d:\d\d|\d\d:\d\d(?:\.\d+)?|bad|i/o|no|comm|scan|calc|pt|intf|over|under|not) "
    r"([ap]m|utc|input|timeout|data|fail|off|failed|created|shut|range|connect|value)\b"
)


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("plantwide-cp1252", _as_windows_text)


@dataclass(frozen=True)
class Rows:
    cells: pa.Array  # row after row, trimmed, and one empty cell at the end
    starts: Array
    widths: Array
    lines: Array  # where each row starts in the file

    @classmethod
    def of(cls, rows: "pa.Array | Sequence[Sequence[str]]", lines: Array) -> "Rows":
        lists = rows if isinstance(rows, pa.Array) else pa.array(rows, pa.list_(pa.string()))
        offsets = lists.offsets.to_numpy()
        widths = np.diff(offsets)
        for i in np.flatnonzero(widths > MAX_COLUMNS)[:1]:
            raise DataError(f"{widths[i]} columns are more than the limit of {MAX_COLUMNS}", int(lines[i]))
        cells = pa.concat_arrays([pc.utf8_trim(lists.values, _PADDING), pa.array([""])])
        return cls(cells, offsets[:-1], widths, lines)

    def __len__(self) -> int:
        return len(self.lines)

    def column(self, j: int) -> pa.Array:
        return self.cells.take(np.where(j < self.widths, self.starts + j, len(self.cells) - 1))

    def row(self, i: int) -> list[str]:
        return self.cells[self.starts[i] : self.starts[i] + self.widths[i]].to_pylist()

    def picked(self, which: Array | slice) -> "Rows":
        return Rows(self.cells, self.starts[which], self.widths[which], self.lines[which])

    def filled(self) -> Array:
        """Each row's width up to its last cell that is not empty."""
        lengths = pc.binary_length(self.cells).to_numpy()
        last = np.maximum.accumulate(np.where(lengths > 0, np.arange(1, len(lengths) + 1, dtype=np.int32), 0))
        return np.maximum(last[self.starts + self.widths - 1] - self.starts, 0) * (self.widths > 0)


def line_blocks(file: BinaryIO, encoding: str | None, notes: list[str]) -> Iterator[list[str]]:
    start = file.read(1 << 16)
    file.seek(0)
    chosen = encoding or _encoding_of(start, notes)
    try:
        text = io.TextIOWrapper(file, chosen, "plantwide-cp1252" if not encoding and chosen == "utf-8" else "strict")
    except (LookupError, ValueError):
        raise DataError(f"--encoding: {quote(chosen)} is not a text encoding") from None
    rest, done = "", 0
    try:
        while block := text.read(_BLOCK_CHARACTERS):
            *lines, rest = (rest + block).split("\n")
            if max(map(len, [rest, *lines])) > MAX_LINE_CHARACTERS:
                at = next(i for i, line in enumerate([*lines, rest], 1) if len(line) > MAX_LINE_CHARACTERS)
                raise DataError(f"it is longer than the limit of {MAX_LINE_CHARACTERS} characters", done + at)
            if len(block) < _BLOCK_CHARACTERS and rest:
                lines, rest = [*lines, rest], ""
            done += len(lines)
            yield lines
    except UnicodeError as error:
        cause = getattr(error, "reason", error)
        raise DataError(f"it is not {chosen} text ({cause}); name its encoding with --encoding") from None
    if rest:
        yield [rest]


def _encoding_of(start: bytes, notes: list[str]) -> str:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 100:
        raise DataError("it is neither text nor an xlsx workbook; export the data as CSV")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        notes.append("the text is not UTF-8, and was read as Windows-1252 (Latin-1); --encoding names another")
    return "utf-8"


def text_rows(blocks: Iterator[list[str]], delimiter: str | None) -> tuple[Iterator[Rows], str]:
    """The rows, and the delimiter that was used."""
    first = next(blocks, [])
    if first:
        first[0] = first[0].removeprefix("\ufeff")
    if delimiter is None:
        declared = re.fullmatch(r'"?sep=(.)"?\s*', first[0], re.I) if first else None
        delimiter = declared[1] if declared else _delimiter_of(first)
    delimiter = {"tab": "\t", "blank": BLANK}.get(delimiter, delimiter)
    return _split(chain([first], blocks), delimiter), delimiter


def _delimiter_of(lines: list[str]) -> str:
    """The one that leaves most of the text in cells that are numbers or times."""
    sample = [line[:2000] for line in lines[:1200] if line.strip()]
    sample = sample[:: max(len(sample) // 150, 1)]

    def score(delimiter: str) -> float:
        cells = [cell.strip(_PADDING) for line in sample for cell in _cells_of(line, delimiter)]
        read = sum(len(re.findall(r"\d", cell)) for cell in cells if kind_of(cell) in (Kind.NUMBER, Kind.STAMP))
        return read if 2 * sum(delimiter in line for line in sample) >= len(sample) else read / 2

    scores = {delimiter: score(delimiter) for delimiter in ("\t", ";", "|", ",", BLANK)}
    if not any(mark in line.strip() for line in sample for mark in '\t;|" '):  # one column, or commas
        headed = len(sample) > 2 and "," not in sample[0] and kind_of(sample[0]) is Kind.TEXT
        lone = headed and all(kind_of(line) in (Kind.NUMBER, Kind.GAP) for line in sample[1:])
        return ";" if lone else ","
    best = next(delimiter for delimiter, value in scores.items() if value >= 0.9 * max(scores.values()))
    if best == BLANK and scores[","]:  # `Tank 1,5` is two cells if a line of headings is divided as the data is
        rows = [_cells_of(line, ",") for line in sample]
        usual = Counter(map(len, rows)).most_common(1)[0][0]
        if usual > 1 and any(len(row) == usual and not any(cell[:1].isdigit() for cell in row) for row in rows):
            return ","
    return best


def _cells_of(line: str, delimiter: str) -> list[str]:
    if delimiter == BLANK:
        line = line.replace("\t", BLANK)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _split(blocks: Iterator[list[str]], delimiter: str) -> Iterator[Rows]:
    done = 0
    for lines in blocks:
        text = pa.array(lines, pa.string())
        if delimiter == BLANK:
            text = pc.replace_substring_regex(pc.ascii_trim_whitespace(text), _PHRASES, "\\1\xa0\\2")
        rows = pc.ascii_split_whitespace(text) if delimiter == BLANK else pc.split_pattern(text, delimiter)
        numbers, quotes = done + 1 + np.arange(len(lines)), "".join(lines).count('"')
        if quotes and 2 * _wrapped(rows.values) == quotes:
            rows = pa.ListArray.from_arrays(rows.offsets, pc.ascii_trim(rows.values, '"'))
        elif quotes:
            lines = pc.replace_substring(text, "\t", BLANK).to_pylist() if delimiter == BLANK else lines
            rows, numbers = _quoted(lines, blocks, delimiter, done)
        if delimiter == BLANK:
            rows = pa.ListArray.from_arrays(rows.offsets, pc.replace_substring(rows.values, "\xa0", BLANK))
        done += len(lines)
        yield Rows.of(rows, numbers)


def _wrapped(cells: pa.Array) -> int:
    """The cells that have a quotation mark at each end. If these are all there are, no quoted cell was split."""
    both = pc.and_(pc.starts_with(cells, '"'), pc.ends_with(cells, '"'))
    return pc.sum(pc.and_(both, pc.greater(pc.binary_length(cells), 1))).as_py()


def _quoted(lines: list[str], blocks: Iterator[list[str]], delimiter: str, done: int) -> tuple[pa.Array, Array]:
    """A quoted cell may run past the end of the block; `lines` then grows by the next one."""

    def supply() -> Iterator[str]:
        for i, line in enumerate(lines):
            yield line + "\n"
            if i + 1 == len(lines):
                lines.extend(next(blocks, []))

    reader = csv.reader(supply(), delimiter=delimiter, skipinitialspace=True)
    cells: list[str] = []
    offsets, ends = [0], [0]
    unclosed = "a quotation mark opens here and is not closed, so the rows after it would be lost"
    try:
        for row in reader:
            if reader.line_num > ends[-1] + 1 and any(_swallows_rows(cell, delimiter) for cell in row):
                raise DataError(unclosed, done + ends[-1] + 1)
            cells += row
            offsets.append(len(cells))
            ends.append(reader.line_num)
            if reader.line_num == len(lines):
                break
    except csv.Error:
        raise DataError(unclosed, done + ends[-1] + 1) from None
    rows = pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), pa.array(cells, pa.string()))
    return rows, done + 1 + np.array(ends[:-1])


def _swallows_rows(cell: str, delimiter: str) -> bool:
    rows = [line.split(delimiter) for line in cell.split("\n")[1:4]]
    return any(sum(kind_of(part.strip()) in (Kind.NUMBER, Kind.STAMP) for part in row) > 1 for row in rows)
