"""The target and the regulator together as one linear law, for as long as one set of limits holds."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.horizon import terminal_lqr
from plantwide.control.linear.prediction import Prediction
from plantwide.control.scaled_tuning import ScaledTuning
from plantwide.messages import Array
from plantwide.models.errors import ModelError
from plantwide.solvers.matrices import Matrix, compact, dense
from plantwide.studies.tuning.limit_sets import LimitSet
from plantwide.studies.tuning.steady_effects import ramps_of

_RANK_TOLERANCE = 1e-7  # as the target block has it
_MOST_MOVES = 2000  # in a condensed problem; beyond it the plan is taken to be that of an endless horizon
_HARD = 1e7  # over the heaviest weight: the weight with which a hard constraint holds as an equation would


@dataclass(frozen=True)
class ControlLaw:
    """move = -Fx x - Fd d - Fu u + Fr r, for the free MVs u as they stand, and changes r of what each CV is held to."""

    Fx: Array  # (n_free, n_x)
    Fd: Array  # (n_free, n_d)
    Fu: Array  # (n_free, n_free)
    Fr: Array  # (n_free, n_cv)
    target_per_d: Array  # (n_free, n_d) the change of the MVs' target


class _Binding(NamedTuple):
    """The constraints on several tags that bind, as further outputs Gu u + Gy y with weights, for the free MVs u."""

    Gu: Array  # (n, n_free)
    Gy: Array  # (n, n_cv)
    is_hard: Array
    weight: Array

    @classmethod
    def of(cls, augmented: AugmentedModel, tuning: ScaledTuning, limit_set: LimitSet) -> "_Binding":
        rows, constraints = list(limit_set.constraints), augmented.constraints
        if constraints is None:
            nothing = np.empty(0)
            return cls(np.empty((0, limit_set.free.sum())), np.empty((0, augmented.n_cv)), nothing > 0, nothing)
        hard_weight = _HARD * max(tuning.weight_scale, tuning.move_weight.max())
        weight = np.where(constraints.is_hard, hard_weight, tuning.mixed_weight) / tuning.weight_scale
        Gu = constraints.Gu[rows][:, limit_set.free]
        return cls(Gu, constraints.Gy[rows], constraints.is_hard[rows], weight[rows])


def control_law(prediction: Prediction, tuning: ScaledTuning, limit_set: LimitSet, pressed: Array) -> ControlLaw:
    """The regulator's move is -Kx (x - x_target) - Ku (u - u_target). It penalises the limits of the `pressed` CVs."""
    augmented, free = prediction.augmented, np.flatnonzero(limit_set.free)
    n_x, n_d, n_free = augmented.model.n_x, len(augmented.disturbances), len(free)
    q = tuning.weight + tuning.band_weight
    if augmented.controller.spec.formulation != "lqr":
        q = q + np.where(pressed, tuning.limit_weight, 0.0)
    weights = q, tuning.rest_weight(limit_set.has_mv_target)[free], tuning.move_weight[free]
    q, r, s = (weight / tuning.weight_scale for weight in weights)
    K = _regulator_gain(prediction, free, q, r, s, tuning.trajectory_decay, _Binding.of(augmented, tuning, limit_set))
    Kx, Ku = K[:, :n_x], K[:, n_x:]

    V = augmented.steady_state.V
    per_target = np.hstack([Kx @ dense(augmented.Xw[:, free]) + Ku, Kx @ V])
    target = _target_map(augmented, tuning, limit_set)
    on_d, on_u, on_levels, on_r = np.split(per_target @ target, np.cumsum([n_d, n_free, V.shape[1]]), axis=1)
    return ControlLaw(Kx - on_levels @ V.T, -on_d - Kx @ augmented.Xd, Ku - on_u, on_r, target[:n_free, :n_d])


