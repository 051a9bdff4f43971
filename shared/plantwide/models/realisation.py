"""One transfer function as a small continuous state-space system, with time counted in cycles."""

from dataclasses import dataclass
from functools import reduce
from itertools import zip_longest

import numpy as np
from scipy.linalg import schur, solve_sylvester

from plantwide.application.models import Curve
from plantwide.messages import Array

_SLOWEST_STABLE = 1e-9  # per cycle


@dataclass(frozen=True)
class Siso:
    a: Array  # (n, n)
    b: Array  # (n,)
    c: Array  # (n,)
    d: float = 0.0


def realise(curve: Curve, cycle_time: float) -> Siso:
    """Without the delay. The gain is all in c and d, so the states have the unit of the input."""
    gain = (1.0 if curve.gain is None else curve.gain) * (cycle_time if curve.integrator else 1.0)
    lags = [(lag / cycle_time, 1.0) for lag in curve.lags if lag] + [(1.0, 0.0)] * curve.integrator
    leads = [(lead / cycle_time, 1.0) for lead in curve.leads if lead]
    sections = [Siso(np.empty((0, 0)), np.empty(0), np.empty(0), 1.0)]
    if curve.numerator or curve.denominator:
        top, bottom = (_in_cycles(p or [1.0], cycle_time) for p in (curve.numerator, curve.denominator))
        sections.append(_canonical(reduce(np.polymul, leads, top), reduce(np.polymul, lags, bottom)))
    else:
        sections += [_canonical(np.array(lead or [1.0]), np.array(lag)) for lag, lead in zip_longest(lags, leads)]
    whole = reduce(_in_series, sections)
    return Siso(whole.a, whole.b, whole.c * gain, whole.d * gain)


def split(system: Siso) -> tuple[Siso, Siso]:
    """The stable part, with the feedthrough, and the part that ramps or runs away. They add up to the whole."""
    n = len(system.b)
    if n == 0 or np.linalg.eigvals(system.a).real.max() < -_SLOWEST_STABLE:
        return system, Siso(np.empty((0, 0)), np.empty(0), np.empty(0))
    T, Z, k = schur(system.a, sort=lambda real, _: real < -_SLOWEST_STABLE)
    X = solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if 0 < k < n else np.zeros((k, n - k))
    b, c = Z.T @ system.b, system.c @ Z
    return Siso(T[:k, :k], b[:k] - X @ b[k:], c[:k], system.d), Siso(T[k:, k:], b[k:], c[:k] @ X + c[k:])


def _in_cycles(polynomial: list[float], cycle_time: float) -> Array:
    return np.array(polynomial) / cycle_time ** np.arange(len(polynomial) - 1.0, -1, -1)


def _canonical(top: Array, bottom: Array) -> Siso:
    """Controllable canonical form, with s scaled so that the coefficients are of like size."""
    top, bottom = np.trim_zeros(top, "f"), np.trim_zeros(bottom, "f")
    n = len(bottom) - 1
    top = np.concatenate([np.zeros(n + 1 - len(top)), top]) / bottom[0]
    bottom = bottom / bottom[0]
    last = int(np.flatnonzero(bottom)[-1])
    rate = abs(bottom[last]) ** (1 / last) if last else 1.0
    top, bottom = top / rate ** np.arange(n + 1), bottom / rate ** np.arange(n + 1)
    a = np.eye(n, k=-1)
    a[:1] = -bottom[1:]
    return Siso(a * rate, np.eye(1, n)[0] * rate, top[1:] - top[0] * bottom[1:], float(top[0]))


def _in_series(first: Siso, second: Siso) -> Siso:
    a = np.block([[first.a, np.zeros((len(first.b), len(second.b)))], [np.outer(second.b, first.c), second.a]])
    b, c = np.concatenate([first.b, second.b * first.d]), np.concatenate([first.c * second.d, second.c])
    return Siso(a, b, c, first.d * second.d)
