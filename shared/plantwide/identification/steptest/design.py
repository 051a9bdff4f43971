"""A test plan from an application: which MVs move, how far, and for how long."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve, max_len_seq

from plantwide.application.application import Application
from plantwide.application.faults import ApplicationError, Fault, quote, suggestion
from plantwide.data.dataset import DataError
from plantwide.identification.files import rounded
from plantwide.identification.steptest.sequencer import Plan, TestedMv, WatchedCv
from plantwide.identification.steptest.settings import StepTestSettings
from plantwide.messages import Array
from plantwide.simulation.plant import PlantError, SimulatedPlant

MAX_CYCLES = 100_000
_PROBE_CYCLES = 2400
_ROOM = 0.8  # of the way to a CV's limit that the plan may use


@dataclass(frozen=True)
class StepTestDesign:
    plan: Plan
    hold: int  # cycles
    notes: list[str]


def design_test(app: Application, settings: StepTestSettings | None = None) -> StepTestDesign:
    """Raises ApplicationError or DataError for bad input."""
    settings = settings or StepTestSettings()
    for key in (key for key in ("sample_time", "mvs", "cvs") if not getattr(app, key)):
        raise ApplicationError([Fault(key, None, "a step test needs this")], app.name)
    mvs = list(dict.fromkeys(settings.mvs or [name for name, mv in app.mvs.items() if mv.enabled] or app.mvs))
    for flag, given, known, what in (
        ("--mvs", mvs, app.mvs, "an MV"),
        ("--amplitude", settings.amplitude, mvs, "an MV of this test"),
        ("--noise", settings.noise, app.tags, "a tag"),
    ):
        for name in (name for name in given if name not in known):
            raise DataError(f"{flag}: {quote(name)} is not {what}{suggestion(name, known)}")
    amplitudes, notes = np.array([_amplitude(app, name, settings) for name in mvs]), list[str]()
    responses = None if settings.settling_time and not app.models else _probe(app, mvs, amplitudes, settings)
    ramps, settling = _timing(responses) if responses is not None else (np.zeros(len(app.cvs), bool), 1)
    settling = app.cycle_at(settings.settling_time) if settings.settling_time else settling

    tested = [app.mvs[name] for name in mvs]
    rates = [min(limit or mv.max_move or math.inf for limit in (mv.max_move_up, mv.max_move_down)) for mv in tested]
    travel = math.ceil((2 * amplitudes / rates).max() - 1e-9)
    share = 4 if settings.signal == "prbs" else 1.5
    hold = max(app.cycle_at(settings.hold) if settings.hold else max(round(settling / share), travel, 2), 1)
    if hold < travel:
        notes.append(f"the move limits need {travel} cycles for a full step, so the shortest ones are cut")
    wanted = hold * (63 * math.ceil(len(mvs) / 3) if settings.signal == "prbs" else 9 * len(mvs)) + 2 * hold
    cycles = app.cycle_at(settings.duration) if settings.duration else wanted
    if not 4 * hold <= cycles <= MAX_CYCLES:
        raise DataError(
            f"the test would last {cycles} cycles, and must have from {4 * hold} (four holds) to {MAX_CYCLES}; "
            "change --duration or --hold"
        )
    signal = _prbs if settings.signal == "prbs" else _steps
    pattern = np.pad(signal(len(mvs), cycles - 2 * hold, hold, settings.seed), [(hold, hold), (0, 0)])
    free = np.array([name not in settings.amplitude for name in mvs])
    if responses is not None and (scale := _scale_within_limits(app, responses, pattern, ramps)) < 1:
        amplitudes = np.where(free, [rounded(a * scale, 2) for a in amplitudes], amplitudes)
        notes.append(
            f"the default amplitudes were cut to {scale:.0%}, to keep the CVs within their limits"
            if free.all()
            else "by the model, these amplitudes may take a CV outside its limits, and the test would then pause"
        )
    return StepTestDesign(_plan(app, mvs, pattern * amplitudes, ramps, settling), hold, notes)


def _amplitude(app: Application, name: str, settings: StepTestSettings) -> float:
    """By default a tenth of the MV's range, or 5 % of its value."""
    mv = app.mvs[name]
    if name in settings.amplitude:
        return settings.amplitude[name]
    sizes = [(mv.high - mv.low) / 10] if mv.low is not None and mv.high is not None else []
    if not sizes or sizes[0] > 100 * abs(mv.nominal) > 0:
        sizes = [0.05 * abs(mv.nominal) or mv.max_move or 0.0]
    if not sizes[0]:
        raise DataError(f"nothing shows how far {quote(name)} may move; give --amplitude {name}=SIZE")
    return rounded(sizes[0], 3)


