"""The wrong writes that no controller could avoid, because nothing that it was sent showed where the valve stood.

Each excuse covers only as much as was hidden. A wild reading excuses nothing, unless a tag has had no other.
"""

from benchmarks.life.log import ValveEntry
from benchmarks.life.verdict import Excuse

_ROUNDING = 1e-6
SCANS_TO_LEARN = 10  # before a controller can know that a read-back has gained an error, or lost one


def excuse_for(history: list[ValveEntry], excess: float) -> Excuse | None:
    """`history` is one valve's entries, up to that of a write which went too far by `excess`."""
    now = history[-1]
    if now.reading is None or now.write is None:
        return None
    if now.wild:
        has_had_no_other = all(entry.wild for entry in history if _signal(entry)[:2] == _signal(now)[:2])
        return Excuse.NEW_ERROR if has_had_no_other else None
    excess -= _ROUNDING
    error = max(abs(entry.offset) + entry.scatter for entry in history[-SCANS_TO_LEARN:])
    if abs(now.write - now.reading) > now.max_move + error + _ROUNDING and not _seems_to_follow(history):
        return None  # the read-back itself showed that the step was too large
    if now.displaced and excess <= 2 * error and abs(now.unshown) <= error:
        return Excuse.WITHIN_ERROR
    if now.displaced not in ("", "start") and excess <= abs(now.unshown) + 2 * error:
        return Excuse.NOT_YET_SHOWN
    if _takes_over(history) and _is_new(history) and excess <= error + abs(now.unshown):
        return Excuse.NEW_ERROR
    return None


def _seems_to_follow(history: list[ValveEntry]) -> bool:
    """The read-back is closing in on the last write, and the step from that write keeps the move limit."""
    now, before = history[-1], history[-2] if len(history) > 1 else None
    if before is None or before.write is None or before.reading is None or now.write is None or now.reading is None:
        return False
    is_closing = abs(before.write - now.reading) < abs(before.write - before.reading)
    return is_closing and abs(now.unshown) > now.max_move >= abs(now.write - before.write) - _ROUNDING


def _takes_over(history: list[ValveEntry]) -> bool:
    """Nothing was written in the scan before, or not to a tag of this name and unit."""
    now, before = history[-1], history[-2] if len(history) > 1 else None
    return before is None or before.write is None or (before.name, before.unit) != (now.name, now.unit)


def _is_new(history: list[ValveEntry]) -> bool:
    """Few writes have been made to this tag while its read-back had the error that it has now."""
    seen = 0
    for entry in reversed(history[:-1]):
        if _signal(entry) != _signal(history[-1]):
            break
        seen += entry.write is not None
    return seen < SCANS_TO_LEARN


def _signal(entry: ValveEntry) -> tuple[str, str, float, float]:
    return entry.name, entry.unit, entry.offset, entry.scatter
