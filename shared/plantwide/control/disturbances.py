"""Where unmeasured disturbances are taken to enter: x[k+1] = ... + Bd d and y = ... + Cd d.

Control is free of offset when there is one steady disturbance for each CV, and the readings can tell them apart
from each other and from the model's own integrators (Pannocchia and Rawlings 2003).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from plantwide.coordination.layout import ControllerLayout
from plantwide.messages import Array
from plantwide.models.errors import ModelError
from plantwide.models.linear import LinearModel
from plantwide.models.steady_state import SteadyState
from plantwide.solvers.matrices import Matrix, dense
from plantwide.solvers.riccati import riccati

_DISTINCT = 0.02  # how much of a disturbance's steady effect must be unlike that of the others


@dataclass(frozen=True)
class Entry:
    kind: str  # parameter, input, output, state or innovation
    index: int
    name: str


def choose(
    model: LinearModel, steady_state: SteadyState, controller: ControllerLayout, window: int, of_curves: bool
) -> list[Entry]:
    """Takes candidates in the order of preference, and keeps each that the readings can tell from those before it.

    The estimated parameters come first and are all kept. They are the last inputs of `model`.
    """
    spec, inputs, cvs, n_cv = controller.spec.estimator, controller.w, controller.cvs, len(controller.cvs)
    wanted = "output" if spec.type == "bias" else spec.disturbance
    parameters = [Entry("parameter", j, name) for j, name in enumerate(spec.parameters, len(inputs))]
    outputs = [Entry("output", i, cv) for i, cv in enumerate(cvs)]
    on_inputs = [Entry("input", j, name) for j, name in enumerate(inputs)]
    if controller.spec.batch:  # it never comes to rest, so there is no offset to remove
        return parameters + {"output": outputs, "input": on_inputs}.get(wanted, [])
    seen = np.linalg.svd(steady_state.H[:n_cv], full_matrices=True)
    if steady_state.n_a > np.count_nonzero(seen.S > 1e-7):
        state = model.states[int(np.argmax(np.abs(steady_state.V @ seen.Vh[-1]))) - model.n_history]
        raise ModelError(f"'{state}' integrates, and no CV shows where it stands; add a CV that does")
    if wanted == "none":
        return parameters
    if wanted == "innovation" or (wanted == "auto" and model.innovation is not None and not parameters):
        return parameters + [Entry("innovation", i, cv) for i, cv in enumerate(cvs)]

    states = [Entry("state", int(i), model.states[i - model.n_history]) for i in np.flatnonzero(model.uncertain)]
    order = {"output": outputs, "input": on_inputs + outputs + states}
    candidates = order.get(wanted, states + outputs if of_curves else order["input"])
    candidates = parameters + sorted(candidates, key=lambda entry: entry.name not in spec.drift)
    basis = np.vstack([seen.U[:, : steady_state.n_a], np.zeros((steady_state.n_a, steady_state.n_a))])
    chosen: list[Entry] = []
    effects = _steady_effects(model, steady_state, candidates, n_cv, window)
    effects -= basis @ (basis.T @ effects)
    # A slow mode makes all inputs look alike at rest, though the readings soon tell them apart. So damp it.
    U, sizes, _ = np.linalg.svd(effects[:, [entry.kind == "input" for entry in candidates]], full_matrices=False)
    effects -= (U * (1 - 1 / np.hypot(1, sizes))) @ (U.T @ effects)
    for threshold in (_DISTINCT, 1e-6):
        for entry, effect in zip(candidates, effects.T, strict=True):
            new = effect - basis @ (basis.T @ effect)
            if len(chosen) < n_cv and np.linalg.norm(new) > threshold * max(float(np.linalg.norm(effect)), 0.1):
                chosen.append(entry)
                basis = np.column_stack([basis, new / np.linalg.norm(new)])
    if len(chosen) < n_cv:
        left_out = [entry for entry in outputs if entry not in chosen]
        raise ModelError(
            f"an output disturbance on '{left_out[0].name}' cannot be detected: that CV is a ramp, and no reading "
            "tells a bias from a change of level; use the auto or the input disturbance"
        )
    return parameters + [entry for entry in chosen if entry.kind != "parameter"]


def matrices(model: LinearModel, entries: list[Entry], n_cv: int, window: int) -> tuple[Matrix, Matrix]:
    """Bd and Cd. A unit of each disturbance has about the effect of an MV's whole range."""
    n_d, (n_y, n_w) = len(entries), model.D.shape

    def picks(kind: str, rows: int) -> Matrix:
        at = np.array([(e.index, k) for k, e in enumerate(entries) if e.kind == kind], dtype=int).reshape(-1, 2)
        return sparse.csr_array((np.ones(len(at)), (at[:, 0], at[:, 1])), shape=(rows, n_d))

    as_inputs = picks("input", n_w) + picks("parameter", n_w)
    Bd = model.B @ as_inputs + picks("state", model.n_x) / (window - model.memory)
    Cd = model.D @ as_inputs + picks("output", n_y) + picks("innovation", n_y)
    if any(entry.kind == "innovation" for entry in entries):
        K = model.innovation[:, :n_cv] if model.innovation is not None else _predictor_gain(model, n_cv)
        Bd = Bd + K @ picks("innovation", n_cv)
    return sparse.csr_array(Bd), sparse.csr_array(Cd)


def _steady_effects(
    model: LinearModel, steady_state: SteadyState, entries: list[Entry], n_cv: int, window: int
) -> Array:
    Bd, Cd = matrices(model, entries, n_cv, window)
    X, R = steady_state.solve(Bd)
    return np.vstack([(model.C @ X + dense(Cd))[:n_cv], R * window])


def _predictor_gain(model: LinearModel, n_cv: int) -> Matrix:
    """For a model that is not ARX: the K of its innovation form, with like noise on its states and its CVs."""
    own = np.flatnonzero(model.uncertain)
    A, C = dense(model.A[own][:, own]), dense(model.C[:n_cv][:, own])
    P = riccati(A.T, C.T, 0.01 * np.eye(len(own)), np.ones(n_cv))
    if P is None:
        raise ModelError("it has an unstable mode that no CV shows; add a CV that does")
    K = np.zeros((model.n_x, n_cv))
    K[own] = A @ np.linalg.solve(C @ P @ C.T + np.eye(n_cv), C @ P).T
    return sparse.csr_array(K)
