"""Bytes for the values that travel between processes or are stored. Only registered types are ever built."""

from dataclasses import dataclass, fields
from enum import Enum
from typing import Any, TypeVar, dataclass_transform

import msgpack
import numpy as np

VERSION = 1
_TYPE = None  # the key under which a map names the type that it stands for. No map of ours has it otherwise
_ARRAY = "array"
_DTYPES = ("<f8", "<i8", "<i4", "|b1")
_types: dict[str, Any] = {}
_fields: dict[str, frozenset[str]] = {}

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def message(cls: type[T]) -> type[T]:
    """Makes a frozen dataclass that can be encoded."""
    made: Any = dataclass(frozen=True, eq=False)(cls)
    _types[cls.__name__] = made
    _fields[cls.__name__] = frozenset(field.name for field in fields(made))
    return made


def choice(cls: type[T]) -> type[T]:
    """Lets an enumeration come back as itself."""
    _types[cls.__name__] = cls
    return cls


def encode(value: Any) -> bytes:
    return msgpack.packb([VERSION, value], default=_lower, strict_types=True, buf_size=4096)


def decode(data: bytes) -> Any:
    """Raises ValueError for bytes that `encode` did not make. Fields that only a later release knows are dropped."""
    try:
        version, value = msgpack.unpackb(data, object_hook=_lift, strict_map_key=False)
    except (TypeError, KeyError, msgpack.UnpackException) as error:
        raise ValueError(f"not a Plantwide message: {error!r}") from error
    if version != VERSION:
        raise ValueError(f"message version {version} is not the supported version {VERSION}")
    return value


def _lower(value: Any) -> Any:
    name = type(value).__name__
    if name in _fields:
        return {_TYPE: name, **vars(value)}
    if isinstance(value, np.ndarray):
        return {_TYPE: _ARRAY, "d": value.dtype.str, "s": [*value.shape], "b": value.tobytes()}
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, Enum):
        return {_TYPE: name, "value": value.value} if name in _types else value.value
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"cannot encode a {name}")


def _lift(content: dict[Any, Any]) -> Any:
    name = content.pop(_TYPE, None)
    if name is None:
        return content
    if name == _ARRAY:
        if content["d"] not in _DTYPES:
            raise ValueError(f"arrays of {content['d']} are not supported")
        return np.ndarray(content["s"], content["d"], content["b"]).copy()
    if name not in _fields:
        return _types[name](content["value"])
    if not content.keys() <= _fields[name]:
        content = {key: value for key, value in content.items() if key in _fields[name]}
    return _types[name](**content)
