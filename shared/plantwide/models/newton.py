"""Roots of nonlinear equations, within bounds."""

from collections.abc import Callable

import numpy as np

from plantwide.messages import Array

Residual = Callable[[Array], tuple[Array, Array]]
"""From a point to the residual and its Jacobian."""

_MAX_ITERATIONS = 100
_DAMPINGS = 0.5 ** np.arange(25)
_RANK_TOLERANCE = 1e-11
_STEP_TOLERANCE = 1e-11  # relative to z
_STALLED_TOLERANCE = 1e-7  # the same, where rounding lets no damped step make progress


def newton(residual: Residual, z: Array, low: Array, high: Array) -> tuple[Array, bool]:
    """Damped Newton steps of least norm, so that whatever the equations leave free stays where it starts.

    With the residual r and its Jacobian J, the step is -pinv(J) r. It is halved until the next step, by the same J,
    is shorter; that test does not depend on the equations' units.

    Ends at a root or at a least-squares point; the flag is false if it ended at neither.
    """
    r, J = residual(z)
    for _ in range(_MAX_ITERATIONS):
        if not (np.isfinite(r).all() and np.isfinite(J).all()):
            break
        inverse = _row_scaled_pseudoinverse(J)
        step = -inverse @ r
        step_size = float(np.linalg.norm(step))
        z_size = 1 + float(np.linalg.norm(z))
        if step_size <= _STEP_TOLERANCE * z_size:
            return np.clip(z + step, low, high), True
        for damping in _DAMPINGS:
            trial = np.clip(z + damping * step, low, high)
            r, J = residual(trial)
            if np.isfinite(J).all() and np.linalg.norm(inverse @ r) <= (1 - damping / 4) * step_size:
                break
        else:
            return z, step_size <= _STALLED_TOLERANCE * z_size
        z = trial
    return z, False


def _row_scaled_pseudoinverse(J: Array) -> Array:
    """The rows are brought to like size first, so that a small unit does not pass for a loss of rank."""
    row_sizes = np.abs(J).max(axis=1, initial=0.0)
    row_sizes[row_sizes == 0] = 1.0
    return np.linalg.pinv(J / row_sizes[:, None], rcond=_RANK_TOLERANCE) / row_sizes
