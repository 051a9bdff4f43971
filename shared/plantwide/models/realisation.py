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
    """dx/dt = a x + b u and y = c x + d u."""

    a: Array  # (n, n)
    b: Array  # (n,)
    c: Array  # (n,)
    d: float = 0.0


def realise(curve: Curve, cycle_time: float) -> Siso:
    """Without the delay. The gain is all in c and d, so the states have the unit of the input."""
    gain = (1.0 if curve.gain is None else curve.gain) * (cycle_time if curve.integrator else 1.0)
    # Polynomials in s, the highest power first.
    lags = [(lag / cycle_time, 1.0) for lag in curve.lags if lag]
    if curve.integrator:
        lags.append((1.0, 0.0))
    leads = [(lead / cycle_time, 1.0) for lead in curve.leads if lead]
    sections = [Siso(np.empty((0, 0)), np.empty(0), np.empty(0), 1.0)]
    if curve.numerator or curve.denominator:
        numerator, denominator = (_in_cycles(p or [1.0], cycle_time) for p in (curve.numerator, curve.denominator))
        sections.append(_canonical(reduce(np.polymul, leads, numerator), reduce(np.polymul, lags, denominator)))
    else:
        sections += [_canonical(np.array(lead or [1.0]), np.array(lag)) for lag, lead in zip_longest(lags, leads)]
    whole = reduce(_in_series, sections)
    return Siso(whole.a, whole.b, whole.c * gain, whole.d * gain)


def split(system: Siso) -> tuple[Siso, Siso]:
    """The stable part, with the feedthrough, and the part that ramps or runs away. They add up to the whole.

    An ordered Schur form T puts the k stable poles first. The X in  T11 X - X T22 = -T12  then decouples the two.
    """
    n = len(system.b)
    if n == 0 or np.linalg.eigvals(system.a).real.max() < -_SLOWEST_STABLE:
        return system, Siso(np.empty((0, 0)), np.empty(0), np.empty(0))
    T, Z, k = schur(system.a, sort=lambda real, _: real < -_SLOWEST_STABLE)
    X = solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if 0 < k < n else np.zeros((k, n - k))
    b, c = Z.T @ system.b, system.c @ Z
    stable = Siso(T[:k, :k], b[:k] - X @ b[k:], c[:k], system.d)
    nonsettling = Siso(T[k:, k:], b[k:], c[:k] @ X + c[k:])
    return stable, nonsettling


def _in_cycles(polynomial: list[float], cycle_time: float) -> Array:
    return np.array(polynomial) / cycle_time ** np.arange(len(polynomial) - 1.0, -1, -1)


def _canonical(numerator: Array, denominator: Array) -> Siso:
    """Controllable canonical form, with s scaled so that the coefficients are of like size."""
    numerator, denominator = np.trim_zeros(numerator, "f"), np.trim_zeros(denominator, "f")
    n = len(denominator) - 1
    numerator = np.concatenate([np.zeros(n + 1 - len(numerator)), numerator]) / denominator[0]
    denominator = denominator / denominator[0]
    last = int(np.flatnonzero(denominator)[-1])
    rate = abs(denominator[last]) ** (1 / last) if last else 1.0  # the geometric mean of the nonzero poles' sizes
    numerator, denominator = numerator / rate ** np.arange(n + 1), denominator / rate ** np.arange(n + 1)
    a = np.eye(n, k=-1)
    a[:1] = -denominator[1:]
    return Siso(a * rate, np.eye(1, n)[0] * rate, numerator[1:] - numerator[0] * denominator[1:], float(numerator[0]))


def _in_series(first: Siso, second: Siso) -> Siso:
    a = np.block([[first.a, np.zeros((len(first.b), len(second.b)))], [np.outer(second.b, first.c), second.a]])
    b = np.concatenate([first.b, second.b * first.d])
    c = np.concatenate([first.c * second.d, second.c])
    return Siso(a, b, c, first.d * second.d)
