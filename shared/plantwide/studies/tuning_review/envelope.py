"""A closed loop's responses to a setpoint step and to a load, on its model and on plants within the model error.

The loops are linear, so no MV meets a limit or its `max_move`. A plant is the model's impulse responses, each with its
own gain and dead time.
"""

from dataclasses import dataclass

import numpy as np

from plantwide.coordination.layout import ControllerLayout
from plantwide.messages import Array
from plantwide.solvers.matrices import dense
from plantwide.studies.tuning.closed_loop import ClosedLoop, lab_delays
from plantwide.studies.tuning.loops import Loops
from plantwide.studies.tuning.mismatch import Mismatch

MOST_CVS = 6  # of one controller
MOST_CURVES = 2500  # the work grows with the curves times the square of the cycles
_MOST_PLANTS = 15  # the common errors, and then some in seeded directions
_LARGEST_RESPONSE = 1e8  # scaled. An unstable plant's sums lose their digits beyond it


@dataclass(frozen=True)
class Responses:
    """Of one CV, each (plants, cycles). The first plant is the model itself."""

    mv: str  # where the load enters: the free MV with the most effect on the CV
    setpoint: Array  # as a share of the step in its setpoint or limit
    load: Array  # in the CV's unit, for one unit of the MV


def responses_of(controller: ControllerLayout, cycles: int) -> dict[str, Responses]:
    """For the first few CVs that a setpoint or a limit holds, each in the first loop that does."""
    found: dict[str, Responses] = {}
    for loop in sorted(Loops(controller, for_report=True).loops, key=lambda loop: not loop.limit_set.expected):
        new = [int(i) for i in np.flatnonzero(loop.limit_set.held) if controller.cvs[i] not in found]
        if (held := new[: MOST_CVS - len(found)]) and loop.limit_set.free.any():
            found |= _responses(loop.closed({}, {}), loop.linearised.mismatches[:_MOST_PLANTS], held, cycles)
    return found


def _responses(closed: ClosedLoop, mismatches: list[Mismatch], held: list[int], cycles: int) -> dict[str, Responses]:
    augmented, n = closed.model.augmented, len(held)
    strongest = augmented.scales.peak_response[held][:, closed.free].argmax(axis=1)
    setpoints, loads = np.zeros((augmented.n_cv, 2 * n)), np.zeros((len(closed.free), 2 * n))
    setpoints[held, np.arange(n)] = 1.0
    loads[strongest, n + np.arange(n)] = augmented.mv_slope[closed.free[strongest]]
    spare = int(closed.model.dead_times.max()) + 1  # a shorter dead time brings later samples forward
    impulse = _impulse_responses(closed, cycles + spare)
    plants = [impulse, *(_mismatched(closed, impulse, mismatch) for mismatch in mismatches)]
    y = np.array([_closed_on(closed, plant[: len(impulse) - spare], setpoints, loads) for plant in plants])
    controller = augmented.controller
    return {
        controller.cvs[i]: Responses(
            controller.u[closed.free[strongest[k]]], y[:, :, i, k], y[:, :, i, n + k] / augmented.cv_slope[i]
        )
        for k, i in enumerate(held)
    }


def _impulse_responses(closed: ClosedLoop, cycles: int) -> Array:
    """(cycles, n_cv, n_free): row k is what a move shows in the reading k + 1 cycles later."""
    augmented = closed.model.augmented
    C, X = augmented.C[: augmented.n_cv], dense(augmented.B)[:, closed.free]
    rows = [C @ X + dense(augmented.D)[: augmented.n_cv, closed.free]]
    while len(rows) < cycles and np.abs(rows[-1]).max() < _LARGEST_RESPONSE:
        X = augmented.A @ X
        rows.append(C @ X)
    return np.array(rows)


def _mismatched(closed: ClosedLoop, impulse: Array, mismatch: Mismatch) -> Array:
    """The same plant as `Mismatch.difference` gives by frequency."""
    dead_times, delays = closed.model.dead_times[:, closed.free], mismatch.delay[:, closed.free]
    shifts = np.maximum(delays * (dead_times + (delays > 0)), -dead_times)
    plant, k = np.empty_like(impulse), np.arange(-1, len(impulse))
    for (i, j), shift in np.ndenumerate(shifts):
        plant[:, i, j] = np.interp(k[1:] - shift, k, np.append(0.0, impulse[:, i, j]))
    return plant * mismatch.gain[:, closed.free]


def _closed_on(closed: ClosedLoop, impulse: Array, setpoints: Array, loads: Array) -> Array:
    """The plant's CVs from cycle 0 on, (cycles + 1, n_cv, runs), with a column of setpoints and loads for each run."""
    augmented, law, L = closed.model.augmented, closed.law, closed.estimator.L
    (cycles, n_cv, n_free), runs, n_x = impulse.shape, loads.shape[1], augmented.model.n_x
    A, Bd, C, Cd = augmented.A, augmented.Bd, augmented.C[:n_cv], augmented.Cd[:n_cv]
    B, D = augmented.B[:, closed.free], dense(augmented.D)[:n_cv, closed.free]
    late = lab_delays(augmented).round().astype(int)
    oldest_first = impulse[::-1].transpose(1, 0, 2).reshape(n_cv, -1)
    x, x_hat, d, u = np.zeros((n_x, runs)), np.zeros((n_x, runs)), np.zeros((Bd.shape[1], runs)), 0 * loads
    applied, y = np.zeros((cycles * n_free, runs)), np.zeros((cycles + 1, n_cv, runs))
    unexplained = np.zeros(y.shape)
    for k in range(1, cycles + 1):
        u = u + law.Fr @ setpoints - law.Fx @ x_hat - law.Fd @ d - law.Fu @ u
        applied[(k - 1) * n_free : k * n_free] = u + loads
        y[k] = oldest_first[:, -k * n_free :] @ applied[: k * n_free]
        x = A @ x + B @ u
        modelled = C @ x + D @ u
        unexplained[k] = y[k] - modelled
        reading = modelled + unexplained[np.maximum(k - late, 0), np.arange(n_cv)]
        x_hat = A @ x_hat + B @ u + Bd @ d
        correction = L @ (reading - C @ x_hat - D @ u - Cd @ d)
        x_hat, d = x_hat + correction[:n_x], d + correction[n_x:]
    return y
