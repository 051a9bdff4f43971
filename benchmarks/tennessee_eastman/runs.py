"""A step test of the plant, and runs of 30 hours under any controller."""

import csv
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import httpx
import numpy as np

from benchmarks.tennessee_eastman.plant import CYCLE_H, TAGS, Plant, Shutdown
from plantwide.identification import StepTestSettings, step_test
from plantwide.identification.steptest import sequencer
from plantwide.messages import Array

SETTLING_TIME_MIN = 600
UPSET_AT_H, RUN_H = 10, 30

Readings = dict[str, float]
Controller = Callable[[Readings], Mapping[str, float]]


@dataclass(frozen=True)
class Run:
    """A row for each cycle: the CVs as read, the MVs as applied from then on, and the `true_cost` that followed."""

    rows: list[Readings]
    shutdown: str = ""

    def trend(self, tag: str, from_h: float = 0) -> Array:
        return np.array([row[tag] for row in self.rows[round(from_h / CYCLE_H) :]])

    def cost(self, from_h: float = UPSET_AT_H) -> float:
        return np.nan if self.shutdown else float(self.trend("true_cost", from_h).mean())

    def g_error(self, from_h: float = UPSET_AT_H) -> float:
        """The RMS distance of the analyser's readings from G's setpoint."""
        errors = self.trend("G", from_h) - TAGS.cvs["G"].nominal
        return np.nan if self.shutdown else float(np.sqrt(np.mean(errors**2)))

    def cycles_outside(self) -> dict[str, int]:
        """For each CV that was ever read outside its limits."""
        counts = {
            name: int(np.sum((self.trend(name) < cv.low) | (self.trend(name) > cv.high)))
            for name, cv in TAGS.cvs.items()
            if cv.low is not None and cv.high is not None
        }
        return {name: count for name, count in counts.items() if count}

    def last_mvs(self) -> Readings:
        return {name: self.rows[-1][name] for name in TAGS.mvs}

    def save(self, file: Path) -> None:
        """The tags alone, as a historian would export them."""
        with file.open("w", newline="") as stream:
            writer = csv.writer(stream)
            writer.writerow(["time", *TAGS.tags])
            for cycle, row in enumerate(self.rows):
                writer.writerow([f"{cycle * TAGS.cycle_time:g}", *(f"{row[tag]:.6g}" for tag in TAGS.tags)])


def run_step_test(seed: int) -> Run:
    """The default design, played by the sequencer that plays it on a live application. Raises Shutdown."""
    plan = step_test(TAGS, StepTestSettings(settling_time=SETTLING_TIME_MIN, seed=seed), run=False).design.plan
    plant, state, rows = Plant(seed), sequencer.State(), []
    while not state.over:
        readings = plant.read()
        state, moves = sequencer.step(plan, state, readings)
        plant.run_cycle(moves)
        rows.append(readings | moves | {"true_cost": plant.true_cost})
    return Run(rows)


def run_under(controller: Controller, seed: int, idv: int) -> Run:
    """IDV 0 is no upset. The noise is not that of the step test with the same seed."""
    plant, rows = Plant(1000 + seed), list[Readings]()
    for cycle in range(round(RUN_H / CYCLE_H)):
        if idv and cycle == round(UPSET_AT_H / CYCLE_H):
            plant.start_upset(idv)
        readings = plant.read()
        moves = controller(readings)
        try:
            plant.run_cycle(moves)
        except Shutdown as shutdown:
            return Run(rows, str(shutdown))
        rows.append({**readings, **moves, "true_cost": plant.true_cost})
    return Run(rows)


def pi_alone(readings: Readings) -> Readings:
    return {}


def fixed_at(mvs: Readings) -> Controller:
    """Takes the MVs to these values as fast as their move limits allow, and leaves them there."""

    def towards(readings: Readings) -> Readings:
        limits = {name: mv.max_move or np.inf for name, mv in TAGS.mvs.items()}
        return {
            name: float(np.clip(value, readings[name] - limits[name], readings[name] + limits[name]))
            for name, value in mvs.items()
        }

    return towards


def run_over_rest(http: httpx.Client, application: Path, seed: int, idv: int) -> Run:
    """Stores the application on a running platform, lets it control the plant, and deletes it."""
    url = f"/api/v1/applications/{TAGS.name}"

    def cycle(readings: Readings) -> Readings:
        answer = http.post(f"{url}/cycles", json={"values": readings}).raise_for_status().json()
        if answer["mode"] != "control":
            raise RuntimeError(f"the application left control in cycle {answer['cycle']}: {answer['reason']}")
        return answer["moves"]

    http.put(url, content=application.read_bytes(), headers={"Content-Type": "application/yaml"}).raise_for_status()
    try:
        http.put(f"{url}/mode", json={"mode": "control"}).raise_for_status()
        return run_under(cycle, seed, idv)
    finally:
        http.put(f"{url}/mode", json={"mode": "standby"}).raise_for_status()
        http.delete(url).raise_for_status()
