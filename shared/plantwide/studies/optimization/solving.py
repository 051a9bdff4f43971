"""Solves the open-loop problem, and believes the answer only once an integrator has followed it."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from plantwide.application.application import Application
from plantwide.application.dynamic import Transcription
from plantwide.application.grammar import Node
from plantwide.control.nonlinear.starts import random_profiles
from plantwide.control.nonlinear.transcription import outputs_at
from plantwide.messages import Array
from plantwide.models.errors import ModelError, errors_located_at
from plantwide.models.expressions import from_terms
from plantwide.solvers.nlp import Ipopt
from plantwide.solvers.qp import Solution
from plantwide.studies.optimization.problem import Course, Formulation, OpenLoop
from plantwide.studies.optimization.result import Optimization, OptimizationError
from plantwide.studies.optimization.sensitivity import analyse

_AGREE = 1e-5  # scaled: the transcription's objective and end constraints against the integrator's
_BETWEEN = 1e-3  # scaled: the same of its states, and how far a constraint may be broken between two of its points
_MOST_ELEMENTS = 1000  # over all steps, unless the file asks for more
_FEWEST_ELEMENTS = 20
_LARGEST_WRITTEN_OUT = 20_000
_SHOWN = 200  # points
_SECONDS = 600


@dataclass(frozen=True)
class _Followed:
    course: Course
    cost: float
    h: Array  # (1 + points, outputs)
    end_gaps: Array


class _Follower:
    """The equations integrated under given MVs, on a fine grid."""

    def __init__(self, problem: OpenLoop) -> None:
        self.problem = problem
        self.elements = 2 ** int(np.ceil(np.log2(max(_SHOWN / len(problem.shares), 1))))
        self._form = Formulation(problem, Transcription(method="sequential"), self.elements)

    def __call__(self, U: Array, stretch: float) -> _Followed | None:
        problem = self.problem
        try:
            cost, ends, h, g = (M.full().T for M in self._form.results(np.append(U, stretch), problem.p))
        except RuntimeError:
            return None
        first = ca.evalf(outputs_at(problem.dae, ca.MX(ca.DM(problem.start)), ca.MX(ca.DM(np.append(U[0], problem.p)))))
        found = _Followed(
            Course(U, stretch, ends), cost.item(), np.vstack([first.full().T, h]), g.ravel()[self._form.end_rows]
        )
        return found if np.isfinite(ends).all() else None

    def guess(self, U: Array) -> Course:
        followed = self(U, 1.0)
        return followed.course if followed else Course(U, 1.0, self.problem.start[None])


def optimize(app: Application, progress: Callable[[int, int], None] | None = None) -> Optimization:
    with errors_located_at("optimize"), np.errstate(all="ignore"):
        problem = OpenLoop(app)
        spec, follow, N = problem.spec, _Follower(problem), len(problem.shares)
        how, centre = spec.transcription, np.clip(0.0, problem.u_low, problem.u_high)
        profiles = [
            np.tile(centre, (N, 1)),
            *random_profiles(spec.starts - 1, N, centre, problem.u_low, problem.u_high),
        ]
        guesses, elements, optima = (
            [follow.guess(U) for U in profiles],
            how.elements or max(_FEWEST_ELEMENTS // N, 1),
            list[float](),
        )
        while True:
            form, can_refine = (
                Formulation(problem, how, elements),
                not how.elements and 2 * elements * N <= _MOST_ELEMENTS,
            )
            try:
                solutions = _solve(form, guesses, progress)
            except OptimizationError:
                if not (can_refine and elements < 4):  # too coarse a grid can make a sound problem infeasible
                    raise
                elements *= 4
                continue
            optima = optima or [s.objective * form.size for s in solutions]
            best = solutions[0]
            assert best.x is not None
            course = form.unpack(best.x)
            followed = follow(course.U, course.stretch)
            doubt = _doubt(form, best, course, followed)
            if not (doubt and can_refine):
                break
            guesses, elements = [course], 2 * elements
        if followed is None:
            raise OptimizationError(doubt)
        if not form.symbolic:  # second derivatives are exact and cheap only by collocation
            form = Formulation(problem, Transcription(nodes=6), max(elements, 2))
            best = _solve(form, [followed.course], None)[0]
        return _result(problem, follow.elements, followed, optima, elements, doubt, analyse(form, best))


def check_optimize(app: Application) -> None:
    with errors_located_at("optimize"), np.errstate(all="ignore"):
        OpenLoop(app)


def _solve(form: Formulation, guesses: list[Course], progress: Callable[[int, int], None] | None) -> list[Solution]:
    """Those that converged, the best first."""
    solver = Ipopt(
        form.nlp,
        written_out=form.symbolic and form.n_equations <= _LARGEST_WRITTEN_OUT,
        exact=form.symbolic,
        seconds=_SECONDS,
        iterations=1500,
    )
    solutions = []
    for guess in guesses:
        solutions.append(solver.solve(form.pack(guess), form.problem.p, *form.limits))
        if progress:
            progress(len(solutions), len(guesses))
    if found := [solution for solution in solutions if solution.x is not None]:
        return sorted(found, key=lambda solution: solution.objective)
    miss = np.nan_to_num(np.maximum(form.limits[2] - solver.last_rows, solver.last_rows - form.limits[3]))
    rules = miss[form.n_equations :]
    worst = form.n_equations + rules.argmax() if rules.max(initial=0.0) > 1e-6 else miss.argmax() if len(miss) else 0
    unmet = f", unable to meet {form.names[worst]}" if miss.max(initial=0.0) > 1e-6 else ""
    raise OptimizationError(f"no solution was found: {solutions[-1].detail}{unmet}")


def _doubt(form: Formulation, solution: Solution, course: Course, followed: _Followed | None) -> str:
    if followed is None:
        return "the equations cannot be integrated under the MVs that were found"
    problem, N = form.problem, len(course.U)
    states = [path.reshape(N, -1, path.shape[1])[:, -1] for path in (course.ends, followed.course.ends)]
    error = np.abs((states[0] - states[1]) / (1 + np.abs(states[1]))).max()
    if not (error <= _BETWEEN and (error := abs(followed.cost / form.size - solution.objective)) <= _AGREE):
        return f"an integrator's states or objective differ from the optimiser's by {error:.1e} of their size"
    for rule, gap in zip(problem.formulas.end, followed.end_gaps, strict=True):
        if not (abs(gap) if rule.equal else gap) <= _AGREE:
            return f"by an integrator, {rule.text} is missed by {abs(gap):.1e} of its size"
    gaps = followed.h[1:, : problem.n_gaps].max(axis=0)
    if gaps.max(initial=0.0) > _BETWEEN:
        return (
            f"{problem.formulas.path[gaps.argmax()].text} is broken between two points by {gaps.max():.1e} of its size"
        )
    return ""


def _result(
    problem: OpenLoop,
    per_step: int,
    followed: _Followed,
    optima: list[float],
    elements: int,
    doubt: str,
    analysis: tuple[Array, Array, Array, Array],
) -> Optimization:
    spec, course, terms = problem.spec, followed.course, followed.h[:, problem.n_gaps :]
    sign, duration = 1 if spec.maximize is None else -1, course.stretch * problem.time
    time = duration * np.append(0, np.cumsum(problem.shares.repeat(per_step) / per_step))
    band, by_cost, by_mvs, by_terms = analysis
    if not np.isfinite(followed.cost):
        raise ModelError("its objective is not a number")

    def mv(i: int, scaled: Array) -> Array:
        tag = problem.app.mvs[problem.mvs[i]]
        values = problem.u_zero[i] + problem.u_size[i] * scaled[..., i]
        return values.clip(-np.inf if tag.low is None else tag.low, np.inf if tag.high is None else tag.high)

    def drawn(node: Node) -> Array:
        values = (
            from_terms(node, ca.DM(t), value=ca.DM(row), final=ca.DM(terms[-1]))
            for t, row in zip(time, terms, strict=True)
        )
        return np.array([float(value) for value in values])

    fixed = problem.app.system(spec.model).sizes
    parameters = {name: j for j, name in enumerate(problem.parameters) if name not in fixed}
    profiles = {name: by_mvs[:, i] * problem.u_size[i] for i, name in enumerate(problem.mvs)}
    profiles |= {name: by_terms[:, i] for name, i in problem.shown.items()}
    return Optimization(
        app=problem.app,
        objective=sign * followed.cost,
        steps=time[::per_step],
        mvs={name: mv(i, course.U) for i, name in enumerate(problem.mvs)},
        bands={name: mv(i, course.U + band) for i, name in enumerate(problem.mvs)},
        time=time,
        values={name: terms[:, i] for name, i in problem.shown.items()},
        parameters={name: float(problem.p[j]) for name, j in parameters.items()},
        objective_sensitivities={name: float(sign * by_cost[j]) for name, j in parameters.items()},
        sensitivities={tag: {name: slopes[:, j] for name, j in parameters.items()} for tag, slopes in profiles.items()},
        plots=[[(drawn(x), drawn(y)) for x, y in plot] for plot in problem.plots],
        local_optima=[sign * cost for cost in optima],
        elements=elements,
        warning=doubt,
    )
