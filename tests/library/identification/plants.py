"""Test data from SciPy's simulation of continuous systems, which owes nothing to the code under test."""

import numpy as np
from scipy import signal

from plantwide.data import Dataset, Series

WOOD_BERRY = [[([12.8], [16.7, 1], 1), ([-18.9], [21, 1], 3)], [([6.6], [10.9, 1], 7), ([-19.4], [14.4, 1], 3)]]
_FINER = 10


def response(u, numerator, denominator, delay):
    """At each sample, from rest, with u held in between. The delay is in tenths of a sample at the finest."""
    fine = np.concatenate([np.zeros(round(delay * _FINER)), np.repeat(u, _FINER)])[: len(u) * _FINER]
    b, a, _ = signal.cont2discrete((numerator, denominator), 1 / _FINER)
    return signal.lfilter(b[0], a, fine)[::_FINER]


def binary(rng, rows, hold, inputs):
    return np.repeat(rng.choice([-1.0, 1.0], (rows // hold + 1, inputs)), hold, axis=0)[:rows]


def outputs(plant, u):
    return np.array([sum(response(u[:, j], *curve) for j, curve in enumerate(row)) for row in plant]).T


def experiment(plant, seed=0, rows=800, hold=15, noise=0.1):
    """u about 5 and y about 50. The plant is already on the move at the first row."""
    rng = np.random.default_rng(seed)
    u = binary(rng, rows + 150, hold, len(plant[0]))
    y = outputs(plant, u)
    return u[150:] + 5, y[150:] + 50 + noise * rng.standard_normal(y[150:].shape)


def dataset(time=None, time_unit=None, **columns):
    """An array of several columns called u becomes the tags u0, u1, ..."""
    tags = {}
    for name, values in columns.items():
        parts = {name: values} if values.ndim == 1 else {f"{name}{j}": column for j, column in enumerate(values.T)}
        tags |= {tag: Series(column.copy()) for tag, column in parts.items()}
    rows = len(next(iter(columns.values())))
    return Dataset("test.csv", np.arange(rows, dtype=float) if time is None else time, tags, time_unit)
