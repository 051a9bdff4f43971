"""An input or an output, as a DMCplus model file lists it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ModelTag:
    name: str
    unit: str
    ramp: int = 0  # 0 for an output that settles
