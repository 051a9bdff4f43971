"""The estimator's gain, for each independent part of a model: Kalman, integration factors, poles or bias."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.estimation.noise import noise_of
from plantwide.messages import Array
from plantwide.models.errors import ModelError
from plantwide.solvers.matrices import components, dense, reachable
from plantwide.solvers.riccati import riccati

MAX_COUPLED = 1500  # states in one part


@dataclass(frozen=True)
class Part:
    """States and disturbances z that share readings, as indices into [x; d], with their own small matrices."""

    z: Array
    cvs: Array
    n_x: int
    A: Array
    C: Array
    Q: Array
    r: Array


def parts_of(augmented: AugmentedModel) -> list[Part]:
    """Leaves out the states that no noise reaches: those are known exactly."""
    noise, n_x, n_d = noise_of(augmented), augmented.model.n_x, len(augmented.entries)
    lift = sparse.csr_array
    A = sparse.block_array([[augmented.model.A, lift(augmented.Bd)], [None, sparse.eye_array(n_d)]], format="csr")
    C = sparse.hstack([augmented.model.C, lift(augmented.Cd)], format="csr")[: augmented.n_cv]
    Q = sparse.block_diag([sparse.diags_array(noise.states, shape=(n_x, n_x)), lift(noise.drift)], format="csr")
    unsure = np.flatnonzero(reachable(A, np.concatenate([augmented.model.uncertain, np.ones(n_d, dtype=bool)])))
    A, C, Q = A[unsure][:, unsure], C[:, unsure], Q[unsure][:, unsure]
    links = sparse.block_array([[abs(A) + abs(Q), None], [abs(C), sparse.eye_array(augmented.n_cv)]])
    together = augmented.controller.spec.estimator.type == "poles" or augmented.controller.kind == "nmpc"
    parts = []
    for group in [np.arange(links.shape[0])] if together else components(links):
        z, cvs = group[group < len(unsure)], group[group >= len(unsure)] - len(unsure)
        if len(z) > MAX_COUPLED:
            raise ModelError(
                f"its disturbances tie {len(z)} states together, and the limit is {MAX_COUPLED}; "
                "on a large model use the auto or the output disturbance"
            )
        if len(z) and len(cvs):
            matrices = dense(A[z][:, z]), dense(C[cvs][:, z]), dense(Q[z][:, z])
            parts.append(Part(unsure[z], cvs, int((unsure[z] < n_x).sum()), *matrices, noise.readings[cvs]))
    return parts


def kalman_gain(P: Array, C: Array, r: Array) -> Array:
    return np.linalg.solve(C @ P @ C.T + np.diag(r), C @ P).T


def corrected(P: Array, L: Array, C: Array, r: Array) -> Array:
    """The covariance after a reading, in Joseph's form, which stays positive under rounding."""
    keep = np.eye(len(P)) - L @ C
    return keep @ P @ keep.T + (L * r) @ L.T


def stationary_covariance(A: Array, C: Array, Q: Array, r: Array) -> Array:
    """Just before a reading."""
    P = riccati(A.T, C.T, Q, r)
    if P is None:
        raise ModelError("its model has an unstable or drifting mode that no CV shows; add a CV that does")
    return P


def fixed_gain(augmented: AugmentedModel, part: Part) -> Array:
    """For the estimators other than the Kalman filter."""
    spec = augmented.controller.spec.estimator
    names = [augmented.controller.cvs[i] for i in part.cvs]
    if spec.type == "poles":
        return _placed(part, spec.poles)
    n = part.n_x
    A, C = part.A[:n, :n], part.C[:, :n]
    if spec.type == "bias" and _radius(A) >= 1:
        raise ModelError(f"the bias update cannot follow '{names[0]}', which is unstable; use the kalman estimator")
    Lx = np.zeros((n, len(names)))
    if spec.type == "factors" and n:
        Lx = kalman_gain(stationary_covariance(A, C, part.Q[:n, :n], part.r), C, part.r)
    # Each factor is a share of its CV's error. `seen` is the steady prediction error per unit of d.
    seen = C @ np.linalg.solve(np.eye(n) - A + A @ Lx @ C, part.A[:n, n:] - A @ Lx @ part.C[:, n:]) + part.C[:, n:]
    for default in [1.0] if spec.type == "bias" else 0.3 * 0.5 ** np.arange(12):
        L = np.vstack([Lx, np.linalg.pinv(seen) * [spec.factors.get(name, default) for name in names]])
        if _radius(part.A - part.A @ L @ part.C) < 1:
            return L
    raise ModelError(f"the factors of {', '.join(names)} make the estimator unstable; lower them")


def _placed(part: Part, poles: list[float]) -> Array:
    from scipy.signal import place_poles  # slow to import, and seldom needed

    if len(poles) != len(part.z):
        n_d = len(part.z) - part.n_x
        raise ModelError(f"{len(part.z)} poles are needed: {part.n_x} for states and {n_d} for disturbances")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            L = place_poles(part.A.T, (part.C @ part.A).T, poles).gain_matrix.T
    except ValueError as error:
        raise ModelError(f"these poles cannot be placed: {error}") from None
    if not np.allclose(np.sort(np.linalg.eigvals(part.A - L @ part.C @ part.A).real), np.sort(poles), atol=1e-3):
        raise ModelError("these poles cannot be placed, because the CVs show some states too faintly")
    return L


def _radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))