def _target_map(augmented: AugmentedModel, tuning: ScaledTuning, limit_set: LimitSet) -> Array:
    """P of z = P p, with the target z = [free MVs; levels a] and p = [d; the MVs now; the levels now; r].

    Each stage is least squares on the rows that bind, in the freedom that the stages before it leave.
    """
    free, n_cv, steady_state = np.flatnonzero(limit_set.free), augmented.n_cv, augmented.steady_state
    n_free, n_a, n_d = len(free), steady_state.n_a, len(augmented.disturbances)
    n_z = n_free + n_a
    d, now, r = np.split(np.eye(n_d + n_z + n_cv), [n_d, n_d + n_z])
    identity = np.eye(n_z)

    balances = np.eye(n_a)
    ramps = ramps_of(augmented)
    if n_a and np.linalg.matrix_rank(steady_state.rates[:n_cv]) == n_a:
        watched = ramps & (tuning.tracked | tuning.limited)
        balances = steady_state.rates[:n_cv][watched] * np.sqrt(tuning.concern_weight[watched, None])
    stages = [(balances @ np.hstack([augmented.Rw[:, free], np.zeros((n_a, n_a))]), -balances @ augmented.Rd @ d)]

    binding = _Binding.of(augmented, tuning, limit_set)
    on_z = np.hstack([binding.Gu + binding.Gy @ augmented.Gw[:n_cv, free], binding.Gy @ steady_state.H[:n_cv]])
    kept, hard = -binding.Gy @ augmented.Gd[:n_cv] @ d, binding.is_hard
    stages = [(on_z[hard], kept[hard]), *stages, (on_z[~hard], kept[~hard])]

    root_weight = np.sqrt(tuning.concern_weight)[:, None]
    rows = root_weight * np.hstack([augmented.Gw[:n_cv, free], steady_state.H[:n_cv]])
    wanted = root_weight * (r - augmented.Gd[:n_cv] @ d)
    stages += [(rows[cvs], wanted[cvs]) for cvs in limit_set.stages]
    resting_mvs = np.sqrt(tuning.weight_scale) * identity[:n_free][tuning.mv.has_preferred_value[free]]
    resting_cvs = tuning.cv.has_preferred_value
    no_change = np.zeros((len(resting_mvs), d.shape[1]))
    stages.append((np.vstack([resting_mvs, rows[resting_cvs]]), np.vstack([no_change, wanted[resting_cvs]])))
    stages += [(identity[:n_free], now[:n_free]), (identity[n_free:], now[n_free:])]

    P, freedom = np.zeros((n_z, d.shape[1])), identity
    for A, b in stages:
        if A.size and freedom.size:
            U, sizes, Vt = np.linalg.svd(A @ freedom)
            rank = np.count_nonzero(sizes > _RANK_TOLERANCE * np.abs(A).max())
            P = P + freedom @ (Vt[:rank].T / sizes[:rank]) @ (U[:, :rank].T @ (b - A @ P))
            freedom = freedom @ Vt[rank:].T
    return P


def _regulator_gain(
    prediction: Prediction, free: Array, q: Array, r: Array, s: Array, decay: Array, binding: _Binding
) -> Array:
    """K, (n_free, n_x + n_free), of the plan's first move = -K e, where e is [x; u] less its target."""
    augmented, spec = prediction.augmented, prediction.augmented.controller.spec
    nonlinear_with_tail = augmented.controller.kind == "nmpc" and spec.terminal != "none"
    endless = spec.formulation == "lqr" or nonlinear_with_tail or augmented.timing.unstable
    if endless or len(prediction.block_ends) * len(free) > _MOST_MOVES:
        return _lqr(augmented, free, q, r, s, binding)[1]
    return _first_move_gain(prediction, free, q, r, s, decay, binding)


