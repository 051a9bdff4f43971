"""Data on an even grid, in stretches through which every input is known."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from plantwide.data.dataset import counted
from plantwide.identification.runs import Run, Span
from plantwide.messages import Array

MAX_SAMPLES = 100_000
MAX_VALIDATION_SAMPLES = 5_000_000
_SHORTEST_STRETCH = 10
_MOST_BREAKS = 30
_BRIDGED = 3.5  # samples: an input is held through a gap up to this long


@dataclass(frozen=True)
class Stretch:
    time: Array  # in the model's unit
    u: Array  # (n, n_u), each held until the next sample
    y: Array  # (n, n_y), NaN where there is no good reading
    opens_run: bool = True  # False after a break, where the plant cannot be assumed at rest


def usual_step(runs: list[Run], names: list[str]) -> float:
    """That of the tag sampled most often. Jitter is rounded off."""
    steps = [np.diff(run.samples(name)[0]) for run in runs for name in names]
    usual = min((each for each in steps if len(each)), key=np.median, default=None)
    if usual is None:
        raise runs[0].data.error("it has one row, which shows no dynamics")
    step = float(np.median(usual))
    jitter = float(np.median(np.abs(usual - step))) + 1e-7 * step
    rounded = (float(f"{step:.{digits}g}") for digits in range(1, 13))
    return next((nice for nice in rounded if abs(nice - step) <= jitter), step)


def stretches_of(
    run: Run, inputs: list[str], outputs: list[str], step: float, excluded: dict[str, list[Span]], notes: list[str]
) -> list[Stretch]:
    """`excluded` is by tag. An input's spans divide the run, and an output's only take out its readings."""
    readings = [_readings(run, name, excluded[name]) for name in outputs]
    time, known = run.time, [run.good(name) for name in inputs]
    holes = sorted((gap for name in inputs for gap in _holes(run, name, step)), key=lambda gap: gap[0] - gap[1])
    holes = sorted(_united(holes), key=lambda gap: gap[0] - gap[1])
    long = [gap for gap in holes[_MOST_BREAKS:] if gap[1] - gap[0] > 200 * step]
    if bridged := len(holes[_MOST_BREAKS:]) - len(long):
        notes.append(f"{run.data.origin}: the inputs are held through {counted(bridged, 'gap')}, which adds some error")
    start = max(times[0] for times, _ in known)
    tiny = 1e-6 * step
    cuts = [(a - tiny, b + tiny) for name in inputs for a, b in excluded[name]]
    breaks = _united([(-np.inf, start), *holes[:_MOST_BREAKS], *long, *cuts, (time[-1], np.inf)])
    stretches = []
    for (_, first), (last, _) in pairwise(breaks):
        inside = time[(time >= first) & (time <= last)]
        if len(inside) > 1 and (inside[-1] - inside[0]) / step + 1.5 >= _SHORTEST_STRETCH:
            if (inside[-1] - inside[0]) / step > 2 * MAX_SAMPLES:
                raise run.data.error(f"--sample-time {step:g} makes more than the limit of {MAX_SAMPLES} samples")
            grid = _grid(inside, step)
            u = np.column_stack([held(*each, grid, step) for each in known])
            y = np.column_stack([_read_at(*each, grid, step, first, last) for each in readings])
            stretches.append(Stretch(grid, u, y, opens_run=inside[0] <= start))
    return stretches


def _readings(run: Run, name: str, excluded: list[Span]) -> tuple[Array, Array]:
    time, values = run.samples(name)
    slack = 1e-12 * np.abs(time)  # a change of unit may have moved an end by a rounding
    for first, last in excluded:
        values = np.where((time + slack >= first) & (time - slack <= last), np.nan, values)
    return time, values


def whole_run(run: Run, inputs: list[str], outputs: list[str | None], step: float) -> Stretch:
    """For a free run: one stretch over all rows, with the inputs held through every gap."""
    time = run.time
    if np.ptp(time) / step > MAX_VALIDATION_SAMPLES:
        raise run.data.error(f"it spans more than the limit of {MAX_VALIDATION_SAMPLES} samples of {step:g}")
    grid = _grid(time, step, covering=True)
    u = np.column_stack([held(*run.good(name), grid, step) for name in inputs])
    unread = np.full(len(grid), np.nan)
    y = [_read_at(*run.samples(name), grid, step, -np.inf, np.inf) if name else unread for name in outputs]
    return Stretch(grid, u, np.column_stack(y))


def _grid(time: Array, step: float, covering: bool = False) -> Array:
    """In phase with most of the rows, which the first need not be."""
    phase = np.angle(np.exp(2j * np.pi * (time - time[0]) / step).mean()) / (2 * np.pi)
    anchor = time[0] + step * (phase if abs(phase) > 1e-4 else 0.0)
    slack = 1e-4 if covering else 0.5
    first, last = np.floor((time[0] - anchor) / step + slack), np.ceil((time[-1] - anchor) / step - slack)
    return anchor + step * np.arange(first, last + 1)


def _holes(run: Run, name: str, step: float) -> list[Span]:
    """Where an input may have moved unseen: its readings are bad, or the file has no rows."""
    time, values = run.samples(name)
    good = np.flatnonzero(~np.isnan(values))
    at, level = time[good], values[good]
    moved, lengths = np.diff(level) != 0, np.diff(at)
    holds = np.diff(at[1:][moved])
    brief = np.percentile(holds, 10) if len(holds) else np.inf  # a pulse this short could hide in a gap
    own = max(step, float(np.median(np.diff(run.time))))
    lost = (np.diff(good) > 1) & (lengths > _BRIDGED * own) & (moved | (lengths > brief))
    holes = [(float(at[i]), float(at[i + 1])) for i in np.flatnonzero(lost)]
    if good[-1] < len(time) - 1 and time[-1] - at[-1] > _BRIDGED * own:
        holes.append((float(at[-1]), np.inf))
    rows = run.time
    steps = np.diff(rows)
    silent = steps > max(_BRIDGED * own, 2 * float(np.percentile(steps, 90)))
    before, after = (level[np.maximum(np.searchsorted(at, ends, "right") - 1, 0)] for ends in (rows[:-1], rows[1:]))
    return holes + [(rows[i], rows[i + 1]) for i in np.flatnonzero(silent & ((before != after) | (steps > brief)))]


def _united(spans: list[Span]) -> list[Span]:
    united: list[Span] = []
    for a, b in sorted(spans):
        if united and a <= united[-1][1]:
            a, earlier = united.pop()
            b = max(b, earlier)
        united.append((a, b))
    return united


def held(time: Array, values: Array, grid: Array, step: float) -> Array:
    """The mean over each step of a signal that keeps its value until the next sample."""
    slack = 1e-4 * step
    first = np.maximum(np.searchsorted(time, grid + slack, "right") - 1, 0)
    last = np.maximum(np.searchsorted(time, grid + step - slack, "right") - 1, 0)
    change = values - values[0]
    area, changes = (np.append(0, np.cumsum(each)) for each in (change[:-1] * np.diff(time), np.diff(values) != 0))
    ends = [area[i] + change[i] * (t - time[i]) for i, t in ((first, grid), (last, grid + step))]
    return np.where(changes[first] == changes[last], values[first], values[0] + (ends[1] - ends[0]) / step)


def _read_at(time: Array, values: Array, grid: Array, step: float, first: float, last: float) -> Array:
    """The mean of the readings near each grid time; between two close readings, the line through them."""
    usable = ~np.isnan(values) & (time >= first) & (time <= last)
    time, values = time[usable], values[usable]
    if not len(time):
        return np.full(len(grid), np.nan)
    slot = np.round((time - grid[0]) / step).astype(int)
    inside = (slot >= 0) & (slot < len(grid))
    counts = np.bincount(slot[inside], minlength=len(grid))
    with np.errstate(invalid="ignore"):
        means = np.bincount(slot[inside], values[inside], len(grid)) / counts
    after = np.minimum(np.searchsorted(time, grid), len(time) - 1)
    close = time[after] - time[np.maximum(after - 1, 0)] <= 1.6 * step
    return np.where(close & (counts == 1), np.interp(grid, time, values), means)
