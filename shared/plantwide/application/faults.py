"""What is wrong with an application file, and where."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

Place = tuple[str | int, ...]
"""Keys and list positions, from the top of the file down to one value."""

_LONGEST_QUOTE = 60
_MOST_CANDIDATES = 3000


@dataclass(frozen=True)
class Fault:
    path: str
    line: int | None
    message: str


class ApplicationError(ValueError):
    """An application file cannot be used. The text has one line for each fault."""

    def __init__(self, faults: Iterable[Fault], origin: str = "application") -> None:
        self.faults = list(faults)
        self.origin = origin
        super().__init__(self.faults, origin)

    def __str__(self) -> str:
        return "\n".join(self._line(fault) for fault in self.faults)

    def _line(self, fault: Fault) -> str:
        where = self.origin if fault.line is None else f"{self.origin}, line {fault.line}"
        return ": ".join(part for part in (where, fault.path, fault.message) if part)


class Problem(ValueError):
    """A fault found by code that knows the place in the file, but not its line."""

    def __init__(self, place: Place, message: str, text_line: int | None = None) -> None:
        super().__init__(message)
        self.place = place
        self.message = message
        self.text_line = text_line  # counted from 0 within a block of text, such as the equations


def path_of(place: Place) -> str:
    text = "".join(f"[{part}]" if isinstance(part, int) else f".{_printable(part)}" for part in place)
    return text.removeprefix(".")


def quote(value: object) -> str:
    """A user's value, short and free of control characters, for use in a message."""
    if isinstance(value, dict | list):
        return "a mapping" if isinstance(value, dict) else "a list"
    if value is None:
        return "nothing"
    return f"'{_printable(value)}'" if isinstance(value, str) else _printable(str(value).lower())


def _printable(text: str) -> str:
    short = text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in short)


def closest(name: str, known: Iterable[str]) -> str | None:
    by_lower_case = {candidate.lower(): candidate for candidate in known if candidate != name}
    wanted = name[:_LONGEST_QUOTE].lower()
    if wanted in by_lower_case:
        return by_lower_case[wanted]
    candidates = list(by_lower_case)[:_MOST_CANDIDATES]
    matches = [c for c in candidates if sorted(c) == sorted(wanted)] if len(wanted) <= 4 else []
    matches = matches or get_close_matches(wanted, candidates, n=1, cutoff=0.5 if len(wanted) <= 3 else 0.65)
    return by_lower_case[matches[0]] if matches else None


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a message: the nearest known name or, if there are few, all of them."""
    names = list(known)
    if match := closest(name, names):
        return f"; did you mean {quote(match)}?"
    return f"; choose from {', '.join(names)}" if 0 < len(names) <= 12 else ""