def _probe(app: Application, mvs: list[str], amplitudes: Array, settings: StepTestSettings) -> Array:
    """(cycles, n_cv, n_u): the model's responses to steps of the amplitudes, scaled up from small ones."""
    quiet = {name: s.model_copy(update={"events": [], "noise": {}, "initial": {}}) for name, s in app.scenarios.items()}
    plant = SimulatedPlant(app.model_copy(update={"scenarios": quiet}), settings.scenario)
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
            if cycle in (150, 300, 600, 1200) and np.any(rows) and _timing(np.array(rows))[1] < cycle / 2:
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


def _timing(responses: Array) -> tuple[Array, int]:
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


def _prbs(n_u: int, cycles: int, hold: int, seed: int) -> Array:
    """One sequence of maximum length, shifted far apart for each MV, so that they are all but uncorrelated."""
    count = math.ceil(cycles / hold)
    bits = max(math.ceil(math.log2(max(count, 8 * n_u) + 1)), 3)
    sequence = np.roll(2.0 * max_len_seq(bits)[0] - 1, -bits - seed % 2**bits)
    shifted = np.array([np.roll(sequence, j * len(sequence) // n_u)[:count] for j in range(n_u)]).T
    return np.repeat(shifted, hold, axis=0)[:cycles]


def _steps(n_u: int, cycles: int, hold: int, seed: int) -> Array:
    """One MV at a time: up and down for one hold, then for two and for one again, then a rest."""
    turn = np.repeat([1.0, -1.0, 1.0, 1.0, -1.0, -1.0, 1.0, -1.0, 0.0], hold) * (-1) ** (seed % 2)
    if cycles < n_u * len(turn):
        turn = turn[np.linspace(0, len(turn), max(cycles // n_u, 1), endpoint=False).astype(int)]
    return np.resize(np.kron(np.eye(n_u), turn[:, None]), (cycles, n_u))


def _scale_within_limits(app: Application, responses: Array, pattern: Array, ramps: Array) -> float:
    impulses, scale = np.diff(responses, axis=0, prepend=0.0), 1.0
    for i, cv in enumerate(app.cvs.values()):
        own = np.vstack([impulses[:, i], np.tile(impulses[-1, i] * ramps[i], (len(pattern), 1))])
        path = fftconvolve(own, pattern, axes=0)[: len(pattern)].sum(axis=1)
        for limit, reach in ((cv.low, path.min()), (cv.high, path.max())):
            if limit is not None and reach * (limit - cv.nominal) > 0:
                scale = min(scale, _ROOM * (limit - cv.nominal) / reach)
    return scale


def _plan(app: Application, mvs: list[str], offsets: Array, ramps: Array, settling: int) -> Plan:
    tested = {}
    for name, column in zip(mvs, offsets.T, strict=True):
        mv = app.mvs[name]
        up, down = mv.max_move_up or mv.max_move, mv.max_move_down or mv.max_move
        tested[name] = TestedMv(offsets=column.tolist(), low=mv.low, high=mv.high, max_move_up=up, max_move_down=down)
    watched = {
        name: WatchedCv(low=cv.low, high=cv.high, ramp=bool(ramp))
        for (name, cv), ramp in zip(app.cvs.items(), ramps, strict=True)
        if cv.low is not None or cv.high is not None
    }
    return Plan(mvs=tested, cvs=watched, calm_cycles=max(settling // 5, 3), patience=max(5 * settling, 100))
