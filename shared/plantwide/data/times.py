"""Which of a table's columns hold its times."""

from dataclasses import replace

import numpy as np

from plantwide.application.faults import quote, suggestion
from plantwide.data import headings
from plantwide.data.dataset import DataError, ReadSettings
from plantwide.data.numbers import Column
from plantwide.data.stamps import DAY_S, StampColumn, Times
from plantwide.data.table import Heading

_SPREADSHEET_EPOCH = 25569  # its serial number for 1970-01-01
_CLOCK_PARTS = {"day": DAY_S, "hour": 3600, "minute": 60, "min": 60, "second": 1, "sec": 1}


def joined_stamps(stamps: list[StampColumn], times: list[Times]) -> list[Times]:
    """A column of dates and the column of clock times beside it are one."""
    joined, i = [], 0
    while i < len(times):
        pair = sorted(zip(stamps[i : i + 2], times[i : i + 2], strict=True), key=lambda both: not both[0].has_dates)
        (date, day), (clock, moment) = pair[0], pair[-1]
        beside = abs(date.heading.position - clock.heading.position) == 1 or len(times) == 2
        if beside and date.has_dates and not date.has_clock and not clock.has_dates:
            assert day.unread is not None and moment.unread is not None
            unread, example = day.unread | moment.unread, day.example or moment.example
            values = day.values + moment.values
            joined.append(replace(day, values=values, offsets=moment.offsets, unread=unread, example=example))
            i += 1
        else:
            joined.append(times[i])
        i += 1
    return joined


def time_columns(stamps: list[Times], columns: list[Column], settings: ReadSettings, notes: list[str]) -> list[Times]:
    """Takes those that are numbers out of `columns`."""
    if (settings.time or "").lower() == "none":
        return []
    chosen: list[Column] = []
    if settings.time:
        stamps = [times for times in stamps if is_called(times.heading, settings.time)][:1]
        chosen = [] if stamps else [c for c in columns if is_called(c.heading, settings.time) and c.has_numbers][:1]
        if not stamps and not chosen:
            names = [column.heading.name for column in columns]
            raise DataError(
                f"--time: no column of times is called {quote(settings.time)}{suggestion(settings.time, names)}"
            )
    elif not stamps and not (stamps := _from_calendar(columns)):
        chosen = _numbered_times(columns, notes)
    for column in chosen:
        columns.remove(column)
    times = stamps or [_from_numbers(column, settings, notes) for column in chosen]
    if len(times) > 1 and not _one_for_each_tag(times, columns):
        times.sort(key=lambda each: (not each.dated, each.offsets is None and "utc" not in each.heading.text.lower()))
        others = ", ".join(quote(each.heading.name) for each in times[1:])
        notes.append(f"the times are those under {quote(times[0].heading.name)}, not {others}; --time names another")
        times = times[:1]
    for column in [c for c in columns if c.heading.text.lower() in ("millitm", "msec", "millisecond", "milliseconds")]:
        if len(times) == 1 and times[0].dated and not (column.values > 999).any():
            times[0].values = times[0].values + np.nan_to_num(column.values) / 1000
            columns.remove(column)
    return times


def is_called(heading: Heading, name: str) -> bool:
    known = [heading.name, headings.split_unit(heading.name)[0], *heading.others]
    return name.casefold() in map(str.casefold, known)


def _one_for_each_tag(times: list[Times], columns: list[Column]) -> bool:
    """Each time column has its own tags, all on the same side of it."""
    starts = [each.heading.position for each in times]
    groups = {int(np.searchsorted(starts, column.heading.position)) for column in columns if column.has_numbers}
    words = {int(np.searchsorted(starts, column.heading.position)) for column in columns}
    sides = (set(range(first, first + len(times))) for first in (0, 1))
    return len(groups) > 1 and any(groups <= side <= words for side in sides)


