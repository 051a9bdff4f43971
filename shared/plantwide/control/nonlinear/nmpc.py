"""The regulator block of a nonlinear controller. It has the linear regulator's objective, on the equations."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from plantwide.control.horizon import Reference, make_plan, reference_of, stays_in_bands
from plantwide.control.limit_paths import final_tuning
from plantwide.control.nonlinear.problem import HorizonGrid, NmpcProblem, Trajectory, build_problem
from plantwide.control.nonlinear.program import NmpcNlp
from plantwide.control.nonlinear.sqp import Sqp
from plantwide.control.nonlinear.starts import random_profiles
from plantwide.control.nonlinear.terminal_cost import terminal_cost
from plantwide.control.nonlinear.transcription import times_of
from plantwide.control.nonlinear_model import NonlinearModel
from plantwide.control.scaled_tuning import ScaledTuning, ScaledTuningCache
from plantwide.messages import Array, ControlInputs, NmpcState, Plan, Status, no_plan
from plantwide.models.errors import ModelError

_MAX_SQP_MOVES = 1500  # its QP is dense
_NO_MOVE = 1e-7  # scaled; an interior-point method never ends exactly at rest
_ACTIVE_MARGIN = 1e-7  # scaled; a constraint this near its limit is reported as active
_SAME_COST_RELATIVE = 1e-6  # a further start must do better by more than rounding
_SAME_COST_ABSOLUTE = 1e-9


class _Outcome(NamedTuple):
    trajectory: Trajectory | None
    status: Status
    solver: str
    detail: str = ""


class Nmpc:
    """Each cycle builds an `NmpcProblem`, which states the objective and the constraints, and solves it.

    Least-squares problems go to Gauss-Newton SQP first. IPOPT takes the others, and any that SQP cannot finish.
    """

    def __init__(self, model: NonlinearModel) -> None:
        self.model = model
        self.augmented = model.augmented
        self._final_tuning = ScaledTuningCache(model.augmented)
        self.scaled_tuning = ScaledTuningCache(model.augmented)
        self._grid = HorizonGrid(model.augmented)
        spec = model.augmented.controller.spec

        collocated = spec.transcription.method == "collocation"
        has_end_constraints = spec.terminal == "constraint" or bool(spec.end)
        least_squares = spec.objective == "squared" and spec.minimize is None and spec.maximize is None
        suits_sqp = (
            least_squares
            and collocated
            and not has_end_constraints
            and spec.solver == "auto"
            and spec.starts == 1
            and self._grid.n_blocks * model.augmented.n_u <= _MAX_SQP_MOVES
        )
        self._sqp = Sqp(model, self._grid) if suits_sqp else None

        # With every MV off, SQP only solves the model's equations: it gives the free response.
        may_hold_mvs = spec.objective == "l1" and collocated and not has_end_constraints
        self._free_response = Sqp(model, self._grid) if may_hold_mvs else None
        self._nlp = NmpcNlp(model, self._grid, is_fallback=suits_sqp)
        self._n_nodes = model.elements * len(times_of(spec.transcription, model.dae))  # in a step

    def step(self, last: NmpcState | None, inputs: ControlInputs) -> tuple[NmpcState | None, Plan]:
        """One cycle's plan, and the state for the next.

        1. The target becomes references and limits along the horizon, and a terminal cost. They make the problem.
        2. If holding the MVs costs nothing by the l1 objective, the plan is the free response.
        3. Otherwise the problem is solved, starting from the last solution if there is one.
        4. The solution's steps are spread over the cycles, and the constraints that it reaches are named.

        The state holds the solution's MVs U and nodes V, for the warm start, and the terminal cost's P with what it
        was computed from, so that it can serve again. It is None at first and after a failure.
        """
        augmented, grid = self.augmented, self._grid
        assert inputs.target is not None
        tuning = self.scaled_tuning(inputs.tuning)
        reference = reference_of(
            augmented, tuning, inputs, inputs.target, grid.plant_moves_by_block_end, augmented.horizon
        )
        weights = tuning  # unless a limit is announced, which may be one that has no weight yet
        if (at_end := final_tuning(augmented, inputs)) is not None:
            weights = self._final_tuning(at_end)
        terminal = terminal_cost(self.model, last, weights, inputs, reference)
        problem = build_problem(self.model, grid, weights, inputs, reference, terminal.P, terminal.gradient)

        if held := self._with_mvs_held(problem, tuning, inputs, reference):
            trajectory, status, solver, detail = _Outcome(held, Status.OPTIMAL, "none")
        else:
            trajectory, status, solver, detail = self._solve(problem, last, tuning)
        if trajectory is None or trajectory.h is None:
            return None, no_plan(status, solver, detail)

        u_change = trajectory.U - reference.u_now
        if solver != Sqp.name:
            _zero_leading_noise(u_change)
        u_change, y = self._by_cycle(u_change, trajectory.h[:, : len(augmented.controller.y)], inputs)
        plan = make_plan(augmented, tuning, inputs, reference, u_change, y, status, solver)
        active = self._active_constraints(problem, trajectory.h)
        if active or trajectory.unmet:
            detail = f"the plan cannot meet {', '.join(trajectory.unmet)}" if trajectory.unmet else ""
            plan = replace(plan, active=plan.active + active, detail=detail)
        return NmpcState(trajectory.U, trajectory.V, terminal.P, terminal.computed_from), plan

    def _with_mvs_held(
        self, problem: NmpcProblem, tuning: ScaledTuning, inputs: ControlInputs, reference: Reference
    ) -> Trajectory | None:
        """The free response, if it costs nothing by the l1 objective. Then there is nothing to optimise."""
        if self._free_response is None or not tuning.only_bands:
            return None
        all_off = replace(problem, mv_on=np.zeros_like(problem.mv_on))
        response = self._free_response.solve(all_off, self._constant_guess(problem))
        if response is None or response.h is None:
            return None
        gaps = response.h[:, self.model.gaps]
        if not ((self.model.gap_low <= gaps) & (gaps <= 0)).all():
            return None
        if not stays_in_bands(self.augmented, tuning, inputs, reference, self._grid.end_cycles - 1, response.h):
            return None
        return response

    def _solve(self, problem: NmpcProblem, last: NmpcState | None, tuning: ScaledTuning) -> _Outcome:
        """SQP from the best guess; else IPOPT from one guess after another, and then from any further starts."""
        if self._sqp and (trajectory := self._sqp.solve(problem, next(self._guesses(last, problem)))):
            return _Outcome(trajectory, Status.OPTIMAL, Sqp.name)

        for guess in self._guesses(last, problem):
            best, solution = self._nlp.solve(problem, guess)
            if best is not None or solution.status is Status.TIMED_OUT:
                break

        further_starts = self.augmented.controller.spec.starts - 1
        for U in random_profiles(further_starts, self._grid.n_steps, problem.u_now, tuning.mv.low, tuning.mv.high):
            guess = self._simulated_guess(problem, np.where(problem.mv_on, U, problem.u_now))
            other, other_solution = self._nlp.solve(problem, guess)
            if other is not None and (best is None or _costs_less(other, best)):
                best, solution = other, other_solution
        return _Outcome(best, solution.status, self._nlp.solver.name, solution.detail)

    def _guesses(self, last: NmpcState | None, problem: NmpcProblem) -> Iterator[Trajectory]:
        """Starting guesses, the most promising first."""
        N = self._grid.n_steps
        if last is not None and last.V.shape == (N, self._n_nodes, len(problem.start)):
            yield self._shifted_guess(last)
        if self.augmented.controller.spec.batch:
            yield self._simulated_guess(problem, np.tile(problem.u_now, (N, 1)))
        yield self._constant_guess(problem)
        yield self._straight_guess(problem)

    def _shifted_guess(self, last: NmpcState) -> Trajectory:
        """The warm start: the last solution, a cycle on."""
        grid = self._grid
        U, V = last.U[grid.shifted_steps], last.V[grid.shifted_steps]
        if grid.n_steps == self.augmented.horizon > 1:  # the new last step goes on as the one before it did
            U[-1] = 2 * last.U[-1] - last.U[-2]
            V[-1] = last.V[-1] + last.V[-1, -1] - last.V[-2, -1]
        return Trajectory(U, V)

    def _constant_guess(self, problem: NmpcProblem) -> Trajectory:
        """The plant standing still."""
        N = self._grid.n_steps
        return Trajectory(np.tile(problem.u_now, (N, 1)), np.tile(problem.start, (N, self._n_nodes, 1)))

    def _straight_guess(self, problem: NmpcProblem) -> Trajectory:
        """A straight line to the target."""
        N, n_x = self._grid.n_steps, self.model.n_x
        x_target, u_target = problem.terminal_target[:n_x], problem.terminal_target[n_x:]
        last_node = np.concatenate([x_target, problem.start[n_x:]])
        V = np.linspace(problem.start, last_node, N * self._n_nodes).reshape(N, self._n_nodes, len(last_node))
        return Trajectory(np.linspace(problem.u_now, u_target, N), V)

    def _simulated_guess(self, problem: NmpcProblem, U: Array) -> Trajectory:
        """The states that these MVs give, for as far as the equations can be integrated; constant from there."""
        model = self.model
        reached = [problem.start]
        with suppress(ModelError):
            for w, length in zip(np.hstack([U, problem.v_during]), problem.lengths, strict=True):
                x = reached[-1][: model.n_x]
                for _ in range(int(length)):
                    x = model.integrator(x, np.concatenate([w, problem.d]))
                reached.append(model.node(x, w, problem.d))
        n_missing = len(U) + 1 - len(reached)
        boundaries = np.array(reached + [reached[-1]] * n_missing)
        V = np.linspace(boundaries[:-1], boundaries[1:], self._n_nodes + 1, axis=1)[:, 1:]
        return Trajectory(U, V)

    def _by_cycle(self, u_change: Array, y: Array, inputs: ControlInputs) -> tuple[Array, Array]:
        """From a row a step to a row for each cycle that is left. Within a step, y is interpolated."""
        grid, horizon = self._grid, self.augmented.horizon
        if grid.n_steps < horizon:
            cycles = np.arange(1, horizon + 1)
            from_now = np.vstack([self.augmented.y_scaling.scaled(inputs.estimate.y), y])
            y = np.column_stack([np.interp(cycles, [0, *grid.end_cycles], output) for output in from_now.T])
            u_change = u_change.repeat(grid.lengths, axis=0)
        cycles_left = horizon - inputs.elapsed
        return u_change[:cycles_left], y[:cycles_left]

    def _active_constraints(self, problem: NmpcProblem, h: Array) -> list[dict[str, Any]]:
        """For the record: each path constraint that the plan reaches, and the cycle at which it first does."""
        active = (h[:, self.model.gaps] > -_ACTIVE_MARGIN) & (problem.lengths > 0)[:, None]
        end_cycles = self._grid.end_cycles
        return [
            {"tag": self.model.gap_names[i], "limit": "constraint", "first": int(end_cycles[active[:, i].argmax()])}
            for i in np.flatnonzero(active.any(axis=0))
        ]


def _zero_leading_noise(u_change: Array) -> None:
    """Leaves each MV exactly where it is until its first real move. Works in place, on (N, n_u)."""
    moves = np.diff(u_change, axis=0, prepend=np.zeros((1, u_change.shape[1])))
    not_moved_yet = np.logical_and.accumulate(np.abs(moves) < _NO_MOVE)
    u_change[not_moved_yet] = 0


def _costs_less(candidate: Trajectory, best: Trajectory) -> bool:
    return candidate.cost < best.cost - _SAME_COST_RELATIVE * abs(best.cost) - _SAME_COST_ABSOLUTE
