"""The whole check of an application file: what can be read from it, and then what shows only when it is built."""

from functools import partial

from plantwide.application.application import Application
from plantwide.application.document import read_document
from plantwide.application.faults import Problem
from plantwide.application.loading import parse_document
from plantwide.control.blocks import Blocks
from plantwide.simulation.plant import SimulatedPlant
from plantwide.simulation.processes import check_model
from plantwide.simulation.script import check_script
from plantwide.studies.optimization.solving import check_optimize


def check_source(source: bytes | str, origin: str = "application") -> Application:
    """Raises ApplicationError with every fault."""
    return check_and_build(source, origin).app


def check_and_build(source: bytes | str, origin: str) -> Blocks:
    """The same, keeping the blocks that the check had to build."""
    document = read_document(source, origin)
    app = parse_document(document)
    blocks = Blocks(app)
    models = [partial(check_model, app, model) for model in app.models]
    users = [
        *(partial(_build, blocks, name) for name in blocks.layout.controllers),
        *(partial(SimulatedPlant.checked, app, scenario) for scenario in app.scenarios),
        *(partial(check_script, app, scenario) for scenario in app.scenarios),
        *([partial(check_optimize, app)] if app.optimize else []),
    ]
    for steps in (models, users):  # a model that gives no number would fail again in all that use it
        problems = []
        for step in steps:
            try:
                step()
            except Problem as problem:
                problems.append(problem)
        if problems:
            raise document.error(problems)
    return blocks


def _build(blocks: Blocks, name: str) -> None:
    controller = blocks.layout.controllers[name]
    for kind in controller.block_kinds:
        blocks.warm_one(controller, kind)
