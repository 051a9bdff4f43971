"""Further starting guesses, for problems with local optima. They are the same every time."""

from collections.abc import Iterator

import numpy as np

from plantwide.messages import Array

_MAX_LEVELS = 5  # the profiles have 1, 2, .. this many levels, in turn


def random_profiles(count: int, steps: int, centre: Array, low: Array, high: Array) -> Iterator[Array]:
    """Scaled MVs (steps, n_u) that wander through a few random levels, within a unit of `centre` and their limits."""
    rng = np.random.default_rng(0)
    near_low = np.maximum(low, np.minimum(centre, high) - 1)
    near_high = np.minimum(high, np.maximum(centre, low) + 1)
    for i in range(count):
        n_levels = min(1 + i % _MAX_LEVELS, steps)
        levels = rng.uniform(near_low, near_high, (n_levels, len(centre)))
        yield levels[np.arange(steps) * n_levels // steps]
