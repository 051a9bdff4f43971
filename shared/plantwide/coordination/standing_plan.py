"""A controller's latest good plan, read at a later cycle: between a slow controller's runs, or after a failure."""

from typing import NamedTuple

import numpy as np

from plantwide.messages import Array, Plan


class StandingPlan(NamedTuple):
    """A plan has a row for each of its controller's own steps. Here every time is in the application's cycles."""

    plan: Plan
    made_in: int  # the cycle
    cycles_per_step: int
    is_in_use: bool  # its moves have been written so far

    def steps_taken(self, cycle: int) -> int:
        return (cycle - self.made_in) // self.cycles_per_step

    def mvs_at(self, cycle: int) -> list[float]:
        return self.plan.u[self.steps_taken(cycle)].tolist()

    def mv_path(self, mv: int, cycle: int) -> Array:
        """An MV's planned value in each cycle from this one on. It is held over a step."""
        return self.plan.u[:, mv].repeat(self.cycles_per_step)[cycle - self.made_in :]

    def output_path(self, output: int, cycle: int) -> Array:
        """An output's predicted value in each cycle from this one on."""
        return self._output_by_cycle(output)[cycle - self.made_in :]

    def expected_change(self, output: int, cycle: int) -> float:
        """Of an output, from the controller's last estimate to this cycle. Zero if the plan was not followed."""
        age = cycle - self.made_in
        if not self.is_in_use or not 0 < age <= len(self.plan.u) * self.cycles_per_step:
            return 0.0
        path = self._output_by_cycle(output)
        last_estimated = (age - 1) // self.cycles_per_step * self.cycles_per_step
        return float(path[age] - path[last_estimated])

    def _output_by_cycle(self, output: int) -> Array:
        path = self.plan.y[:, output]
        if self.cycles_per_step == 1:
            return path
        steps = np.arange((len(path) - 1) * self.cycles_per_step + 1) / self.cycles_per_step
        return np.interp(steps, np.arange(len(path)), path)
