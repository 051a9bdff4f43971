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
_NO_NEW_DIRECTION = 1e-7

Tap = tuple[int, int]
"""An input's position, and how many cycles ago."""


@dataclass(frozen=True)
class _Subsystem:
    """x[k+1] = a x[k] + the sum of b[tap] w[tap]; it adds c x[k] to one output."""

    a: Array
    b: dict[Tap, Array]
    c: Array
    uncertain: bool = False  # an estimator should correct these states
    innovation: Array | None = None  # how the output's error enters them, if the model says


@dataclass
class _Output:
    """y = the sum of its parts + the sum of direct[tap] w[tap]. Parts that ramp or run away are merged into one."""

    parts: list[_Subsystem] = field(default_factory=list)
    nonsettling: list[_Subsystem] = field(default_factory=list)
    direct: dict[Tap, float] = field(default_factory=dict)


def curve_model(
    spec: CurveModel, inputs: list[str], outputs: list[str], cycle_time: float, gains: dict[str, dict[str, float]]
) -> LinearModel:
    """Curves from other inputs are left out. The states are the same for any multipliers in `gains`."""
    position = {name: j for j, name in enumerate(inputs)}
    rows = [_output(spec, name, position, cycle_time, gains.get(name, {})) for name in outputs]
    return _assemble(rows, len(inputs), outputs)


def _output(
    spec: CurveModel, name: str, position: dict[str, int], cycle_time: float, multipliers: dict[str, float]
) -> _Output:
    row = _Output()
    if isinstance(spec, Arx):
        if not math.isclose(spec.sample_time or cycle_time, cycle_time, rel_tol=1e-6):
            raise ModelError(f"its sample_time ({spec.sample_time:g}) must equal the cycle ({cycle_time:g})")
        row.parts.append(_arx(spec.responses[name], position, multipliers))
    elif isinstance(spec, StepResponse):
        spacing = spec.sample_time or cycle_time
        for source, step in spec.responses[name].items():
            if source in position:
                _add_step(row, position[source], step, spacing, cycle_time, multipliers.get(source, 1.0))
    else:
        for source, curve in spec.responses[name].items():
            if source in position:
                _add_curve(row, position[source], curve, cycle_time, multipliers.get(source, 1.0))
    if row.nonsettling:
        row.parts.append(_merge(row.nonsettling))
    return row


def _add_curve(row: _Output, j: int, curve: Curve, cycle_time: float, multiplier: float) -> None:
    delay = round(curve.delay / cycle_time, 9)
    stable, nonsettling = split(realise(curve, cycle_time))
    if stable.d:
        row.direct[j, math.ceil(delay)] = stable.d * multiplier
    if len(stable.b):
        row.parts.append(_sample(replace(stable, c=stable.c * multiplier), j, delay))
    if size := np.linalg.norm(nonsettling.c):
        # The gain goes into b, so that these states are in the output's unit and can merge with other curves'.
        in_output_unit = Siso(nonsettling.a, nonsettling.b * size * multiplier, nonsettling.c / size)
        row.nonsettling.append(_sample(in_output_unit, j, delay))


def _sample(system: Siso, j: int, delay: float) -> _Subsystem:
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
    return _Subsystem(a, b, system.c)


def _add_step(row: _Output, j: int, step: Step, spacing: float, cycle_time: float, multiplier: float) -> None:
    """The impulse response as direct taps. An integrator's final slope is taken out of them, into a state."""
    values = np.array([0.0, *step.coefficients]) * multiplier
    times = (step.delay + spacing * np.arange(len(values))) / cycle_time
    if times[-1] > MAX_HISTORY:
        raise ModelError(f"a step response lasts longer than the limit of {MAX_HISTORY} cycles")
    slope = (values[-1] - values[-2]) * cycle_time / spacing if step.integrator else 0.0
    cycles = np.arange(math.ceil(round(times[-1], 9)) + 1)
    response = np.interp(cycles, times, values) + slope * np.maximum(cycles - times[-1], 0)
    row.direct |= {(j, age): h for age, h in enumerate(np.diff(response) - slope, start=1)}
    if step.integrator:
        row.nonsettling.append(_Subsystem(np.eye(1), {(j, 0): np.array([slope])}, np.ones(1)))


