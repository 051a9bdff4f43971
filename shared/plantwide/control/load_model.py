"""The `load` disturbance: an upset that reaches a CV through a lag, as one at the plant's input does.

A bias on a CV says that an upset has already had its whole effect. On a slow CV that is wrong for a long time, and the
controller is always too late. So each CV gets one state of its own, driven by its disturbance d:

    l[k+1] = l + (d - l) / lag        y = the model's output + l

Noise on d is a load, and noise on l is a bias. Unlike disturbances at the inputs, these tie no two CVs together, so a
large model's estimator still falls into small parts. The rule is our own.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from plantwide.messages import Array
from plantwide.models.linear import LinearModel
from plantwide.models.scales import Timing
from plantwide.models.steady_state import SteadyState
from plantwide.solvers.matrices import compact, dense


def with_load_states(
    model: LinearModel, timing: Timing, cvs: list[str], is_measured: Array, n_u: int
) -> tuple[LinearModel, Array]:
    """The scaled model with the load states last, and the CVs that have one. A ramp's own integrator serves as its.

    In a model that settles, the load states take up every error, and the model's own states count as known. A CV
    with no sensor has no load, since nothing would show it.
    """
    steady_state = SteadyState(model)
    loaded = np.flatnonzero(~steady_state.integrating_outputs[: len(cvs)] & is_measured)
    lags = _apparent_lags(model, steady_state, n_u, timing.window)[loaded]
    n, (n_y, n_w) = len(loaded), model.D.shape
    into_cvs = sparse.csr_array((np.ones(n), (loaded, np.arange(n))), shape=(n_y, n))
    settles = not (timing.ramps or timing.unstable)
    extended = replace(
        model,
        A=sparse.block_diag([model.A, sparse.diags_array(1 - 1 / lags, shape=(n, n))], format="csr"),
        B=sparse.vstack([model.B, sparse.csr_array((n, n_w))], format="csr"),
        C=sparse.hstack([model.C, into_cvs], format="csr"),
        states=[*model.states, *(cvs[i] for i in loaded)],
        uncertain=np.concatenate([model.uncertain & (not settles), np.ones(n, dtype=bool)]),
        innovation=None,
    )
    return extended, loaded


def _apparent_lags(model: LinearModel, steady_state: SteadyState, n_u: int, window: int) -> Array:
    """For each output, in cycles: the size of its largest step response over that response's steepest slope."""
    A, B, C, D = compact(model.A), dense(model.B)[:, :n_u], compact(model.C), dense(model.D)[:, :n_u]
    size = np.abs(C @ steady_state.solve(B)[0] + D)
    slope = np.zeros(D.shape)
    X, response = B, np.zeros(D.shape)
    for _ in range(window):
        before, response = response, C @ X + D
        size = np.maximum(size, np.abs(response))
        slope = np.maximum(slope, np.abs(response - before))
        X = A @ X + B
    largest = np.arange(len(size)), size.argmax(axis=1)
    lags = np.divide(size[largest], slope[largest], out=np.ones(len(size)), where=slope[largest] > 0)
    return np.maximum(lags, 1.0)
