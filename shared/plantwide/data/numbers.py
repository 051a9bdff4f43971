"""A column of cells as numbers, with the text of those that are none."""

import re
from collections import Counter
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from plantwide.application.faults import quote
from plantwide.data.cells import PLAIN, tidy_number
from plantwide.data.dataset import DataError
from plantwide.data.headings import clean
from plantwide.data.table import Heading
from plantwide.messages import Array

MOST_WORDS = 30_000
_MARKS = {"point": ".", "comma": ","}
_SWITCHES = [
    ("false", "true"),
    ("off", "on"),
    ("no", "yes"),
    ("closed", "open"),
    ("stopped", "running"),
    ("falsch", "wahr"),
]


def flags(array: pa.Array) -> Array:
    return array.to_numpy(zero_copy_only=False)


class Column:
    """Filled block by block. After `finish`, a row has a number in `values`, a word in `codes`, or neither."""

    def __init__(self, heading: Heading) -> None:
        self.heading = heading
        self.values: Array = np.empty(0)
        self.codes: Array = np.empty(0, np.int16)  # -1 where the cell is a number or empty
        self.words: list[str] = []
        self.sure: set[str] = set()  # marks seen where they can only be decimal marks
        self.unsure: dict[str, tuple[int, str]] = {}  # by mark: the first line and cell such as 1,234
        self._whole = False  # some number has no mark
        self._places: dict[str, int] = {}
        self._blocks: list[tuple[Array, Array]] = []
        self._unsure_rows: dict[str, list[Array]] = {mark: [] for mark in ".,"}
        self._count = 0

    def add(self, cells: pa.Array, lines: Array) -> None:
        if self.heading.suffix:
            cells = pc.replace_substring_regex(cells, rf"(\d) ?{re.escape(self.heading.suffix)}$", r"\1")
        lengths = pc.binary_length(cells).to_numpy()
        values, codes = _plain_numbers(cells, lengths), np.broadcast_to(np.int16(-1), len(cells))
        odd = ~np.isfinite(values) & (lengths > 0)
        if odd.any():
            distinct = cells.filter(odd).dictionary_encode()
            texts, which = distinct.dictionary.to_pylist(), distinct.indices.to_numpy()
            tidied = [tidy_number(text) or "" for text in texts]
            numbers = np.array([float(text.replace(",", ".") or "nan") for text in tidied])
            places = [-1 if np.isfinite(n) else self._place(text) for text, n in zip(texts, numbers, strict=True)]
            codes = codes.copy()
            values[odd], codes[odd] = np.where(np.isfinite(numbers), numbers, np.nan)[which], np.array(places)[which]
            if any(tidied):
                cells = pc.replace_with_mask(cells, pa.array(odd), pa.array(tidied).take(which))
                lengths = pc.binary_length(cells).to_numpy()
        if np.isnan(values).all():
            values = np.broadcast_to(np.nan, len(values))
        else:
            self._watch_marks(cells, lengths, values, lines)
        self._blocks.append((values, codes))
        self._count += len(values)

    def _place(self, text: str) -> int:
        word = clean(text) if len(self._places) < MOST_WORDS or text in self._places else "other text"
        return self._places.setdefault(word, len(self._places))

    def _watch_marks(self, cells: pa.Array, lengths: Array, values: Array, lines: Array) -> None:
        bare = ~np.isnan(values)
        for mark in ".,":
            if mark in self.sure or not _holds(cells, mark):  # once a mark is sure, whole numbers tell nothing more
                continue
            at = pc.find_substring(cells, mark).to_numpy()
            marked = bare & (at >= 0)
            bare &= ~marked
            if not marked.any():
                continue
            unsure = marked & (lengths - at == 4) & (np.abs(values) >= 1) & (np.abs(values) < 1000)
            if (marked & ~unsure).any():
                self.sure.add(mark)
                self._unsure_rows[mark] = []
            else:
                first = int(np.argmax(unsure))
                self.unsure.setdefault(mark, (int(lines[first]), cells[first].as_py()))
                self._unsure_rows[mark].append((self._count + np.flatnonzero(unsure)).astype(np.int32))
        self._whole |= bool(bare.any())

    def finish(self, decimal: str | None, elsewhere: set[str], delimiter: str, notes: list[str]) -> None:
        """`elsewhere` has the marks that the file's other columns prove to be decimal marks."""
        self.values, self.codes = (_joined([block[i] for block in self._blocks]) for i in (0, 1))
        self.words, self._blocks = list(self._places), []
        for mark, (line, text) in self.unsure.items():
            if mark not in self.sure and not self._is_decimal(mark, decimal, elsewhere, delimiter, notes, line, text):
                rows = np.concatenate(self._unsure_rows[mark])
                self.values[rows] = np.round(self.values[rows] * 1000)
        self._unsure_rows = {}

    def _is_decimal(
        self,
        mark: str,
        decimal: str | None,
        elsewhere: set[str],
        delimiter: str,
        notes: list[str],
        line: int,
        text: str,
    ) -> bool:
        if decimal:
            return mark == _MARKS[decimal]
        if self.sure or elsewhere == {mark}:
            return not self.sure
        alone = len(self.unsure) == 1
        if elsewhere and mark not in elsewhere and alone and (self._whole or mark == ","):
            return False
        if mark == "." and alone and "," not in elsewhere and (delimiter != ";" or not self._whole):
            return True
        if mark == "," and alone and delimiter == ";" and not elsewhere and not self._whole:
            if not any("--decimal" in note for note in notes):
                notes.append(f"the comma in numbers such as {text} was read as a decimal mark; see --decimal")
            return True
        raise DataError(
            f"{quote(text)} under {quote(self.heading.name)} could be {text.replace(',', '.')} or "
            f"{text.replace(mark, '')}; say which with --decimal point or --decimal comma",
            line,
        )

    def keep(self, rows: Array | slice) -> None:
        self.values, self.codes = self.values[rows], self.codes[rows]

    @property
    def has_numbers(self) -> bool:
        return not np.isnan(self.values).all()

    def word_counts(self, rows: Array | slice = slice(None)) -> Counter[str]:
        codes = self.codes[rows]
        found, counts = np.unique(codes[codes >= 0], return_counts=True)
        return Counter({self.words[code]: int(count) for code, count in zip(found, counts, strict=True)})

    def labels(self) -> tuple[list[str], Array]:
        """Every cell as text: the distinct ones, and each row's place among them, or -1 if it is empty."""
        places, numeric = self.codes.astype(np.int32), ~np.isnan(self.values)
        distinct, which = np.unique(self.values[numeric], return_inverse=True)
        places[numeric] = len(self.words) + which
        return [*self.words, *(f"{value:.15g}" for value in distinct[:MOST_WORDS])], places

    def read_switches(self) -> None:
        """A column of on and off, or of true and false, becomes 1 and 0."""
        words = [word.casefold() for word in self.words]
        for pair in _SWITCHES:
            known = np.array([word in pair for word in words] + [False])[self.codes]
            if not self.has_numbers and 2 * known.sum() > (self.codes >= 0).sum():
                self.values = np.array([pair.index(w) if w in pair else np.nan for w in words] + [np.nan])[self.codes]
                self.codes = np.where(known, np.int16(-1), self.codes)


