"""The process in which files are checked: `python -m` runs it, with a JSON line in and a JSON line out for each.

Building a user's model can hang or crash in compiled code, and that must not take the registry with it.
"""

import base64
import json
import os
import sys
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from plantwide.application import Application, ApplicationError, Fault, parse_packed
from plantwide.application.resolution import Resolution, unpack
from plantwide.coordination import Layout
from plantwide.simulation import SimulatedPlant
from plantwide.studies.checking import check_source
from plantwide.studies.tuning_review.review import review
from plantwide_services.registry.responses import step_responses


def obstacles(app: Application, scenario: str | None) -> list[Fault]:
    """What keeps a valid file from being deployed."""
    faults = []
    if not app.controllers:
        faults.append(Fault("controllers", None, "an application needs a controller to be deployed"))
    if scenario is not None and app.link.type == "simulator" and scenario not in app.scenarios:
        known = ", ".join(app.scenarios) or "none"
        faults.append(Fault("scenarios", None, f"there is no scenario named {scenario!r}; the file has {known}"))
    return faults


def inspect(source: bytes, origin: str, scenario: str | None, resolution: Resolution | None = None) -> dict[str, Any]:
    try:
        app = check_source(source, origin, resolution)
        if faults := obstacles(app, scenario):
            detail = "\n".join(f"{origin}: {fault.path}: {fault.message}" for fault in faults)
            return {"detail": detail, "faults": [asdict(fault) for fault in faults]}
        layout = Layout(app)
        services: list[str] = list(layout.block_kinds)
        if app.link.type == "simulator":
            SimulatedPlant(app, scenario or app.link.scenario).start()
            services.append("simulator")
    except ApplicationError as error:
        return {"detail": str(error), "faults": [asdict(fault) for fault in error.faults]}
    found = {"name": app.name, "link": app.link.type, "services": services, "tags": list(layout.tags)}
    return found | {"resolution": app.resolution and app.resolution.as_json()}


def inspect_stored(packed: bytes, origin: str) -> dict[str, Any]:
    """Nothing is chosen again, so a version that has no values is built on the fixed rules."""
    source, resolution = unpack(packed)
    found = inspect(source, origin, None, resolution or Resolution())
    return found if resolution or "faults" in found else found | {"resolution": None}


def review_stored(packed: bytes, origin: str) -> dict[str, Any]:
    return review(parse_packed(packed, origin))


OPERATIONS: dict[str, Callable[..., dict[str, Any]]] = {
    "inspect": inspect,
    "inspect_stored": inspect_stored,
    "review": review_stored,
    "responses": step_responses,
}


def main() -> None:
    with os.fdopen(os.dup(1), "w") as replies:
        os.dup2(2, 1)  # solvers print to standard output
        for line in sys.stdin:
            operation, source, *arguments = json.loads(line)
            print(json.dumps(OPERATIONS[operation](base64.b64decode(source), *arguments)), file=replies, flush=True)


if __name__ == "__main__":
    main()
