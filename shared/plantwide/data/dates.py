"""Dates and time zones as they are written. A file has few distinct ones, so each is read once."""

import datetime as dt
import math
import re

from plantwide.application.faults import quote
from plantwide.data.cells import DATE, MONTHS
from plantwide.data.dataset import DataError

_EPOCH = dt.date(1970, 1, 1)
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# Hours east. IST and the like name several zones, and are left to --timezone.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2}
_ZONES |= {"eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "jst": 9}
_ENDING = re.compile(r"(?:([ap])\.?m\.?)? *([a-z]{1,5})? *(?:([-+])(\d\d?)(?::?(\d\d))?)? *(\d{4})?")


def days_of(texts: list[str], lines: list[int], order: str | None, notes: list[str]) -> list[float]:
    """Days from 1970, NaN for what is no date. The order of day and month is one for the whole file."""
    fields = [_fields(text) for text in texts]
    open_ = [i for i, found in enumerate(fields) if found and not found[1]]
    if open_ and not order:
        order = _order_of([(texts[i], lines[i], found[0]) for i in open_ if (found := fields[i])], notes)
    return [_day(found[0], found[1] or order or "") if found else math.nan for found in fields]


def _fields(text: str) -> tuple[list[str], str] | None:
    """Three numbers, and their order if the text itself shows it."""
    if re.fullmatch(r"\d{8}", text):
        return [text[:4], text[4:6], text[6:]], "ymd"
    if not DATE.fullmatch(text):
        return None
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 3:
        return numbers, "ymd" if len(numbers[0]) == 4 else ""
    month = next((MONTHS[word] for word in re.findall(r"[^\W\d]+", text.lower()) if word in MONTHS), 0)
    return [numbers[0], str(month), numbers[1]], "ymd" if len(numbers[0]) == 4 else "dmy"


def _day(numbers: list[str], order: str) -> float:
    year, month, day = (int(numbers[order.index(part)]) for part in "ymd")
    year += 0 if year > 99 else 2000 if year < 70 else 1900
    try:
        return (dt.date(year, month, day) - _EPOCH).days
    except ValueError:
        return math.nan


def _order_of(dates: list[tuple[str, int, list[str]]], notes: list[str]) -> str:
    firsts, _, lasts = ({numbers[i] for _, _, numbers in dates} for i in range(3))
    year_may_lead = all(len(last) == 2 for last in lasts) and len(lasts) > len(firsts)
    orders = list(_ORDERS)[: 2 + year_may_lead]
    readings = {order: [_day(numbers, order) for _, _, numbers in dates] for order in orders}
    wrong = {order: [i for i, day in enumerate(days) if math.isnan(day)] for order, days in readings.items()}
    hopeless = set.intersection(*map(set, wrong.values()))
    possible = [order for order in readings if set(wrong[order]) == hopeless]
    text, line, _ = dates[0]
    if not possible:
        (one, at, _), (other, later, _) = sorted(
            (dates[min(set(wrong[order]) - hopeless)] for order in ("dmy", "mdy")), key=lambda date: date[1]
        )
        raise DataError(
            f"{quote(other)} and {quote(one)} on line {at} have day and month in different orders, as happens when a "
            "spreadsheet converts some of the dates; export it again, since --dates can name only one order",
            later,
        )
    if len(possible) == 1 or all(readings[order] == readings[possible[0]] for order in possible):
        if len(text) <= 8:
            notes.append(f"dates such as {text} were read {_ORDERS[possible[0]]}; see --dates")
        return possible[0]
    if possible == ["dmy", "mdy"] and all("." in text for text, _, _ in dates):
        notes.append(f"dates with points, such as {text}, were read day first; if the month is first, give --dates mdy")
        return "dmy"
    choices = " or ".join(f"--dates {order} ({_ORDERS[order]})" for order in possible)
    raise DataError(f"the order of day and month in {quote(text)} is ambiguous; settle it with {choices}", line)


def ending_of(text: str, line: int, zone_given: bool) -> tuple[float, float] | None:
    """From what follows a clock time: 0 for AM or 12 for PM, and the seconds east of UTC. Either may be NaN."""
    match = _ENDING.fullmatch(text.lower().strip())
    if not match:
        return None
    half, name, sign, hours, minutes, _ = match.groups()
    offset = math.nan
    if sign:
        offset = int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes or 0))
    elif name in _ZONES:
        offset = 3600 * _ZONES[name]
    elif name and not zone_given:
        raise DataError(f"the time zone {quote(name.upper())} is not known; name it with --timezone", line)
    return {"a": 0.0, "p": 12.0}.get(half, math.nan), offset
