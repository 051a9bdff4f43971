"""Transfer functions, step responses and ARX models, as one sparse linear model.

Each input has one shift register that all its curves share. Each curve adds a few states of its own.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from plantwide.application.models import Arx, ArxOutput, Curve, CurveModel, Step, StepResponse
from plantwide.messages import Array
from plantwide.models.errors import ModelError
from plantwide.models.linear import LinearModel, hold
from plantwide.models.realisation import Siso, realise, split
from plantwide.solvers.matrices import Matrix

MAX_HISTORY = 5000  # cycles of one input
MAX_STATES = 200_000

Tap = tuple[int, int]
"""An input's position, and how many cycles ago."""


@dataclass(frozen=True)
class _Part:
    """x[k+1] = a x[k] + the sum of b[tap] w[tap]; it adds c x[k] to one output."""

    a: Array
    b: dict[Tap, Array]
    c: Array
    uncertain: bool = False
    innovation: Array | None = None


@dataclass
class _Output:
    parts: list[_Part] = field(default_factory=list)
    unsettling: list[_Part] = field(default_factory=list)
    direct: dict[Tap, float] = field(default_factory=dict)


def curve_model(
    spec: CurveModel, inputs: list[str], outputs: list[str], cycle_time: float, gains: dict[str, dict[str, float]]
) -> LinearModel:
    """Curves from other inputs are left out. The states are the same for any multipliers in `gains`."""
    position = {name: j for j, name in enumerate(inputs)}
    rows = []
    for name in outputs:
        row, multipliers = _Output(), gains.get(name, {})
        if isinstance(spec, Arx):
            if not math.isclose(spec.sample_time or cycle_time, cycle_time, rel_tol=1e-6):
                raise ModelError(f"its sample_time ({spec.sample_time:g}) must equal the cycle ({cycle_time:g})")
            row.parts.append(_arx(spec.responses[name], position, multipliers))
        elif isinstance(spec, StepResponse):
            for source, step in spec.responses[name].items():
                if source in position:
                    spacing = spec.sample_time or cycle_time
                    _add_step(row, position[source], step, spacing, cycle_time, multipliers.get(source, 1.0))
        else:
            for source, curve in spec.responses[name].items():
                if source in position:
                    _add_curve(row, position[source], curve, cycle_time, multipliers.get(source, 1.0))
        if row.unsettling:
            row.parts.append(_merge(row.unsettling))
        rows.append(row)
    return _assemble(rows, len(inputs), outputs)


def _add_curve(row: _Output, j: int, curve: Curve, cycle_time: float, multiplier: float) -> None:
    delay = round(curve.delay / cycle_time, 9)
    stable, unsettling = split(realise(curve, cycle_time))
    if stable.d:
        row.direct[j, math.ceil(delay)] = stable.d * multiplier
    if len(stable.b):
        row.parts.append(_sample(replace(stable, c=stable.c * multiplier), j, delay))
    if size := np.linalg.norm(unsettling.c):
        row.unsettling.append(
            _sample(Siso(unsettling.a, unsettling.b * size * multiplier, unsettling.c / size), j, delay)
        )


def _sample(system: Siso, j: int, delay: float) -> _Part:
    """With a fractional delay, each cycle is driven first by the older input and then by the newer one."""
    whole, fraction = int(delay), delay % 1
    a, newer = hold(system.a, system.b[:, None], 1 - fraction)
    b = {(j, whole): newer[:, 0]}
    if fraction:
        before, older = hold(system.a, system.b[:, None], fraction)
        b[j, whole + 1] = a @ older[:, 0]
        a = a @ before
    if not np.isfinite(a).all():
        raise ModelError("a response grows beyond all bounds within one cycle; check its signs and time unit")
    return _Part(a, b, system.c)


def _add_step(row: _Output, j: int, step: Step, spacing: float, cycle_time: float, multiplier: float) -> None:
    values = np.array([0.0, *step.coefficients]) * multiplier
    times = (step.delay + spacing * np.arange(len(values))) / cycle_time
    if times[-1] > MAX_HISTORY:
        raise ModelError(f"a step response lasts longer than the limit of {MAX_HISTORY} cycles")
    slope = (values[-1] - values[-2]) * cycle_time / spacing if step.integrator else 0.0
    cycles = np.arange(math.ceil(round(times[-1], 9)) + 1)
    response = np.interp(cycles, times, values) + slope * np.maximum(cycles - times[-1], 0)
    row.direct |= {(j, age): h for age, h in enumerate(np.diff(response) - slope, start=1)}
    if step.integrator:
        row.unsettling.append(_Part(np.eye(1), {(j, 0): np.array([slope])}, np.ones(1)))


