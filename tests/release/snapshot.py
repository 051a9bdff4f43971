"""Takes a snapshot of this version in a new folder: what it offers to programs, and what it stores.

python -m tests.release.snapshot tests/release/VERSION
"""

import gzip
import inspect
import json
import re
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import typer

import plantwide
from plantwide.spec import example_names, read_source
from plantwide.spec.application import json_schema
from plantwide_services.cli.main import app
from plantwide_services.runtime.settings import ServiceSettings
from tests.support.platform import Up, ok
from tests.support.servers import wait_until

NAME = "wood-berry"
_ATTRIBUTES = {  # those that docs/python.md names
    "Application": "name mvs cvs dvs",
    "Simulation": "time __getitem__ failed_cycles failure cycle_ms records summary save",
    "Optimization": "objective steps mvs bands time values sensitivities warning summary save",
    "Analysis": "proposal summary save",
    "Comparison": "runs summary save",
}


def _python_names():
    for name in plantwide.__all__:
        yield f"python {name}"
        value = getattr(plantwide, name)
        for attribute in _ATTRIBUTES.get(name, "").split():
            if hasattr(value, attribute) or attribute in value.__annotations__:
                yield f"python {name}.{attribute}"
        if inspect.isfunction(value):
            for i, parameter in enumerate(inspect.signature(value).parameters.values()):
                place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else i
                yield f"python {name} takes {parameter.name} as {place}"
                if parameter.default is not parameter.empty:
                    yield f"python {name} takes {parameter.name} by default as {parameter.default!r}"


def _commands():
    for name, command in typer.main.get_command(app).commands.items():
        yield f"command {name}"
        yield from (f"command {name} {flag}" for part in command.params for flag in part.opts if flag[0] == "-")


def _keys(kind, definitions):
    for name, definition in definitions.items():
        for key, value in definition.get("properties", {}).items():
            yield f"{kind} {name}.{key}"
            yield from (f"{kind} {name}.{key} = {json.dumps(choice)}" for choice in value.get("enum", []))


def offered():
    schema = json_schema()
    settings = {f"setting PLANTWIDE_{name.upper()}" for name in ServiceSettings.model_fields}
    return settings | {*_python_names(), *_commands(), *_keys("file", {"Application": schema, **schema["$defs"]})}


def routes(openapi):
    found = set(_keys("field", openapi["components"]["schemas"]))
    for path, operations in openapi["paths"].items():
        for verb, operation in operations.items():
            found |= {f"{verb} {path}", *(f"{verb} {path} takes {p['name']}" for p in operation.get("parameters", []))}
    return found


def required(openapi):
    """What a request must have. A later release may not ask for more."""
    schemas, found = openapi["components"]["schemas"], {}
    for path, operations in openapi["paths"].items():
        for verb, operation in operations.items():
            found[f"{verb} {path}"] = {p["name"] for p in operation.get("parameters", []) if p.get("required")}
            for name in re.findall(r'schemas/(\w+)"', json.dumps(operation.get("requestBody"))):
                found[name] = set(schemas[name].get("required", []))
    return found


def metrics(up):
    return set(re.findall(r"(?m)^# TYPE (plantwide_\w+)", up.http.get("/metrics").text))


def stored(up):
    """What a user would miss if the database did not open whole."""
    column = up.app(NAME)
    history = column.get("/history", tags="top,steam")
    return {
        "history": {"time": history["time"], "values": history["values"]},
        "cycle": column.get("/cycles/2"),
        "versions": [version["digest"] for version in column.get("/versions")],
        "setpoint": column.get()["variables"]["top"]["setpoint"],
        "tokens": [token["name"] for token in ok(up.http.get("/api/v1/tokens"))],
    }


def main(folder):
    (folder / "files").mkdir(parents=True)
    (folder / "offered.txt").write_text("".join(f"{line}\n" for line in sorted(offered())))
    for name in example_names():
        (folder / "files" / f"{name}.yaml").write_bytes(read_source(name)[0])
    source = read_source(NAME)[0] + b"link: {type: rest}\n"
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "column.yaml").write_bytes(source)
        with Up(Path(scratch), "column.yaml") as up:
            column, values = up.app(NAME), {"reflux": 1.95, "steam": 1.71, "feed": 2.45, "top": 96, "bottom": 0.5}
            ok(column.put(source + b"description: a second version\n"))
            column.mode("control")
            column.change("top", setpoint=96.5)
            up.new_token("night-shift", "operator")
            for _ in range(5):
                values |= column.cycle(values)["moves"]
            wait_until(lambda: len(column.get("/history", tags="top")["time"]) == 5, "the history")
            (folder / "stored.json").write_text(json.dumps(stored(up)) + "\n")
            (folder / "metrics.txt").write_text("".join(f"{name}\n" for name in sorted(metrics(up))))
            (folder / "openapi.json").write_text(json.dumps(ok(up.http.get("/openapi.json"))) + "\n")
        with closing(sqlite3.connect(up.data / "plantwide.db")) as database:
            database.execute("PRAGMA journal_mode = DELETE")
        (folder / "plantwide.db.gz").write_bytes(gzip.compress((up.data / "plantwide.db").read_bytes(), mtime=0))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
