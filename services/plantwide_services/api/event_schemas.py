"""The replies about events and alarms."""

from datetime import datetime
from typing import Any, Literal

from pydantic import BaseModel, Field


class AlarmState(BaseModel):
    """An alarm as it stands now."""

    id: int
    kind: str
    severity: Literal["alarm", "warning"]
    raised_at: datetime
    raised_cycle: int
    cleared_at: datetime | None = Field(description="null while it is in force")
    cleared_cycle: int | None
    acknowledged_at: datetime | None
    acknowledged_by: str | None


class Event(BaseModel):
    at: datetime = Field(description="Clock time")
    cycle: int | None = Field(description="The first that began at or after it; null if retention has deleted that")
    type: str = Field(description="raise or clear for an alarm; else the action in the audit trail, such as mode")
    subject: str = Field(description="A tag, a controller, or else the application")
    message: str
    alarm: AlarmState | None = Field(default=None, description="The alarm that was raised or cleared")
    actor: str | None = Field(default=None, description="Who made the change")
    before: Any = None
    after: Any = None


class Events(BaseModel):
    events: list[Event] = Field(description="The newest first")
    next: str | None = Field(description="The path and query of the page of older events, if there is one")
    complete: bool = Field(description="False if the historian is behind, so that the latest alarms may be missing")
