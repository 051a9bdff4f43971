"""What is wrong with a test: inputs that moved too little or together, and feedback."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtrc

from plantwide.identification.linear.curves import Curve
from plantwide.identification.linear.regression import basis_of
from plantwide.identification.linear.result import Identification
from plantwide.identification.linear.samples import Stretch
from plantwide.messages import Array

_TOGETHER = 0.9  # the share of an input's variance that the others explain
_SLIGHT = 2e-4  # of an input's level: about the resolution of a measurement
_POOR_FIT = 50  # per cent
_MOST_ROWS = 20_000


def moves_of(stretches: list[Stretch]) -> Array:
    return np.sum([np.count_nonzero(np.diff(stretch.u, axis=0), axis=0) for stretch in stretches], axis=0)


def excitation(stretches: list[Stretch], inputs: list[str]) -> tuple[list[str], list[str]]:
    """Warnings, and the best grade that each input's curves can have."""
    moves, warnings, grades = moves_of(stretches), [], ["A"] * len(inputs)
    u = np.vstack([stretch.u - stretch.u.mean(axis=0) for stretch in stretches])
    for j, name in enumerate(inputs):
        if not moves[j]:
            warnings.append(f"{name} moved too little: it is constant, so its responses are unknown and given as zero")
        elif moves[j] == 1:
            warnings.append(f"{name} moved too little: one move cannot be told from a disturbance")
            grades[j] = "B"
        elif u[:, j].std() < _SLIGHT * abs(stretches[0].u[0, j]):
            warnings.append(
                f"{name} moved too little: by less than {_SLIGHT:.2%} of its value, which may be only noise"
            )
    moved = np.flatnonzero(moves)
    inverse = np.linalg.inv(np.atleast_2d(np.corrcoef(u[:, moved].T)) + 1e-9 * np.eye(len(moved)))
    groups = set()
    for k in np.flatnonzero((explained := 1 - 1 / np.diag(inverse)) > _TOGETHER):
        groups.add(tuple(moved[np.abs(inverse[k]) > 0.2 * inverse[k, k]]))
        grades[moved[k]] = "D" if explained[k] > 0.99 else "C"
    for group in sorted(group for group in groups if not any(set(group) < set(other) for other in groups)):
        listed = " and ".join(inputs[j] for j in group)
        warnings.append(f"{listed} moved together: they are correlated, so their separate effects are uncertain")
    return warnings, grades


def sine_warning(name: str) -> str:
    return (
        f"{name} is a single sine, and one frequency cannot give a steady gain or a dead time: its curves hold only "
        "at that frequency. Test it with steps or a PRBS"
    )


