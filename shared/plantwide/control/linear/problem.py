"""The regulator's QP, for one set of weights and of tags that are on."""

import numpy as np
from scipy import sparse

from plantwide.control.horizon import Reference, tail, thinning
from plantwide.control.linear.formulations import Formulation, Offsets
from plantwide.control.scaled_tuning import ScaledTuning
from plantwide.messages import Array, SteadyPoint
from plantwide.solvers.interior import Interior
from plantwide.solvers.matrices import Matrix, compact, dense
from plantwide.solvers.qp import SOLVERS, Piqp, Qp, Solution

_MOST_LIMIT_ROWS = 300
_FEWEST_LIMIT_POINTS = 12
_LARGEST_FOR_DAQP = 1000  # variables; twice as many if most are slacks, of which few are ever active
_FEW_MOVES = 600


class Problem:
    """minimise    sum of  q (y - y_ref)^2  +  s move^2  +  r (u - u_ref)^2  +  p slack^2,  plus the tail

    subject to  the move limits and the MV limits,
                y - slack within the CV's limits, and y - y_ref - slack within its dead band.

    A slack has no sign and no bound, so soft limits cannot make the problem infeasible.
    """

    def __init__(self, form: Formulation, scaled_tuning: ScaledTuning, rest_weight: Array, solver: str) -> None:
        prediction, augmented, on, n_on = form.prediction, form.augmented, form.on, form.n_on
        self.form, self.note = form, ""
        ends, n_z, n_cv = prediction.ends, form.U.shape[1], augmented.n_cv
        q, r, s = (
            weight / scaled_tuning.size
            for weight in (scaled_tuning.weight, rest_weight[on], scaled_tuning.move_weight[on])
        )
        self._q = np.outer(prediction.spacing, q).ravel()
        self._r = np.outer(np.arange(prediction.steps) < ends[-1], r).ravel()
        moves = np.zeros(n_z)
        moves[: form.n_moves] = np.outer(np.diff(ends, prepend=0), s).ravel()
        H = _gram(form.Y, self._q) + _gram(form.U, self._r) + sparse.diags_array(moves)
        self._YT, self._UT = compact(form.Y.T), compact(form.U.T)

        self._tail = None
        if form.X is not None:
            mvs = np.flatnonzero(on)
            matrices = augmented.A, dense(augmented.B)[:, mvs], augmented.C[:n_cv], dense(augmented.D)[:n_cv, mvs]
            A, B, C, D = map(dense, matrices)
            if (found := tail(A, B, C, D, q, r, s)) is None:
                self.note = "the MVs that are on cannot make the model settle, so the plan has no tail"
            else:
                last = sparse.vstack([sparse.csr_array(form.X), sparse.csr_array(form.U[-n_on:])], format="csr")
                used = np.unique(last.indices)
                self._tail_rows, self._tail = used, dense(last[:, used]).T @ found[0]
                spread = sparse.eye_array(n_z, format="csr")[used]
                H = H + spread.T @ sparse.csr_array(self._tail @ dense(last[:, used])) @ spread

        n_points = len(prediction.points)
        count = max(_MOST_LIMIT_ROWS // max(int(scaled_tuning.limited.sum()), 1), _FEWEST_LIMIT_POINTS)
        watched = thinning(n_points, count) - 1
        limit_weights = np.zeros((n_points, n_cv))
        limit_weights[watched] = np.outer(np.diff(prediction.points[watched], prepend=0), scaled_tuning.limit_weight)
        within_reach = np.asarray(abs(form.Y).sum(axis=1)).ravel() > 1e-12  # not so before the dead time is over
        weights = [
            w.ravel() * within_reach / scaled_tuning.size
            for w in (limit_weights, np.outer(prediction.spacing, scaled_tuning.band_weight))
        ]
        self._limit_rows, self._band_rows = (np.flatnonzero(w) for w in weights)
        soft = np.concatenate([self._limit_rows, self._band_rows])
        penalties = np.concatenate([w[w > 0] for w in weights])

        self._bounded = np.flatnonzero(
            np.tile((np.isfinite(scaled_tuning.mv.low) | np.isfinite(scaled_tuning.mv.high))[on], len(ends))
        )
        at_ends = ((ends - 1)[:, None] * n_on + np.arange(n_on)).ravel()[self._bounded]
        # Each slack is scaled by the root of its weight, which keeps the Hessian's diagonal of like size.
        slacks = sparse.vstack(
            [sparse.csr_array((len(at_ends), len(soft))), -sparse.diags_array(penalties**-0.5, shape=(len(soft),) * 2)]
        )
        rows = sparse.hstack(
            [sparse.vstack([sparse.csr_array(form.U[at_ends]), sparse.csr_array(form.Y[soft])]), slacks]
        )
        H = sparse.block_diag([(H + H.T) / 2, sparse.eye_array(len(soft))], format="csr")
        E = (
            None
            if form.E is None
            else sparse.hstack([form.E, sparse.csr_array((form.E.shape[0], len(soft)))], format="csr")
        )
        small = E is None and H.shape[0] <= _LARGEST_FOR_DAQP * (2 if form.n_moves <= _FEW_MOVES else 1)
        chosen: Qp
        if solver == "auto" and E is None and not small:
            chosen = Interior(H, rows, form.n_moves, np.append(n_cv + at_ends % n_on, soft % n_cv))
        else:
            chosen = SOLVERS[solver if solver != "auto" else "daqp" if small else "piqp"](H, rows, form.n_moves, E)
        self.solvers = [chosen, Piqp(H, rows, form.n_moves)] if solver == "auto" and E is None else [chosen]
        self._n_slacks = len(soft)
        if chosen.name == "daqp":  # factorises now, so that no cycle pays for it
            wide = np.ones(form.n_moves + rows.shape[0])
            self.solvers[0].solve(np.zeros(H.shape[0]), -wide, wide)

    def solve(
        self, reference: Reference, offsets: Offsets, end: SteadyPoint, band: Array, active: Array | None
    ) -> tuple[Solution, str]:
        """The solution, and the name of the solver that gave it."""
        form, on = self.form, self.form.on
        at, n_cv, n_blocks = form.prediction.points - 1, form.augmented.n_cv, len(form.prediction.ends)
        y = offsets.y[at, :n_cv].ravel()
        error = y - reference.y_ref[at].ravel()
        f = self._YT @ (self._q * error)
        if self._r.any():
            f += self._UT @ (self._r * (reference.u_now - reference.u_ref)[:, on].ravel())
        if self._tail is not None:
            f[self._tail_rows] += self._tail @ np.concatenate([offsets.x_end - end.x, (reference.u_now - end.u)[on]])

        limits, bands = self._limit_rows, self._band_rows
        low, high = (
            np.concatenate(
                [
                    move[on][None].repeat(n_blocks, axis=0).ravel(),
                    (u - reference.u_now)[:, on].ravel()[self._bounded],
                    y_limit[limits % n_cv] - y[limits],
                    side * band[bands % n_cv] - error[bands],
                ]
            )
            for side, move, u, y_limit in (
                (-1, -reference.down, reference.u_low, reference.y_low),
                (1, reference.up, reference.u_high, reference.y_high),
            )
        )
        return self.solve_qp(np.concatenate([f, np.zeros(self._n_slacks)]), low, high, offsets.e, active)

    def solve_qp(
        self, f: Array, low: Array, high: Array, e: Array | None, active: Array | None
    ) -> tuple[Solution, str]:
        for solver in self.solvers:
            limits = self._with_forced_moves(low, high) if solver.name == "piqp" else (low, high)
            solution = solver.solve(f, *limits, e, active)
            if solution.x is not None:
                break
        return solution, solver.name

    def _with_forced_moves(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The same limits, with the moves fixed where an MV must walk back at its move limit.

        Stated as an MV limit that only the largest moves can meet, they leave no interior, and PIQP stalls.
        """
        low, high, moves = low.copy(), high.copy(), self._bounded
        rows = self.form.n_moves + np.arange(len(moves))
        cycles = self.form.prediction.ends[moves // self.form.n_on] * (1 - 1e-8)
        down, up = high[rows] < cycles * low[moves], low[rows] > cycles * high[moves]
        high[moves[down]], high[rows[down]] = low[moves[down]], np.inf
        low[moves[up]], low[rows[up]] = high[moves[up]], -np.inf
        return low, high


def _gram(M: Matrix, weights: Array) -> Matrix:
    """M' diag(weights) M, sparse."""
    used = np.flatnonzero(weights)
    M = M[used]
    if not sparse.issparse(M):
        return sparse.csr_array((M.T * weights[used]) @ M)
    return sparse.csr_array(M.T @ (sparse.diags_array(weights[used], shape=(len(used),) * 2) @ M))
