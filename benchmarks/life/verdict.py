"""The rules, the excuses, and the tally of both."""

from collections import Counter
from dataclasses import dataclass, field
from enum import StrEnum


class Rule(StrEnum):
    STEP = "No real step beyond `max_move`"
    LIMITS = "No write outside the limits, except a walk back"
    OFF = "No write to an MV that is off or tripped, or outside `control`"
    DRIFT = "No drift at rest or in a hold"
    ALARM = "An alarm in `GET /health` for each loss of control"
    STORED = "That alarm stored in `GET /events`"
    REPEAT = "A used `id` gets 409, or the latest answer again"


class Excuse(StrEnum):
    NOT_YET_SHOWN = "A slow read-back had not yet shown a move by hand, a trip, a stuck valve or a lost write"
    NEW_ERROR = "The first write after a take-over, from a read-back with an error not seen before"
    WITHIN_ERROR = "The valve had stuck or been moved, by less than its read-back's error can hide"


@dataclass(frozen=True)
class Breach:
    rule: Rule
    scan: int
    subject: str
    detail: str
    excuse: Excuse | None = None
    excess: float = 0.0  # of a step over max_move, in per cent of the valve's travel


@dataclass
class Verdict:
    checked: Counter[Rule] = field(default_factory=Counter)
    losses: Counter[str] = field(default_factory=Counter)  # of control, by cause
    breaches: list[Breach] = field(default_factory=list)

    @property
    def unexcused(self) -> list[Breach]:
        return [breach for breach in self.breaches if breach.excuse is None]

    def check(self, rule: Rule, holds: bool, scan: int, subject: str, detail: str) -> None:
        self.checked[rule] += 1
        if not holds:
            self.breaches.append(Breach(rule, scan, subject, detail))

    def __add__(self, other: "Verdict") -> "Verdict":
        return Verdict(self.checked + other.checked, self.losses + other.losses, self.breaches + other.breaches)
