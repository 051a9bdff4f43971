"""The whole check of an application file: what can be read from it, and then what shows only when it is built."""

from collections.abc import Callable, Iterable
from functools import partial

from plantwide.application.application import Application
from plantwide.application.document import read_document
from plantwide.application.faults import Problem
from plantwide.application.loading import parse_document
from plantwide.application.resolution import Resolution
from plantwide.control.blocks import Blocks
from plantwide.control.mixed_constraints import check_constraints
from plantwide.coordination.layout import Layout
from plantwide.simulation.plant import SimulatedPlant
from plantwide.simulation.processes import check_model
from plantwide.simulation.script import check_script
from plantwide.studies.optimization.solving import check_optimize
from plantwide.studies.resolving import build_controller, resolved_blocks


def check_source(source: bytes | str, origin: str = "application", resolution: Resolution | None = None) -> Application:
    """The resolved application. Given a `resolution`, it chooses nothing. Raises ApplicationError."""
    return check_and_build(source, origin, resolution).app


def check_and_build(source: bytes | str, origin: str, resolution: Resolution | None = None) -> Blocks:
    """The same, keeping the blocks that the check had to build."""
    document = read_document(source, origin)
    app = parse_document(document)
    if problems := _problems_of(partial(check_model, app, model) for model in app.models):
        raise document.error(problems)  # a model that gives no number would fail again in all that use it
    problems = _problems_of(
        [
            *(partial(SimulatedPlant.checked, app, scenario) for scenario in app.scenarios),
            *(partial(check_script, app, scenario) for scenario in app.scenarios),
            *(partial(check_constraints, controller) for controller in Layout(app).controllers.values()),
            *([partial(check_optimize, app)] if app.optimize else []),
        ]
    )
    if resolution:
        app = app.resolved_with(resolution)
    blocks = Blocks(app) if problems else resolved_blocks(app)  # a faulty file is not worth a search
    problems[:0] = _problems_of(partial(build_controller, blocks, name) for name in blocks.layout.controllers)
    if problems:
        raise document.error(problems)
    return blocks


def _problems_of(steps: Iterable[Callable[[], object]]) -> list[Problem]:
    problems = []
    for step in steps:
        try:
            step()
        except Problem as problem:
            problems.append(problem)
    return problems
