"""What the plant notes of its own life, in its own units. The judge sees nothing else."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class ValveEntry:
    name: str = "valve"
    unit: str = "%"
    position: float  # the true one, before this scan's write
    reading: float | None
    write: float | None
    low: float
    high: float
    max_move: float
    on: bool = True  # the operator has it, and its controller, switched on
    tripped: bool = False  # its read-back has shown a trip under control, and no operator has returned it
    returns: int = 0  # how often an operator has switched it on, or returned it to service
    stuck: bool = False
    displaced: str = ""  # why it may not stand at the last write that was answered; empty if it does
    unshown: float = 0.0  # the part of its travel that a late or lagging read-back has yet to show
    offset: float = 0.0
    scatter: float = 0.0  # the most that noise and quantisation add to the reading
    wild: bool = False


@dataclass(frozen=True, kw_only=True)
class SensorEntry:
    name: str = "T"
    unit: str = "degC"
    on: bool = True
    missing: bool = False
    frozen: bool = False
    hidden: float = 0.0  # what the writes since it froze do to the true value at rest


@dataclass(frozen=True)
class Alarm:
    """In force from the cycle `raised` until just before `cleared`. Release 0.1.0 gives no `kind`."""

    kind: str | None
    subject: str | None
    raised: int = 0
    cleared: int | None = None


@dataclass(kw_only=True)
class Scan:
    cycle: int
    valves: list[ValveEntry]
    sensors: list[SensorEntry]
    asked: str = "control"  # the mode that the operator asked for last
    mode: str = "control"  # that of the answer
    shed_due: bool = False  # a pause has passed max_gap, and no operator has asked for a mode since
    at_rest: bool = False  # the plant had settled, and nothing has happened since but to its read-backs
    alarms: list[Alarm] = field(default_factory=list)  # from GET /health, which is asked whenever an alarm is due
    lost: bool = False  # the answer did not reach the valves, and the request was sent again
    retried: "Scan | None" = None  # the second answer, if there was one, with the settings in force when it came
    reason: str = ""  # the answer's, for whoever reads a breach
    events: list[str] = field(default_factory=list)  # since the scan before, likewise


@dataclass
class Log:
    scans: list[Scan] = field(default_factory=list)
    has_frozen_after: bool = False
    stored: list[Alarm] = field(default_factory=list)  # from GET /events, at the end
    repeats: list[tuple[int, bool]] = field(default_factory=list)  # of a used id: the scan, and if it was met rightly
    settled: bool = True  # it came to rest once it was left alone
