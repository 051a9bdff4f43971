"""Settling times of a closed loop, from its step responses on a plant that equals the model."""

import numpy as np

from plantwide.messages import Array
from plantwide.solvers.matrices import dense
from plantwide.studies.tuning.closed_loop import ClosedLoop

SETTLED = 0.02  # of the step, or of the largest error after a load
_MOST_STEPS_APART = 12  # beyond that many CVs or MVs, several are stepped in one run
_LONGEST = 40  # times the model's own settling time or horizon
_MOST_WORK = 2e9  # multiplications
_AT_REST = 0.1  # of the band: errors that stay this small for a horizon will not leave it again
_RUNAWAY = 1e6
_STABILITY_RUN = 8  # horizons


def setpoint_settling(loop: ClosedLoop) -> Array:
    """(n_cv,) cycles after a step in its setpoint or limit. NaN for a CV that is not held, inf if it never settles."""
    held = np.flatnonzero(loop.limit_set.held)
    cycles = np.full(loop.model.augmented.n_cv, np.nan)
    if len(held):
        runs = np.arange(len(held)) % _MOST_STEPS_APART
        r = np.zeros((len(cycles), runs.max() + 1))
        r[held, runs] = 1.0
        errors, finished = _errors(loop, r, np.zeros((len(loop.free), r.shape[1])))
        cycles[held] = _last_outside(errors[:, np.arange(len(held)), runs] > SETTLED, finished)
    return cycles


def load_settling(loop: ClosedLoop) -> float:
    """Cycles until all held CVs have settled after a step at any free MV that the controller does not know of."""
    if not loop.limit_set.held.any():
        return np.nan
    n_free = len(loop.free)
    loads = (np.arange(n_free)[:, None] % _MOST_STEPS_APART == np.arange(min(n_free, _MOST_STEPS_APART))).astype(float)
    errors, finished = _errors(loop, np.zeros((loop.model.augmented.n_cv, loads.shape[1])), loads)
    largest = errors.max(axis=1)
    return float(_last_outside(largest > SETTLED * largest.max(axis=0), finished).max())


def _last_outside(outside: Array, finished: bool) -> Array:
    """For each column, the cycle after the last in which it was outside its band."""
    cycles = np.where(outside.any(axis=0), len(outside) - outside[::-1].argmax(axis=0), 0) + 1.0
    return cycles if finished else np.where(cycles > len(outside) / 2, np.inf, cycles)


def _errors(loop: ClosedLoop, r: Array, loads: Array) -> tuple[Array, bool]:
    """|error| of the held CVs from cycle 1 on, (cycles, n_held, runs), and whether they came to rest."""
    augmented, law, L, held = loop.model.augmented, loop.law, loop.estimator.L, loop.limit_set.held
    n_x, n_cv, runs = augmented.model.n_x, augmented.n_cv, r.shape[1]
    A, Bd, C, Cd = augmented.A, augmented.Bd, augmented.C[:n_cv], augmented.Cd[:n_cv]
    B, D = augmented.B[:, loop.free], dense(augmented.D)[:n_cv, loop.free]
    x, estimate, d = np.zeros((n_x, runs)), np.zeros((n_x, runs)), np.zeros((Bd.shape[1], runs))
    u, wanted = np.zeros(loads.shape), law.Fr @ r
    corrected = np.flatnonzero(L[:n_x].any(axis=1))
    Lx, Ld = L[corrected], L[n_x:]
    horizon = augmented.horizon
    longest = min(_LONGEST * max(augmented.timing.settling, horizon), int(_MOST_WORK / (law.Fx.size + 1e4) / runs))
    errors: list[Array] = []
    peak, quiet = 0.0, 0
    while len(errors) < max(longest, 2 * horizon) and peak < _RUNAWAY and quiet < horizon:
        u = u + wanted - law.Fx @ estimate - law.Fd @ d - law.Fu @ u
        x = A @ x + B @ (u + loads)
        y = C @ x + D @ (u + loads)
        if loads.any():
            estimate = A @ estimate + B @ u + Bd @ d
            innovation = y - C @ estimate - D @ u - Cd @ d
            estimate[corrected] += Lx @ innovation
            d = d + Ld @ innovation
        else:
            estimate = x
        errors.append(np.abs(y - r)[held])
        peak = max(peak, errors[-1].max())
        quiet = quiet + 1 if errors[-1].max() < _AT_REST * SETTLED * (peak if loads.any() else 1.0) else 0
    return np.array(errors), quiet >= horizon


def runs_away(loop: ClosedLoop) -> bool:
    """Whether the control law is unstable on the model itself, as one with a short horizon and no tail can be."""
    augmented, law = loop.model.augmented, loop.law
    B = augmented.B[:, loop.free]
    u = np.random.default_rng(0).normal(size=len(loop.free))
    x = np.zeros(augmented.model.n_x)
    moves = []
    for _ in range(_STABILITY_RUN * max(augmented.horizon, augmented.timing.window)):
        x = augmented.A @ x + B @ u
        move = -law.Fx @ x - law.Fu @ u
        u = u + move
        moves.append(np.abs(move).max())
        if moves[-1] > _RUNAWAY:
            return True
    half = len(moves) // 2
    return bool(max(moves[half:]) > max(*moves[:half], 1 / _RUNAWAY))
