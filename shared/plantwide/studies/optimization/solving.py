"""Solves the open-loop problem, and accepts the answer only once an integrator has confirmed it."""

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
from plantwide.studies.optimization.problem import OpenLoopNlp, OpenLoopProblem, OpenLoopTrajectory
from plantwide.studies.optimization.result import Optimization, OptimizationError
from plantwide.studies.optimization.sensitivity import Sensitivities, analyse

_END_TOLERANCE = 1e-5  # scaled: the transcription's objective and end constraints against the integrator's
_PATH_TOLERANCE = 1e-3  # scaled: the same of its states, and how far a constraint may be broken between two points
_VIOLATED = 1e-6  # scaled: a failed solve names a constraint that it misses by more
_MAX_ELEMENTS = 1000  # over all steps, unless the file asks for more
_FIRST_ELEMENTS = 20  # over all steps
_COARSE_ELEMENTS = 4  # in a step; with fewer, the grid alone can make a sound problem infeasible
_SENSITIVITY_NODES = 6  # in an element
_MAX_EXPANDED_EQUATIONS = 20_000  # a larger program takes too long to write out in scalar operations
_SIMULATED_POINTS = 200  # at least
_TIME_LIMIT_S = 600
_MAX_ITERATIONS = 1500

_Progress = Callable[[int, int], None]


@dataclass(frozen=True)
class _Simulation:
    trajectory: OpenLoopTrajectory
    cost: float
    h: Array  # (1 + points, outputs)
    end_gaps: Array


class _Simulator:
    """The equations integrated under given MVs, on a fine grid."""

    def __init__(self, problem: OpenLoopProblem) -> None:
        self.problem = problem
        wanted = max(_SIMULATED_POINTS / problem.n_steps, 1)
        self.points_per_step = 2 ** int(np.ceil(np.log2(wanted)))
        self._nlp = OpenLoopNlp(problem, Transcription(method="sequential"), self.points_per_step)

    def run(self, U: Array, time_scale: float) -> _Simulation | None:
        """None if the integrator fails."""
        problem = self.problem
        try:
            cost, ends, h, g = (M.full().T for M in self._nlp.results(np.append(U, time_scale), problem.p))
        except RuntimeError:
            return None
        if not np.isfinite(ends).all():
            return None
        start, q_start = ca.MX(ca.DM(problem.start)), ca.MX(ca.DM(np.append(U[0], problem.p)))
        h_start = ca.evalf(outputs_at(problem.dae, start, q_start)).full().T
        end_gaps = g.ravel()[self._nlp.end_rows]
        return _Simulation(OpenLoopTrajectory(U, time_scale, ends), cost.item(), np.vstack([h_start, h]), end_gaps)

    def guess(self, U: Array) -> OpenLoopTrajectory:
        """The states under these MVs; failing that, constant ones."""
        simulation = self.run(U, 1.0)
        return simulation.trajectory if simulation else OpenLoopTrajectory(U, 1.0, self.problem.start[None])


@dataclass(frozen=True)
class _Optimum:
    nlp: OpenLoopNlp  # on the last grid
    solution: Solution
    simulation: _Simulation
    local_costs: list[float]  # one for each start that converged
    warning: str


def optimize(app: Application, progress: _Progress | None = None) -> Optimization:
    with errors_located_at("optimize"), np.errstate(all="ignore"):
        problem = OpenLoopProblem(app)
        simulator = _Simulator(problem)
        guesses = [simulator.guess(U) for U in _starting_profiles(problem)]
        optimum = _solve_and_refine(problem, simulator, guesses, progress)
        return _result(problem, simulator.points_per_step, optimum, _sensitivities(problem, optimum))


def check_optimize(app: Application) -> None:
    with errors_located_at("optimize"), np.errstate(all="ignore"):
        OpenLoopProblem(app)


def _starting_profiles(problem: OpenLoopProblem) -> list[Array]:
    """The initial MVs held, within their limits; then a random profile for each further start."""
    N, low, high = problem.n_steps, problem.u_low, problem.u_high
    initial = np.clip(0.0, low, high)
    return [np.tile(initial, (N, 1)), *random_profiles(problem.spec.starts - 1, N, initial, low, high)]