def fed_back(stretches: list[Stretch]) -> tuple[list[int], dict[tuple[int, int], float]]:
    """The inputs whose moves the outputs foretell, beyond what the inputs' own past does.

    Also, by output and input, the sign with which a restless input and an output move within one sample. That is a
    controller if the plant's gain has the other sign, and otherwise a response with no lag.
    """
    n_u = stretches[0].u.shape[1]
    rows = sum(len(stretch.time) for stretch in stretches)
    lags = int(np.clip(rows / (10 * n_u), 2, max(120 // n_u, 4)))
    signals = [np.hstack([stretch.u, _filled(stretch.y)]) for stretch in stretches if len(stretch.time) > lags + 1]
    if not signals:
        return [], {}
    stride = 1 + rows // _MOST_ROWS
    windows = np.concatenate([sliding_window_view(s - s.mean(axis=0), lags + 1, axis=0)[::stride] for s in signals])
    past, outputs = windows[:, :n_u, :-1].reshape(len(windows), -1), windows[:, n_u:, -4:-1]
    found, instant = [], dict[tuple[int, int], float]()
    for j in range(n_u):
        moves = windows[:, j, -1] - windows[:, j, -2]
        sizes = np.abs(moves)
        # A controller makes many small moves, which a few setpoint changes would drown.
        small = sizes <= np.percentile(sizes, 90) if (sizes > 0).mean() > 0.3 else np.ones(len(moves), bool)
        if _foretold(moves[small], past[small], outputs[small]):
            found.append(j)
        elif np.median(sizes) > 0.1 * np.percentile(sizes, 90):
            signs = _instant(moves[small], past[small], windows[small, n_u:, -4:])
            instant |= {(i, j): sign for i, sign in enumerate(signs) if sign}
    return found, instant


def _instant(moves: Array, past: Array, outputs: Array) -> list[float]:
    signs = []
    for readings in outputs.transpose(1, 0, 2):
        known, now = basis_of(np.column_stack([np.ones(len(past)), past, readings[:, :-1]])), readings[:, -1]
        products = (moves - known @ (known.T @ moves)) * (now - known @ (known.T @ now))
        signs.append(float(np.sign(products.sum())) * bool(products.sum() ** 2 > 25 * (products @ products)))
    return signs


def _foretold(moves: Array, past: Array, outputs: Array) -> bool:
    """A score test that holds for moves of any distribution, such as a few large steps."""
    own = basis_of(np.column_stack([np.ones(len(past)), past]))
    left = moves - own @ (own.T @ moves)
    if len(moves) < 2 * own.shape[1] + 10 or left @ left <= 1e-10 * (moves @ moves):
        return False
    for readings in outputs.transpose(1, 0, 2):
        extra = readings - own @ (own.T @ readings)
        extra = basis_of(extra[:, np.linalg.norm(extra, axis=0) > 1e-6 * np.linalg.norm(readings, axis=0)], 1e-4)
        scores = basis_of(extra * left[:, None]).sum(axis=0)
        material = np.sum((extra.T @ left) ** 2) > 0.02 * (left @ left)
        if material and chdtrc(len(scores), scores @ scores) < 1e-5 / outputs.shape[1]:
            return True
    return False


def _filled(y: Array) -> Array:
    """Each reading held until the next, so that nothing is known before its time."""
    read = ~np.isnan(y)
    last = np.maximum.accumulate(np.where(read, np.arange(len(y))[:, None], read.argmax(axis=0)), axis=0)
    return np.nan_to_num(np.take_along_axis(y, last, axis=0))


def result_warnings(result: Identification) -> Iterator[str]:
    yield from _input_warnings(result)
    for i in range(len(result.outputs)):
        yield from _output_warnings(result, i)


def _input_warnings(result: Identification) -> Iterator[str]:
    inputs = result.settings.inputs
    for j, source in enumerate(inputs):
        curves = [output.curves[j] for output in result.outputs if output.curves[j].margin is not None]
        if curves and not any(curve.response.any() for curve in curves):
            yield f"{source} shows no effect on any output: it has none, or it moved too little"
        elif curves and all(
            (curve.gain_margin or 0) >= 0.25 * abs(curve.gain) and curve.grade in "CD" for curve in curves
        ):
            yield f"{source} moved too little for any of its gains to be sure; test it with larger or longer moves"


def _output_warnings(result: Identification, i: int) -> Iterator[str]:
    output = result.outputs[i]
    pairs = list(zip(result.settings.inputs, output.curves, strict=True))
    longest = f"{output.longest_delay * result.sample_time:.3g} {result.time_unit}"
    hint = f". If its dead time can be longer than {longest}, raise --max-delay"
    if output.limits_refuted:
        yield f"{output.name} fits the data far better without the --gain or --settling-time that was given; check it"
    if output.ramp_in_doubt:
        yield f"{output.name} was taken to be a ramp, but a slow lag fits as well; say which it is with --ramps"
    if not any(curve.response.any() for curve in output.curves):
        searched = any(curve.margin is not None for curve in output.curves)
        yield f"{output.name} shows no response to any input{hint * searched}"
        return
    if all(curve.grade == "D" for curve in output.curves if curve.response.any()):
        if any(curve.margin is not None for curve in output.curves):
            yield f"no response of {output.name} is known well{hint}"
        hint = ""
    if slow := [name for name, curve in pairs if _outlasts(curve, output.longest_stretch)]:
        yield (
            f"{output.name} takes longer to settle than the test could show, so its gain from {', '.join(slow)} is "
            "extrapolated; if it integrates, name it in --ramps"
        )
    if fast := [name for name, curve in pairs if curve.extrapolated == "too fast"]:
        yield f"the moves of {', '.join(fast)} are too fast to show a steady gain of {output.name}; hold them longer"
    if late := [name for name, curve in pairs if curve.delay > max(0.98 * output.longest_delay, 1)]:
        yield f"the dead time from {', '.join(late)} to {output.name} is the longest tried; see --max-delay"
    for run, label, advice in ((result.training, "training", hint), (result.validation, "validation", "")):
        fit = run.agreement(i)["fit_percent"] if run else None
        if fit is not None and fit < _POOR_FIT:
            yield f"{output.name} fits the {label} data to only {fit:.0f} %: see the report{advice}"


def _outlasts(curve: Curve, samples: int) -> bool:
    return curve.extrapolated == "too short" or (curve.settling > samples and not curve.ramp)
