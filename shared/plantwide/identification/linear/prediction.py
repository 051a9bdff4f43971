"""Free runs: predictions from the inputs alone, once the start of the run has set the initial state."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import fftconvolve

from plantwide.identification.linear.model import Model
from plantwide.identification.linear.noise import Noise
from plantwide.messages import Array

_MOMENTS = 80
_LONGEST_MOTION = 3000
_DOUBT = 3.0  # log odds against a run being at another level than the training data


@dataclass(frozen=True, kw_only=True)
class Predictor:
    model: Model
    u_nominal: Array
    y_nominal: float
    behind: Array  # (samples, n_u) what the output has yet to do, as a rule, for each unit of an input above nominal
    unsettled: Array  # (samples, some) L, where L L' is the covariance about that rule
    u_spread: Array
    y_spread: float
    noise: Noise
    error_spread: float

    def from_rest(self, u: Array) -> Array:
        """As if the inputs had stood at their first values for ever. A ramp starts at its nominal level."""
        model = self.model
        steady, ramping = model.gains * (u[0] - self.u_nominal), model.ramping
        trend = steady[ramping].sum() * np.arange(len(u))
        return self.y_nominal + steady[~ramping].sum() + trend + model.simulate(u - u[0])

    def free_run(self, u: Array, start: Array) -> Array:
        """`start` has the first readings. They weigh several accounts of how the run began: at rest, on the move, or
        with a step, and at the level of the training data or at another. Each is a Gaussian prior on the state."""
        model, n, y = self.model, len(u), self.from_rest(u)
        rows = np.flatnonzero(~np.isnan(start))
        if not len(rows):
            return y
        early = min(n, max(len(self.behind), rows[-1] + 1))
        behind, unsettled = (np.pad(each, [(0, early), (0, 0)])[:early] for each in (self.behind, self.unsettled))
        variance = self.error_spread**2 + (1e-4 * self.y_spread) ** 2 + 1e-200
        white, pole = variance / (1 + self.noise.ratio), self.noise.pole
        usual = (variance - white) * pole ** np.abs(np.arange(early)[:, None] - rows)
        runs, evidence = [], []
        offset = u[0] - self.u_nominal
        fading = np.transpose([model.fading(j, early) for j in range(model.n_u)])
        accounts = [  # the mean of the motion, a root of its covariance, the disturbance's size, and log odds against
            (np.zeros(early), 0 * unsettled, 1.0, 0.0),
            (behind @ offset, unsettled, 1.0, 0.0),
            (behind @ offset, 3 * unsettled, 3.0, 1.0),  # the training data may not have seen as wild a start
            (fading @ offset, fading * self.u_spread, 1.0, 1.0),  # the inputs stood elsewhere until the first row
        ]
        for mean, root, wildness, doubt in accounts:
            wander = wildness**2 * usual
            motion, errors = root @ root[rows].T, start[rows] - y[rows] - mean[rows]
            for level in (30.0,) if model.integrates else (0.0, 1.0, 30.0):
                shift = (level * self.y_spread) ** 2
                among = (wander + motion + shift)[rows]
                among += (white + 1e-12 * among.max()) * np.eye(len(rows))
                weights = np.linalg.solve(among, errors)
                later = wander[-1] @ weights * pole ** np.arange(1, n - early + 1)
                runs.append(y + np.append(mean + (wander + motion) @ weights, later) + shift * weights.sum())
                evidence.append(-(weights @ errors + np.linalg.slogdet(among)[1]) / 2 - _DOUBT * (level > 0) - doubt)
        odds = np.exp(np.array(evidence) - max(evidence))
        return odds @ np.array(runs) / odds.sum()


def motion_in(model: Model, u: Array) -> tuple[Array, Array]:
    """`behind` and `unsettled` for a Predictor: from what the output would still have done had the training inputs
    been frozen at each of many moments."""
    length = min(max(model.settling(j, within=0.002) for j in range(model.n_u)) + 2, _LONGEST_MOTION)
    moments = np.unique(np.linspace(0, len(u) - 1, _MOMENTS).astype(int))
    behind, spreads = np.zeros((length, model.n_u)), [np.zeros((length, 1))]
    for j in (j for j in range(model.n_u) if model.responds(j)):
        moves = np.concatenate([np.zeros(length), np.diff(u[:, j])])
        history = sliding_window_view(moves, length)[moments]  # each ends with the move at its moment
        fading = model.fading(j, 2 * length)
        to_come = fftconvolve(history, (fading - fading[-1] * model.ramps(j))[None, :], axes=1)[:, length - 1 :][
            :, :length
        ]
        level = u[moments, j] - u[moments, j].mean()
        behind[:, j] = level @ to_come / (level @ level + 1e-300)
        spreads.append((to_come - np.outer(level, behind[:, j])).T / np.sqrt(len(moments)))
    directions, sizes, _ = np.linalg.svd(np.hstack(spreads), full_matrices=False)
    return behind, (directions * sizes)[:, :30]
