"""Two ways to write the prediction in a QP's variables z. Both start z with the moves, block by block.

Condensed: z is the moves alone. Sparse: z also holds every cycle's MVs and states, tied by the model's equations.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from plantwide.control.horizon import Reference, other_inputs
from plantwide.control.linear.prediction import Prediction
from plantwide.messages import Array, Estimate
from plantwide.solvers.matrices import Matrix, compact, dense


@dataclass(frozen=True)
class Offsets:
    """The prediction with z = 0."""

    y: Array  # (steps, n_y)
    x_end: Array
    e: Array | None = None  # E z = e


class Formulation(ABC):
    """Y z are the CVs at the points, U z the changes since now of the MVs that are on, and X z the last state."""

    Y: Matrix
    U: Matrix
    X: Matrix | None
    E: Matrix | None = None

    def __init__(self, prediction: Prediction, on: Array) -> None:
        self.prediction, self.augmented, self.on = prediction, prediction.augmented, on
        self.n_on = int(on.sum())
        self.n_moves = len(prediction.ends) * self.n_on

    @abstractmethod
    def offsets(self, estimate: Estimate, reference: Reference) -> Offsets: ...

    @abstractmethod
    def outputs(self, z: Array, change: Array, offsets: Offsets, estimate: Estimate, reference: Reference) -> Array:
        """At every cycle."""


class Condensed(Formulation):
    def __init__(self, prediction: Prediction, on: Array) -> None:
        super().__init__(prediction, on)
        y, x_end = prediction.forced
        self.Y = compact(y[:, : self.augmented.n_cv][..., on].reshape(-1, self.n_moves))
        self.U = compact(sparse.kron(prediction.made, sparse.eye_array(self.n_on), format="csr").astype(float))
        self.X = None if x_end is None else x_end[..., on].reshape(len(x_end), self.n_moves)
        self._all = y[..., on].reshape(-1, self.n_moves) if len(y) == prediction.steps else None

    def offsets(self, estimate: Estimate, reference: Reference) -> Offsets:
        return Offsets(*self.prediction.free(estimate.x, estimate.d, reference.u_now, reference.v))

    def outputs(self, z: Array, change: Array, offsets: Offsets, estimate: Estimate, reference: Reference) -> Array:
        if self._all is None:
            return self.prediction.run(estimate.x, estimate.d, reference.u_now + change, reference.v)[0]
        return offsets.y + (self._all @ z).reshape(offsets.y.shape)


class Sparse(Formulation):
    """Its cost grows in step with the horizon, and an unstable model does not spoil its conditioning."""

    def __init__(self, prediction: Prediction, on: Array) -> None:
        super().__init__(prediction, on)
        model, steps, n_on = self.augmented.model, prediction.steps, self.n_on
        n_x, mvs = model.n_x, np.flatnonzero(on)
        each, earlier = sparse.eye_array(steps), sparse.eye_array(steps, k=-1)
        moving = np.diff(prediction.made, axis=0, prepend=0).astype(float)

        def kron(a: Matrix, b: Matrix) -> Matrix:
            return sparse.kron(sparse.csr_array(a), sparse.csr_array(b), format="csr")

        def eye(n: int) -> Matrix:
            return sparse.eye_array(n, format="csr")

        self.E = sparse.block_array(
            [
                [-kron(moving, eye(n_on)), kron(each - earlier, eye(n_on)), None],
                [None, -kron(each, model.B[:, mvs]), eye(steps * n_x) - kron(earlier, model.A)],
            ],
            format="csr",
        )
        z = eye(self.E.shape[1])
        self.U, states = z[self.n_moves : self.n_moves + steps * n_on], z[self.n_moves + steps * n_on :]
        self.X = states[(steps - 1) * n_x :] if prediction.exact_tail else None
        self._all = kron(each, model.C) @ states + kron(each, model.D[:, mvs]) @ self.U
        self.Y = self._all[
            ((prediction.points - 1)[:, None] * model.C.shape[0] + np.arange(self.augmented.n_cv)).ravel()
        ]

    def offsets(self, estimate: Estimate, reference: Reference) -> Offsets:
        """The states in z are measured from the estimate, so that a plant at rest has z = 0."""
        augmented, steps, x, d = self.augmented, self.prediction.steps, estimate.x, estimate.d
        u = np.tile(reference.u_now, (steps, 1))
        driving, standing = (np.hstack([u, v]).T for v in other_inputs(augmented, reference.v, steps))
        push = dense(augmented.B @ driving).T + (augmented.A @ x - x + augmented.Bd @ d)
        y = dense(augmented.D @ standing).T + (augmented.C @ x + augmented.Cd @ d)
        return Offsets(y, x, np.concatenate([np.zeros(steps * self.n_on), push.ravel()]))

    def outputs(self, z: Array, change: Array, offsets: Offsets, estimate: Estimate, reference: Reference) -> Array:
        return offsets.y + (self._all @ z).reshape(offsets.y.shape)
