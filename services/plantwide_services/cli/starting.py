"""The commands that give a new user a file to start from."""

import re
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from plantwide_services.cli.common import stop


def new(file: Annotated[Path, typer.Argument(help="The file to write.")] = Path("my-plant.yaml")) -> None:
    """Write a commented application file to start from."""
    file = file if file.suffix in (".yaml", ".yml") else file.with_name(f"{file.name or 'my-plant'}.yaml")
    name = re.sub(r"[^A-Za-z0-9_.\-]+", "-", file.stem).strip("-_.")[:64] or "my-plant"
    text = (files("plantwide") / "starter.yaml").read_text(encoding="utf-8")
    _write_new(file, text.replace("name: my-plant", f'name: "{name}"').encode())


def examples(
    name: Annotated[str | None, typer.Argument(help="The example to copy. With none, all are listed.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the copy goes.")] = Path(),
) -> None:
    """List the shipped examples, or copy one."""
    from plantwide.application import example_names
    from plantwide.application.faults import quote, suggestion

    texts = {known: (files("plantwide") / "examples" / f"{known}.yaml").read_bytes() for known in example_names()}
    if name is None:
        for known, text in texts.items():
            comment = " ".join(re.findall(r"^# (.*)", text.decode().partition("\nformat:")[0], re.MULTILINE))
            first_sentence = re.split(r"(?<=\.) ", comment)[0]
            print(f"{known:18} {first_sentence}")
    elif name in texts:
        _write_new(out / f"{name}.yaml", texts[name])
    else:
        stop(f"there is no example {quote(name)}{suggestion(name, texts) or '; plantwide examples lists them'}", 2)


def _write_new(file: Path, content: bytes) -> None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("xb") as handle:
            handle.write(content)
    except OSError as error:
        stop(f"{file}: {'it is there already, and was left as it is' if file.exists() else error.strerror}", 2)
    print(f"Wrote {file}")
