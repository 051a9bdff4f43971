"""Gauss-Newton SQP on the collocated equations: the quick way to a least-squares plan.

Each iteration solves for the nodes element by element, condenses the states away, and solves a QP in the moves alone.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from plantwide.control.nonlinear.problem import NmpcProblem, Path, Steps, soft_rows
from plantwide.control.nonlinear_model import NonlinearModel
from plantwide.messages import Array
from plantwide.models.symbolic import Evaluator
from plantwide.solvers.soft_qp import solve_soft

_ITERATIONS = 30
_CLOSE, _NODES_CLOSE = 1e-3, 3e-3  # scaled steps that end the search. The nodes' error is about the square of theirs
_STEEPEST = 1e6  # growth over the horizon; beyond it condensing loses too many digits


@dataclass(frozen=True)
class _Point:
    moves: Array
    U: Array
    V: Array


class Sqp:
    name = "sqp"

    def __init__(self, model: NonlinearModel, steps: Steps) -> None:
        augmented, dae = model.augmented, model.dae
        self._steps, self._n_x, self._n_u, self._n_cv = steps, model.n_x, augmented.n_u, augmented.n_cv
        self._collocation, self._soft = model.collocation(steps.count, slice(0, augmented.n_u)), soft_rows(model)
        node = ca.vertcat(dae.x, dae.z)
        slopes = ca.jacobian(dae.h, ca.vertcat(node, dae.q[: augmented.n_u]))
        self._outputs = Evaluator([node, dae.q], [dae.h], [slopes], count=steps.count)
        self._on = b""
        self._T: Array = np.empty((0, 0, 0))
        self._hard = np.empty((0, 0))  # the moves, and the MVs at the blocks' ends

    def solve(self, problem: NmpcProblem, guess: Path) -> Path | None:
        """None if it does not converge."""
        steps, on = self._steps, problem.on
        if on.tobytes() != self._on:  # T is each step's MVs per unit of each block's move
            self._on = on.tobytes()
            self._T = np.kron(steps.made, np.eye(self._n_u)[:, on]).reshape(
                steps.count, self._n_u, len(steps.ends) * on.sum()
            )
            n_m = self._T.shape[2]
            self._hard = np.vstack([np.eye(n_m), self._T[steps.ends - 1][:, on].reshape(n_m, n_m)])
        limits = np.array([[-problem.down, problem.u_low], [problem.up, problem.u_high]])[..., on].reshape(
            2, len(self._hard)
        )
        reached = np.concatenate([problem.u_now[None], guess.U[steps.ends - 1]])[:, on]
        moves = ((reached[1:] - reached[:-1]) / (steps.ends - steps.first)[:, None]).ravel()
        moves = moves.clip(*limits[:, : len(moves)])
        point, penalty = _Point(moves, problem.u_now + self._T @ moves, guess.V), 1e-3
        for _ in range(_ITERATIONS):
            try:
                found = self._step(problem, point, limits)
            except np.linalg.LinAlgError:
                return None
            if found is None:
                return None
            full, h_full, h, gap = found
            if np.abs(full.U - point.U).max() <= _CLOSE and np.abs(full.V - point.V).max(initial=0.0) <= _NODES_CLOSE:
                return Path(full.U, full.V, h_full)
            # A step must lower the cost plus a penalty on what the equations miss.
            cost, hoped = self._cost(problem, point, h), self._cost(problem, full, h_full)
            gap += self._outside(problem, point)
            penalty = max(penalty, 2 * (hoped - cost) / gap if gap > 1e-12 else 0.0)
            merit, fall = cost + penalty * gap, cost - hoped + penalty * gap
            for share in 0.5 ** np.arange(12):
                trial = _Point(
                    *(a + share * (b - a) for a, b in zip(vars(point).values(), vars(full).values(), strict=True))
                )
                if self._merit(problem, trial, penalty) <= merit - 1e-4 * share * fall + 1e-12:
                    break
            else:
                return None
            point = trial
        return None

    def _arguments(self, problem: NmpcProblem, point: _Point) -> tuple[Array, Array, Array]:
        """Each step's start, and the q that drives it and that stands at its end."""
        n_w = self._n_u + problem.driving.shape[1]
        q = np.empty((2, len(point.U), n_w + len(problem.d)))
        q[:, :, : self._n_u], q[:, :, n_w:] = point.U, problem.d
        q[0, :, self._n_u : n_w], q[1, :, self._n_u : n_w] = problem.driving, problem.standing
        return np.concatenate([problem.start[None], point.V[:-1, -1]])[:, : self._n_x], q[0], q[1]

    def _step(self, problem: NmpcProblem, point: _Point, limits: Array) -> tuple[_Point, Array, Array, float] | None:
        """The point after a full step with its outputs by the linear model; the outputs and the equations' miss now."""
        T, n_x, n_cv, (N, _, n), n_m = self._T, self._n_x, self._n_cv, point.V.shape, len(point.moves)
        starts, driving, standing = self._arguments(problem, point)
        residuals, newton = self._collocation.linearised(starts, point.V, driving, problem.lengths)
        h, slopes = self._outputs(point.V[:, -1], standing)
        last = newton[:, newton.shape[1] - n :]

        # S[k] @ [1; change in the moves] is [1; change in the start of step k; change in its MVs].
        S = np.zeros((N + 1, 1 + n_x + self._n_u, 1 + n_m))
        S[:, 0, 0], S[:N, 1 + n_x :, 1:], S[N, 1 + n_x :, 1:] = 1, T, T[-1]
        for transition, before, after in zip(last[:, :n_x], S, S[1:, 1 : 1 + n_x], strict=False):
            np.dot(transition, before, out=after)
        if not np.abs(S[N]).max() < _STEEPEST:
            return None
        through = slopes[:, :, :n] @ last
        through[:, :, 1 + n_x :] += slopes[:, :, n:]
        Y = through @ S[:N]
        Y[:, :, 0] += h

        errors = Y[:, :n_cv].copy()
        errors[:, :, 0] -= problem.y_ref
        rows = [(errors * np.sqrt(problem.q)[:, :, None]).reshape(-1, 1 + n_m)]
        if problem.r.any():
            resting = np.concatenate([(point.U - problem.u_ref)[:, :, None], T], axis=2)
            rows.append((resting * np.sqrt(problem.r)[:, :, None]).reshape(-1, 1 + n_m))
        away = S[N, 1:].copy()
        away[:, 0] += np.concatenate([point.V[-1, -1, :n_x], point.U[-1]]) - problem.end
        G = sum(part.T @ part for part in rows) + away.T @ (problem.tail @ away)
        s = self._move_weights(problem)
        H, f = G[1:, 1:] + np.diag(s), G[1:, 0] + s * point.moves

        hard, (k, i) = self._hard, np.nonzero(problem.weight)
        soft, at_ends = (
            Y[k, self._soft[i]],
            np.concatenate([point.moves, point.U[self._steps.ends - 1][:, problem.on].ravel()]),
        )
        change = solve_soft(
            H,
            f,
            np.concatenate([hard, soft[:, 1:]]),
            low=np.concatenate([limits[0] - at_ends, problem.low[k, i] - soft[:, 0]]),
            high=np.concatenate([limits[1] - at_ends, problem.high[k, i] - soft[:, 0]]),
            weight=np.concatenate([np.full(len(hard), np.inf), problem.weight[k, i]]),
        )
        if change is None or not np.isfinite(change).all():
            return None
        step = np.concatenate([[1.0], change])
        V = point.V + (newton @ (S[:N] @ step)[:, :, None]).reshape(point.V.shape)
        return _Point(point.moves + change, point.U + T @ change, V), Y @ step, h, float(np.abs(residuals).sum())

    def _move_weights(self, problem: NmpcProblem) -> Array:
        steps = self._steps
        return (problem.s[steps.first] * (steps.ends - steps.first)[:, None])[:, problem.on].ravel()

    def _cost(self, problem: NmpcProblem, point: _Point, h: Array) -> float:
        soft = h[:, self._soft]
        away = np.concatenate([point.V[-1, -1, : self._n_x], point.U[-1]]) - problem.end
        pairs = (
            (problem.q, h[:, : self._n_cv] - problem.y_ref),
            (problem.r, point.U - problem.u_ref),
            (problem.weight, soft - np.clip(soft, problem.low, problem.high)),
            (self._move_weights(problem), point.moves),
        )
        return float(sum(np.vdot(weight * error, error) for weight, error in pairs) + away @ problem.tail @ away)

    def _outside(self, problem: NmpcProblem, point: _Point) -> float:
        U = point.U[self._steps.ends - 1]
        return float(np.abs(U - np.clip(U, problem.u_low, problem.u_high)).sum())

    def _merit(self, problem: NmpcProblem, point: _Point, penalty: float) -> float:
        starts, driving, standing = self._arguments(problem, point)
        gap = np.abs(self._collocation.residuals(starts, point.V, driving, problem.lengths)).sum()
        return self._cost(problem, point, self._outputs(point.V[:, -1], standing)[0]) + penalty * (
            gap + self._outside(problem, point)
        )
