"""What a cycle is given, and what all of its controllers share once the readings have been checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from plantwide.coordination.read_backs import ReadBacks
from plantwide.coordination.record import Mode
from plantwide.coordination.settings import Settings
from plantwide.coordination.signals import Signals


def always(rounds: int) -> bool:
    return True


@dataclass(frozen=True)
class CycleInputs:
    cycle: int  # a gap in the numbers is cycles that were skipped
    readings: dict[str, float | None]
    requested_mode: Mode
    settings: Settings
    ages: Mapping[str, float] = field(default_factory=dict)  # of readings, in the time unit, where the link knows
    windup: Mapping[str, str] = field(default_factory=dict)  # by MV, the forbidden direction: up, down or both
    has_time: Callable[[int], bool] = always  # after so many rounds of exchange, for one more
    first_release_rules: bool = False  # only to replay a record of release 0.1.0, which believed every read-back


class CycleContext(NamedTuple):
    cycle: int
    mode: Mode  # as requested, or standby if a critical tag is lost
    signals: Signals
    read_backs: ReadBacks
    settings: Settings
    windup: Mapping[str, str]
    first_release_rules: bool
