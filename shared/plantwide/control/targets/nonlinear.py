"""The steady target of a nonlinear model: the ranked linear problem, solved again and again in a trust region."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgesv

from plantwide.control.nonlinear_model import NonlinearModel
from plantwide.control.scaled_tuning import ScaledTuning
from plantwide.control.targets.ranked import Rows
from plantwide.control.targets.selector import Selector
from plantwide.control.targets.stages import Steady, SteadyProblem, is_clear, mv_bounds, solve_stages
from plantwide.messages import Array, ControlInputs, SteadyPoint

_ITERATIONS = 80
_FIRST_RADIUS = 0.1
_STRIDE = 0.2  # the longest of Newton's steps, so that they follow one branch to a far target
_CLOSE = 1e-7
_STEEPEST = 100.0  # of a steady state against an MV, scaled; beyond it a turning point is near
_AT_REST = 1e-5


class NonlinearSelector(Selector):
    """Its state is the last target z = [u; x], from which the search starts, so it stays on one branch."""

    def __init__(self, model: NonlinearModel) -> None:
        super().__init__(model.augmented)
        self._model = model

    def _solve(
        self, state: Any, inputs: ControlInputs, scaled_tuning: ScaledTuning, u_now: Array, v: Array, setpoint: Array
    ) -> tuple[Any, Steady, SteadyPoint, str]:
        now, n_u = np.concatenate([u_now, inputs.estimate.x]), self.augmented.n_u
        search = _Search(self._model, scaled_tuning, now, v, inputs.estimate.d, setpoint)
        steady, trouble = search.by_newton(now if state is None else state), ""
        if steady is None:
            steady, trouble = search.from_any([start for start in (state, now, 0 * now) if start is not None])
        return steady.z, steady, SteadyPoint(steady.z[n_u:], steady.z[:n_u], steady.y), trouble


@dataclass
class _Search:
    model: NonlinearModel
    scaled_tuning: ScaledTuning
    now: Array
    v: Array
    d: Array
    setpoint: Array

    def linearised(self, z: Array) -> tuple[Array, Array, Array, Array]:
        """f and h, each with its slopes by z."""
        n_u = self.model.augmented.n_u
        f, h, A, B, _, C, D, _ = self.model.linearised(z[n_u:], np.concatenate([z[:n_u], self.v]), self.d)
        return f, np.concatenate([B[:, :n_u], A], axis=1), h, np.concatenate([D[:, :n_u], C], axis=1)

    def by_newton(self, z: Array) -> Steady | None:
        """The short way, where there are as many setpoints as MVs and no limit is near."""
        model, scaled_tuning, n_u, rows = (
            self.model,
            self.scaled_tuning,
            self.model.augmented.n_u,
            np.flatnonzero(self.scaled_tuning.tracked),
        )
        if not (scaled_tuning.plain and len(rows) == n_u and scaled_tuning.mv.on.all()):
            return None
        last, side = np.inf, 0.0
        for _ in range(_ITERATIONS):
            f, F, h, J = self.linearised(z)
            factors, pivots, step, singular = dgesv(
                np.concatenate([F, J[rows]]), np.concatenate([-f, self.setpoint[rows] - h[rows]])
            )
            if singular or not (length := np.abs(step).max()) < last:
                return None
            if length <= 100 * _CLOSE:
                z, h = (z + step, h + J @ step) if length > 1e-13 else (z, h)
                inside = ((model.gap_low < h[model.gaps]) & (h[model.gaps] < 0)).all() and is_clear(
                    scaled_tuning, z[:n_u], h
                )
                return Steady(z, h[: model.gaps.start], clear=True) if inside else None
            if side or length > _STRIDE:  # where the determinant changes sign, another branch begins
                sign = np.prod(np.sign(factors.diagonal()) * np.where(pivots == np.arange(len(z)), 1, -1))
                if sign == -side:
                    return None
                side = sign
            z, last = z + step * min(_STRIDE / length, 1), np.inf if length > _STRIDE else length
        return None

    def from_any(self, starts: list[Array]) -> tuple[Steady, str]:
        """The target from the first start that leads to a steady state, and words on any trouble."""
        n_u, free = self.model.augmented.n_u, np.full(self.model.n_x, np.inf)
        u_low, u_high = mv_bounds(self.scaled_tuning, self.now[:n_u])
        low, high = np.concatenate([u_low, -free]), np.concatenate([u_high, free])
        best: tuple[float, Steady, bool] | None = None
        for start in starts:
            steady, optimal = self._descend(np.clip(start, low, high), low, high)
            if steady is not None:
                f, F, *_ = self.linearised(steady.z)
                unrest = float(np.abs(f / np.maximum(np.linalg.norm(F, axis=1), 1e-12)).max(initial=0.0))
                best = (unrest, steady, optimal) if best is None or unrest < best[0] / 2 else best
                if unrest <= _AT_REST:
                    break
        if best is None:
            z = np.clip(starts[0], low, high)
            y = self.linearised(z)[2][: self.model.gaps.start]
            return Steady(z, y), "no new target was found, so the last one stands"
        unrest, steady, optimal = best
        if unrest > _AT_REST:
            return steady, "no steady state can be reached within the MV limits"
        return steady, steady.trouble or ("" if optimal else "the search for the target stopped early")

    def _descend(self, z: Array, low: Array, high: Array) -> tuple[Steady | None, bool]:
        """The point reached, and whether it is the optimum."""
        n_y, n_gaps = self.model.gaps.start, self.model.gaps.stop
        f, F, h, J = self.linearised(z)
        radius, last, steady = np.full(len(z), _FIRST_RADIUS), np.zeros(len(z)), None
        for _ in range(_ITERATIONS if _finite(f, F, h, J) else 0):
            size = np.maximum(np.linalg.norm(F, axis=1), 1e-12)
            box = np.maximum(low, z - radius), np.minimum(high, z + radius)
            trial, free = self._step(z, f / size, F / size[:, None], h, J, box)
            step, there = trial.z - z, self.linearised(trial.z)
            length, reached = np.abs(step).max(), Steady(trial.z, there[2][:n_y], trial.stages)
            # A short step that no radius cut off is Newton's, and leaves an error of about its square.
            full = (np.abs(step) >= 0.99 * radius) & (np.arange(len(z)) < free)
            if length <= (_CLOSE if full.any() else 100 * _CLOSE) and _finite(*there):
                return reached, True
            bend = np.concatenate([(there[0] - f - F @ step) / size, (there[2] - h - J @ step)[:n_gaps]])
            if not (_finite(*there) and np.abs(bend).max() <= 0.2 * length):
                radius[:free] = np.minimum(radius[:free], max(np.abs(step[:free]).max(), _CLOSE) / 2)
                radius[free:] = np.minimum(radius[free:], length / 2)
                continue
            # A variable that turns back is circling an optimum between the limits.
            radius = np.where(step * last < 0, np.maximum(radius / 2, _CLOSE / 2), np.where(full, 1.5 * radius, radius))
            radius[free:] = max(radius[:free].max(), length)
            z, last, (f, F, h, J), steady = trial.z, step, there, reached
        return steady, False

    def _step(self, z: Array, f: Array, F: Array, h: Array, J: Array, box: tuple[Array, Array]) -> tuple[Steady, int]:
        """The ranked optimum of the linear model at z, and how many of z's first entries it chose freely.

        Where the states simply follow the MVs they are left out, which makes the problem much smaller.
        """
        model, n_u, n_y, gaps = self.model, self.model.augmented.n_u, self.model.gaps.start, self.model.gaps
        following = np.full((1, 2), np.inf)
        with suppress(np.linalg.LinAlgError):
            following = -np.linalg.solve(F[:, n_u:], np.column_stack([f, F[:, :n_u]]))
        settling, slopes = following[:, 0], following[:, 1:]
        free = len(z)
        if np.abs(slopes).max(initial=0.0) <= _STEEPEST and (np.abs(settling) <= (box[1] - box[0])[n_u:] / 2).all():
            h, J, f, F, free = h + J[:, n_u:] @ settling, J[:, :n_u] + J[:, n_u:] @ slopes, f[:0], F[:0, :n_u], n_u
        level, y0 = F @ z[:free] - f, h - J @ z[:free]
        labels, paid = [(name, "constraint") for name in model.gap_names], model.terms.start < len(h)
        problem = SteadyProblem(
            y0=y0[:n_y],
            J=J[:n_y],
            balances=Rows(F, level, level, np.ones(len(f)), [("", "balance")] * len(f)),
            now=self.now[:free],
            start=z[:free],
            low=box[0][:free],
            high=box[1][:free],
            setpoint=self.setpoint,
            constraints=Rows(J[gaps], model.gap_low - y0[gaps], -y0[gaps], np.ones(len(labels)), labels),
            cost=model.cost_slope(J) / model.augmented.app.cycle_time if paid else 0.0,
        )
        trial = solve_stages(model.augmented, self.scaled_tuning, problem)
        if free < len(z):
            trial.z = np.concatenate([trial.z, z[n_u:] + settling + slopes @ (trial.z - z[:n_u])])
        return trial, free


def _finite(*arrays: Array) -> bool:
    return all(np.isfinite(array).all() for array in arrays)
