"""The last check before a move is written."""

import math
from typing import Any

from plantwide.coordination.mv_states import Allowance, MvState


def clamp_move(wanted: float, present: float, limits: dict[str, Any]) -> float:
    """The value nearest to `wanted` that breaks no hard limit, to the last bit.

    An MV that stands outside its limits is brought back no faster than its move limit allows.
    """
    value = min(max(wanted, limits.get("low", -math.inf)), limits.get("high", math.inf))
    up, down = limits.get("max_move_up", math.inf), limits.get("max_move_down", math.inf)
    value = min(max(value, present - down), present + up)
    while value - present > up or present - value > down:  # rounding in the two sums above
        value = math.nextafter(value, present)
    return value


def safe_move(wanted: float, state: MvState, allowance: Allowance, limits: dict[str, Any]) -> float | None:
    """What to write for `wanted`: a step that keeps the move limit from the last write and from the read-back too.

    The MV may really stand at either. None if no value is safe, or none brings the MV any nearer to its limits.
    """
    value = clamp_move(wanted, state.base, limits)
    if state.read_back == state.base != value and state.written:
        return value
    up, down = limits.get("max_move_up", math.inf), limits.get("max_move_down", math.inf)
    if not state.written:  # the base is itself a read-back, and as far from the truth as those have been
        up, down = (limit - min(2 * state.error, limit / 2) for limit in (up, down))
    else:
        up, down = max(up, allowance.leash), max(down, allowance.leash)
    leashed = clamp_move(value, state.read_back, {"max_move_up": up, "max_move_down": down})
    if not min(value, state.base) <= leashed <= max(value, state.base):  # the read-back must not drive the MV
        return None
    inside = limits.get("low", -math.inf) <= leashed <= limits.get("high", math.inf)
    return leashed if inside or leashed != state.base else None


def command_while_stuck(state: MvState, allowance: Allowance) -> float:
    """Near enough to the read-back that coming free is no bump, and far enough that it shows."""
    return min(max(state.base, state.mark - allowance.stuck_gap), state.mark + allowance.stuck_gap)
