"""The regulator block of a nonlinear controller. It has the linear regulator's objective, on the equations."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from plantwide.control.horizon import Reference, finish, reference_of, stays_in_bands, tail
from plantwide.control.nonlinear.problem import NmpcProblem, Path, Steps, task_of
from plantwide.control.nonlinear.program import Program
from plantwide.control.nonlinear.sqp import Sqp
from plantwide.control.nonlinear.starts import random_profiles
from plantwide.control.nonlinear.transcription import times_of
from plantwide.control.nonlinear_model import NonlinearModel
from plantwide.control.scaled_tuning import ScaledTuning, ScaledTuningCache
from plantwide.messages import Array, ControlInputs, NmpcState, Plan, Status, no_plan
from plantwide.models.errors import ModelError
from plantwide.models.linear import hold

_SAME_TAIL = 0.01  # how far the linear model at the target may change before its tail is worked out again
_MOST_MOVES = 1500  # for the dense QP
_NO_MOVE = 1e-7  # an interior-point method never ends exactly at rest


class Nmpc:
    """Least-squares problems go to Gauss-Newton SQP first. IPOPT takes the others, and any that SQP cannot finish."""

    def __init__(self, model: NonlinearModel) -> None:
        self.model, self.augmented, spec = model, model.augmented, model.augmented.controller.spec
        self.scaled_tuning, self._steps = ScaledTuningCache(model.augmented), Steps(model.augmented)
        plain = spec.objective == "squared" and spec.terminal != "constraint" and spec.solver == "auto"
        plain &= (spec.minimize, spec.maximize, spec.end, spec.starts) == (None, None, [], 1)
        plain &= (
            spec.transcription.method == "collocation" and len(self._steps.ends) * model.augmented.n_u <= _MOST_MOVES
        )
        self._sqp = Sqp(model, self._steps) if plain else None
        may_rest = spec.objective == "l1" and spec.terminal != "constraint" and not spec.end
        self._free_run = Sqp(model, self._steps) if may_rest and spec.transcription.method == "collocation" else None
        self._program = Program(model, self._steps, seldom=plain)
        self._nodes = model.elements * len(times_of(spec.transcription, model.dae))

    def step(self, last: NmpcState | None, inputs: ControlInputs) -> tuple[NmpcState | None, Plan]:
        augmented, steps, target, scaled_tuning = (
            self.augmented,
            self._steps,
            inputs.target,
            self.scaled_tuning(inputs.tuning),
        )
        assert target is not None
        reference = reference_of(augmented, scaled_tuning, inputs, target, steps.reach, augmented.horizon)
        P, tail_for, end_cost = self._terminal_cost(last, scaled_tuning, inputs, reference)
        problem = task_of(self.model, steps, scaled_tuning, inputs, reference, P, end_cost)
        path, status, solver, detail = (
            self._resting(problem, scaled_tuning, inputs, reference),
            Status.OPTIMAL,
            "none",
            "",
        )
        if path is None:
            path, status, solver, detail = self._solve(problem, last, scaled_tuning)
        if path is None or path.h is None:
            return None, no_plan(status, solver, detail)

        change, y = path.U - reference.u_now, path.h[:, : len(augmented.controller.y)]
        if solver != Sqp.name:
            moves = np.diff(change, axis=0, prepend=np.zeros((1, augmented.n_u)))
            change[np.logical_and.accumulate(np.abs(moves) < _NO_MOVE)] = 0
        if steps.count < augmented.horizon:
            cycles, now = np.arange(1, augmented.horizon + 1), augmented.y_scaling.scaled(inputs.estimate.y)
            y = np.column_stack([np.interp(cycles, [0, *steps.finish], column) for column in np.vstack([now, y]).T])
            change = change.repeat(steps.lengths, axis=0)
        left = augmented.horizon - inputs.elapsed
        plan = finish(augmented, scaled_tuning, inputs, reference, change[:left], y[:left], status, solver)
        met = (path.h[:, self.model.gaps] > -1e-7) & (problem.lengths > 0)[:, None]
        active = [
            {"tag": self.model.gap_names[i], "limit": "constraint", "first": int(steps.finish[met[:, i].argmax()])}
            for i in np.flatnonzero(met.any(axis=0))
        ]
        if active or path.unmet:
            detail = f"the plan cannot meet {', '.join(path.unmet)}" if path.unmet else ""
            plan = replace(plan, active=plan.active + active, detail=detail)
        return NmpcState(path.U, path.V, P, tail_for), plan

    def _resting(
        self, problem: NmpcProblem, scaled_tuning: ScaledTuning, inputs: ControlInputs, reference: Reference
    ) -> Path | None:
        """The path with the MVs held, if the l1 objective has nothing against it."""
        if self._free_run is None or not scaled_tuning.only_bands:
            return None
        path = self._free_run.solve(replace(problem, on=np.zeros_like(problem.on)), self._standing(problem))
        if path is None or path.h is None:
            return None
        gaps = path.h[:, self.model.gaps]
        allowed = ((self.model.gap_low <= gaps) & (gaps <= 0)).all()
        return (
            path
            if allowed
            and stays_in_bands(self.augmented, scaled_tuning, inputs, reference, self._steps.finish - 1, path.h)
            else None
        )

    def _standing(self, problem: NmpcProblem) -> Path:
        return Path(
            np.tile(problem.u_now, (self._steps.count, 1)), np.tile(problem.start, (self._steps.count, self._nodes, 1))
        )

    def _solve(
        self, problem: NmpcProblem, last: NmpcState | None, scaled_tuning: ScaledTuning
    ) -> tuple[Path | None, Status, str, str]:
        if self._sqp and (path := self._sqp.solve(problem, next(self._guesses(last, problem)))):
            return path, Status.OPTIMAL, Sqp.name, ""
        for guess in self._guesses(last, problem):
            best, solution = self._program.solve(problem, guess)
            if best is not None or solution.status is Status.TIMED_OUT:
                break
        for U in random_profiles(
            self.augmented.controller.spec.starts - 1,
            self._steps.count,
            problem.u_now,
            scaled_tuning.mv.low,
            scaled_tuning.mv.high,
        ):
            path, other = self._program.solve(
                problem, self._rolled_out(problem, np.where(problem.on, U, problem.u_now))
            )
            if path is not None and (best is None or path.cost < best.cost - 1e-6 * abs(best.cost) - 1e-9):
                best, solution = path, other
        return best, solution.status, self._program.solver.name, solution.detail

    def _guesses(self, last: NmpcState | None, problem: NmpcProblem) -> Iterator[Path]:
        """The last solution moved on by a cycle; else the plant standing still; else a line to the target."""
        steps, n_x, N = self._steps, self.model.n_x, self._steps.count
        if last is not None and last.V.shape == (N, self._nodes, len(problem.start)):
            U, V = last.U[steps.shifted], last.V[steps.shifted]
            if steps.count == self.augmented.horizon > 1:  # the new last step goes on as the one before it did
                U[-1], V[-1] = 2 * last.U[-1] - last.U[-2], last.V[-1] + last.V[-1, -1] - last.V[-2, -1]
            yield Path(U, V)
        if self.augmented.controller.spec.batch:
            yield self._rolled_out(problem, np.tile(problem.u_now, (N, 1)))
        yield self._standing(problem)
        there = np.concatenate([problem.end[:n_x], problem.start[n_x:]])
        nodes = np.linspace(problem.start, there, N * self._nodes).reshape(N, self._nodes, len(there))
        yield Path(np.linspace(problem.u_now, problem.end[n_x:], N), nodes)

    def _rolled_out(self, problem: NmpcProblem, U: Array) -> Path:
        """The states that these MVs give, for as far as the equations can be integrated."""
        model, ends = self.model, [problem.start]
        with suppress(ModelError):
            for w, length in zip(np.hstack([U, problem.driving]), problem.lengths, strict=True):
                x = ends[-1][: model.n_x]
                for _ in range(int(length)):
                    x = model.integrator(x, np.concatenate([w, problem.d]))
                ends.append(model.node(x, w, problem.d))
        path = np.array(ends + ends[-1:] * (len(U) + 1 - len(ends)))
        return Path(U, np.linspace(path[:-1], path[1:], self._nodes + 1, axis=1)[:, 1:])

    def _terminal_cost(
        self, last: NmpcState | None, scaled_tuning: ScaledTuning, inputs: ControlInputs, reference: Reference
    ) -> tuple[Array, Array, Array]:
        """The tail of the linear model at the target, what it was worked out from, and a linear term."""
        model, augmented, target, spec = self.model, self.augmented, inputs.target, self.augmented.controller.spec
        assert target is not None and augmented.formulas is not None
        n, n_cv, mvs = model.n_x + augmented.n_u, augmented.n_cv, np.flatnonzero(scaled_tuning.mv.on)
        P, linear = np.zeros((n, n)), np.zeros(n)
        if spec.terminal != "tail" or spec.batch or scaled_tuning.l1:
            return P, np.empty(0), linear
        w = np.concatenate([target.end.u, reference.v[-1]])
        _, _, A, B, _, C, D, _ = model.linearised(target.end.x, w, inputs.estimate.d)
        if not np.isfinite(A.sum() + B.sum() + C.sum() + D.sum()):
            return P, np.empty(0), linear
        if augmented.formulas.objective is not None:  # what the last state will earn as it settles, with the MVs held
            linear[: model.n_x] = -np.linalg.lstsq(A.T, model.cost_slope(C), rcond=1e-9)[0]
        weights = (
            scaled_tuning.weight,
            scaled_tuning.rest_weight(target.has_mv_target)[mvs],
            scaled_tuning.move_weight[mvs],
        )
        now = np.concatenate([part.ravel() for part in (A, B[:, mvs], C[:n_cv], D[:n_cv, mvs], 100 * mvs, *weights)])
        same = last is not None and last.tail_for.shape == now.shape
        if last is not None and same and (np.abs(now - last.tail_for) <= _SAME_TAIL * np.abs(now) + 1e-9).all():
            return last.tail, last.tail_for, linear
        if len(mvs) and (found := tail(*hold(A, B[:, mvs], 1.0), C[:n_cv], D[:n_cv, mvs], *weights)):
            used = np.concatenate([np.arange(model.n_x), model.n_x + mvs])
            P[np.ix_(used, used)] = found[0]
        return P, now, linear
