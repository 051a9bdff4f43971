"""What the linear and the nonlinear regulator share along the horizon: blocks, references, limits and the plan."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.scaled_tuning import ScaledTuning
from plantwide.control.targets.stages import within_own_limits
from plantwide.messages import Array, ControlInputs, Plan, Status, Target
from plantwide.solvers.riccati import riccati

_MOST_MOVES = 400  # over all MVs; above this the moves are blocked
_FEWEST_BLOCKS = 8
_NO_MOVE = 1e-10  # scaled
_INSIDE = 0.2
_SOONER = 0.2
_DISCOUNT = 1 - 1e-7  # keeps the tail finite when a ramp is out of the MVs' reach


def block_ends(augmented: AugmentedModel) -> Array:
    """The number of moves made by the end of each block. Within a block an MV moves by the same amount each cycle."""
    spec, N = augmented.controller.spec, augmented.horizon
    if spec.blocking:
        return np.cumsum(spec.blocking)
    if spec.control_horizon or N * augmented.n_u <= _MOST_MOVES:
        return np.arange(1, (spec.control_horizon or N) + 1)
    return thinning(N, max(_MOST_MOVES // augmented.n_u, _FEWEST_BLOCKS))


def moves_made(ends: Array, steps: int) -> Array:
    """(steps, blocks): how many of each block's moves have been made by each step."""
    starts = np.concatenate([[0], ends[:-1]])
    return np.clip(np.arange(1, steps + 1)[:, None] - starts, 0, ends - starts)


def thinning(last: int, count: int) -> Array:
    """`count` cycles from 1 to `last`, close together at first."""
    if count >= last:
        return np.arange(1, last + 1)
    return np.arange(count) + np.geomspace(1, last - count + 1, count).round().astype(int)


@dataclass(frozen=True)
class Reference:
    """One cycle's problem along the horizon, scaled. Row k is for the move at k and for the outputs at k + 1."""

    u_now: Array
    v: Array  # (1 or more, n_v) from this cycle on; the last row holds
    y_ref: Array  # (steps, n_cv)
    u_ref: Array  # (steps, n_u)
    y_low: Array  # (n_cv,) widened to take in the target, so that the two layers do not fight
    y_high: Array
    down: Array  # (n_u,) move limits, both positive
    up: Array
    u_low: Array  # (blocks, n_u) at the end of each block
    u_high: Array


def reference_of(
    augmented: AugmentedModel,
    scaled_tuning: ScaledTuning,
    inputs: ControlInputs,
    target: Target,
    ends: Array,
    steps: int,
) -> Reference:
    n_u, n_cv, tuning = augmented.n_u, augmented.n_cv, inputs.tuning
    present = inputs.estimate.w[:n_u]
    u_now = augmented.w_scaling.scaled(present)
    up = np.fmin(augmented.w_scaling.scaled(present + tuning.mv("max_move_up")) - u_now, np.inf)  # NaN is no limit
    down = np.fmin(u_now - augmented.w_scaling.scaled(present - tuning.mv("max_move_down")), np.inf)

    y_ref, u_ref = target.now.y[None, :n_cv].repeat(steps, axis=0), target.now.u[None].repeat(steps, axis=0)
    turns = [0]
    if coming := [point for point in inputs.preview if point[0] <= augmented.horizon]:
        setpoints = np.tile(tuning.cv("setpoint"), (steps, 1))
        for cycles, i, value in coming:
            setpoints[cycles - 1 :, i] = value
        between = np.where(
            scaled_tuning.tracked, within_own_limits(scaled_tuning, augmented.y_scaling.scaled(setpoints)), y_ref
        )
        turns += sorted({cycles - 1 for cycles, _, _ in coming})
        y_ref[turns[1] :], y_ref[turns[-1] :] = between[turns[1] :], target.end.y[:n_cv]
        u_ref[turns[1] :] = target.end.u
    if scaled_tuning.decay.any():
        y = augmented.y_scaling.scaled(inputs.estimate.y)[:n_cv]
        for k in range(steps):
            y_ref[k] = y = y_ref[k] + scaled_tuning.decay * (y - y_ref[k])

    # An MV outside its limits has to walk back at its move limit, and no faster.
    reach = ends[:, None] * (1 - 1e-9)
    return Reference(
        u_now=u_now,
        v=augmented.v_scaling.scaled(inputs.forecast[: augmented.horizon + 1]),
        y_ref=y_ref,
        u_ref=u_ref,
        y_low=np.minimum(scaled_tuning.cv.low, np.minimum(target.now.y, target.end.y)[:n_cv]),
        y_high=np.maximum(scaled_tuning.cv.high, np.maximum(target.now.y, target.end.y)[:n_cv]),
        down=down,
        up=up,
        u_low=np.minimum(scaled_tuning.mv.low, u_now + reach * up),
        u_high=np.maximum(scaled_tuning.mv.high, u_now - reach * down),
    )


