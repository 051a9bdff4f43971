"""Between engineering units and a model's own: transformed, in deviations, and scaled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plantwide.application.tags import Transform
from plantwide.messages import Array

_LARGEST_LOG = 600.0  # exp overflows at about 709
_SMALLEST_VALUE = 1e-150  # so that the slope's square is finite too


class _Log:
    def forward(self, value: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(value, 0.0))

    def back(self, value: Array) -> Array:
        return np.exp(np.minimum(value, _LARGEST_LOG))

    def slope(self, value: Array) -> Array:
        return 1 / np.maximum(value, _SMALLEST_VALUE)


class _Piecewise:
    def __init__(self, points: list[list[float]]) -> None:
        self._x, self._y = np.array(points).T
        self._slopes = np.diff(self._y) / np.diff(self._x)

    def forward(self, value: Array) -> Array:
        i = np.searchsorted(self._x[1:-1], value, side="right")
        return self._y[i] + self._slopes[i] * (value - self._x[i])

    def back(self, value: Array) -> Array:
        i = np.searchsorted(self._y[1:-1], value, side="right")
        return self._x[i] + (value - self._y[i]) / self._slopes[i]

    def slope(self, value: Array) -> Array:
        return self._slopes[np.searchsorted(self._x[1:-1], value, side="right")]


@dataclass(frozen=True)
class Scaling:
    """scaled = (transform(value) - zero) / scale, along the last axis. A shorter axis means the first variables."""

    zero: Array
    scale: Array
    curves: dict[int, _Log | _Piecewise]  # the transforms, by the position of their variable

    @classmethod
    def about(cls, origin: Array, transforms: Sequence[Transform | None]) -> "Scaling":
        """Deviations from `origin`, with a scale of 1."""
        curves = {i: _Log() if t.type == "log" else _Piecewise(t.points) for i, t in enumerate(transforms) if t}
        unscaled = cls(np.zeros(len(origin)), np.ones(len(origin)), curves)
        return cls(unscaled.scaled(origin), unscaled.scale, curves)

    def part(self, start: int, stop: int | None = None) -> "Scaling":
        zero = self.zero[start:stop]
        curves = {i - start: curve for i, curve in self.curves.items() if 0 <= i - start < len(zero)}
        return Scaling(zero, self.scale[start:stop], curves)

    def scaled(self, values: Array) -> Array:
        n = values.shape[-1]
        if self.curves:
            values = values.astype(float)
            for i, curve in self.curves.items():
                if i < n:
                    values[..., i] = curve.forward(values[..., i])
        return (values - self.zero[:n]) / self.scale[:n]

    def engineering(self, scaled: Array) -> Array:
        n = scaled.shape[-1]
        values = scaled * self.scale[:n] + self.zero[:n]
        for i, curve in self.curves.items():
            if i < n:
                values[..., i] = curve.back(values[..., i])
        return values

    def slope(self, values: Array) -> Array:
        """Scaled units per engineering unit, at these values."""
        slopes = np.ones(len(values))
        for i, curve in self.curves.items():
            if i < len(values):
                slopes[i] = curve.slope(values[i])
        return slopes / self.scale[: len(values)]
