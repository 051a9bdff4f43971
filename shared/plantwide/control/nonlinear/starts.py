"""Further starting guesses, for problems with local optima. They are the same every time."""

from collections.abc import Iterator

import numpy as np

from plantwide.messages import Array


def random_profiles(count: int, steps: int, centre: Array, low: Array, high: Array) -> Iterator[Array]:
    """Scaled MVs (steps, n_u) that wander through a few random levels, within a unit of `centre` and their limits."""
    rng = np.random.default_rng(0)
    low, high = np.maximum(low, np.minimum(centre, high) - 1), np.minimum(high, np.maximum(centre, low) + 1)
    for i in range(count):
        levels = rng.uniform(low, high, (min(1 + i % 5, steps), len(centre)))
        yield levels[np.arange(steps) * len(levels) // steps]
