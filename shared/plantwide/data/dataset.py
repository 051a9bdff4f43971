"""What the reader is told, and what it gives back."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from plantwide.application.faults import quote, suggestion
from plantwide.messages import Array

MAX_FILE_BYTES = 2 * 1024**3
MAX_LINE_CHARACTERS = 1_000_000
MAX_COLUMNS = 5000
MAX_CELLS = 100_000_000
THREADS = 2  # Arrow's kernels run without Python's lock

SECONDS = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


class DataError(ValueError):
    """The data, or what was asked of it, cannot be used. The text names the file, the place and the cause."""

    def __init__(self, message: str, line: int | None = None, origin: str = "") -> None:
        super().__init__(message, line, origin)
        self.message, self.line, self.origin = message, line, origin

    def __str__(self) -> str:
        place = ", ".join(filter(None, [self.origin, f"line {self.line}" if self.line else ""]))
        return f"{place}: {self.message}" if place else self.message


class Settings(BaseModel):
    """Each field is also a flag of the command line."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


class ReadSettings(Settings):
    """Whatever is left out is taken from the file, or asked for if the file leaves it open."""

    dates: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year."""
    timezone: str | None = None
    """The zone of times that name none, such as Europe/Berlin; UTC if the clock never changes."""
    time: str | None = None
    """The heading of the time column; none to count rows."""
    time_unit: Literal["ms", "s", "min", "h", "d"] | None = None
    """The unit of times that are bare numbers."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark."""
    delimiter: str | None = Field(default=None, pattern=r'^(tab|blank|[^"\r\n])$')
    """What divides the columns: one character, tab or blank."""
    encoding: str | None = None
    """The text encoding, such as cp1251."""
    sheet: str | None = None
    """The sheet of a workbook."""
    header_line: int | None = Field(default=None, ge=0, le=1000)
    """The line that names the columns; 0 if none does."""
    tag_column: str | None = None
    """The heading of the column of tag names, in a long layout; none for a wide one."""
    good: list[str] = []
    """A quality code that means good; all others are then bad. May be repeated."""
    bad_value: list[float] = []
    """A number that stands for a bad reading. May be repeated."""
    repeated: Literal["first", "last", "mean"] | None = None
    """Which value counts where a time is repeated."""


@dataclass
class Series:
    """One tag's samples. A bad sample is NaN; a time at which the tag was not sampled is not among its rows."""

    values: Array
    rows: Array | None = None  # positions in the dataset's times; None for all of them
    unit: str = ""
    aliases: tuple[str, ...] = ()  # the heading as written, and the other header rows
    gaps: Counter[str] = field(default_factory=Counter)  # by cause


@dataclass
class Dataset:
    origin: str
    time: Array  # rising; if `dated`, in seconds from 1970
    tags: dict[str, Series]
    time_unit: str | None = None  # None if the file does not say
    dated: bool = False
    utc: bool = False  # dated, and the zone is known
    timed: bool = True  # False if `time` only counts rows
    layout: str = "wide"
    notes: list[str] = field(default_factory=list)  # all that was assumed, skipped or merged

    def __getitem__(self, name: str) -> Array:
        """A tag's value at each time, NaN where it has none."""
        series = self.tags[self.find(name)]
        if series.rows is None:
            return series.values
        values = np.full(len(self.time), np.nan)
        values[series.rows] = series.values
        return values

    def __repr__(self) -> str:
        return f"<Dataset of {self.origin}: {len(self.time)} rows, {len(self.tags)} tags>"

    def matches(self, name: str) -> list[str]:
        """The tags that go by this name or heading; failing that, by it in another letter case."""
        if name in self.tags:
            return [name]
        exact = [tag for tag, series in self.tags.items() if name in series.aliases]
        wanted = name.strip().casefold()
        return exact or [tag for tag, s in self.tags.items() if wanted in map(str.casefold, (tag, *s.aliases))]

    def find(self, name: str) -> str:
        found = self.matches(name)
        if len(found) > 1:
            raise self.error(f"{quote(name)} could be any of {', '.join(map(quote, found[:6]))}; name one of them")
        if not found:
            hint = suggestion(name, self.tags) or "; `plantwide data` lists the tags"
            raise self.error(f"there is no column of numbers called {quote(name)}{hint}")
        return found[0]

    def samples(self, name: str) -> tuple[Array, Array]:
        """The times at which a tag was sampled, and its values. A column that is mostly empty was sampled seldom."""
        series = self.tags[self.find(name)]
        time = self.time if series.rows is None else self.time[series.rows]
        if 2 * series.gaps["empty"] >= len(time):
            good = ~np.isnan(series.values)
            return time[good], series.values[good]
        return time, series.values

    def error(self, message: str) -> DataError:
        return DataError(message, origin=self.origin)

    def time_text(self, time: float) -> str:
        if not self.dated:
            return f"{time:.12g}"
        return str(np.datetime64(round(time * 1000), "ms")).removesuffix(".000") + "Z" * self.utc

    def summary(self) -> dict[str, Any]:
        steps = np.diff(self.time)
        return {
            "file": self.origin,
            "layout": self.layout,
            "rows": len(self.time),
            "from": self.time_text(self.time[0]),
            "to": self.time_text(self.time[-1]),
            "time_unit": self.time_unit,
            "usual_step": float(np.median(steps)) if len(steps) else None,
            "longest_step": float(steps.max()) if len(steps) else None,
            "tags": {
                name: {"unit": s.unit, "good": int(np.isfinite(s.values).sum()), "gaps": dict(s.gaps.most_common(20))}
                for name, s in self.tags.items()
            },
            "notes": self.notes,
        }


def counted(n: int, noun: str) -> str:
    return f"{n} {noun}{'' if n == 1 else 's'}"
