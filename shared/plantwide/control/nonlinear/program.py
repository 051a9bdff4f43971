"""The NMPC problem as a nonlinear program for IPOPT. It takes every objective and every transcription."""

import casadi as ca
import numpy as np

from plantwide.control.nonlinear.problem import NmpcProblem, Path, Steps, soft_rows
from plantwide.control.nonlinear.transcription import each_element, outputs_at, transcribe
from plantwide.control.nonlinear_model import NonlinearModel
from plantwide.messages import Array
from plantwide.models.expressions import column, from_terms
from plantwide.solvers.nlp import Ipopt
from plantwide.solvers.qp import Solution

_GAIN = 1e3  # on the objective: scaled errors are small, and IPOPT's tolerance is absolute
_AT_THE_END = 1e3  # per scaled unit and step. The penalty is linear, so an end that can be met is met exactly
_SECONDS = 60
_LARGEST_WRITTEN_OUT = 5000  # nodes' variables


class Program:
    """Every soft row has a slack on each side, so only the model's own equations can make it infeasible."""

    def __init__(self, model: NonlinearModel, steps: Steps, seldom: bool) -> None:
        """One that is `seldom` needed is built quickly, and solves more slowly."""
        augmented, dae, formulas = model.augmented, model.dae, model.augmented.formulas
        assert formulas is not None
        self._model, self._steps, spec = model, steps, augmented.controller.spec
        N, n_x, n_u, n_cv, E = steps.count, model.n_x, augmented.n_u, augmented.n_cv, model.elements
        self._l1, rows = spec.objective == "l1", soft_rows(model).tolist()
        n_end = (n_x + n_u) * (spec.terminal != "none" and not spec.batch)
        shapes = {
            "start": (1, n_x + dae.n_z),
            "d": (1, model.n_d),
            "u_now": (1, n_u),
            "lengths": (N, 1),
            **dict.fromkeys(["driving", "standing"], (N, model.n_w - n_u)),
            **dict.fromkeys(["y_ref", "q", "y_cost"], (N, n_cv)),
            **dict.fromkeys(["u_ref", "r", "s", "u_cost"], (N, n_u)),
            "weight": (N, len(rows)),
            "economy": (1, 1),
            **({"end": (1, n_end), "end_cost": (1, n_end), "tail": (n_end, n_end)} if n_end else {}),
        }
        p = {name: ca.MX.sym(name, columns, count) for name, (count, columns) in shapes.items()}  # a column a step
        self._parameters = list(shapes)

        U, d = ca.MX.sym("u", n_u, N), ca.repmat(p["d"], 1, N)
        integrands = formulas.integrands()
        rates = column([dae.h[model.terms.start + i] for i in integrands]) * augmented.app.cycle_time
        q, lengths = each_element(ca.vertcat(U, p["driving"], d), E), each_element(p["lengths"] / E, E)
        form = transcribe(dae, spec.transcription, rates, p["start"], q, lengths)
        nodes = form.ends[:, E - 1 :: E]
        h = outputs_at(dae, nodes, ca.vertcat(U, p["standing"], d))
        moves, y = U - ca.horzcat(p["u_now"], U[:, : N - 1]), h[:n_cv, :]

        soft, weight = h[rows, :], p["weight"]
        if self._l1:
            soft, weight = ca.vertcat(soft, moves, U - p["u_ref"]), ca.vertcat(weight, p["s"], p["r"])
        over, under = ca.MX.sym("over", *soft.shape), ca.MX.sym("under", soft.shape[0] * self._l1, N)
        if self._l1:
            soft, cost = soft + under, ca.dot(weight, over + under) + ca.dot(p["y_cost"], y) + ca.dot(p["u_cost"], U)
        else:
            pairs = (weight, over), (p["q"], y - p["y_ref"]), (p["r"], U - p["u_ref"]), (p["s"], moves)
            cost = sum(ca.dot(weight, error**2) for weight, error in pairs)

        terms = {
            "value": h[model.terms.start :, N - 1],
            "integral": {i: form.integrals[k] for k, i in enumerate(integrands)},
        }
        time = augmented.horizon * augmented.app.cycle_time
        if formulas.objective is not None:
            cost += p["economy"] * from_terms(formulas.objective, time, **terms)
        at_end = [from_terms(rule.gap, time, **terms) / augmented.size_of(rule.gap) for rule in formulas.end]
        self._end_names, self._end_low = (
            [r.text for r in formulas.end],
            [0 if r.equal else -np.inf for r in formulas.end],
        )
        if n_end:
            away = ca.vertcat(nodes[:n_x, N - 1], U[:, N - 1]) - p["end"]
            cost += ca.bilin(p["tail"], away) + ca.dot(p["end_cost"], away)
            if spec.terminal == "constraint":
                at_end, self._end_names, self._end_low = [away[:n_x]], ["the terminal constraint"] * n_x, [0] * n_x
        slack = ca.MX.sym("slack", len(self._end_low), 2)
        cost += _AT_THE_END * augmented.horizon * ca.sum1(ca.vec(slack))

        repeats = np.flatnonzero(~np.isin(np.arange(N), steps.first) & (np.arange(N) < steps.ends[-1])).tolist()
        tied = moves - ca.horzcat(*(moves[:, k - 1] if k in repeats else ca.MX(n_u, 1) for k in range(N)))
        variables = [U, form.variables, over, under, slack]
        constraints = [tied, form.residuals, soft - over, ca.vertcat(ca.MX(0, 1), *at_end) - slack[:, 0] + slack[:, 1]]
        self._sizes = [part.numel() for part in variables]
        w, flat = ca.veccat(*variables), ca.veccat(*p.values())
        written_out = form.symbolic and not seldom and form.variables.numel() <= _LARGEST_WRITTEN_OUT
        nlp = {"x": w, "p": flat, "f": _GAIN * cost, "g": ca.densify(ca.veccat(*constraints))}
        self.solver = Ipopt(nlp, written_out=written_out, exact=form.symbolic, seconds=_SECONDS)
        self._results = ca.Function("results", [w, flat], [form.variables if self._sizes[1] else form.ends, h])

    def solve(self, problem: NmpcProblem, guess: Path) -> tuple[Path | None, Solution]:
        p = np.concatenate([np.ravel(getattr(problem, name)) for name in self._parameters])
        start = np.concatenate([guess.U.ravel(), guess.V.ravel()[: self._sizes[1]], np.zeros(sum(self._sizes[2:]))])
        (w_low, g_low), (w_high, g_high) = (self._limits(problem, guess, side) for side in (-1, 1))
        solution = self.solver.solve(start, p, w_low, w_high, g_low, g_high)
        if solution.x is None:
            return None, solution
        V, h = (result.full().T for result in self._results(solution.x, p))
        missed = solution.x[len(start) - self._sizes[-1] :].reshape(2, -1).max(axis=0) > 1e-5
        unmet = tuple(dict.fromkeys(name for name, miss in zip(self._end_names, missed, strict=True) if miss))
        U = solution.x[: self._sizes[0]].reshape(guess.U.shape)
        return Path(U, V.reshape(guess.V.shape), h, solution.objective, unmet), solution

    def _limits(self, problem: NmpcProblem, guess: Path, side: int) -> tuple[Array, Array]:
        """One side's limits on the variables and on the constraints."""
        model, steps, none = self._model, self._steps, side * np.inf
        high = side > 0
        U, moves = np.full(guess.U.shape, none), np.zeros(guess.U.shape)
        U[steps.ends - 1], moves[steps.first] = (problem.u_high, problem.up) if high else (problem.u_low, -problem.down)
        node = np.concatenate([np.full(model.n_x, none), model.dae.z_high if high else model.dae.z_low])
        rows, used = problem.high if high else problem.low, problem.weight > 0
        if self._l1:
            rows, used = (
                np.hstack([rows, np.zeros(U.shape), np.zeros(U.shape)]),
                np.hstack([used, problem.s > 0, problem.r > 0]),
            )
        slack = np.where(used, 0.0 if self._l1 and not high else none, 0.0).ravel()
        variables = [
            np.where(problem.on, U, problem.u_now).ravel(),
            np.resize(node, self._sizes[1]),
            np.tile(slack, 1 + self._l1),
            np.full(self._sizes[-1], np.inf if high else 0.0),
        ]
        constraints = [
            np.where(problem.on, moves, none).ravel(),
            np.zeros(self._sizes[1]),
            np.where(used, rows, none).ravel(),
            np.zeros(len(self._end_low)) if high else np.array(self._end_low),
        ]
        return np.concatenate(variables), np.concatenate(constraints)
