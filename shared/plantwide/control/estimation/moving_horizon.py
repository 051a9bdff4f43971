"""Moving-horizon estimation, on a linear or a nonlinear model."""

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.estimation.extended import ExtendedFilter, bounded
from plantwide.control.estimation.filters import Filter
from plantwide.control.estimation.gains import corrected, kalman_gain
from plantwide.control.estimation.linear import LinearFilter
from plantwide.control.estimation.smoothing import Loss, Smoothing
from plantwide.control.nonlinear_model import NonlinearModel
from plantwide.messages import Array, FilterState, Window
from plantwide.models.errors import ModelError, errors_located_at
from plantwide.models.symbolic import Evaluator
from plantwide.solvers.matrices import dense

MAX_STATES = 400
MAX_READINGS = 1500  # in one window
_WINDOW = 20
_CLOSE = 1e-3  # a scaled Gauss-Newton step that leaves an error of about its square
_NEGLIGIBLE = 0.02  # of a standard deviation
_LONGEST_STEP = 0.5
_ITERATIONS = 20


class _LinearPath:
    def __init__(self, augmented: AugmentedModel) -> None:
        self._B, self._D = dense(augmented.B), dense(augmented.D)[: augmented.n_cv]
        self._F = np.hstack([dense(augmented.A), dense(augmented.Bd)])
        self._C = np.hstack([dense(augmented.C), dense(augmented.Cd)])[: augmented.n_cv]

    def nodes(self, start: Array, end: Array, applied: Array) -> Array:
        return end[None, : len(self._F)]

    def newton_step(self, window: Window) -> Array:
        gap = window.Z[:-1] @ self._F.T + window.applied @ self._B.T - window.V[:, 0]
        return np.concatenate([gap[:, :, None], np.broadcast_to(self._F, (len(gap), *self._F.shape))], axis=2)

    def outputs(self, window: Window) -> list[Array]:
        return [window.Z @ self._C.T + window.w @ self._D.T, np.broadcast_to(self._C, (len(window.Z), *self._C.shape))]


class _NonlinearPath:
    def __init__(self, model: NonlinearModel, steps: int) -> None:
        self._model, dae, self._n_cv = model, model.dae, model.augmented.n_cv
        self._collocation = model.collocation(steps, slice(model.n_w, None))
        z, y = ca.vertcat(dae.x, dae.q[model.n_w :, 0]), dae.h[: self._n_cv]
        if not dae.n_z:
            self._outputs = Evaluator([z, dae.q[: model.n_w]], [y], [ca.jacobian(y, z)], count=steps + 1)

    def nodes(self, start: Array, end: Array, applied: Array) -> Array:
        n = self._model.n_x
        first, last = (self._model.node(z[:n], applied, z[n:]) for z in (start, end))
        return first + self._collocation.times[:, None] * (last - first)

    def newton_step(self, window: Window) -> Array:
        n, starts = self._model.n_x, window.Z[:-1]
        q = np.hstack([window.applied, starts[:, n:]])
        return self._collocation.linearised(starts[:, :n], window.V, q, np.ones(len(q)))[1]

    def residuals(self, window: Window) -> Array:
        """The largest for each state and algebraic variable."""
        n, starts = self._model.n_x, window.Z[:-1]
        q = np.hstack([window.applied, starts[:, n:]])
        return np.abs(self._collocation.residuals(starts[:, :n], window.V, q, np.ones(len(q)))).max(axis=(0, 1))

    def outputs(self, window: Window) -> list[Array]:
        model, n = self._model, self._model.n_x
        if not model.dae.n_z:
            return self._outputs(window.Z, window.w)
        each = [model.linearised(z[:n], w, z[n:]) for z, w in zip(window.Z, window.w, strict=True)]
        y, C = np.array([at[1] for at in each]), np.array([np.hstack([at[5], at[7]]) for at in each])
        return [y[:, : self._n_cv], C[:, : self._n_cv]]


