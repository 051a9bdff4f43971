"""The kinds of value that the application file is made of."""

import re
from contextvars import ContextVar
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from plantwide.application.faults import quote

LARGEST_NUMBER = 1e30
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0}
time_unit_in_use: ContextVar[str] = ContextVar("time_unit_in_use", default="s")

_SUFFIXES = {**SECONDS, "ms": 0.001, "d": 86400.0}
_TIME = re.compile(r"([-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?) *(ms|s|min|h|d)")
_INDEXED = re.compile(r"(.*)\[[0-9]{1,6}\]")
_NAME = re.compile(r"\w[\w.:\-]{0,63}")


class Part(BaseModel):
    """A mapping in the file. Unknown keys are faults, and a key with no value counts as left out."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _drop_empty_keys(cls, data: Any) -> Any:
        if isinstance(data, dict):
            return {key: value for key, value in data.items() if value is not None or key not in cls.model_fields}
        return data


def _time(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if match := _TIME.fullmatch(value.strip()[:100]):
        return float(match[1]) * _SUFFIXES[match[2]] / SECONDS[time_unit_in_use.get()]
    raise ValueError(f"{quote(value)} is not a time; write a number, alone or followed by ms, s, min, h or d")


def _name(value: str) -> str:
    if not _NAME.fullmatch(value):
        raise ValueError(
            f"{quote(value)} cannot be a name; use up to 64 letters, digits and _ . : - and start with none of . : -"
        )
    return value


def _variable(value: str) -> str:
    _name(match[1] if (match := _INDEXED.fullmatch(value)) else value)
    return value


def _sensible_size(value: float) -> float:
    if abs(value) > LARGEST_NUMBER:
        raise ValueError(f"{value:g} is beyond the limit of {LARGEST_NUMBER:g}")
    return value


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


_SIZE = AfterValidator(_sensible_size)
_TIME_SCHEMA = WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "string", "pattern": f"^{_TIME.pattern}$"}]})

Number = Annotated[float, _SIZE]
Positive = Annotated[float, Field(gt=0), _SIZE]
NotNegative = Annotated[float, Field(ge=0), _SIZE]
Fraction = Annotated[float, Field(gt=0, le=1)]
Whole = Annotated[int, BeforeValidator(_whole)]
SignedTime = Annotated[Number, BeforeValidator(_time), _TIME_SCHEMA]
Time = Annotated[NotNegative, BeforeValidator(_time), _TIME_SCHEMA]
PositiveTime = Annotated[Positive, BeforeValidator(_time), _TIME_SCHEMA]
Name = Annotated[str, BeforeValidator(_as_text), AfterValidator(_name)]
Variable = Annotated[str, BeforeValidator(_as_text), AfterValidator(_variable)]
"""A name, or one element of an indexed variable, such as x[3]."""
Text = Annotated[str, Field(max_length=2000), BeforeValidator(_as_text)]
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]
