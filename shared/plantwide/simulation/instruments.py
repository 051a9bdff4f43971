"""The instruments and actuators between a simulated plant and its controllers, and the faults that they have."""

import math
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from plantwide.messages import PlantState
from plantwide.simulation.plant import SimulatedPlant

FaultKeys = dict[str, Any]  # those of a SignalFault, in the form in which they are stored


@dataclass(kw_only=True)
class Instruments:
    """A tag has one fault at a time. To read twice in a cycle gives the same readings."""

    faults: dict[str, FaultKeys] = field(default_factory=dict)
    frozen_at: dict[str, float | None] = field(default_factory=dict)
    stale_since: dict[str, int] = field(default_factory=dict)
    spiked: list[str] = field(default_factory=list)  # the spikes that this cycle's reading has shown
    behind: dict[str, list[float]] = field(default_factory=dict)  # for a lag or a delay: the reading, and those to come

    def give(self, plant: SimulatedPlant, state: PlantState, tag: str, fault: FaultKeys | None) -> None:
        """None clears the tag's fault. A lag or a delay starts as if the signal had been at rest."""
        self._clear(tag)
        if fault is None:
            return
        self.faults[tag] = fault
        if fault["type"] in ("lag", "delay"):
            self.behind[tag] = [plant.read(state)[tag] or 0.0]

    def play(self, plant: SimulatedPlant, state: PlantState) -> None:
        """Give and clear the faults that the scenario has for this cycle."""
        for tag, fault in plant.faults(state).items():
            self.give(plant, state, tag, fault.model_dump() if fault else None)

    def readings(self, plant: SimulatedPlant, state: PlantState) -> dict[str, float | None]:
        readings = plant.read(state)
        for tag in self.faults:
            if (healthy := readings[tag]) is not None:
                readings[tag] = self._spoilt(tag, healthy, plant.scenario.seed, state.cycle)
        self.spiked = [tag for tag, fault in self.faults.items() if fault["type"] == "spike"]
        return readings

    def ages(self, cycle: int) -> dict[str, int]:
        """Of the stale readings, in cycles."""
        stale = [tag for tag, fault in self.faults.items() if fault["type"] == "stale"]
        return {tag: cycle - self.stale_since.setdefault(tag, cycle) for tag in stale}

    def windup(self) -> dict[str, str]:
        return {tag: fault["direction"] for tag, fault in self.faults.items() if fault["type"] == "windup"}

    def taken(self, state: PlantState, moves: dict[str, float]) -> dict[str, float]:
        """Those of the moves that the MVs follow."""
        held = self.windup() | {tag: "both" for tag, fault in self.faults.items() if fault["type"] == "stuck"}
        return {
            tag: value
            for tag, value in moves.items()
            if held.get(tag) not in ("both", "up" if value > state.inputs[tag] else "down")
        }

    def advance(self, plant: SimulatedPlant, state: PlantState, moves: dict[str, float]) -> PlantState:
        """The plant a sample time later. An MV that has no move, or does not follow it, stays where it is."""
        later = plant.advance(state, self.taken(state, moves))
        for tag in list(self.spiked):
            self._clear(tag)
        if self.behind:
            self._catch_up(plant, later)
        self.play(plant, later)
        return later

    def _clear(self, tag: str) -> None:
        for by_tag in (self.faults, self.frozen_at, self.stale_since, self.behind):
            by_tag.pop(tag, None)
        self.spiked = [other for other in self.spiked if other != tag]

    def _spoilt(self, tag: str, healthy: float, seed: int, cycle: int) -> float | None:
        fault = self.faults[tag]
        match fault["type"]:
            case "bad":
                return None
            case "frozen" | "stale":
                return self.frozen_at.setdefault(tag, healthy)
            case "bias" | "spike":
                return healthy + fault["size"]
            case "noise":  # from a stream of the tag's own, so the scenario's noise stays as it is
                draw = np.random.default_rng([seed, cycle, zlib.crc32(tag.encode())]).standard_normal()
                return healthy + fault["size"] * draw
            case "quantized":
                return healthy - math.remainder(healthy, fault["size"])
            case "lag" | "delay":
                return self.behind[tag][0]
        return healthy

    def _catch_up(self, plant: SimulatedPlant, state: PlantState) -> None:
        """Take the readings that lag or are late one cycle on, to `state`."""
        app, readings = plant.app, plant.read(state)
        for tag, behind in self.behind.items():
            fault, healthy = self.faults[tag], readings[tag] or 0.0
            if fault["type"] == "lag":
                self.behind[tag] = [healthy + (behind[0] - healthy) * math.exp(-app.cycle_time / fault["size"])]
            else:
                self.behind[tag] = [*behind, healthy][-1 - app.cycle_at(fault["size"]) :]
