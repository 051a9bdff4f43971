"""The changes that fall due by themselves, as a tag's overrides keep them. Times are plant times.

    preview        [time, value]              from that time on, the setpoint is to be this value
    ramps          [start, end, from, to]     the setpoint that takes effect at `start` gets there in a straight line
    limit_preview  [time, side, value]        from that time on, the low or the high limit is this value

A ramp only softens a step that the setpoint or the preview holds as well. So it needs no state, a restart finds it
where the clock says, and the rules for a setpoint see where it ends.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from plantwide.messages import Array

Entry = dict[str, Any]
SIDES = ("low", "high")


def setpoint_path(entry: Entry, times: Array, clock: Callable[[float], float] = float) -> Array:
    """The entry's setpoint at these times, NaN while it has none. `clock` turns plant times into the unit of `times`.

    Each step or ramp ends the ramp before it.
    """
    path = np.full(len(times), entry.get("setpoint", np.nan), dtype=float)
    steps = [(time, time, value, value) for time, value in entry.get("preview", [])]
    for start, end, origin, value in sorted([*steps, *entry.get("ramps", [])], key=lambda change: change[0]):
        start, end = clock(start), clock(end)
        path[times >= start] = value
        under_way = (start <= times) & (times < end)
        path[under_way] = origin + (value - origin) * (times[under_way] - start) / (end - start)
    return path


def setpoint_at(entry: Entry, now: float, in_file: float | None) -> float | None:
    value = float(setpoint_path(entry, np.array([now]))[0])
    return in_file if np.isnan(value) else value


def running_ramp(entry: Entry, now: float, clock: Callable[[float], float] = float) -> list[float] | None:
    begun = [ramp for ramp in entry.get("ramps", []) if clock(ramp[0]) <= now]
    if not begun or clock(begun[-1][1]) <= now:
        return None
    is_cut_short = any(begun[-1][0] < time and clock(time) <= now for time, _ in entry.get("preview", []))
    return None if is_cut_short else begun[-1]


def with_ramps(entry: Entry, wanted: Sequence[tuple[float, float, float]], present: float | None) -> list[list[float]]:
    """The entry's ramps and the wanted ones, each a start, a duration and a value, from where the setpoint then stands.

    `present` is the setpoint in force before the entry's own changes. An origin is NaN if there is none to start from.
    """
    ramps = list(entry.get("ramps", []))
    for start, duration, value in sorted(wanted):
        earlier = {
            "setpoint": np.nan if present is None else present,
            "preview": [point for point in entry.get("preview", []) if point[0] < start],
            "ramps": ramps,
        }
        ramps = [*ramps, [start, start + duration, float(setpoint_path(earlier, np.array([start]))[0]), value]]
    return ramps


def limits_reached(entry: Entry, now: float, clock: Callable[[float], float] = float) -> dict[str, float]:
    """The announced limits whose time has come."""
    return {side: value for time, side, value in entry.get("limit_preview", []) if clock(time) <= now}


def with_limits_reached(entry: Entry, now: float) -> Entry:
    """The same entry, in which those have become its own `low` and `high`."""
    standing: Entry = entry | limits_reached(entry, now)
    if coming := [point for point in standing.pop("limit_preview", []) if point[0] > now]:
        standing["limit_preview"] = coming
    return standing


def future_limits(entry: Entry) -> Iterator[dict[str, float]]:
    """The announced limits that stand after each of their times."""
    points, limits = entry.get("limit_preview", []), {}
    for k, (time, side, value) in enumerate(points):
        limits[side] = value
        if k + 1 == len(points) or points[k + 1][0] > time:
            yield dict(limits)