def _arx(output: ArxOutput, position: dict[str, int], multipliers: dict[str, float]) -> _Part:
    coefficients = np.array(output.a or [0.0])
    first = np.eye(1, len(coefficients))[0]
    a = np.eye(len(coefficients), k=1)
    a[:, 0] = coefficients
    b = {
        (position[source], output.delay.get(source, 0) + i): first * value * multipliers.get(source, 1.0)
        for source, values in output.b.items()
        if source in position
        for i, value in enumerate(values)
    }
    return _Part(a, b, first, uncertain=True, innovation=coefficients)


def _merge(parts: list[_Part]) -> _Part:
    """One level fed by three flows is one integrator, not three: keeps only what the output can tell apart."""
    a, c = block_diag(*(part.a for part in parts)), np.concatenate([part.c for part in parts])
    step = a - np.eye(len(c))
    step = step / max(np.abs(step).max(), 1e-6)
    basis = [c / np.linalg.norm(c)]
    while len(basis) < len(c):
        following = basis[-1] @ step
        for _ in range(2):
            following = following - (np.array(basis) @ following) @ np.array(basis)
        if np.linalg.norm(following) < 1e-7:
            break
        basis.append(following / np.linalg.norm(following))
    T, start = np.array(basis), 0
    b: dict[Tap, Array] = {}
    for part in parts:
        b |= {tap: T[:, start : start + len(column)] @ column for tap, column in part.b.items()}
        start += len(part.c)
    return _Part(T @ a @ T.T, b, T @ c, uncertain=True)


class _Entries:
    def __init__(self) -> None:
        self._items: list[tuple[int, int, float]] = []

    def put(self, row: int, column: int, block: Array | float) -> None:
        if isinstance(block, float):
            self._items.append((row, column, block))
        else:
            self._items += [(row + i, column + j, value) for (i, j), value in np.ndenumerate(block) if value]

    def matrix(self, rows: int, columns: int) -> Matrix:
        i, j, values = np.array(self._items).reshape(-1, 3).T
        return sparse.csr_array((values, (i.astype(int), j.astype(int))), shape=(rows, columns))


def _assemble(rows: list[_Output], n_w: int, outputs: list[str]) -> LinearModel:
    depth = [0] * n_w
    for row in rows:
        for j, age in [*row.direct, *(tap for part in row.parts for tap in part.b)]:
            depth[j] = max(depth[j], age)
    first = np.concatenate([[0], np.cumsum(depth)]).astype(int).tolist()
    n_history = n_x = first[-1]
    if n_history > MAX_STATES:
        raise ModelError(f"its dead times and responses need {n_history} past inputs; the limit is {MAX_STATES}")
    A, B, C, D, K = (_Entries() for _ in range(5))
    for j in (j for j in range(n_w) if depth[j]):
        B.put(first[j], j, 1.0)
        for age in range(1, depth[j]):
            A.put(first[j] + age, first[j] + age - 1, 1.0)
    states, uncertain = [], [False] * n_history
    for i, row in enumerate(rows):
        for (j, age), value in row.direct.items():
            (C if age else D).put(i, first[j] + age - 1 if age else j, float(value))
        for part in row.parts:
            A.put(n_x, n_x, part.a)
            C.put(i, n_x, part.c[None, :])
            for (j, age), column in part.b.items():
                (A if age else B).put(n_x, first[j] + age - 1 if age else j, column[:, None])
            if part.innovation is not None:
                K.put(n_x, i, part.innovation[:, None])
            n_x += len(part.c)
            states += [outputs[i]] * len(part.c)
            uncertain += [part.uncertain] * len(part.c)
    n_y = len(rows)
    is_arx = any(part.innovation is not None for row in rows for part in row.parts)
    return LinearModel(
        A=A.matrix(n_x, n_x),
        B=B.matrix(n_x, n_w),
        C=C.matrix(n_y, n_x),
        D=D.matrix(n_y, n_w),
        states=states,
        n_history=n_history,
        memory=max(depth, default=0),
        uncertain=np.array(uncertain, dtype=bool),
        innovation=K.matrix(n_x, n_y) if is_arx else None,
    )
