"""The `from` and `to` of a request for the past: a bare number is plant time, and an ISO 8601 time is clock time."""

import math
import re
from datetime import UTC, datetime
from typing import Annotated

from fastapi import Depends, Query

from plantwide.application.faults import quote
from plantwide_services.runtime.errors import Invalid, fault, invalid
from plantwide_services.store.trends import Bound

_FORMS = "Plant time as a number, or an ISO 8601 time with a zone; included"
_ZONE_AFTER_A_SPACE = re.compile(r"(?<=\d)(:\d\d(?:[.,]\d+)?) (\d\d(?::?\d\d)?)$")  # an unescaped + arrives as a space


def _refusal(parameter: str, message: str) -> Invalid:
    return invalid([fault(parameter, message)])


def _bound(parameter: str, text: str | None) -> Bound | None:
    if text is None:
        return None
    try:
        plant_time = float(text)
    except ValueError:
        return _clock_time(parameter, text)
    if not math.isfinite(plant_time):
        raise _refusal(parameter, "plant time must be a finite number")
    return plant_time


def _clock_time(parameter: str, text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(_ZONE_AFTER_A_SPACE.sub(r"\1+\2", text))
        if moment.tzinfo is None:
            raise _refusal(parameter, f"{quote(text)} has no time zone; end it with Z or an offset such as +01:00")
        return moment.astimezone(UTC)
    except (ValueError, OverflowError):
        forms = "a number, for plant time, nor a time such as 2026-03-02T08:15:00Z"
        raise _refusal(parameter, f"{quote(text)} is neither {forms}") from None


def _is_reversed(start: Bound | None, end: Bound | None) -> bool:
    if isinstance(start, datetime):
        return isinstance(end, datetime) and start > end
    return start is not None and isinstance(end, float) and start > end


async def _time_span(
    first: Annotated[float | str | None, Query(alias="from", description=_FORMS)] = None,
    last: Annotated[float | str | None, Query(alias="to", description=_FORMS)] = None,
) -> tuple[Bound | None, Bound | None]:
    start = _bound("from", None if first is None else str(first))
    end = _bound("to", None if last is None else str(last))
    if _is_reversed(start, end):
        raise _refusal("from", f"{first} is later than to, {last}")
    return start, end


TimeSpan = Annotated[tuple[Bound | None, Bound | None], Depends(_time_span)]