def _arx(output: ArxOutput, position: dict[str, int], multipliers: dict[str, float]) -> _Subsystem:
    """In observer canonical form: the first state is the output."""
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
    return _Subsystem(a, b, first, uncertain=True, innovation=coefficients)


def _merge(parts: list[_Subsystem]) -> _Subsystem:
    """One level fed by three flows is one integrator, not three: keeps only what the output can tell apart."""
    a = block_diag(*(part.a for part in parts))
    c = np.concatenate([part.c for part in parts])
    T = _observable_basis(a, c)
    b: dict[Tap, Array] = {}
    start = 0
    for part in parts:
        b |= {tap: T[:, start : start + len(column)] @ column for tap, column in part.b.items()}
        start += len(part.c)
    return _Subsystem(T @ a @ T.T, b, T @ c, uncertain=True)


def _observable_basis(a: Array, c: Array) -> Array:
    """Orthonormal rows that span c, c a, c a^2, .. Powers of a - I span the same, and tell poles near 1 apart."""
    change = a - np.eye(len(c))
    change = change / max(np.abs(change).max(), 1e-6)
    basis = [c / np.linalg.norm(c)]
    while len(basis) < len(c):
        direction = basis[-1] @ change
        for _ in range(2):  # Gram-Schmidt, with a second pass for what rounding leaves
            direction = direction - (np.array(basis) @ direction) @ np.array(basis)
        if np.linalg.norm(direction) < _NO_NEW_DIRECTION:
            break
        basis.append(direction / np.linalg.norm(direction))
    return np.array(basis)


class _SparseBuilder:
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


class _ShiftRegisters:
    """The first states of the model: for each input in turn, its values 1, 2, .. cycles ago."""

    def __init__(self, rows: list[_Output], n_w: int) -> None:
        self.depths = [0] * n_w
        for row in rows:
            for j, age in [*row.direct, *(tap for part in row.parts for tap in part.b)]:
                self.depths[j] = max(self.depths[j], age)
        self._first = np.concatenate([[0], np.cumsum(self.depths)]).astype(int).tolist()
        self.n_states = self._first[-1]

    def state_of(self, j: int, age: int) -> int:
        return self._first[j] + age - 1

    def put_shifts(self, A: _SparseBuilder, B: _SparseBuilder) -> None:
        for j, depth in enumerate(self.depths):
            for age in range(depth):
                self.put_tap(self.state_of(j, age + 1), (j, age), 1.0, A, B)

    def put_tap(
        self, row: int, tap: Tap, value: Array | float, on_states: _SparseBuilder, on_inputs: _SparseBuilder
    ) -> None:
        """A past input is a state, in A or C. The present one is an input, in B or D."""
        j, age = tap
        if age:
            on_states.put(row, self.state_of(j, age), value)
        else:
            on_inputs.put(row, j, value)


def _assemble(rows: list[_Output], n_w: int, outputs: list[str]) -> LinearModel:
    """The states are the shift registers, and then each output's parts. K holds the parts' innovation gains."""
    registers = _ShiftRegisters(rows, n_w)
    n_history = registers.n_states
    if n_history > MAX_STATES:
        raise ModelError(f"its dead times and responses need {n_history} past inputs; the limit is {MAX_STATES}")
    A, B, C, D, K = (_SparseBuilder() for _ in range(5))
    registers.put_shifts(A, B)
    n_x = n_history
    states = []
    uncertain = [False] * n_history
    for i, row in enumerate(rows):
        for tap, value in row.direct.items():
            registers.put_tap(i, tap, float(value), C, D)
        for part in row.parts:
            A.put(n_x, n_x, part.a)
            C.put(i, n_x, part.c[None, :])
            for tap, column in part.b.items():
                registers.put_tap(n_x, tap, column[:, None], A, B)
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
        memory=max(registers.depths, default=0),
        uncertain=np.array(uncertain, dtype=bool),
        innovation=K.matrix(n_x, n_y) if is_arx else None,
    )
