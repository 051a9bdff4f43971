"""The regulator block of a linear controller."""

import math
from dataclasses import replace

import numpy as np

from plantwide.control.augmented_model import AugmentedModel
from plantwide.control.horizon import Reference, finish, l1_bands, reference_of, stays_in_bands, tail
from plantwide.control.linear.formulations import Condensed, Formulation, Sparse
from plantwide.control.linear.l1_problem import solve_l1
from plantwide.control.linear.prediction import Prediction
from plantwide.control.linear.problem import Problem
from plantwide.control.scaled_tuning import ScaledTuning, ScaledTuningCache
from plantwide.messages import Array, ControlInputs, Plan, Status, Target, no_plan
from plantwide.models.errors import ModelError
from plantwide.solvers.matrices import compact, dense

MAX_VARIABLES = 4000  # moves, of a condensed problem
MAX_SPARSE_VARIABLES = 300_000
MAX_DENSE_STATES = 1500
_FEW_STATES, _MANY_VARIABLES = 40, 700  # with both, the sparse form is the faster
_KEPT = 4  # built problems
_GROWTH = {"auto": 1e3, "condensed": 1e6}  # over the horizon; beyond it condensing loses too many digits


class Regulator:
    """Its state is the set of limits that were active, which starts the next solve warm."""

    def __init__(self, augmented: AugmentedModel) -> None:
        spec = augmented.controller.spec
        self.augmented, self.prediction, self.scaled_tuning = (
            augmented,
            Prediction(augmented),
            ScaledTuningCache(augmented),
        )
        self._problems: dict[bytes, Problem] = {}
        self._last_form: Formulation | None = None
        asked = "condensed" if spec.formulation == "auto" and spec.solver == "daqp" else spec.formulation
        digits = self.prediction.steps * math.log(max(augmented.timing.growth, 1.0))
        too_steep = digits > math.log(_GROWTH.get(asked, math.inf))
        if too_steep and asked == "condensed":
            raise ModelError("the model is too unstable to condense over this horizon; use the sparse formulation")
        n_moves = augmented.n_u * len(self.prediction.ends)
        self._sparse = asked == "sparse" or too_steep or (asked == "auto" and n_moves > MAX_VARIABLES)
        size = self.prediction.steps * (augmented.model.n_x + augmented.n_u) + n_moves if self._sparse else n_moves
        if asked != "lqr" and size > (limit := MAX_SPARSE_VARIABLES if self._sparse else MAX_VARIABLES):
            raise ModelError(
                f"its problem has {size} variables, and the limit is {limit}; shorten or block the horizon"
            )
        if (asked == "lqr" or self.prediction.exact_tail) and augmented.model.n_x > MAX_DENSE_STATES:
            raise ModelError(f"an LQR gain or an unstable model's tail takes at most {MAX_DENSE_STATES} states")

    def _form(self, scaled_tuning: ScaledTuning) -> Formulation:
        augmented, points, last = self.augmented, len(self.prediction.points), self._last_form
        size = augmented.n_u * len(self.prediction.ends) + points * np.count_nonzero(scaled_tuning.band_weight)
        free_to_choose = (augmented.controller.spec.formulation, augmented.controller.spec.solver) == ("auto", "auto")
        few_states = free_to_choose and augmented.model.n_x <= _FEW_STATES and size > _MANY_VARIABLES
        kind = Sparse if self._sparse or few_states else Condensed
        if not isinstance(last, kind) or not np.array_equal(last.on, scaled_tuning.mv.on):
            self._last_form = last = kind(self.prediction, scaled_tuning.mv.on)
        return last

    def problem(self, scaled_tuning: ScaledTuning, has_mv_target: bool) -> Problem:
        rest_weight, bounded = (
            scaled_tuning.rest_weight(has_mv_target),
            np.isfinite(scaled_tuning.mv.low) | np.isfinite(scaled_tuning.mv.high),
        )
        parts = (
            scaled_tuning.mv.on,
            bounded,
            scaled_tuning.weight,
            scaled_tuning.move_weight,
            rest_weight,
            scaled_tuning.limit_weight,
            scaled_tuning.band_weight,
        )
        key = b"".join(part.tobytes() for part in parts)
        problem = self._problems.pop(key, None)
        if problem is None:
            problem = Problem(
                self._form(scaled_tuning), scaled_tuning, rest_weight, self.augmented.controller.spec.solver
            )
        self._problems = dict([*self._problems.items(), (key, problem)][-_KEPT:])
        return problem

    def step(self, active: Array | None, inputs: ControlInputs) -> tuple[Array | None, Plan]:
        augmented, prediction, estimate, target = self.augmented, self.prediction, inputs.estimate, inputs.target
        assert target is not None
        scaled_tuning, N = self.scaled_tuning(inputs.tuning), augmented.horizon
        reference = reference_of(augmented, scaled_tuning, inputs, target, prediction.ends, prediction.steps)
        change = np.zeros((prediction.steps, augmented.n_u))
        if scaled_tuning.only_bands or not scaled_tuning.mv.on.any():
            y = prediction.free(estimate.x, estimate.d, reference.u_now, reference.v)[0]
            if not scaled_tuning.mv.on.any() or stays_in_bands(
                augmented, scaled_tuning, inputs, reference, np.arange(len(y)), y
            ):
                return None, finish(
                    augmented, scaled_tuning, inputs, reference, change[:N], y[:N], Status.OPTIMAL, "none"
                )
        if scaled_tuning.l1:
            form, note = self._form(scaled_tuning), ""
            offsets = form.offsets(estimate, reference)
            bands = l1_bands(augmented, scaled_tuning, inputs, prediction.steps)
            solution, solver = solve_l1(form, scaled_tuning, reference, offsets, bands), "highs"
        else:
            problem = self.problem(scaled_tuning, target.has_mv_target)
            form, note = problem.form, problem.note
            offsets = form.offsets(estimate, reference)
            solution, solver = problem.solve(reference, offsets, target.end, scaled_tuning.band, active)
        if solution.x is None or solution.multipliers is None:
            return None, no_plan(solution.status, solver, solution.detail)
        z = solution.x[: form.U.shape[1]]
        change[:, scaled_tuning.mv.on] = prediction.made @ z[: form.n_moves].reshape(len(prediction.ends), -1)
        y = form.outputs(z, change, offsets, estimate, reference)
        plan = finish(augmented, scaled_tuning, inputs, reference, change[:N], y[:N], solution.status, solver)
        active = np.sign(solution.multipliers).astype(np.int32) if solver == "daqp" else None
        return active, replace(plan, detail=note) if note else plan


