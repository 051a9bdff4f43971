"""False and missed alarms on generated plants, and what the alarms cost: the tables in docs/alarms.md.

python -m benchmarks.alarms [plants for each kind of day] [first seed]

The thresholds were chosen on seeds below 10,000.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import alarm_plants
from benchmarks.alarm_plants import DEAD, HEALTHY, ONSET, SWINGING, ZONE, Plant, Sample
from benchmarks.measuring import publish, stopwatch
from plantwide.coordination import cycle, encode

_CYCLES = 400
_SWING_CYCLES = 700
_FAR = 0.25 * ZONE  # from the setpoint: half of the way to a limit
_CLEAR_SWING = 0.05 * ZONE  # from trough to peak


def kinds(sample: Sample, subject: str | None = None) -> set[str]:
    return {alarm["kind"] for alarm in sample.record.alarms or () if subject in (None, alarm["subject"])}


def settles(seed: int, day: str) -> bool:
    """Whether the loop comes to rest after a setpoint step, with no noise and no load. A wrong model may prevent it."""
    return bool(np.ptp([sample.true for sample in Plant(seed, day, calm=True).run(_CYCLES)][-150:]) < 0.01 * ZONE)


def healthy(day: str, seeds: range) -> list[Any]:
    not_answering = false_swings = true_swings = 0
    for seed in seeds:
        seen = set().union(*map(kinds, Plant(seed, day).run(_CYCLES)))
        not_answering += "cv_not_answering" in seen
        if "swing" in seen:
            is_false = settles(seed, day)
            false_swings, true_swings = false_swings + is_false, true_swings + (not is_false)
    return [day, len(seeds), not_answering, false_swings, true_swings]


def until(samples: Iterator[Sample], kind: str, subject: str | None = None) -> tuple[bool, np.ndarray]:
    """Whether the alarm came, and the true values up to then."""
    true = []
    for sample in samples:
        true.append(sample.true)
        if kind in kinds(sample, subject):
            return True, np.array(true)
    return False, np.array(true)


def dead(day: str, seeds: range) -> list[Any]:
    errors, missed_near, missed_far = [], 0, 0
    for seed in seeds:
        found, true = until(Plant(seed, day).run(_CYCLES), "cv_not_answering", "y0")
        error = float(np.abs(true[ONSET:] - 150).max())
        if found:
            errors.append(100 * error / ZONE)
        else:
            missed_near, missed_far = missed_near + (error < _FAR), missed_far + (error >= _FAR)
    typical = f"{np.median(errors):.0f} %, {max(errors):.0f} %" if errors else ""
    return [day, len(seeds), len(errors), typical, missed_near, missed_far]


def swinging(day: str, seeds: range) -> list[Any]:
    cycles, missed_small, missed_large = [], 0, 0
    for seed in seeds:
        plant = Plant(seed, day)
        found, true = until(plant.run(_SWING_CYCLES), "swing")
        if found:
            cycles.append(len(true) - ONSET * (day == "periodic load"))
        elif np.ptp(true[-200:]) < max(_CLEAR_SWING, 10 * plant.noise):
            missed_small += 1
        else:
            missed_large += 1
    return [day, len(seeds), len(cycles), f"{np.median(cycles):.0f}" if cycles else "", missed_small, missed_large]


def cost(seeds: range) -> None:
    """Medians over the cycles of drifting plants."""
    with stopwatch(cycle, "review") as reviews, stopwatch(alarm_plants, "run_directly") as cycles:
        sizes = [len(encode(sample.state.watch)) for seed in seeds for sample in Plant(seed, "drift").run(200)]
    review_ms, cycle_ms = float(np.median(reviews)), float(np.median(cycles))
    row = [1000 * review_ms, cycle_ms, f"{100 * review_ms / cycle_ms:.1f} %", int(np.median(sizes))]
    publish("alarm cost", ["Alarms, µs", "Whole cycle, ms", "Share", "State, bytes"], [row])


def main(plants: int = 15, first_seed: int = 100_000) -> None:
    days = HEALTHY + DEAD + SWINGING
    seeds = {day: range(first_seed + n * plants, first_seed + (n + 1) * plants) for n, day in enumerate(days)}
    publish(
        "false alarms",
        ["Day", "Plants", "False `cv_not_answering`", "False `swing`", "`swing` in a loop that does not settle"],
        [healthy(day, seeds[day]) for day in HEALTHY],
    )
    publish(
        "dead sensors",
        ["Sensor", "Plants", "Alarmed", "True error by then: median, worst", "Missed, near", "Missed, far"],
        [dead(day, seeds[day]) for day in DEAD],
    )
    publish(
        "swings",
        ["Cause", "Plants", "Warned", "Median cycles until then", "Missed, small", "Missed, large"],
        [swinging(day, seeds[day]) for day in SWINGING],
    )
    cost(seeds["drift"][:5])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
