"""What the offline commands do, as Python functions."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from plantwide.application import Application, ApplicationError, Fault, read_source
from plantwide.application.document import read_document
from plantwide.application.faults import Problem, path_of
from plantwide.application.resolution import Resolution
from plantwide.simulation.result import Simulation
from plantwide.simulation.run import run_scenario
from plantwide.studies.analysis import result as analysis
from plantwide.studies.analysis.result import Analysis
from plantwide.studies.checking import check_and_build
from plantwide.studies.comparison import result as comparison
from plantwide.studies.comparison.result import Comparison
from plantwide.studies.optimization import solving
from plantwide.studies.optimization.result import Optimization
from plantwide.studies.resolving import resolved_blocks

if TYPE_CHECKING:
    from plantwide.studies.tuning_review.result import Tuning


def load(app: str | Path) -> Application:
    """Reads a file or a shipped example, and resolves its tuning. Raises ApplicationError with every fault."""
    return check_and_build(*read_source(app)).app


def loads(source: str | bytes | Mapping[str, Any]) -> Application:
    """The same from YAML or JSON text, or from a dictionary with the file's keys."""
    text = json.dumps(source, default=_plain) if isinstance(source, Mapping) else source
    return check_and_build(text, "application").app


def simulate(
    app: Application | str | Path,
    scenario: str | None = None,
    *,
    keep_records: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Simulation:
    """Runs a scenario, by default the first. `progress` is told the cycles done and the cycles in all."""
    with threadpool_limits(1):  # the matrices are small, and threads only get in the way
        blocks = resolved_blocks(app) if isinstance(app, Application) else check_and_build(*read_source(app))
        return run_scenario(blocks, scenario, keep_records, progress)


def optimize(app: Application | str | Path, *, progress: Callable[[int, int], None] | None = None) -> Optimization:
    """Solves the file's `optimize` section. Raises OptimizationError if no solution is found."""
    with threadpool_limits(1):
        if not isinstance(app, Application):
            app = check_and_build(*read_source(app), Resolution()).app  # no controller runs, so none is tuned
        with _placed(app.name):
            if app.optimize is None:
                raise Problem(("optimize",), "the file has no such section, so there is nothing to optimize")
            return solving.optimize(app, progress)


def analyze(app: str | Path, model: str | None = None, *, operating_range: float = 0.25) -> Analysis:
    """Analyses a file's model, and proposes its controllers. MVs step up to that share of the way to a limit."""
    if not 0 < operating_range <= 1:
        raise ValueError("operating_range must be above 0 and at most 1")
    source = read_source(app)
    with threadpool_limits(1), _placed(source[1]):
        return analysis.analyze(check_and_build(*source).app, read_document(*source).data, model, operating_range)


def compare(
    apps: Sequence[str | Path], scenario: str | None = None, *, progress: Callable[[int, int], None] | None = None
) -> Comparison:
    """Runs each file on a scenario of the first one, by default its first."""
    with threadpool_limits(1):
        return comparison.compare([read_source(app) for app in apps], scenario, progress)


def tune(app: Application | str | Path, *, progress: Callable[[int, int], None] | None = None) -> "Tuning":
    """Chooses the tuning that a file of either format leaves out, and sets it beside that of the fixed rules."""
    from plantwide.studies.tuning_review import result  # here, so that the other functions do not wait for it

    source = (result.source_of(app), app.name) if isinstance(app, Application) else read_source(app)
    with threadpool_limits(1), _placed(source[1]):
        return result.tune(*source, progress)


@contextmanager
def _placed(origin: str) -> Iterator[None]:
    try:
        yield
    except Problem as problem:
        raise ApplicationError([Fault(path_of(problem.place), None, problem.message)], origin) from None


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):  # NumPy's arrays and numbers
        return value.tolist()
    raise TypeError(f"an application cannot hold a {type(value).__name__}")