class MovingHorizon(Filter):
    """Fits z = [x; d] to a window of readings by Gauss-Newton steps. A Kalman recursion gives the arrival cost."""

    def __init__(self, kalman: LinearFilter | ExtendedFilter, model: NonlinearModel | None) -> None:
        augmented = kalman.augmented
        super().__init__(augmented)
        spec, self._kalman, self._n_x = augmented.controller.spec.estimator, kalman, augmented.model.n_x
        self._length = spec.window or _WINDOW
        with errors_located_at(*augmented.place, "estimator"):
            if self._n_x + len(augmented.entries) > MAX_STATES or self._length * augmented.n_cv > MAX_READINGS:
                raise ModelError(f"mhe takes at most {MAX_STATES} states, and {MAX_READINGS} readings in its window")
        self._path = _NonlinearPath(model, self._length) if model else _LinearPath(augmented)
        per_cv = augmented.y_scaling.slope(augmented.y_scaling.engineering(np.zeros(augmented.n_cv)))
        self._loss = Loss(
            kalman.r, per_cv * [spec.dead_band.get(cv, 0.0) for cv in augmented.controller.cvs], spec.norm == "l1"
        )
        self._Q = kalman.Q

    def outputs(self, x: Array, w: Array, d: Array) -> Array:
        return self._kalman.outputs(x, w, d)

    def start(self, w: Array, y: Array) -> tuple[Array, Array, Any]:
        x, d, memory = self._kalman.start(w, y)
        return x, d, self._opened(np.concatenate([x, d]), self._kalman.covariance(memory), w)

    def advance(
        self, state: FilterState, cycles: int, applied: Array, w: Array, y: Array
    ) -> tuple[Array, Array, Any, Array]:
        n, window = self._n_x, state.memory
        if window is None:
            window = self._opened(np.concatenate([state.x, state.d]), self._kalman.covariance(None), state.w)
        for left in reversed(range(cycles)):
            window = self._extended(window, applied, w, y + (np.nan if left else 0))
            predicted = self.outputs(window.Z[-1, :n], w, window.Z[-1, n:])
            fitted = self._fitted(window)
            if fitted is None:  # so abrupt a change that Gauss-Newton does not settle; the filter's step is safe
                x, d, memory, predicted = self._kalman.advance(replace(state, memory=None), cycles, applied, w, y)
                return x, d, self._opened(np.concatenate([x, d]), self._kalman.covariance(memory), w), predicted
            window = fitted
        return window.Z[-1, :n], window.Z[-1, n:], window, predicted

    def _opened(self, z: Array, P: Array, w: Array) -> Window:
        """Its one reading is in z and P already."""
        none = self._path.nodes(z, z, w)[None][:0]
        return Window(z, P, z[None], none, w[None][:0], w[None], np.full((1, self.augmented.n_cv), np.nan))

    def _extended(self, window: Window, applied: Array, w: Array, y: Array) -> Window:
        n, last = self._n_x, window.Z[-1]
        z = np.concatenate([self._kalman.predicted(last[:n], applied, last[n:]), last[n:]])
        pairs = (window.Z, z), (window.V, self._path.nodes(last, z, applied)), (window.applied, applied)
        rows = [np.concatenate([old, new[None]]) for old, new in (*pairs, (window.w, w), (window.y, y))]
        return Window(window.prior, window.P, *rows)

    def _fitted(self, window: Window) -> Window | None:
        """The best path. From a full window it then drops the oldest cycle, to make room for the next."""
        n_x, (steps, _, per_node), n = self._n_x, window.V.shape, len(window.prior)
        low, high = self.augmented.bounds
        F = np.tile(np.eye(n), (steps, 1, 1))
        for _ in range(_ITERATIONS):
            Z, (y, C), newton = window.Z, self._path.outputs(window), self._path.newton_step(window)
            if not (np.isfinite(newton).all() and np.isfinite(C).all() and np.isfinite(y).all()):
                return None
            last = newton[:, newton.shape[1] - per_node :][:, :n_x]
            F[:, :n_x] = last[:, :, 1:]
            ends = np.hstack([window.V[:, -1, :n_x] + last[:, :, 0], Z[:-1, n_x:]])
            problem = Smoothing(
                prior=window.prior,
                P=window.P,
                Q=self._Q,
                F=F,
                push=ends - (F @ Z[:-1, :, None])[:, :, 0],
                C=C,
                y=window.y - y + (C @ Z[:, :, None])[:, :, 0],
                low=low,
                high=high,
            )
            best, pulls = problem.solve(self._loss)
            change = (newton[:, :, 0] + (newton[:, :, 1:] @ (best - Z)[:-1, :, None])[:, :, 0]).reshape(window.V.shape)
            size = max(np.abs(best - Z).max(initial=0.0), np.abs(change).max(initial=0.0))
            exact = isinstance(self._path, _LinearPath)
            share = 1.0 if exact or size <= _LONGEST_STEP else _LONGEST_STEP / size
            window = replace(window, Z=Z + share * (best - Z), V=window.V + share * change)
            if (
                exact
                or size <= _CLOSE
                or (share == 1 and self._lost_in_noise(window, y + (C @ (best - Z)[:, :, None])[:, :, 0]))
            ):
                return self._shortened(window, problem, pulls[0]) if steps == self._length else window
        return None

    def _lost_in_noise(self, window: Window, expected: Array) -> bool:
        """Whether what the last step's linear model got wrong is far smaller than the noise that is fitted."""
        assert isinstance(self._path, _NonlinearPath)
        allowed = np.full(window.V.shape[2], _CLOSE**2)
        allowed[: self._n_x] += _NEGLIGIBLE * np.sqrt(self._Q.diagonal()[: self._n_x])
        if not (self._path.residuals(window) <= allowed).all():
            return False
        return bool((np.abs(self._path.outputs(window)[0] - expected) <= _NEGLIGIBLE * np.sqrt(self._loss.r)).all())

    def _shortened(self, window: Window, problem: Smoothing, pull: Array) -> Window:
        """The oldest reading enters the arrival cost with the pull that it had in the fit, so an outlier stays weak."""
        read = ~np.isnan(window.y[0])
        C, r, F = problem.C[0][read], self._loss.r[read], problem.F[0]
        L = kalman_gain(window.P, C, r)
        z = window.prior + L @ (C @ (window.Z[0] - window.prior) + r * pull[read])
        P = bounded(F @ corrected(window.P, L, C, r) @ F.T + self._Q)
        return Window(
            F @ z + problem.push[0], P, *(rows[1:] for rows in (window.Z, window.V, window.applied, window.w, window.y))
        )
