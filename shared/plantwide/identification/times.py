"""Times in flags and job settings, written as in an application file: a number, alone or with a unit."""

from collections.abc import Mapping
from typing import Any

from pydantic import TypeAdapter

from plantwide.application.faults import quote
from plantwide.application.fields import SignedTime, time_unit_in_use
from plantwide.data.dataset import DataError

TIME_SETTINGS = ("sample_time", "max_delay", "settling_time", "hold", "duration")
_TIME: TypeAdapter[float] = TypeAdapter(SignedTime)


def has_unit(value: object) -> bool:
    return isinstance(value, str) and value.strip()[-1:].isalpha()


def time_in(unit: str, text: str) -> float:
    """`10 h` is 600 in minutes. Raises ValueError for what is no time."""
    token = time_unit_in_use.set(unit)
    try:
        return _TIME.validate_python(text if has_unit(text) else float(text))
    finally:
        time_unit_in_use.reset(token)


def with_plain_times(flags: Mapping[str, Any], unit: str) -> dict[str, Any]:
    """The same settings, with each time as a number in `unit`. Raises DataError."""
    plain = dict(flags)
    for key in (key for key in TIME_SETTINGS if isinstance(flags.get(key), str)):
        try:
            plain[key] = time_in(unit, flags[key])
        except ValueError:
            raise DataError(
                f"--{key.replace('_', '-')}: {quote(flags[key])} is not a time; "
                "write a number, alone or followed by ms, s, min, h or d"
            ) from None
    return plain
