"""A large linear plant after an upset, beside the same QPs handed plainly to OSQP and to DAQP.

python -m benchmarks.large
"""

import resource
import sys
import time
from typing import Any

import daqp
import numpy as np
import osqp
from scipy import sparse

import plantwide
from benchmarks.measuring import publish
from benchmarks.plants import generated_plant
from plantwide.control.linear.problem import RegulatorQp
from plantwide.solvers.matrices import dense

_UPSET, _CYCLES = 20, 6
_HUGE, _PATIENCE_S = 1e30, 30


def _ours(n_mvs: int, scattered: bool) -> tuple[list[Any], list[tuple[Any, ...]]]:
    """A row of the table, and each cycle's QP with our answer and its time."""
    solved, original = [], RegulatorQp.solve_qp

    def noted(problem: RegulatorQp, f: Any, low: Any, high: Any, *rest: Any) -> Any:
        started = time.perf_counter()
        solution, name = original(problem, f, low, high, *rest)
        solved.append((problem.solvers[0], f, low, high, solution.x, time.perf_counter() - started))
        return solution, name

    RegulatorQp.solve_qp = noted  # type: ignore[method-assign, assignment]
    run = plantwide.simulate(plantwide.loads(generated_plant(n_mvs, 2 * n_mvs, scattered=scattered)))
    RegulatorQp.solve_qp = original  # type: ignore[method-assign]
    assert not run.failed_cycles, run.notes
    after, memory = run.cycle_ms[_UPSET:] / 1000, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    solver = max(seconds for *_, seconds in solved[_UPSET:])
    note = f"solver {solver:.2g} s; first cycle {run.cycle_ms[0] / 1000:.2g} s; {memory:.2g} GB at the peak"
    plant = f"{n_mvs} by {2 * n_mvs}, {'scattered' if scattered else 'local'}"
    return [plant, "Plantwide", float(np.median(after)), float(after.max()), note], solved


def _plainly(name: str, solved: list[tuple[Any, ...]], n_mvs: int) -> list[Any]:
    """Set up once and started warm, with the set-up and the first solve left out of the time."""
    qp, f, low, high, *_ = solved[_UPSET]
    if name == "DAQP":
        solver = daqp.Model()
        solver.settings = {"time_limit": _PATIENCE_S, "iter_limit": 100_000}
        solver.setup(np.array(dense(qp.H)), f, np.array(dense(qp.A)), high.clip(max=_HUGE), low.clip(min=-_HUGE))
    else:
        rows = sparse.csc_matrix(sparse.vstack([sparse.eye_array(qp.n_bounds, qp.n), sparse.csr_array(qp.A)]))
        solver = osqp.OSQP()
        options = {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iter": 10**6, "time_limit": _PATIENCE_S, "verbose": False}
        solver.setup(sparse.csc_matrix(sparse.triu(qp.H)), f, rows, low, high, **options)
    times, gaps = [], []
    for _, f, low, high, ours, _ in solved[_UPSET : _UPSET + _CYCLES + 1]:
        started = time.perf_counter()
        if name == "DAQP":
            solver.update(f=f, bupper=high.clip(max=_HUGE), blower=low.clip(min=-_HUGE))
            x = solver.solve()[0]
        else:
            solver.update(q=f, l=low, u=high)
            x = solver.solve(raise_error=False).x
        times.append(time.perf_counter() - started)
        gaps.append(np.abs(x[:n_mvs] - ours[:n_mvs]).max())
    note = f"the QP alone; moves differ by {max(gaps[1:]):.0e} of their range"
    return ["", name, float(np.median(times[1:])), max(times[1:]), note]


def main() -> int:
    sized = [_ours(100, scattered) for scattered in (False, True)]
    larger = [_ours(200, scattered)[0] for scattered in (False, True)]  # before the peers raise the peak of memory
    rows, missed = [], False
    for row, solved in sized:
        peers = [_plainly(name, solved, 100) for name in ("OSQP", "DAQP")]
        rows += [row, *peers]
        missed |= row[3] > min(3, min(peer[3] for peer in peers) / 3)
    publish("large", ["MVs by CVs", "Tool", "Median, s", "Worst, s", ""], rows + larger)
    return missed


if __name__ == "__main__":
    sys.exit(main())
