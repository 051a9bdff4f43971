"""The plant of Downs and Vogel under Ricker's PI loops, from `tep-studio`, seen through the tags of tags.yaml."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from tep_studio.control.controller import ControllerSetpoints, RickerMultiLoopController
from tep_studio.control.registry import RICKER_MODE1
from tep_studio.simulation.core import TennesseeEastmanProcess

import plantwide

TAGS_FILE = Path(__file__).with_name("tags.yaml")
TAGS = plantwide.load(TAGS_FILE)

CYCLE_H, SCAN_H, EULER_STEP_H = 0.1, 0.002, 0.0005
# As shipped, the feed gains of the %G loop are 10,000 times too large, and the loop shuts the plant down.
LOOPS = replace(RICKER_MODE1, nominal=replace(RICKER_MODE1.nominal, ff_gain_d=32e-4, ff_gain_e=46e-4))

# Places in tep-studio's arrays, from 0.
MEASUREMENTS = {"rate": 16, "G": 39, "press": 6, "level": 7, "sep_level": 11, "strip_level": 14, "purge_B": 29}
VALVES = {"purge_valve": 5, "A_valve": 2, "cond_valve": 10, "cool_valve": 9}
RECYCLE_VALVE, STEAM_VALVE = 4, 8
MEASURED_COST, TRUE_COST = 60, 61


class Shutdown(Exception):
    """One of the plant's interlocks has tripped."""


class Plant:
    def __init__(self, seed: int) -> None:
        process = TennesseeEastmanProcess()
        process.reset(seed=int(np.random.default_rng(seed).integers(2**30, 2**31)) | 1)  # its generator wants one odd
        self._kernel, self._state, self._scans = process.kernel, process.state, 0
        self._valves = self._kernel.xmv
        self._upsets = np.zeros(self._kernel.nidv)
        self._outputs = self._kernel.outputs(0.0, self._state)
        self._loops = RickerMultiLoopController(registry=LOOPS, enable_pct_g_feedback=True, enable_overrides=True)
        self._loops.reset(self._outputs["measurements"])
        self.mvs = {name: mv.nominal for name, mv in TAGS.mvs.items()}
        self.true_cost = float(self._outputs["process_monitors"][TRUE_COST])  # $/h, the mean over the latest cycle

    def start_upset(self, idv: int) -> None:
        """By its number in the paper, from 1."""
        self._upsets[idv - 1] = 1.0

    def read(self) -> dict[str, float]:
        """The MVs as they stand, and the CVs with their noise."""
        return (
            self.mvs
            | {name: float(self._outputs["measurements"][place]) for name, place in MEASUREMENTS.items()}
            | {name: float(self._valves[place]) for name, place in VALVES.items()}
            | {"cost": float(self._outputs["process_monitors"][MEASURED_COST])}
        )

    def run_cycle(self, moves: Mapping[str, float]) -> None:
        """Applies the MVs' new values, and runs on for six minutes."""
        self.mvs |= moves
        self._loops.setpoints = self._setpoints()
        self.true_cost = float(np.mean([self._scan() for _ in range(round(CYCLE_H / SCAN_H))]))
        code, message = self._kernel.shutdown_status()
        if code:
            raise Shutdown(f"at {self._scans * SCAN_H:.1f} h: {message}")

    def _setpoints(self) -> ControllerSetpoints:
        return ControllerSetpoints(
            production_rate=self.mvs["rate_sp"],
            pct_g=self.mvs["G_sp"],
            reactor_pressure=self.mvs["press_sp"],
            reactor_level=self.mvs["level_sp"],
            reactor_temperature=self.mvs["temp_sp"],
            ya=self.mvs["yA_sp"],
            yac=self.mvs["yAC_sp"],
            separator_level=TAGS.cvs["sep_level"].nominal,
            stripper_level=TAGS.cvs["strip_level"].nominal,
        )

    def _scan(self) -> float:
        """One scan of the PI loops, and the cost after it. The process's own `advance` takes twice as long."""
        time = self._scans * SCAN_H
        valves, _ = self._loops.compute_action(self._outputs["measurements"], time=time)
        biased = valves[RECYCLE_VALVE] + self.mvs["recycle"] - TAGS.mvs["recycle"].nominal  # keeps the level override
        valves[RECYCLE_VALVE], valves[STEAM_VALVE] = min(max(biased, 0.0), 100.0), self.mvs["steam"]
        self._valves = valves
        self._kernel.set_inputs(valves, self._upsets)
        for step in range(round(SCAN_H / EULER_STEP_H)):
            self._state += EULER_STEP_H * self._kernel.derivatives(time + step * EULER_STEP_H, self._state)
        self._scans += 1
        self._outputs = self._kernel.outputs(self._scans * SCAN_H, self._state)
        return self._outputs["process_monitors"][TRUE_COST]
