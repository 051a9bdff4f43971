"""A move for a node of 32 bits, rounded so that it breaks no limit that the move kept to."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from plantwide.coordination.moves import clamp_move

_ROUNDING = 1e-5  # of an MV's size: what the roundings of a long ramp at its move limit can add up to


@dataclass(frozen=True)
class Move:
    wanted: float
    read_back: float
    limits: dict[str, Any]


def as_single(wanted: float, present: float) -> float:
    """The nearest 32-bit number that does not go past `wanted`, as seen from `present`."""
    single = np.float32(wanted)
    if (float(single) - wanted) * (wanted - present) > 0:
        single = np.nextafter(single, np.float32(-np.inf if wanted > present else np.inf))
    return float(single)


def single_within_limits(move: Move, last_sent: float | None) -> float:
    """A move builds on the last one as it was decided, but the plant steps from that one as it was rounded.

    So the move limit is applied again from `last_sent`, unless the MV has since been moved by more than rounding.
    """
    wanted, present = move.wanted, move.read_back
    if last_sent is not None:
        reachable = clamp_move(wanted, last_sent, move.limits)
        if abs(reachable - wanted) <= _ROUNDING * max(abs(wanted), abs(last_sent)):
            wanted, present = reachable, last_sent
    single = as_single(wanted, present)
    if single > move.limits.get("high", math.inf) >= wanted:
        return as_single(wanted, -math.inf)
    if single < move.limits.get("low", -math.inf) <= wanted:
        return as_single(wanted, math.inf)
    return single
