"""Columns that say whether a reading is good, in words or in the codes of the usual historians."""

import re
from collections import Counter

import numpy as np

from plantwide.application.faults import quote
from plantwide.data import headings
from plantwide.data.cells import Kind, kind_of
from plantwide.data.dataset import DataError
from plantwide.data.numbers import Column
from plantwide.messages import Array

_GOOD = re.compile(r"(good|gut)(?!.*(not|bad)).*|ok|okay|g|s|valid|normal|pass|0x0+|0x0*c0|success|bon|bueno")
_DOUBTFUL = re.compile(r"(uncertain|questionable|suspect|doubtful|stale|substituted|schlecht|not good|nok).*|[bmuq]")
_MEANS_GOOD_IF_SET = re.compile(r"fstatus|valid|good|ok\b", re.I)
_MEANS_BAD_IF_SET = re.compile(r"questionable", re.I)
_MOST_CODES = 40
_OPC_CODES = [*range(0, 33, 4), 64, 68, 80, 84, 88, 192, 216]


def reads_as_quality(column: Column) -> bool:
    """Whatever its heading, it is mostly words such as Good and Bad."""
    counts = column.word_counts()
    if column.has_numbers or not any(_GOOD.fullmatch(word.casefold()) for word in counts):
        return False
    words = {word: word.casefold() for word in counts}
    known = sum(counts[w] for w, low in words.items() if _GOOD.fullmatch(low) or _DOUBTFUL.fullmatch(low) or _is_bad(w))
    return known > 0.8 * counts.total()


def _is_bad(word: str) -> bool:
    return kind_of(word) is Kind.GAP


def could_be_quality(column: Column) -> bool:
    """A few whole numbers, or words of the kind. A product's quality or a pump's status is a tag."""
    if not column.has_numbers:
        words = [word.casefold() for word in column.word_counts()]
        known = [_GOOD.fullmatch(w) or _DOUBTFUL.fullmatch(w) or _is_bad(w) or w in ("true", "false") for w in words]
        return not words or any(known)
    codes = np.unique(column.values[~np.isnan(column.values)])
    return len(codes) <= _MOST_CODES and bool((codes == np.round(codes)).all())


def has_opc_codes(column: Column) -> bool:
    codes = column.values[~np.isnan(column.values)]
    return bool((codes == 192).any() and np.isin(codes, _OPC_CODES).all())


class Qualities:
    """The codes of all of a file's quality columns are judged together, since one tag may be bad throughout."""

    def __init__(self, columns: list[Column], good: list[str], lines: Array, notes: list[str]) -> None:
        self._given = {code.casefold() for code in good}
        self._labels = {id(column): column.labels() for column in columns}
        seen: Counter[str] = Counter()
        for texts, places in self._labels.values():
            found, counts = np.unique(places[places >= 0], return_counts=True)
            seen.update({texts[i].casefold(): int(count) for i, count in zip(found, counts, strict=True)})
        codes = {{"true": "1", "false": "0"}.get(label, label): label for label in seen}
        numbers = {int(code): label for code, label in codes.items() if re.fullmatch(r"-?\d{1,12}", code)}
        self._good = self._given or {label for label in seen if _GOOD.fullmatch(label)}
        if self._given or not seen:
            return
        heading = next((c for c in columns if c.has_numbers), columns[0]).heading
        good_numbers = _good_codes(set(numbers), " ".join(heading.texts)) if numbers else set()
        strange = not numbers and not self._good and not all(_DOUBTFUL.fullmatch(w) or _is_bad(w) for w in seen)
        if good_numbers is None or strange:
            listed = ", ".join(f"{label[:40]} ({count} times)" for label, count in seen.most_common(6))
            raise DataError(
                f"the quality codes under {quote(heading.name)} are {listed}, and systems differ on which is "
                f"good; say which with --good CODE, such as --good {quote(seen.most_common(1)[0][0])}",
                int(lines[0]),
            )
        self._good |= {numbers[number] for number in good_numbers}
        if len(numbers) > 1 or (numbers and not good_numbers):
            listed = ", ".join(numbers[number] for number in sorted(good_numbers)) or "none"
            notes.append(f"of the quality codes, {listed} was taken as good; --good names another")

    def verdict(self, column: Column) -> tuple[list[str], Array]:
        """The causes, and for each row its cause's place or -1 if it is good. An empty cell finds no fault."""
        texts, places = self._labels[id(column)]
        bad = np.array([text.casefold() not in self._good for text in texts] + [False])
        return [f"quality {text}" for text in texts], np.where(bad[places], places, -1)


def _good_codes(codes: set[int], heading: str) -> set[int] | None:
    if classic := {code for code in codes if 192 <= code <= 219}:  # OPC DA
        return classic
    if codes <= {0, 1} and _MEANS_GOOD_IF_SET.search(heading):
        return codes & {1}
    if codes <= {0, 1} and _MEANS_BAD_IF_SET.search(heading):
        return codes & {0}
    if any(abs(code) >= 1 << 30 for code in codes):  # OPC UA: the two highest bits
        return {code for code in codes if 0 <= code < 1 << 30}
    if len(codes) == 1 and codes <= {0, 1, 3, 100}:
        return codes
    return {0} if max(codes) == 0 else None  # PI gives its bad states negative numbers


def owner_of(column: Column, tags: list[Column]) -> Column | None:
    """The tag that a heading such as `FC101.Quality` names."""
    name = (headings.quality_of(column.heading.text) or "").casefold()
    for tag in tags if name else ():
        own = headings.split_unit(tag.heading.text)[0]
        if tag is not column and name in (own.casefold(), headings.without_value_word(own).casefold()):
            return tag
    return None
