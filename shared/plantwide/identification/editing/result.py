"""A model file to edit, and the outcome of an edit."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from plantwide.application.application import Application
from plantwide.application.faults import quote, suggestion
from plantwide.application.loading import parse_application, read_source
from plantwide.application.models import Equations
from plantwide.data.dataset import DataError
from plantwide.identification.editing.comments import in_words_of
from plantwide.identification.files import yaml_text
from plantwide.reports.files import replacing, write_json
from plantwide.reports.page import Page, write_page


@dataclass(frozen=True, repr=False)
class ModelFile:
    origin: str  # as the user named it
    source: bytes
    app: Application
    model: str

    @classmethod
    def read(cls, named: str | Path) -> "ModelFile":
        """From FILE, or from FILE#MODEL. Raises ApplicationError or DataError."""
        origin = path = str(named)
        model = ""
        if "#" in origin and not Path(origin).is_file():
            path, _, model = origin.rpartition("#")
        source, _ = read_source(path)
        app = parse_application(source, path)
        linear = [name for name, spec in app.models.items() if not isinstance(spec, Equations)]
        in_use = [name for name in linear if any(each.model == name for each in app.controllers.values())]
        if model and model not in linear:
            raise DataError(f"{quote(model)} is not one of its linear models{suggestion(model, linear)}", origin=path)
        if not linear:
            raise DataError("it has no linear model", origin=path)
        if not model and len(in_use or linear) > 1:
            raise DataError(f"it has the models {', '.join(linear)}; name one, as in {path}#{linear[-1]}", origin=path)
        return cls(origin, source, app, model or (in_use or linear)[0])

    def document(self) -> dict[str, Any]:
        return self.app.model_dump(mode="json", exclude_unset=True)

    def text_of(self, document: dict[str, Any], comment: str) -> str:
        """An edited `document`, checked, and with this file's comments. Raises ApplicationError."""
        text = yaml_text(document, comment)
        parse_application(text, f"{self.origin}, once edited")
        return in_words_of(self.source, text)


@dataclass(frozen=True, kw_only=True, repr=False)
class Edit:
    text: str | None  # of the file with its model changed; None if it was only looked at
    figures: dict[str, Any]
    lines: list[str]  # for a terminal
    page: Page

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return self.figures | {"warnings": self.page.warnings}

    def save(self, folder: str | Path) -> None:
        """Writes summary.json, report.html and, if there is a new model, model.yaml."""
        if self.text is not None:
            with replacing(Path(folder) / "model.yaml") as file:
                file.write(self.text)
        write_json(Path(folder) / "summary.json", self.summary())
        write_page(Path(folder) / "report.html", self.page)
