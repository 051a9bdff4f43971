"""Between engineering units and a model's own: transformed, in deviations, and scaled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from plantwide.application.tags import Transform
from plantwide.messages import Array


class _Log:
    def forward(self, value: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(value, 0.0))

    def back(self, value: Array) -> Array:
        return np.exp(np.minimum(value, 600.0))

    def slope(self, value: Array) -> Array:
        return 1 / np.maximum(value, 1e-150)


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
    curves: dict[int, _Log | _Piecewise]

    @classmethod
    def about(cls, origin: Array, transforms: Sequence[Transform | None]) -> "Scaling":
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
            for i in (i for i in self.curves if i < n):
                values[..., i] = self.curves[i].forward(values[..., i])
        return (values - self.zero[:n]) / self.scale[:n]

    def engineering(self, scaled: Array) -> Array:
        n = scaled.shape[-1]
        values = scaled * self.scale[:n] + self.zero[:n]
        for i in [i for i in self.curves if i < n] if self.curves else ():
            values[..., i] = self.curves[i].back(values[..., i])
        return values

    def slope(self, values: Array) -> Array:
        """Scaled units per engineering unit, at these values."""
        slopes = np.ones(len(values))
        for i in (i for i in self.curves if i < len(values)):
            slopes[i] = self.curves[i].slope(values[i])
        return slopes / self.scale[: len(values)]
