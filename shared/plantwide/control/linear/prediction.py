"""The linear model run forward, and the cycles at which the regulator looks at it."""

from functools import cached_property

import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.horizon import block_ends, moves_made, other_inputs, thinning
from plantwide.messages import Array
from plantwide.solvers.matrices import dense

LARGEST_EXACT_TAIL = 300  # states
_MOST_ENTRIES = 3e6  # of a prediction matrix
_FEWEST_POINTS = 12
_TAIL_POINTS = 5


class Prediction:
    def __init__(self, augmented: AugmentedModel) -> None:
        spec, N = augmented.controller.spec, augmented.horizon
        self.augmented, self.ends = augmented, block_ends(augmented)
        count = max(int(_MOST_ENTRIES / (len(augmented.controller.y) * augmented.n_u * len(self.ends))), _FEWEST_POINTS)
        points = np.union1d(thinning(N, count // 2 + 1), np.linspace(N, 0, count // 2, endpoint=False).round())
        points = np.array(spec.coincidence_points or (range(1, N + 1) if count >= N else points), dtype=int)
        # For a large model or the l1 objective the tail is not a Riccati matrix, but more points beyond the horizon.
        small = augmented.model.n_x <= LARGEST_EXACT_TAIL or augmented.timing.unstable
        self.exact_tail = spec.terminal == "tail" and spec.objective == "squared" and small
        if spec.terminal == "tail" and not self.exact_tail:
            beyond = min(max(augmented.timing.settling, _TAIL_POINTS), 3 * N)
            points = np.concatenate([points, N + np.linspace(0, beyond, _TAIL_POINTS + 1)[1:].round().astype(int)])
        self.points: Array = points  # cycles from now
        self.spacing = np.diff(points, prepend=0)  # each point stands for the cycles since the one before
        self.steps = max(N, int(points[-1]))
        self.made = moves_made(self.ends, self.steps)

    def run(self, x: Array, d: Array, u: Array, v: Array) -> tuple[Array, Array]:
        """The outputs (steps, n_y) and the last state, for the MVs u (steps, n_u) and the forecast v."""
        augmented = self.augmented
        driving, standing = other_inputs(augmented, v, len(u))
        drift, y = augmented.Bd @ d, np.empty((len(u), len(augmented.controller.y)))
        for k, w in enumerate(np.hstack([u, driving])):
            x = augmented.A @ x + augmented.B @ w + drift
            y[k] = augmented.C @ x
        return y + (augmented.D @ np.hstack([u, standing]).T).T + augmented.Cd @ d, x

    def free(self, x: Array, d: Array, u: Array, v: Array) -> tuple[Array, Array]:
        """The same with the MVs held at u."""
        if len(v) > 1 or self._held is None:
            return self.run(x, d, np.tile(u, (self.steps, 1)), v)
        both = self._held @ np.concatenate([x, d, u, v[0]])
        n = len(both) - len(x)
        return both[:n].reshape(self.steps, -1), both[n:]

    @cached_property
    def _held(self) -> Array | None:
        """From [x; d; w] to the free response and the last state, if that matrix is small enough."""
        augmented = self.augmented
        (n_y, n_x), n_rest = augmented.C.shape, augmented.Bd.shape[1] + augmented.B.shape[1]
        if (self.steps * n_y + n_x) * (n_x + n_rest) > _MOST_ENTRIES:
            return None
        push = np.hstack([np.zeros((n_x, n_x)), dense(augmented.Bd), dense(augmented.B)])
        direct = np.hstack([np.zeros((n_y, n_x)), dense(augmented.Cd), dense(augmented.D)])
        X, rows = np.eye(n_x, n_x + n_rest), []
        for _ in range(self.steps):
            X = augmented.A @ X + push
            rows.append(augmented.C @ X + direct)
        return np.vstack([*rows, X])

    @cached_property
    def forced(self) -> tuple[Array, Array | None]:
        """Per unit move in each block: the outputs (points, n_y, blocks, n_u) and the last state (n_x, blocks, n_u)."""
        augmented, n_u = self.augmented, self.augmented.n_u
        B, D = dense(augmented.B[:, :n_u]), dense(augmented.D[:, :n_u])
        X, y_sums, x_sums = B, [np.zeros(D.shape)], [np.zeros(B.shape)]
        for _ in range(self.steps):  # sums of step responses: the response to a ramp
            y_sums.append(y_sums[-1] + augmented.C @ X + D)
            x_sums += [x_sums[-1] + X] if self.exact_tail else []
            X = augmented.A @ X + B
        starts = np.concatenate([[0], self.ends[:-1]])

        def blocks(sums: Array, at: Array) -> Array:
            since_start, since_end = ((at[:, None] - edge).clip(0) for edge in (starts, self.ends))
            return (sums[since_start] - sums[since_end]).transpose(0, 2, 1, 3)

        last = blocks(np.array(x_sums), np.array([self.steps]))[0] if self.exact_tail else None
        return blocks(np.array(y_sums), self.points), last
