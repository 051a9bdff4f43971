"""Groups of tags onto one rising time axis: zones resolved, rows sorted, and repeated times merged."""

from collections import Counter

import numpy as np

from plantwide.application.faults import quote
from plantwide.data import clock
from plantwide.data.dataset import DataError, Dataset, ReadSettings, Series, counted
from plantwide.data.layouts import Group
from plantwide.messages import Array

_MOST_CONFLICTS = 0.2  # of the rows: more than a historian's odd repeat


def merge(groups: list[Group], dataset: Dataset, settings: ReadSettings) -> None:
    """Fills in the dataset's times and tags."""
    notes, tally = dataset.notes, Counter[str]()
    groups = [group for group in groups if group.tags]
    for group in (group for group in groups if len(group.time)):
        if dataset.dated:
            dataset.utc |= _resolve_zone(group, settings.timezone, notes)
        group.time = np.round(group.time, 6) if dataset.dated else group.time
        tally += _put_in_order(group, settings.repeated)
    if tally["unsorted"]:
        notes.append("the rows were not in the order of time, and were sorted")
    if tally["repeats"]:
        differ = f"; {tally['conflicts']} had other values, and the {settings.repeated or 'last'} counts (--repeated)"
        notes.append(
            f"{counted(tally['repeats'], 'row')} with a repeated time merged{differ * bool(tally['conflicts'])}"
        )
    same = all(np.array_equal(group.time, groups[0].time) for group in groups[1:])
    dataset.time = groups[0].time if same else np.unique(np.concatenate([group.time for group in groups]))
    tags = [(group, tag) for group in groups for tag in group.tags]
    shared = Counter(tag.name for _, tag in tags)
    for group, tag in tags:
        wanted = name = tag.aliases[0] if tag.aliases and shared[tag.name] > 1 else tag.name
        for number in range(2, len(tags) + 3):
            if name not in dataset.tags and name != "time":
                break
            name = f"{wanted}_{number}"
        if name != wanted:
            notes.append(f"the name {quote(wanted)} is taken, so a later column of that name is called {quote(name)}")
        rows = None if same else np.searchsorted(dataset.time, group.time)
        dataset.tags[name] = Series(tag.values, rows, tag.unit, (*tag.aliases, tag.name), tag.gaps)


def _resolve_zone(group: Group, zone: str | None, notes: list[str]) -> bool:
    """True if the times are now in UTC."""
    offsets = np.full(len(group.time), np.nan) if group.offsets is None else group.offsets
    local = np.isnan(offsets)
    if local.all() and not zone:
        clock.require_no_clock_change(group.time, group.lines)
        return False
    time = group.time - offsets
    if local.any() and not zone:
        message = "this time names no zone, though others do; name its zone with --timezone"
        raise DataError(message, int(group.lines[np.argmax(local)]))
    if local.any() and zone:
        time[local] = clock.to_utc(group.time[local], group.lines[local], clock.zone_named(zone), notes)
    group.time = time
    return True


def _put_in_order(group: Group, repeated: str | None) -> Counter[str]:
    steps, tally = np.diff(group.time), Counter[str]()
    if (steps > 0).all():
        return tally
    order = np.argsort(group.time, kind="stable")
    time, lines = group.time[order], group.lines[order]
    starts = np.flatnonzero(np.diff(time, prepend=-np.inf) > 0)
    conflict = np.zeros(len(starts), bool)
    for tag in group.tags:
        values = tag.values[order]
        if len(starts) < len(time):
            conflict |= np.fmax.reduceat(values, starts) > np.fmin.reduceat(values, starts)
            values = _merged(values, starts, repeated or "last")
        tag.values = values
    if repeated is None and conflict.sum() > max(_MOST_CONFLICTS * len(starts), 3):
        at = starts[np.argmax(conflict)]
        raise DataError(
            f"its time is that of line {lines[at]} but its values are not, and so for {conflict.sum()} times. If the "
            "times are too coarse, choose with --repeated first, last or mean; if a column names the tags, give "
            "--tag-column; if these are separate runs, put each in a file of its own",
            int(lines[at + 1]),
        )
    group.time, group.lines = time[starts], lines[starts]
    return Counter(unsorted=int((steps < 0).any()), repeats=len(time) - len(starts), conflicts=int(conflict.sum()))


def _merged(values: Array, starts: Array, rule: str) -> Array:
    """A good value goes before a bad one."""
    good = ~np.isnan(values)
    if rule == "mean":
        with np.errstate(invalid="ignore"):
            return np.add.reduceat(np.where(good, values, 0.0), starts) / np.add.reduceat(good.astype(int), starts)
    pick, none = (np.maximum, -1) if rule == "last" else (np.minimum, len(values))
    return np.append(values, np.nan)[pick.reduceat(np.where(good, np.arange(len(values)), none), starts)]