def l1_bands(
    augmented: AugmentedModel, scaled_tuning: ScaledTuning, inputs: ControlInputs, steps: int, inside: float = _INSIDE
) -> Array:
    """The l1 objective's low and high trajectories, (2, steps, n_cv), from where each CV stands into its band.

    Unless costs say where to go, a plan aims a share `inside` the band, and there is no plan while the CVs will stay
    in it as they are. So they enter it and the MVs rest, where else both would creep along its edge for ever.
    """
    assert inputs.target is not None
    setpoints, n_cv = np.tile(inputs.tuning.cv("setpoint"), (steps, 1)), augmented.n_cv
    for cycles, i, value in inputs.preview:
        setpoints[cycles - 1 :, i] = value
    centre, reachable = (
        within_own_limits(scaled_tuning, augmented.y_scaling.scaled(setpoints)),
        inputs.target.now.y[:n_cv],
    )
    low = np.where(scaled_tuning.tracked, centre - scaled_tuning.band, scaled_tuning.cv.target_low)
    high = np.where(scaled_tuning.tracked, centre + scaled_tuning.band, scaled_tuning.cv.target_high)
    margin = np.where(np.isfinite(high - low), inside * scaled_tuning.only_bands * (high - low), 0.0)
    bands = np.array([low + margin, high - margin])
    present = (centre == centre[0]) | ~scaled_tuning.tracked  # the target is for the setpoint of now
    short = np.where(present, reachable - np.clip(reachable, low, high), 0.0)
    bands += np.array([np.minimum(short, 0), np.maximum(short, 0)])
    y = augmented.y_scaling.scaled(inputs.estimate.y)[:n_cv]
    for k in range(steps if scaled_tuning.decay.any() else 0):
        inside = np.clip(y, *bands[:, k])
        y = inside + scaled_tuning.decay * (y - inside)
        bands[:, k] += y - inside
    return bands


def stays_in_bands(
    augmented: AugmentedModel,
    scaled_tuning: ScaledTuning,
    inputs: ControlInputs,
    reference: Reference,
    at: Array,
    y: Array,
) -> bool:
    """Whether holding still costs nothing. y are the outputs with the MVs held, `at` + 1 cycles from now."""
    low, high = l1_bands(augmented, scaled_tuning, inputs, int(at[-1]) + 1, inside=0)[:, at]
    y, u = y[:, : augmented.n_cv], reference.u_now
    within = (np.maximum(low, reference.y_low) - _NO_MOVE <= y) & (y <= np.minimum(high, reference.y_high) + _NO_MOVE)
    return bool(within.all() and ((scaled_tuning.mv.low <= u) & (u <= scaled_tuning.mv.high)).all())


def l1_lateness(cycles: Array, horizon: int) -> Array:
    """On the l1 cost of a move that many cycles from now. Else a move could be put off at no cost, and would be."""
    return 1 + _SOONER * cycles[:, None] / horizon


def other_inputs(augmented: AugmentedModel, v: Array, steps: int) -> tuple[Array, Array]:
    """For each cycle: the v that drives it, and the v that stands at the reading that ends it."""
    rows = v[np.minimum(np.arange(steps + 1), len(v) - 1)]
    return rows[:-1], np.where(augmented.is_mv[augmented.n_u :], rows[:-1], rows[1:])


def tail(A: Array, B: Array, C: Array, D: Array, q: Array, r: Array, s: Array) -> tuple[Array, Array] | None:
    """The cost of all cycles after the horizon, as a matrix on the distance of [x; u] from the target.

    It is that of the best unconstrained moves, so it holds for unstable plants too. Also gives their gain K,
    with move = -K [x; u]. None if the MVs cannot make the plant settle.
    """
    n, m = B.shape
    outputs, root = np.hstack([C, D]), np.sqrt(_DISCOUNT)
    A, B = root * np.block([[A, B], [np.zeros((m, n)), np.eye(m)]]), root * np.vstack([B, np.eye(m)])
    Q = (outputs.T * q) @ outputs + np.diag(np.concatenate([np.zeros(n), r]))
    P = riccati(A, B, Q, s)
    return None if P is None else (P - Q, np.linalg.solve(np.diag(s) + B.T @ P @ B, B.T @ P @ A))


def finish(
    augmented: AugmentedModel,
    scaled_tuning: ScaledTuning,
    inputs: ControlInputs,
    reference: Reference,
    change: Array,
    y: Array,
    status: Status,
    solver: str,
) -> Plan:
    """The plan in engineering units, from the MVs' changes since now (steps, n_u) and the outputs (steps, n_y)."""
    controller, tuning, present = augmented.controller, inputs.tuning, inputs.estimate.w[: augmented.n_u]
    change = np.where(np.abs(change) < _NO_MOVE, 0.0, change)
    scaled = reference.u_now + change
    u = np.where(change == 0, present, augmented.w_scaling.engineering(scaled))
    moves, cvs = change.copy(), y[:, : augmented.n_cv]
    moves[1:] -= change[:-1]
    at_low, at_high = np.abs(scaled - scaled_tuning.mv.low) < 1e-8, np.abs(scaled - scaled_tuning.mv.high) < 1e-8
    u = np.where(at_low, tuning.mv("low"), np.where(at_high, tuning.mv("high"), u))
    met = np.concatenate(
        [
            *(at_low, at_high, moves > reference.up * (1 - 1e-6), moves < reference.down * (1e-6 - 1)),
            *(cvs < scaled_tuning.cv.low + 1e-7, cvs > scaled_tuning.cv.high - 1e-7),
        ],
        axis=1,
    )
    active: list[dict[str, Any]] = []
    if met.any():
        limits = [(mv, limit, 0) for limit in ("low", "high", "max_move_up", "max_move_down") for mv in controller.u]
        limits += [(cv, limit, 1) for limit in ("low", "high") for cv in controller.cvs]
        for i in np.flatnonzero(met.any(axis=0)).tolist():
            tag, limit, later = limits[i]
            active.append({"tag": tag, "limit": limit, "first": int(met[:, i].argmax()) + later})
    return Plan(
        status, solver, u, np.concatenate([inputs.estimate.y[None], augmented.y_scaling.engineering(y)]), active
    )