def _joined(blocks: list[Array]) -> Array:
    """A column that is the same throughout, with no numbers or with no words, takes no memory."""
    if all(block.strides == (0,) for block in blocks):
        return np.broadcast_to(blocks[0][0], sum(map(len, blocks)))
    return np.concatenate(blocks)


def _holds(cells: pa.Array, character: str) -> bool:
    """Searches the cells' bytes as one, which is many times quicker than cell by cell."""
    text = cells.buffers()[2]
    return text is not None and character.encode() in text.to_pybytes()


def _plain_numbers(cells: pa.Array, lengths: Array) -> Array:
    """Digits with one point or comma, taken for now as the decimal mark. NaN for any other cell."""
    values = np.full(len(cells), np.nan)
    plain = (pc.binary_length(pc.ascii_ltrim(cells, "0123456789.,eE+-")).to_numpy() == 0) & (lengths > 0)
    if _holds(cells, ","):
        cells = pc.replace_substring(cells, ",", ".")
    with suppress(pa.ArrowInvalid):
        values[plain] = (cells if plain.all() else cells.filter(plain)).cast(pa.float64()).to_numpy()
        return values
    plain = flags(pc.match_substring_regex(cells, f"^{PLAIN}$"))
    values[plain] = cells.filter(plain).cast(pa.float64()).to_numpy()
    return values
