"""The parts that an output's model is a sum of.

Each is linear in its coefficients, one for each column that it makes from the inputs, and nonlinear in `theta`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy.signal import lfilter

from plantwide.messages import Array

Shape = Literal["lag", "direct", "second", "lead", "ramp", "ramp-lag", "ramp-lead"]
SHORTEST_LAG = 0.05


@dataclass(frozen=True, kw_only=True)
class Term:
    theta: Array

    def columns(self, u: Array) -> Array:
        """The responses to inputs (n, n_u) that were zero before the first row."""
        raise NotImplementedError

    def output(self, u: Array, coefficients: Array) -> Array:
        return self.columns(u) @ coefficients

    @cached_property
    def owners(self) -> Array:
        """The input of each column."""
        raise NotImplementedError

    @cached_property
    def gains(self) -> Array:
        """Of each column: where its step response ends or, if the term integrates, its final slope."""
        raise NotImplementedError

    def bounds(self, longest_delay: float, longest_lag: float) -> tuple[Array, Array]:
        return self.theta, self.theta

    @property
    def integrates(self) -> bool:
        return False

    @property
    def firmness(self) -> Array:
        """The weight that pulls each coefficient towards zero."""
        return np.zeros(len(self.owners))

    @property
    def memory(self) -> float:
        """Samples until its step responses are within about 0.1 % of their ends."""
        raise NotImplementedError

    def at(self, theta: Array) -> Self:
        return replace(self, theta=theta)

    def no_slower_than(self, time_constant: float) -> Self:
        return self


def delayed(signal: Array, samples: int) -> Array:
    shifted = np.zeros(len(signal))
    shifted[samples:] = signal[: max(len(signal) - samples, 0)]
    return shifted


@dataclass(frozen=True, kw_only=True)
class LowOrder(Term):
    """One input through a dead time, which need not be whole samples, and these columns, with D = (Ts)^2 + 2ZTs + 1:

    lag: 1/(Ts+1)     direct: 1/(Ts+1) and 1, with no dead time     second: 1/D     lead: 1/D and Ts/D
    ramp: 1/s         ramp-lag: 1/(s(Ts+1))                         ramp-lead: 1/s and 1/(Ts+1)

    `theta` has the dead time, log T and log Z, as far as the shape has them.
    """

    input: int
    shape: Shape

    @classmethod
    def of(cls, input: int, shape: Shape, delay: float = 0.0, lag: float = 1.0, damping: float = 1.0) -> "LowOrder":
        return cls(input=input, shape=shape, theta=np.array([delay, np.log(lag), np.log(damping)])[_used(shape)])

    @property
    def delay(self) -> float:
        return 0.0 if self.shape == "direct" else float(self.theta[0])

    @cached_property
    def lag(self) -> float:
        return SHORTEST_LAG if self.shape == "ramp" else float(np.exp(self.theta[int(self.shape != "direct")]))

    @cached_property
    def damping(self) -> float:
        return float(np.exp(self.theta[2])) if len(self.theta) == 3 else 1.0

    @cached_property
    def poles(self) -> Array:
        """Those that are stable, in continuous time."""
        if len(self.theta) < 3:
            return np.array([] if self.shape == "ramp" else [-1 / self.lag])
        root = (self.damping**2 - 1 if abs(self.damping - 1) > 1e-9 else 2e-9) ** 0.5  # complex if it swings
        return np.array([-1 / (self.damping + root), -(self.damping + root)]) / self.lag

    @cached_property
    def slowest(self) -> float:
        """The longest time constant."""
        return float((-1 / self.poles.real).max(initial=0.0))

    def no_slower_than(self, time_constant: float) -> Self:
        """A second lag adds about half of itself to the time constant with which the whole settles."""
        if np.isinf(time_constant):
            return self
        overall = (self.slowest + (-1 / self.poles.real).sum()) / 2 if self.damping >= 1 else self.slowest
        if overall <= time_constant:
            return self
        theta = self.theta.copy()
        theta[int(self.shape != "direct")] -= np.log(overall / time_constant)
        return self.at(theta)

    def steps(self, t: Array) -> list[Array]:
        """Each column's step response, at times t after the dead time."""
        T = self.lag
        if len(self.theta) == 3:
            p, q = self.poles
            first, second = np.expm1(p * t), np.expm1(q * t)
            step = ((q * first - p * second) / (p - q)).real
            return [step, ((first - second) / (T * (p - q))).real] if self.shape == "lead" else [step]
        rise = -np.expm1(-t / T)
        return {"ramp": [t], "ramp-lag": [t - T * rise], "ramp-lead": [t, rise]}.get(self.shape, [rise])

    def columns(self, u: Array) -> Array:
        whole, fraction = divmod(self.delay, 1.0)
        signal = delayed(u[:, self.input], int(whole))
        poles = [*np.exp(self.poles), *[1.0] * self.integrates]
        a = np.array([1.0, -poles[0]] if len(poles) == 1 else [1.0, -poles[0] - poles[1], poles[0] * poles[1]])
        steps = self.steps(np.maximum(np.arange(len(a) + 1) - fraction, 0.0))
        tops = (np.convolve(a.real, step - delayed(step, 1))[: len(step)] for step in steps)
        columns = [lfilter(b, a.real, signal) for b in tops]
        return np.array(columns + [signal] * (self.shape == "direct")).T

    @cached_property
    def owners(self) -> Array:
        return np.full(len(self.gains), self.input)

    @cached_property
    def gains(self) -> Array:
        return np.array({"direct": [1.0, 1.0], "lead": [1.0, 0.0], "ramp-lead": [1.0, 0.0]}.get(self.shape, [1.0]))

    def bounds(self, longest_delay: float, longest_lag: float) -> tuple[Array, Array]:
        low = np.array([0.0, np.log(0.3 if len(self.theta) == 3 else SHORTEST_LAG), np.log(0.02)])
        high = np.array([longest_delay + 1e-6, np.log(longest_lag), np.log(15.0)])
        return low[_used(self.shape)], high[_used(self.shape)]

    @property
    def integrates(self) -> bool:
        return self.shape.startswith("ramp")

    @property
    def memory(self) -> float:
        return self.delay + 1 + 7 * float((-1 / self.poles.real).sum()) / (2 if self.damping < 1 else 1)


