"""YAML 1.2 or JSON text to plain data, with the line of every key and within fixed limits."""

import codecs
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from ruamel.yaml import YAML, YAMLError, events

from plantwide.application.faults import ApplicationError, Fault, Place, Problem, path_of, quote

MAX_FILE_BYTES = 4 * 1024 * 1024
MAX_VALUES = 500_000  # counted with every alias expanded
MAX_DEPTH = 20
_LARGEST_FOR_SLOW_PARSER = 200_000

_WORDS = {
    **dict.fromkeys(["", "~", "null", "Null", "NULL"]),
    **dict.fromkeys(["true", "True", "TRUE"], True),
    **dict.fromkeys(["false", "False", "FALSE"], False),
}
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_REAL = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|Inf|INF|nan|NaN|NAN)")
_STANDARD_TAG = re.compile(r"!|tag:yaml\.org,2002:(str|int|float|bool|null|map|seq)")
_MARKS = [(codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16")]


@dataclass
class Document:
    origin: str
    data: Any = None
    lines: dict[Place, int] = field(default_factory=dict)
    text_starts: dict[Place, int] = field(default_factory=dict)  # first line of each `|` block
    repeated_keys: list[Fault] = field(default_factory=list)

    def fault(self, problem: Problem) -> Fault:
        place = problem.place
        if problem.text_line is not None and place in self.text_starts:
            return Fault(path_of(place), self.text_starts[place] + problem.text_line, problem.message)
        known = next((place[:n] for n in range(len(place), -1, -1) if place[:n] in self.lines), ())
        return Fault(path_of(place), self.lines.get(known), problem.message)

    def error(self, problems: Iterable[Problem]) -> ApplicationError:
        faults = dict.fromkeys([*self.repeated_keys, *map(self.fault, problems)])
        return ApplicationError(sorted(faults, key=lambda fault: fault.line or 0), self.origin)


class _Refusal(Exception):
    def __init__(self, line: int | None, message: str) -> None:
        self.fault = Fault("", line, message)


def read_document(source: bytes | str, origin: str) -> Document:
    try:
        text = _decode(source)
        try:
            return _Builder(origin, text, pure=False).build()
        except YAMLError:  # the fast parser lacks some YAML 1.2 syntax, such as a colon inside {a: b:c}
            if len(text) > _LARGEST_FOR_SLOW_PARSER:
                raise
            return _Builder(origin, text, pure=True).build()
    except _Refusal as refusal:
        raise ApplicationError([refusal.fault], origin) from None
    except (YAMLError, ValueError, AssertionError, OverflowError) as error:
        raise ApplicationError([_syntax_fault(error, text)], origin) from None


def _decode(source: bytes | str) -> str:
    data = source.encode(errors="replace") if isinstance(source, str) else source
    if len(data) > MAX_FILE_BYTES:
        raise _Refusal(None, f"the file is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise _Refusal(line, "this is not UTF-8 text; save the file as UTF-8") from None


def _syntax_fault(error: Exception, text: str) -> Fault:
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        position = getattr(error, "position", None)
        line = None if position is None else text.count("\n", 0, position) + 1
        return Fault("", line, f"not valid YAML: {str(getattr(error, 'reason', error))[:200]}")
    message = f"not valid YAML: {str(getattr(error, 'problem', ''))[:200]}"
    opened = getattr(error, "context_mark", None)
    if opened is not None and opened.line != mark.line:
        message += f" ({getattr(error, 'context', 'in a part')} that starts on line {opened.line + 1})"
    if "\\t" in message:
        message += "; indent with spaces, not tabs"
    return Fault("", mark.line + 1, message)


class _Builder:
    """Builds the data from parser events, so that a limit stops the work as soon as it is passed."""

    def __init__(self, origin: str, text: str, pure: bool) -> None:
        self._events = iter(YAML(typ="safe", pure=pure).parse(text))
        self._document = Document(origin)
        self._anchors: dict[str, Any] = {}
        self._values = 0

    def build(self) -> Document:
        started = False
        for event in self._events:
            if isinstance(event, events.DocumentStartEvent):
                first = next(self._events)
                if not started:
                    self._document.data = self._value(first, ())
                elif getattr(first, "value", None) != "":
                    raise _Refusal(event.start_mark.line + 1, "a second YAML document starts here; use only one")
                started = True
        return self._document

    def _count(self, line: int, depth: int) -> None:
        self._values += 1
        if self._values > MAX_VALUES:
            raise _Refusal(line, f"the file has more than the limit of {MAX_VALUES} values, with aliases expanded")
        if depth > MAX_DEPTH:
            raise _Refusal(line, f"the file is nested deeper than the limit of {MAX_DEPTH} levels")

    def _value(self, event: Any, place: Place) -> Any:
        line = event.start_mark.line + 1
        self._document.lines.setdefault(place, line)
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self._anchors:
                raise _Refusal(line, f"the alias {quote(event.anchor)} has no complete anchor before it")
            return self._copy(self._anchors[event.anchor], line, len(place))
        self._count(line, len(place))
        if event.tag is not None and not _STANDARD_TAG.fullmatch(str(event.tag)):
            raise _Refusal(line, f"the YAML tag {quote(str(event.tag))} is not allowed")
        if isinstance(event, events.ScalarEvent):
            if event.style == "|":
                self._document.text_starts[place] = line + 1
            value = _scalar(event)
        elif isinstance(event, events.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._events), events.SequenceEndEvent):
                value.append(self._value(item, (*place, len(value))))
        else:
            value = self._mapping(place)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _mapping(self, place: Place) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := next(self._events), events.MappingEndEvent):
            line = event.start_mark.line + 1
            if not isinstance(event, events.ScalarEvent):
                raise _Refusal(line, "a key must be a plain name")
            key = _text(event.value)
            if key in own:
                message = f"given twice; the first is on line {self._document.lines[*place, key]}"
                self._document.repeated_keys.append(Fault(path_of((*place, key)), line, message))
            self._document.lines.setdefault((*place, key), line)
            value = self._value(next(self._events), (*place, key))
            if key != "<<":
                own.setdefault(key, value)
                continue
            for part in value if isinstance(value, list) else [value]:
                if not isinstance(part, dict):
                    raise _Refusal(line, "'<<' can only merge mappings")
                merged = part | merged
        return merged | own

    def _copy(self, value: Any, line: int, depth: int) -> Any:
        self._count(line, depth)
        if isinstance(value, dict):
            return {key: self._copy(item, line, depth + 1) for key, item in value.items()}
        if isinstance(value, list):
            return [self._copy(item, line, depth + 1) for item in value]
        if isinstance(value, str):
            self._values += len(value) // 16  # a long text, repeated, is as costly as many values
        return value


def _text(value: str) -> str:
    """Joins the surrogate pairs that JSON escapes leave behind."""
    return value if value.isascii() else value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _scalar(event: Any) -> Any:
    text = event.value
    if event.style or str(event.tag).endswith(":str"):
        return _text(text)
    if text in _WORDS:
        return _WORDS[text]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _REAL.fullmatch(text):
        return float(text)
    return float(text.replace(".", "")) if _NOT_FINITE.fullmatch(text) else text
