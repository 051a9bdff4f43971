"""From the times on a wall clock to times that only move forwards."""

import datetime as dt
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from plantwide.application.faults import quote
from plantwide.data.dataset import DataError
from plantwide.messages import Array

_HOUR, _DAY, _SLOT = 3600.0, 86400.0, 900.0  # clocks change on a quarter of an hour
_EPOCH = dt.datetime(1970, 1, 1)
_ASK = "name the zone, as in --timezone Europe/Berlin, or give --timezone UTC to take the times as they stand"


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo("UTC" if name.lower() == "utc" else name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise DataError(f"--timezone: {quote(name)} is no zone; write it as Europe/Berlin or America/Chicago") from None


def _wall(seconds: float) -> dt.datetime:
    return _EPOCH + dt.timedelta(seconds=float(seconds))


def _forwards(time: Array) -> slice:
    """Some historians put the newest row first."""
    steps = np.diff(time)
    return slice(None, None, -1 if (steps < 0).sum() > (steps > 0).sum() else 1)


def past_midnight(time: Array) -> Array:
    """Clock times without a date go on into the next day."""
    order = _forwards(time)
    time = time[order]
    return (time + _DAY * np.cumsum(np.diff(time, prepend=time[:1]) < -_DAY / 2))[order]


def to_utc(time: Array, lines: Array, zone: ZoneInfo, notes: list[str]) -> Array:
    """One tag's times, in the order of the file. That order tells the two passes through a repeated hour apart."""
    order = _forwards(time)
    time, lines = time[order], lines[order]
    slots, which = np.unique(time // _SLOT, return_inverse=True)
    offsets = [[zone.utcoffset(_wall(slot * _SLOT).replace(fold=fold)) for fold in (0, 1)] for slot in slots]
    before, after = np.array(offsets, "timedelta64[s]").astype(float).reshape(-1, 2)[which].T
    for i in np.flatnonzero(before < after)[:1]:
        message = f"{_wall(time[i])} does not exist in {zone.key}, whose clocks skip that hour; check --timezone"
        raise DataError(message, int(lines[i]))
    twice, second = np.flatnonzero(before > after), np.zeros(len(time), bool)
    for night in np.unique(time[twice] // _DAY):
        rows = twice[time[twice] // _DAY == night]
        second[rows] = _second_pass(time[rows], int(lines[rows[0]]), starts_here=rows[0] == 0, notes=notes)
    return (time - np.where(second, after, before))[order]


def _second_pass(time: Array, line: int, starts_here: bool, notes: list[str]) -> Array:
    steps = np.diff(time, prepend=-np.inf)
    _, first, counts = np.unique(time, return_index=True, return_counts=True)
    if (steps < 0).sum() == 1:
        return np.cumsum(steps < 0) > 0
    if (counts == 2).all():
        return ~np.isin(np.arange(len(time)), first)
    if (steps > 0).all():
        note = f"{_wall(time[0]):%Y-%m-%d %H:00} came twice that night but once here, and is taken as the "
        note += "second" if starts_here else "first"
        notes.extend([note] * (note not in notes))
        return np.full(len(time), starts_here)
    raise DataError(
        f"{_wall(time[0])} came twice that night, and the order of the rows does not show which is meant; "
        "export the times in UTC",
        line,
    )


def require_no_clock_change(time: Array, lines: Array) -> None:
    """Times with no zone that skip or repeat an hour on a night when clocks are changed cannot be trusted."""
    order = _forwards(time)
    time, lines = time[order], lines[order]
    steps = np.diff(time)
    usual = float(np.median(steps[steps > 0])) if (steps > 0).any() else np.inf
    if usual > _HOUR:
        return
    night = (time[1:] // _DAY % 7 == 3) & (time[1:] % _DAY <= 4 * _HOUR + usual)  # early on a Sunday
    skips = night & (np.abs(steps - _HOUR - usual) <= usual / 2) & (time[1:] % _HOUR <= usual)
    repeats = night & (steps < 0) & (np.abs(steps + _HOUR - usual) <= max(usual, 900))
    if not ((steps == 0) & ~night).any() and (night & (steps == 0)).sum() >= 0.9 * _HOUR / usual:
        repeats |= night & (steps == 0)
    for i in np.flatnonzero(skips | repeats):
        moment = _wall(time[i + 1])
        if moment.month in ((3, 4, 9, 10) if skips[i] else (3, 4, 10, 11)):
            what = "skip" if skips[i] else "repeat"
            message = f"the times {what} an hour at {moment}, as at a clock change for daylight saving; {_ASK}"
            raise DataError(message, int(lines[i + 1]))


def by_elapsed(time: Array, elapsed: Array) -> Array | None:
    """The times on the first row's clock, if a column keeps step with them except where they jump by an hour."""
    steps, counted = np.diff(time), np.diff(elapsed)
    if len(steps) < 4 or not (counted > 0).all():
        return None
    for seconds in (1, 60, _HOUR, _DAY, 0.001):
        excess = steps - seconds * counted
        jumps = np.round(excess / _HOUR)
        if (np.abs(excess - _HOUR * jumps) < 2).all() and 0 < np.abs(jumps).sum() <= 1 + np.ptp(time) / (120 * _DAY):
            return time - _HOUR * np.append(0, np.cumsum(jumps))
    return None
