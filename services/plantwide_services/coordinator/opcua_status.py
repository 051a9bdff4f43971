"""What an OPC UA status says about a value. Uncertain and Bad are bad readings, and so are some kinds of Good."""

import math
from typing import Any

from asyncua import ua

Codes = ua.StatusCodes

_WITHOUT_INFO_BITS = 0xFFFF0000
_NOT_FROM_THE_PLANT = {
    Codes.GoodEdited,
    Codes.GoodEdited_DependentValueChanged,
    Codes.GoodEdited_DominantValueChanged,
    Codes.GoodEdited_DominantValueChanged_DependentValueChanged,
    Codes.GoodEntryInserted,
    Codes.GoodEntryReplaced,
    Codes.GoodNoData,
}
_FORCED = {Codes.GoodLocalOverride, Codes.GoodFaultStateActive, Codes.GoodInitiateFaultState}
_OUT_OF_CASCADE = {Codes.GoodCascadeNotInvited, Codes.GoodCascadeNotSelected}


def _code(found: Any) -> int:
    return Codes.Good if found.StatusCode is None else found.StatusCode.value & _WITHOUT_INFO_BITS


def value_in_force(found: Any) -> float | None:
    """For an MV or a flag. A forced value counts, because it is the one that acts on the plant."""
    code, value = _code(found), found.Value.Value if found.Value is not None else None
    good = ua.StatusCode(code).is_good() and code not in _NOT_FROM_THE_PLANT
    return float(value) if good and isinstance(value, int | float) and math.isfinite(value) else None


def measurement(found: Any) -> float | None:
    """For a CV or a DV. A forced value says nothing about the process, and would not answer our moves."""
    return None if _code(found) in _FORCED else value_in_force(found)


def is_in_other_hands(found: Any) -> bool:
    """Whether an MV's read-back says that a person, a fault state or another loop decides its value."""
    return _code(found) in _FORCED or _code(found) in _OUT_OF_CASCADE
