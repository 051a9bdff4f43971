"""What is remembered about the caller of a `rest` link. It is saved with each cycle, so it outlasts a takeover."""

from pydantic import BaseModel, ConfigDict

PAUSED = "the caller has paused"  # in every reason that a pause gives


class RestCaller(BaseModel):
    model_config = ConfigDict(frozen=True)

    intervals_s: tuple[float, ...] = ()  # between its latest cycles, by the server's clock
    stated_s: float | None = None  # the date and time of its latest request, in seconds since 1970
    due_s: float | None = None  # when the latest cycle was due, by the same clock
    in_real_time: bool = False  # it states its times, and they pass about as fast as the server's
    mode_revision: int | None = None  # of the request for a mode under which the latest cycle ran
    move_limits: dict[str, dict[str, float]] = {}  # by MV, the operators' limits on that cycle's moves
    gap_passed: bool = False  # `link.max_gap` has passed since that cycle
    shed: bool = False  # and the application dropped to standby because of it