def _used(shape: Shape) -> slice:
    return {"ramp": slice(1), "direct": slice(1, 2), "second": slice(3), "lead": slice(3)}.get(shape, slice(2))


@dataclass(frozen=True, kw_only=True)
class Rational(Term):
    """A denominator that several inputs share. Its reflection coefficients are tanh(theta), so it is always stable."""

    delays: dict[int, int]  # by input, in samples beyond the first
    taps: int

    @classmethod
    def of(cls, poles: Array, delays: dict[int, int], taps: int) -> "Rational":
        a, reflections = np.atleast_1d(np.poly(poles)).real, []
        while len(a) > 1:
            reflections.append(k := float(np.clip(a[-1], -1 + 1e-9, 1 - 1e-9)))
            a = ((a - k * a[::-1]) / (1 - k * k))[:-1]
        return cls(theta=np.arctanh(reflections[::-1]), delays=delays, taps=taps)

    @cached_property
    def denominator(self) -> Array:
        a = np.ones(1)
        for k in np.tanh(self.theta):
            a = np.append(a, 0) + k * np.append(0, a[::-1])
        return a

    def columns(self, u: Array) -> Array:
        """With unit gain, then its first, second, ... differences, which are far less alike than its shifts."""
        a, columns = self.denominator, []
        for j, delay in self.delays.items():
            column = lfilter([a.sum()], a, delayed(u[:, j], delay + 1))
            for _ in range(self.taps):
                columns.append(column)
                column = column - delayed(column, 1)
        return np.array(columns).T

    def output(self, u: Array, coefficients: Array) -> Array:
        """The inputs are summed first, so that one filter serves all."""
        signals = np.array([delayed(u[:, j], delay + 1) for j, delay in self.delays.items()])
        total = np.zeros(len(u))
        for by_difference in coefficients.reshape(-1, self.taps).T[::-1] @ signals:
            total = by_difference + total - delayed(total, 1)
        return lfilter([self.denominator.sum()], self.denominator, total)

    def numerators(self, coefficients: Array) -> dict[int, Array]:
        """By input: the factors of u[k-1-delay], u[k-2-delay], ..."""
        differences = np.zeros((self.taps, self.taps))
        for i in range(self.taps):
            differences[i, : i + 1] = np.poly(np.ones(i))
        rows = coefficients.reshape(-1, self.taps) @ differences * self.denominator.sum()
        return dict(zip(self.delays, rows, strict=True))

    @cached_property
    def owners(self) -> Array:
        return np.repeat(list(self.delays), self.taps)

    @cached_property
    def gains(self) -> Array:
        return np.tile(np.eye(1, self.taps)[0], len(self.delays))

    def bounds(self, longest_delay: float, longest_lag: float) -> tuple[Array, Array]:
        most = np.full(len(self.theta), np.arctanh(np.exp(-1 / longest_lag)))
        most[:1] *= 2 if len(most) > 1 else 1
        return -most, most

    def no_slower_than(self, time_constant: float) -> Self:
        if np.isinf(time_constant):
            return self
        poles = np.roots(self.denominator)
        shrink = np.minimum(np.exp(-1 / time_constant) / np.maximum(np.abs(poles), 1e-9), 1.0)
        return self.at(self.of(poles * shrink, self.delays, self.taps).theta) if (shrink < 1).any() else self

    @property
    def memory(self) -> float:
        slowest = float(np.abs(np.roots(self.denominator)).max(initial=1e-3))
        return max(self.delays.values()) + self.taps + 9 / -np.log(min(slowest, 1 - 1e-9))


