"""What the application's model says of a test before it runs: how long the plant takes, and how far its CVs go."""

import numpy as np
from scipy.signal import fftconvolve

from plantwide.application.application import Application
from plantwide.data.dataset import DataError
from plantwide.messages import Array
from plantwide.simulation.plant import PlantError, SimulatedPlant

_PROBE_CYCLES = 2400
_ROOM = 0.8  # of the way to a CV's limit that the plan may use


def step_responses(app: Application, mvs: list[str], amplitudes: Array, scenario: str | None) -> Array:
    """(cycles, n_cv, n_u): the model's responses to steps of the amplitudes, scaled up from small ones."""
    quiet = {name: s.model_copy(update={"events": [], "noise": {}, "initial": {}}) for name, s in app.scenarios.items()}
    plant = SimulatedPlant(app.model_copy(update={"scenarios": quiet}), scenario)
    signs = [-1.0 if app.mvs[name].nominal == app.mvs[name].high else 1.0 for name in mvs]
    steps = [
        {name: app.mvs[name].nominal + 0.01 * sign * a} for name, sign, a in zip(mvs, signs, amplitudes, strict=True)
    ]
    halves = {name: (step[name] + app.mvs[name].nominal) / 2 for name, step in zip(mvs, steps, strict=True)}
    states, rows, misses = [plant.start()] * (len(mvs) + 2), [], []
    try:
        for cycle in range(1, _PROBE_CYCLES + 1):
            y = np.array([[truth[cv] for cv in app.cvs] for truth in map(plant.truth, states)])
            rows.append((y[2:] - y[0]).T * 100 * signs)
            misses.append(200 * (y[1] - y[0]) - rows[-1] @ signs)  # nothing, if small steps have small effects
            states = [plant.advance(state, moves) for state, moves in zip(states, [{}, halves, *steps], strict=True)]
            if cycle in (150, 300, 600, 1200) and np.any(rows) and ramps_and_settling(np.array(rows))[1] < cycle / 2:
                break
    except PlantError as error:
        raise DataError(f"{app.name}: the plant does not stay put without control: {error}") from None
    responses = np.array(rows)
    slopes = np.abs(np.diff(responses, axis=0)).max(axis=(1, 2))
    sizes = np.abs(responses).max(axis=(0, 2))
    wild = (np.abs(misses).max(axis=0) > 0.5 * sizes + 1e-6 * sizes.max()).any()
    if not responses.any() or wild or slopes[-1] > 2 * slopes[: len(slopes) // 2].max():
        cause = "runs away without control" if responses.any() else f"does not respond to {', '.join(mvs)}"
        raise DataError(f"{app.name}: by its model the plant {cause}, so it cannot be step-tested like this")
    return responses


def ramps_and_settling(responses: Array) -> tuple[Array, int]:
    """Which CVs ramp, and the cycles until every response that matters, or its slope, is within 5 % of its end."""
    slopes = np.diff(responses, axis=0, prepend=0.0)
    steady = np.abs(slopes[-1] - slopes[len(slopes) // 2]) < 0.02 * np.abs(slopes[-1])
    ramps = steady & (np.abs(slopes[-1]) * len(slopes) > 0.2 * np.abs(responses).max(axis=(0, 2))[:, None])
    curves = np.where(ramps, slopes, responses)
    sizes = np.abs(responses).max(axis=0)
    away = (np.abs(curves - curves[-1]) > 0.05 * np.abs(curves).max(axis=0)) & (
        sizes > 0.05 * sizes.max(axis=1)[:, None]
    )
    settling = int(np.flatnonzero(away.any(axis=(1, 2))).max(initial=0)) + 1
    return ramps.any(axis=1), max(settling, 20 if ramps.any() else 4)


def scale_within_limits(app: Application, responses: Array, pattern: Array, ramps: Array) -> float:
    """The share of the amplitudes, at most 1, with which the model keeps every CV clear of its limits."""
    impulses, scale = np.diff(responses, axis=0, prepend=0.0), 1.0
    for i, cv in enumerate(app.cvs.values()):
        own = np.vstack([impulses[:, i], np.tile(impulses[-1, i] * ramps[i], (len(pattern), 1))])
        path = fftconvolve(own, pattern, axes=0)[: len(pattern)].sum(axis=1)
        for limit, reach in ((cv.low, path.min()), (cv.high, path.max())):
            if limit is not None and reach * (limit - cv.nominal) > 0:
                scale = min(scale, _ROOM * (limit - cv.nominal) / reach)
    return scale