def _solve_and_refine(
    problem: OpenLoopProblem, simulator: _Simulator, guesses: list[OpenLoopTrajectory], progress: _Progress | None
) -> _Optimum:
    """Doubles the elements until the integrator agrees, unless the file fixes their number. The rule is our own."""
    how, N = problem.spec.transcription, problem.n_steps
    elements = how.elements or max(_FIRST_ELEMENTS // N, 1)
    local_costs: list[float] = []
    while True:
        nlp = OpenLoopNlp(problem, how, elements)
        can_refine = not how.elements and 2 * elements * N <= _MAX_ELEMENTS
        try:
            solutions = _solve(nlp, guesses, progress)
        except OptimizationError:
            if not (can_refine and elements < _COARSE_ELEMENTS):
                raise
            elements *= _COARSE_ELEMENTS
            continue
        if not local_costs:  # only the best goes on to a finer grid
            local_costs = [solution.objective * nlp.objective_scale for solution in solutions]
        best = solutions[0]
        assert best.x is not None
        trajectory = nlp.unpack(best.x)
        simulation = simulator.run(trajectory.U, trajectory.time_scale)
        warning = _disagreement(nlp, best, trajectory, simulation)
        if not (warning and can_refine):
            break
        guesses = [trajectory]
        elements *= 2
    if simulation is None:
        raise OptimizationError(warning)
    return _Optimum(nlp, best, simulation, local_costs, warning)


def _solve(nlp: OpenLoopNlp, guesses: list[OpenLoopTrajectory], progress: _Progress | None) -> list[Solution]:
    """Those that converged, the best first."""
    solver = Ipopt(
        nlp.expressions,
        written_out=nlp.symbolic and nlp.n_equations <= _MAX_EXPANDED_EQUATIONS,
        exact=nlp.symbolic,
        seconds=_TIME_LIMIT_S,
        iterations=_MAX_ITERATIONS,
    )
    solutions = []
    for guess in guesses:
        solutions.append(solver.solve(nlp.pack(guess), nlp.problem.p, *nlp.bounds))
        if progress:
            progress(len(solutions), len(guesses))
    if converged := [solution for solution in solutions if solution.x is not None]:
        return sorted(converged, key=lambda solution: solution.objective)
    worst = _most_violated(nlp, solver.last_rows)
    unmet = "" if worst is None else f", unable to meet {worst}"
    raise OptimizationError(f"no solution was found: {solutions[-1].detail}{unmet}")


def _most_violated(nlp: OpenLoopNlp, g: Array) -> str | None:
    """One of the file's own constraints if any is violated, since that tells the user more than the equations do."""
    violations = np.nan_to_num(np.maximum(nlp.bounds.g_low - g, g - nlp.bounds.g_high))
    for first in (nlp.n_equations, 0):
        if violations[first:].max(initial=0.0) > _VIOLATED:
            return nlp.row_names[first + violations[first:].argmax()]
    return None


def _disagreement(
    nlp: OpenLoopNlp, solution: Solution, trajectory: OpenLoopTrajectory, simulation: _Simulation | None
) -> str:
    """The first way in which the integrator contradicts the optimiser; empty if it does not. A NaN counts as one."""
    if simulation is None:
        return "the equations cannot be integrated under the MVs that were found"
    problem = nlp.problem

    optimised, simulated = _step_ends(trajectory), _step_ends(simulation.trajectory)
    state_error = np.abs((optimised - simulated) / (1 + np.abs(simulated))).max()
    cost_error = abs(simulation.cost / nlp.objective_scale - solution.objective)
    for error, tolerance in ((state_error, _PATH_TOLERANCE), (cost_error, _END_TOLERANCE)):
        if not error <= tolerance:
            return f"an integrator's states or objective differ from the optimiser's by {error:.1e} of their size"

    for rule, gap in zip(problem.formulas.end, simulation.end_gaps, strict=True):
        violation = abs(gap) if rule.equal else gap
        if not violation <= _END_TOLERANCE:
            return f"by an integrator, {rule.text} is missed by {abs(gap):.1e} of its size"

    gaps = simulation.h[1:, : problem.n_gaps].max(axis=0)
    if gaps.max(initial=0.0) > _PATH_TOLERANCE:
        worst = problem.formulas.path[gaps.argmax()]
        return f"{worst.text} is broken between two points by {gaps.max():.1e} of its size"
    return ""


def _step_ends(trajectory: OpenLoopTrajectory) -> Array:
    by_step = trajectory.ends.reshape(len(trajectory.U), -1, trajectory.ends.shape[1])
    return by_step[:, -1]


def _sensitivities(problem: OpenLoopProblem, optimum: _Optimum) -> Sensitivities:
    """Second derivatives are exact and cheap only by collocation, so an optimum found by shooting is found again."""
    if optimum.nlp.symbolic:
        return analyse(optimum.nlp, optimum.solution)
    nlp = OpenLoopNlp(problem, Transcription(nodes=_SENSITIVITY_NODES), max(optimum.nlp.elements, 2))
    return analyse(nlp, _solve(nlp, [optimum.simulation.trajectory], None)[0])


def _result(
    problem: OpenLoopProblem, points_per_step: int, optimum: _Optimum, sensitivities: Sensitivities
) -> Optimization:
    """In engineering units, and with the objective's own sign."""
    spec, simulation = problem.spec, optimum.simulation
    if not np.isfinite(simulation.cost):
        raise ModelError("its objective is not a number")
    U = simulation.trajectory.U
    terms = simulation.h[:, problem.n_gaps :]
    sign = 1 if spec.maximize is None else -1
    duration = simulation.trajectory.time_scale * problem.duration_guess
    time = duration * np.append(0, np.cumsum(problem.step_shares.repeat(points_per_step) / points_per_step))

    array_sizes = problem.app.system(spec.model).sizes  # parameters that cannot vary
    parameters = {name: j for j, name in enumerate(problem.parameters) if name not in array_sizes}
    slopes = {name: sensitivities.mvs[:, i] * problem.u_size[i] for i, name in enumerate(problem.mvs)}
    slopes |= {name: sensitivities.terms[:, i] for name, i in problem.shown.items()}
    return Optimization(
        app=problem.app,
        objective=sign * simulation.cost,
        steps=time[::points_per_step],
        mvs=_engineering_mvs(problem, U),
        bands=_engineering_mvs(problem, U + sensitivities.band),
        time=time,
        values={name: terms[:, i] for name, i in problem.shown.items()},
        parameters={name: float(problem.p[j]) for name, j in parameters.items()},
        objective_sensitivities={name: float(sign * sensitivities.objective[j]) for name, j in parameters.items()},
        sensitivities={tag: {name: slopes[tag][:, j] for name, j in parameters.items()} for tag in slopes},
        plots=[[(_over_time(x, time, terms), _over_time(y, time, terms)) for x, y in plot] for plot in problem.plots],
        local_optima=[sign * cost for cost in optimum.local_costs],
        elements=optimum.nlp.elements,
        warning=optimum.warning,
    )


def _engineering_mvs(problem: OpenLoopProblem, scaled: Array) -> dict[str, Array]:
    """From (..., n_u) to each MV's values, within its limits."""
    mvs = {}
    for i, name in enumerate(problem.mvs):
        tag = problem.app.mvs[name]
        low = -np.inf if tag.low is None else tag.low
        high = np.inf if tag.high is None else tag.high
        mvs[name] = (problem.u_zero[i] + problem.u_size[i] * scaled[..., i]).clip(low, high)
    return mvs


def _over_time(formula: Node, time: Array, terms: Array) -> Array:
    final = ca.DM(terms[-1])
    values = [from_terms(formula, ca.DM(t), value=ca.DM(row), final=final) for t, row in zip(time, terms, strict=True)]
    return np.array([float(value) for value in values])
