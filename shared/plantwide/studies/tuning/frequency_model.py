"""A controller's scaled model from its MVs to its CVs, on a grid of frequencies in radians per cycle."""

from functools import cached_property

import numpy as np

from plantwide.control import defaults
from plantwide.control.augmented_model import AugmentedModel
from plantwide.messages import Array
from plantwide.models.frequency import StateResponse
from plantwide.solvers.matrices import dense

_STEADY = 1e-4  # over the settling time: a frequency that stands for the steady state
_LOWEST = 3e-3  # the same, for the start of the grid: below the slowest loop that anyone would run
_FIRST_RESPONSE = 0.02  # of its steepest slope: where a step response is taken to begin
_TINY = 1e-150


def frequency_grid(augmented: AugmentedModel, per_decade: int, evenly: int = 0) -> Array:
    """The steady state, then a logarithmic grid up to pi. `evenly` more points resolve long dead times."""
    slowest = max(augmented.timing.settling, augmented.horizon)
    decades = np.log10(np.pi * slowest / _LOWEST)
    logarithmic = np.geomspace(_LOWEST / slowest, np.pi, int(decades * per_decade) + 1)
    even = np.pi * np.arange(1, evenly) / max(evenly, 1)
    return np.unique(np.concatenate([[_STEADY / slowest], logarithmic, even]))


class FrequencyModel:
    """G(z) = C (zI - A)^-1 B + D / z, as (n_frequencies, n_cv, n_u). A reading shows the MVs of the cycle before."""

    def __init__(self, augmented: AugmentedModel, frequencies: Array) -> None:
        self.augmented = augmented
        self.frequencies = frequencies
        self.z = np.exp(1j * frequencies)
        n_u, n_cv = augmented.n_u, augmented.n_cv
        self._B, self._D = dense(augmented.B)[:, :n_u], dense(augmented.D)[:n_cv, :n_u]
        self.states = StateResponse(augmented.A, self._B, self.z)
        self.G = self.states.times(augmented.C[:n_cv]) + self._D / self.z[:, None, None]

    @cached_property
    def dead_times(self) -> Array:
        """(n_cv, n_u) whole cycles, read from the impulse responses."""
        augmented = self.augmented
        C = augmented.C[: augmented.n_cv]
        X = self._B
        impulse = [np.abs(C @ X + self._D).astype(np.float32)]
        for _ in range(augmented.timing.window):
            X = augmented.A @ X
            impulse.append(np.abs(C @ X).astype(np.float32))
        sizes = np.array(impulse)
        begins = (sizes > _FIRST_RESPONSE * sizes.max(axis=0)).argmax(axis=0)
        return np.minimum(begins, augmented.model.memory)

    @cached_property
    def strongest_mvs(self) -> Array:
        """(n_cv,): for each CV, the MV that can move it furthest."""
        return self.augmented.scales.peak_response[: self.augmented.n_cv].argmax(axis=1)

    @cached_property
    def main_curves(self) -> Array:
        """(n_frequencies, n_cv): each CV's response to that MV."""
        return self.G[:, np.arange(self.augmented.n_cv), self.strongest_mvs]

    @cached_property
    def integrators(self) -> Array:
        """(n_cv,): 1 for a ramp, 0 for a CV that settles, and -1 for one that returns to where it began."""
        size = np.log(np.abs(self.main_curves[:2]) + _TINY)
        return np.round((size[0] - size[1]) / np.log(self.frequencies[1] / self.frequencies[0])).astype(int)

    @cached_property
    def crossovers(self) -> Array:
        """(n_cv,): the frequency at which a well-tuned PI loop on each CV's main curve would cross over."""
        phase = np.unwrap(np.angle(self.main_curves), axis=0)
        lag = np.maximum.accumulate(phase[0] - phase + self.integrators * np.pi / 2, axis=0)
        log_frequencies = np.log(self.frequencies)
        return np.exp([np.interp(defaults.CROSSOVER_PHASE_LAG, column, log_frequencies) for column in lag.T])

    def magnitudes_at(self, frequencies: Array) -> Array:
        """(n_cv, n_u): |G|, with each CV's row taken at a frequency of its own."""
        place = np.interp(np.log(frequencies), np.log(self.frequencies), np.arange(len(self.frequencies)))
        below = np.minimum(place.astype(int), len(self.frequencies) - 2)
        share, rows = (place - below)[:, None], np.arange(len(frequencies))
        return np.abs(self.G[below, rows]) ** (1 - share) * np.abs(self.G[below + 1, rows]) ** share

    @cached_property
    def noise_allowances(self) -> Array:
        """(n_cv,): the standard deviation of moves that is accepted for a unit of noise on each CV."""
        at_crossover = self.magnitudes_at(self.crossovers)[np.arange(self.augmented.n_cv), self.strongest_mvs]
        return defaults.noise_allowance(at_crossover + _TINY, np.abs(self.main_curves).max(axis=0) + _TINY)