def _numbered_times(columns: list[Column], notes: list[str]) -> list[Column]:
    numeric = [column for column in columns if column.has_numbers]
    named = [column for column in numeric if any(map(headings.names_time, column.heading.texts))]
    alike = [column for column in numeric if headings.names_time_of_a_tag(column.heading.text)]
    if len(alike) > 1 and alike == numeric[:: len(numeric) // len(alike)] and len(numeric) >= 2 * len(alike):
        return alike
    for column in columns:
        if not named and column.word_counts() and not column.has_numbers and headings.names_time(column.heading.text):
            raise DataError(
                f"{quote(column.words[0])} under {quote(column.heading.name)} is not a time in any form that is known; "
                "write times as 2024-03-01 14:30:00 or as numbers, or count the rows with --time none"
            )
    if named or len(numeric) < 2:
        return sorted(named, key=lambda column: not _rises(column))[:1]
    for column in (column for column in numeric if column.heading.text == "t" and _rises(column, strictly=False)):
        return [column]
    first = numeric[0]
    steps = np.diff(first.values[~np.isnan(first.values)])
    even = len(steps) > 1 and np.ptp(steps) <= 0.02 * np.median(steps)
    if "time" in first.heading.text.lower() and _rises(first, strictly=False):
        return [first]
    if _rises(first) and len(steps) >= (20 if not even else 2 if headings.names_counter(first.heading.text) else 5):
        notes.append(
            f"{quote(first.heading.name)} only rises, and was taken as the time; --time none keeps it as a tag"
        )
        return [first]
    for labels in (column for column in columns if not column.has_numbers and 1 < len(column.words) <= len(steps) / 2):
        order = np.argsort(labels.codes, kind="stable")
        within = np.diff(labels.codes[order]) == 0
        for column in (column for column in numeric if (np.diff(column.values[order])[within] > 0).all()):
            raise DataError(
                f"{quote(column.heading.name)} rises for each {quote(labels.heading.name)}, as the time does in a long "
                "layout; if it is the time, name it with --time, and otherwise give --time none"
            )
    return []


def _from_calendar(columns: list[Column]) -> list[Times]:
    """From columns called year, month, day, hour and so on, which are taken out of `columns`."""
    names = ("year", "month", *_CLOCK_PARTS)
    parts = {name: c for c in columns if (name := c.heading.text.lower()) in names and c.has_numbers}
    if not {"year", "month", "day"} <= parts.keys():
        return []
    year, month, day = (parts[name].values for name in ("year", "month", "day"))
    valid = (year > 1900) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("M8[M]")
    seconds = months.astype("M8[s]").astype(float) - DAY_S
    for name, column in parts.items():
        seconds = seconds + column.values * _CLOCK_PARTS.get(name, 0)
        columns.remove(column)
    return [Times(np.where(valid, seconds, np.nan), parts["year"].heading, dated=True, unread=~valid & (year > 0))]


def _rises(column: Column, strictly: bool = True) -> bool:
    steps = np.diff(column.values[~np.isnan(column.values)])
    return bool((steps > 0).all() if strictly else (steps > 0).sum() > 4 * (steps < 0).sum())


def _from_numbers(column: Column, settings: ReadSettings, notes: list[str]) -> Times:
    heading, values = column.heading, column.values
    stated = next(filter(None, map(headings.time_unit_of, [heading.unit, *heading.texts])), None)
    times = Times(values, heading, settings.time_unit or stated)
    times.unread = np.array([word[:1].isdigit() for word in column.words] + [False])[column.codes]
    times.example = column.words[column.codes[np.argmax(times.unread)]] if times.unread.any() else ""
    distinct = np.unique(values[~np.isnan(values)])
    low, high, steps = distinct[0], distinct[-1], np.diff(distinct)
    if settings.time_unit:
        return times
    for per_second in (1, 1e3, 1e6, 1e9):
        if low > 6e8 * per_second and high < 4.2e9 * per_second:
            notes.append(f"the numbers under {quote(heading.name)} were read as Unix times; --time-unit keeps them")
            return replace(times, values=values / per_second, unit="s", dated=True, offsets=np.zeros(len(values)))
    fine = len(steps) > 0 and np.median(steps) < 0.05
    if low > 32000 and high < 60000 and stated in (None, "d") and (fine or "dat" in heading.text.lower()):
        notes.append(f"the numbers under {quote(heading.name)} were read as spreadsheet dates; --time-unit keeps them")
        seconds = (values - _SPREADSHEET_EPOCH) * DAY_S
        whole = np.nanmax(np.abs(seconds - np.round(seconds))) < 0.05 * min(np.median(steps) * DAY_S if fine else 1, 9)
        return replace(times, values=np.round(seconds, 0 if whole else 3), unit="s", dated=True)
    return times