@dataclass(frozen=True, kw_only=True)
class HighOrder(Term):
    """One input through a dead time and a sum of modes -p/(s - p), for a curve that no low-order shape fits.

    A complex pole stands for its pair, and has two columns. `theta` is empty.
    """

    input: int
    delay: int
    poles: Array  # in continuous time, none below the real axis
    direct: bool = False  # a further column, with no lag

    def columns(self, u: Array) -> Array:
        signal, columns = delayed(u[:, self.input], self.delay), []
        for pole in (pole if pole.imag else pole.real for pole in self.poles):
            mode = lfilter([0.0, -np.expm1(pole)], [1.0, -np.exp(pole)], signal)
            columns += [mode.real, mode.imag] if pole.imag else [mode.real]
        return np.array(columns + [signal] * self.direct).T

    def numerator(self, coefficients: Array, slope: float | None = None) -> Array:
        """In s, over the product of (1 - s/p). A `slope` adds slope/s, and s is then a factor of that product too."""
        numerator, denominator, left = np.zeros(1), np.ones(1), list(coefficients)
        for pole in self.poles:
            if pole.imag:
                weight = left.pop(0) - 1j * left.pop(0)
                top, bottom = np.array([-(weight / pole.conjugate()).real, weight.real]), _quadratic(pole)
            else:
                top, bottom = np.array([left.pop(0)]), np.array([-1 / pole.real, 1.0])
            numerator = np.polyadd(np.convolve(numerator, bottom), np.convolve(top, denominator))
            denominator = np.convolve(denominator, bottom)
        numerator = np.polyadd(numerator, sum(left) * denominator)
        if slope is not None:
            numerator = np.polyadd(np.append(numerator, 0.0), slope * denominator)
        return np.append(np.trim_zeros(numerator[:-1], "f"), numerator[-1])

    @cached_property
    def owners(self) -> Array:
        return np.full(len(self.gains), self.input)

    @cached_property
    def gains(self) -> Array:
        return np.concatenate([*([1.0, 0.0] if pole.imag else [1.0] for pole in self.poles), [1.0] * self.direct])

    @property
    def memory(self) -> float:
        return self.delay + 1 + 9 * float((-1 / self.poles.real).max(initial=0.0))


def _quadratic(pole: complex) -> Array:
    """(1 - s/p) (1 - s/p*)"""
    return np.array([1.0, -2 * pole.real, abs(pole) ** 2]) / abs(pole) ** 2


@dataclass(frozen=True, kw_only=True)
class Fir(Term):
    """One input's step response as straight lines between knots, which are counted from the dead time.

    The rises from knot to knot are `root` times the coefficients. These have a standard normal prior, so root root'
    is the rises' prior covariance, in units of the noise's variance.
    """

    input: int
    delay: int  # -1 for a response within the same sample
    knots: Array
    root: Array

    def columns(self, u: Array) -> Array:
        return rise_columns(u[:, self.input], self.delay + self.knots) @ self.root

    @cached_property
    def owners(self) -> Array:
        return np.full(self.root.shape[1], self.input)

    @cached_property
    def gains(self) -> Array:
        return self.root.sum(axis=0)

    @property
    def firmness(self) -> Array:
        return np.ones(self.root.shape[1])

    @property
    def memory(self) -> float:
        return float(self.delay + self.knots[-1] + 1)


def spread_knots(length: int, count: int) -> Array:
    """From 0 to `length`: every sample at first, then ever further apart."""
    count = min(count, length)
    return np.append(0, np.arange(count) + np.geomspace(1, length - count + 1, count).round().astype(int))


def rise_columns(signal: Array, knots: Array) -> Array:
    """The outputs of step responses that each rise evenly by one, from one knot to the next."""
    total = np.cumsum(signal)
    sums = np.array([delayed(total, knot + 1) for knot in knots])
    return ((sums[:-1] - sums[1:]) / np.diff(knots)[:, None]).T