class Lqr(Regulator):
    """The infinite-horizon gain, with its moves cut back to the hard limits. It does not see CV limits or preview."""

    _key, _gain = b"", None

    def gain(self, scaled_tuning: ScaledTuning, has_mv_target: bool) -> Array | None:
        augmented, mvs = self.augmented, np.flatnonzero(scaled_tuning.mv.on)
        weights = scaled_tuning.weight, scaled_tuning.rest_weight(has_mv_target)[mvs], scaled_tuning.move_weight[mvs]
        if (key := b"".join(part.tobytes() for part in (mvs, *weights))) != self._key:
            A, B, C, D = (dense(M) for M in (augmented.A, augmented.B, augmented.C, augmented.D))
            found = tail(A, B[:, mvs], C[: augmented.n_cv], D[: augmented.n_cv, mvs], *weights)
            self._key, self._gain = key, None if found is None else found[1]
        return self._gain

    def step(self, active: Array | None, inputs: ControlInputs) -> tuple[Array | None, Plan]:
        augmented, target, scaled_tuning = self.augmented, inputs.target, self.scaled_tuning(inputs.tuning)
        assert target is not None
        reference = reference_of(augmented, scaled_tuning, inputs, target, np.ones(1), augmented.horizon)
        K = self.gain(scaled_tuning, target.has_mv_target)
        if K is None:
            return None, no_plan(Status.INFEASIBLE, "lqr", "the MVs that are on cannot make the model settle")
        u, y = self._roll_out(K, scaled_tuning, inputs, target, reference)
        return None, finish(augmented, scaled_tuning, inputs, reference, u - reference.u_now, y, Status.OPTIMAL, "lqr")

    def _roll_out(
        self, K: Array, scaled_tuning: ScaledTuning, inputs: ControlInputs, target: Target, reference: Reference
    ) -> tuple[Array, Array]:
        augmented, on, n_u, u = self.augmented, scaled_tuning.mv.on, self.augmented.n_u, reference.u_now
        gain = np.zeros((n_u, augmented.model.n_x + n_u))
        gain[np.ix_(on, np.append(np.ones(augmented.model.n_x, dtype=bool), on))] = K
        others, goal = np.append(0 * u, reference.v[0]), np.append(target.now.x, target.now.u)
        push = augmented.B @ others + augmented.Bd @ inputs.estimate.d
        step, pull = compact(np.hstack([dense(augmented.A), dense(augmented.B)[:, :n_u]])), gain @ goal
        z, Z = np.append(inputs.estimate.x, u), np.empty((augmented.horizon, len(goal)))
        x, u = z[:-n_u], z[-n_u:]
        for row in Z:
            wanted = np.minimum(np.maximum(u + pull - gain @ z, scaled_tuning.mv.low), scaled_tuning.mv.high)
            u += np.minimum(np.maximum(wanted - u, -reference.down), reference.up)
            x[:] = step @ z + push
            row[:] = z
        U, standing = Z[:, -n_u:], augmented.D @ others + augmented.Cd @ inputs.estimate.d
        return U, (augmented.C @ Z[:, :-n_u].T).T + U @ dense(augmented.D)[:, :n_u].T + standing
