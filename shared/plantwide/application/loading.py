"""From a path, an example's name or bytes to a checked Application."""

from importlib.resources import files
from pathlib import Path

from plantwide.application.application import Application
from plantwide.application.controller_checks import controller_problems
from plantwide.application.coordination_checks import coordination_problems
from plantwide.application.document import MAX_FILE_BYTES, Document, read_document
from plantwide.application.faults import ApplicationError, Fault, Problem, closest
from plantwide.application.link_checks import link_problems
from plantwide.application.optimize_checks import optimize_problems
from plantwide.application.quality_checks import quality_problems
from plantwide.application.references import References, model_problems, scenario_problems, tag_problems
from plantwide.application.resolution import unpack
from plantwide.application.validation import MOST_PROBLEMS, validate

_EXAMPLES = files("plantwide") / "examples"


def example_names() -> list[str]:
    return sorted(item.name.removesuffix(".yaml") for item in _EXAMPLES.iterdir() if item.name.endswith(".yaml"))


def read_source(app: str | Path) -> tuple[bytes, str]:
    """The bytes of a file or of a shipped example, and the name to report faults under."""
    name, examples = str(app), example_names()
    try:
        if name in examples and not Path(name).is_file():
            return (_EXAMPLES / f"{name}.yaml").read_bytes(), name
        with open(name, "rb") as file:
            return file.read(MAX_FILE_BYTES + 1), name
    except FileNotFoundError:
        meant = closest(name, examples)
        hint = f"did you mean '{meant}'?" if meant else f"the examples are {', '.join(examples)}"
        message = f"no such file or example; {hint}"
    except (OSError, ValueError) as error:
        message = f"cannot be read: {getattr(error, 'strerror', None) or error}"
    raise ApplicationError([Fault("", None, message)], name)


def parse_document(document: Document) -> Application:
    validated = validate(document.data)
    app, problems = validated.application, validated.problems
    if app is not None:
        refs = References(app, validated.unusable)
        checks = (model_problems, controller_problems, coordination_problems, scenario_problems, optimize_problems)
        for found in (
            tag_problems(app),
            *(check(refs) for check in checks),
            link_problems(refs),
            quality_problems(refs),
        ):
            for problem in found:
                if len(problems) >= MOST_PROBLEMS:
                    raise document.error([*problems, Problem((), f"only the first {MOST_PROBLEMS} faults are listed")])
                problems.append(problem)
    if app is None or problems or document.repeated_keys:
        raise document.error(problems)
    return app


def parse_application(source: bytes | str, origin: str = "application") -> Application:
    """Checks all that can be seen without building the models; `plantwide.studies.checking` does the rest."""
    return parse_document(read_document(source, origin))


def parse_packed(packed: bytes, origin: str = "application") -> Application:
    """A stored version, with the values that were chosen when it was stored."""
    source, resolution = unpack(packed)
    app = parse_application(source, origin)
    return app.resolved_with(resolution) if resolution else app
