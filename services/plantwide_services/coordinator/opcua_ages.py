"""How old an OPC UA reading is, without comparing one clock with another.

A source timestamp is from the device's clock, which need agree with neither the server's nor ours. So it says only
whether a reading is new, and the time for which it has stood still is measured here.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from plantwide.application import Application
from plantwide.application.fields import SECONDS
from plantwide.coordination import CycleRecord


@dataclass(frozen=True)
class Stamp:
    written: datetime  # the source timestamp, or the server's if there is none
    held_s: float  # since the server last knew the value to be right, on the server's clock alone


class Ages:
    """Outlasts a connection. `last` is the latest cycle before it, whose ages outlast a takeover or a deployment."""

    def __init__(self, app: Application, last: CycleRecord | None) -> None:
        self._unit_s, self._last = SECONDS[app.time_unit], last
        self._seen: dict[str, tuple[datetime, float]] = {}  # a timestamp, and when it was new on the monotonic clock

    def of(self, readings: Mapping[str, float | None], stamps: Mapping[str, Stamp], now: float) -> dict[str, float]:
        """In the time unit. Each is the least that the reading's age can be."""
        for tag, stamp in stamps.items():
            if tag not in self._seen:
                self._seen[tag] = stamp.written, now - max(stamp.held_s, self._inherited_s(tag, readings[tag]))
            elif self._seen[tag][0] != stamp.written:
                self._seen[tag] = stamp.written, now - stamp.held_s
        return {tag: (now - self._seen[tag][1]) / self._unit_s for tag in stamps}

    def _inherited_s(self, tag: str, reading: float | None) -> float:
        """A record has no timestamps, so a reading of the same value is taken to be the same reading."""
        if self._last is None or self._last.readings.get(tag) != reading:
            return 0.0
        return self._last.ages.get(tag, 0.0) * self._unit_s
