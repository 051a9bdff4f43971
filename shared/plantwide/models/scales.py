"""Scales and time spans taken from the model itself, so that no default depends on a tag's unit."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from plantwide.application.tags import Mv
from plantwide.messages import Array
from plantwide.models.building import Linearised
from plantwide.models.dae import Integrator
from plantwide.models.equations import Ode
from plantwide.models.errors import ModelError
from plantwide.models.linear import LinearModel, poles
from plantwide.solvers.matrices import compact, dense, rescale

_MARGIN = 1e-7  # a pole this close to the unit circle does not settle


@dataclass(frozen=True)
class Timing:
    settling: int  # cycles until the stable part of a step response is within 2 %
    window: int  # cycles over which responses are compared
    growth: float  # the largest pole's magnitude
    ramps: bool

    @property
    def unstable(self) -> bool:
        return self.growth > 1 + 1e-5


@dataclass(frozen=True)
class Scales:
    """An MV's scale is its range. Those of outputs and states are how far the MVs can move them."""

    w: Array
    y: Array
    x: Array
    reach: Array  # (n_y, n_u) peak step responses, scaled

    def apply(self, model: LinearModel) -> LinearModel:
        innovation = None if model.innovation is None else rescale(model.innovation, 1 / self.x, self.y)
        return replace(
            model,
            A=rescale(model.A, 1 / self.x, self.x),
            B=rescale(model.B, 1 / self.x, self.w),
            C=rescale(model.C, 1 / self.y, self.x),
            D=rescale(model.D, 1 / self.y, self.w),
            innovation=innovation,
        )


def timing_of(model: LinearModel) -> Timing:
    sizes = np.abs(poles(model))
    growth, slowest = sizes.max(initial=0.0), sizes[sizes < 1 - _MARGIN].max(initial=0.0)
    settling = model.memory + math.ceil(-4 / math.log(max(slowest, 0.01)))
    ramps = bool((np.abs(sizes - 1) <= 1e-5).any())
    window = min(max(settling - model.memory, 40 if ramps else 20), 200)
    if growth > 1 + 1e-5:
        window = min(window, math.ceil(1 / math.log(growth)))
    return Timing(settling, model.memory + window, float(growth), ramps)


def scales_of(linearised: Linearised, mvs: list[Mv], window: int) -> Scales:
    model, n_u = linearised.model, len(mvs)
    A, B, C, D = compact(model.A), dense(model.B), compact(model.C), dense(model.D)
    X, peak_x, peak_y = B, np.abs(B), np.abs(D)
    for _ in range(window):
        peak_x, peak_y = np.maximum(peak_x, np.abs(X)), np.maximum(peak_y, np.abs(C @ X + D))
        X = A @ X + B
    u = np.array([span_of(mv) for mv in mvs]) * linearised.w.slope(np.array([mv.nominal for mv in mvs]))
    y = _or_else((peak_y[:, :n_u] * u).max(axis=1), np.abs(linearised.y.zero))
    effect = (peak_y[:, n_u:] / y[:, None]).max(axis=0)
    w = np.concatenate([u, _or_else(1 / np.where(effect > 1e-300, effect, np.inf), np.abs(linearised.w.zero[n_u:]))])
    x = _or_else((peak_x * w).max(axis=1), np.abs(linearised.x0))
    return Scales(w, y, x, peak_y[:, :n_u] * u / y[:, None])


def widened(scales: Scales, linearised: Linearised, cycle_time: float, cycles: int) -> Scales:
    """A batch also goes far by itself, with its inputs at their nominal values."""
    assert linearised.ode is not None
    x, y = free_run(linearised.ode, linearised.w.zero, linearised.x0, cycle_time * cycles)
    x_far, y_far = (np.abs(path - path[0]).max(axis=0) for path in (x, y))
    y_far = np.fmax(scales.y, y_far)
    return Scales(scales.w, y_far, np.fmax(scales.x, x_far), scales.reach * (scales.y / y_far)[:, None])


def free_run(ode: Ode, w: Array, x: Array, time: float) -> tuple[Array, Array]:
    """States and outputs at even times with the inputs held, for as long as the equations can be integrated."""
    size, q, path = np.where(x != 0, np.abs(x), 1.0), np.concatenate([w, ode.p_listed]), [x]
    integrate = Integrator(ode.rescaled(size, time / 20), 1e-6)
    with suppress(ModelError):
        for _ in range(20):
            path.append(integrate(path[-1] / size, q) * size)
    return np.array(path), np.array([ode.dae.values(at, q)[1] for at in path])


def _or_else(scale: Array, size: Array) -> Array:
    return np.where(scale > 1e-10 * size, scale, np.where(size > 0, size, 1.0))


def span_of(mv: Mv) -> float:
    """Limits that only stand for "none", such as a million, must not set the scale."""
    spans = [mv.high - mv.low] if mv.low is not None and mv.high is not None and mv.high > mv.low else []
    step = mv.max_move or mv.max_move_up or mv.max_move_down
    spans += [step * (100 if spans else 10)] if step else []
    if not spans or spans[0] > 1e4 * abs(mv.nominal) > 0:
        spans += [size for size in [abs(mv.nominal) or abs(mv.high or mv.low or 0)] if size]
    spans += [(1e3 if spans else 1) / math.sqrt(mv.move_weight)] if mv.move_weight else []
    return min(spans, default=1.0)