def _lqr(
    augmented: AugmentedModel, free: Array, q: Array, r: Array, s: Array, binding: _Binding | None = None
) -> tuple[Array, Array]:
    A, B, C, D = (dense(M) for M in (augmented.A, augmented.B, augmented.C, augmented.D))
    C, D = C[: len(q)], D[: len(q), free]
    if binding is not None and len(binding.weight):
        C, D = np.vstack([C, binding.Gy @ C]), np.vstack([D, binding.Gy @ D + binding.Gu])
        q = np.append(q, binding.weight)
    solution = terminal_lqr(A, B[:, free], C, D, q, r, s)
    if solution is None:
        raise ModelError("the MVs that are free cannot make the model settle")
    return solution


def _first_move_gain(
    prediction: Prediction, free: Array, q: Array, r: Array, s: Array, decay: Array, binding: _Binding
) -> Array:
    """From the regulator's own QP with no limit active, so that blocks, points and the horizon all count.

    With the MVs held, e[k] = Az^k e. The QP's gradient is a sum over k of terms in e[k], so the first move's gain is
    summed backwards from the horizon's end, by Horner's rule.
    """
    augmented, weighted = prediction.augmented, np.flatnonzero(q)
    n_free, n_x = len(free), augmented.model.n_x
    y, x_end = prediction.forced_response
    Y, weights, decays = y[:, weighted][..., free], q[weighted], decay[weighted]
    AzT, CzT = _held_model(augmented, free, weighted)
    if len(binding.weight):
        through_cvs = np.einsum("ci,pibj->pcbj", binding.Gy, y[:, : len(q)][..., free])
        directly = np.einsum("cj,pb->pcbj", binding.Gu, prediction.moves_made[prediction.points - 1])
        Y = np.concatenate([Y, through_cvs + directly], axis=1)
        weights, decays = np.append(weights, binding.weight), np.append(decays, 0 * binding.weight)
        on_state = dense(_held_model(augmented, free, np.arange(len(q)))[1]) @ binding.Gy.T
        on_state[n_x:] += binding.Gu.T
        CzT = np.hstack([dense(CzT), on_state])
    Y = Y.reshape(len(y) * len(weights), y.shape[2] * n_free)
    weighted_Y = Y.T * np.outer(prediction.spacing, weights).ravel()
    made = prediction.moves_made[prediction.in_control_horizon].astype(float)
    H = weighted_Y @ Y + np.kron(made.T @ made, np.diag(r)) + np.diag(np.outer(prediction.block_lengths, s).ravel())
    end_gradient = np.zeros((len(H), 0))
    if x_end is not None:
        T = np.vstack([x_end[..., free].reshape(n_x, len(H)), np.kron(prediction.moves_made[-1], np.eye(n_free))])
        end_gradient = T.T @ _lqr(augmented, free, q, r, s)[0]
        H = H + end_gradient @ T
    first_rows = cho_solve(cho_factor(H), np.eye(len(H), n_free)).T  # of the inverse of H

    on_errors = (first_rows @ weighted_Y).reshape(n_free, len(y), len(weights)).transpose(1, 2, 0)
    by_cycle = dict(zip(prediction.points.tolist(), on_errors, strict=True))
    KT = (first_rows @ end_gradient).T if x_end is not None else np.zeros((n_x + n_free, n_free))
    for cycle in range(prediction.steps, 0, -1):
        KT = AzT @ (KT + CzT @ by_cycle[cycle] if cycle in by_cycle else KT)
    KT[n_x:] += (first_rows @ np.kron(made.sum(axis=0)[:, None], np.diag(r))).T
    still_to_close = decays ** prediction.points[:, None]  # of the error now, by a reference trajectory
    return (KT - CzT @ (on_errors * still_to_close[..., None]).sum(axis=0)).T


def _held_model(augmented: AugmentedModel, free: Array, cvs: Array) -> tuple[Matrix, Matrix]:
    """The transposes of Az and Cz, for e[k+1] = Az e and y = Cz e with the MVs held."""
    model = augmented.model
    Az = sparse.block_array([[model.A, model.B[:, free]], [None, sparse.eye_array(len(free))]], format="csr")
    Cz = sparse.hstack([model.C[cvs], model.D[cvs][:, free]], format="csr")
    return compact(Az.T), compact(Cz.T)
