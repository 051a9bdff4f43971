"""The wrong writes that no controller could avoid, because nothing that it was sent showed where the valve stood.

Each excuse covers only as much as was hidden. A wild reading excuses nothing.
"""

from benchmarks.life.log import ValveEntry
from benchmarks.life.verdict import Excuse

_ROUNDING = 1e-6
SCANS_TO_LEARN = 10  # before a controller can know that a read-back has gained an error, or lost one


def excuse_for(history: list[ValveEntry], excess: float) -> Excuse | None:
    """`history` is one valve's entries, up to that of a write which went too far by `excess`."""
    now = history[-1]
    if now.wild or now.reading is None or now.write is None:
        return None
    excess -= _ROUNDING
    error = max(abs(entry.offset) + entry.scatter for entry in history[-SCANS_TO_LEARN:])
    if abs(now.write - now.reading) > now.max_move + error + _ROUNDING:
        return None  # the read-back itself showed that the step was too large
    if now.displaced and excess <= 2 * error and abs(now.unshown) <= error:
        return Excuse.WITHIN_ERROR
    if now.displaced in ("hand", "lost write") and excess <= abs(now.unshown) + 2 * error:
        return Excuse.NOT_YET_SHOWN
    if _takes_over(history) and _is_new_offset(history) and excess <= error + abs(now.unshown):
        return Excuse.NEW_OFFSET
    return None


def _takes_over(history: list[ValveEntry]) -> bool:
    """Nothing was written in the scan before, or not to a tag of this name and unit."""
    now, before = history[-1], history[-2] if len(history) > 1 else None
    return before is None or before.write is None or (before.name, before.unit) != (now.name, now.unit)


def _is_new_offset(history: list[ValveEntry]) -> bool:
    now, seen = history[-1], 0
    for entry in reversed(history[:-1]):
        if (entry.name, entry.unit, entry.offset) != (now.name, now.unit, now.offset):
            break
        seen += entry.write is not None
    return now.offset != 0 and seen < SCANS_TO_LEARN
