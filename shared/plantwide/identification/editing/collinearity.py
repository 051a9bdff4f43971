"""Finds the nearly collinear gains of a model, and on request repairs them."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import Field

from plantwide.application.faults import quote, suggestion
from plantwide.application.models import StateSpace
from plantwide.application.steady_gains import steady_gains
from plantwide.data.dataset import DataError, Settings, counted
from plantwide.identification.editing.curves import Document
from plantwide.identification.editing.gain_pairs import GainPair, Repair, nearly_collinear, repaired
from plantwide.identification.editing.result import Edit, ModelFile
from plantwide.identification.files import rounded
from plantwide.messages import Array
from plantwide.reports.page import Page, Section, Table

ASSUMED_MARGIN = 0.1  # of a gain for which the model states none
_MOST_PRINTED = 20
_MOST_IN_REPORT = 500


class CollinearitySettings(Settings):
    rga: float = Field(default=10.0, gt=1, le=1e6)
    """A pair whose relative gain is above this is nearly collinear. At 10, a gain error of 10 % can reverse it."""
    repair: Repair | None = None
    """By default nothing is changed."""
    tags: list[str] | None = None
    """Only these CVs and MVs are looked at. If it names no CV, or no MV, then all of those are."""


@dataclass(frozen=True)
class _GainMatrix:
    cvs: list[str]
    mvs: list[str]
    G: Array  # (n_y, n_u). A ramp's row has its slopes
    margins: Array
    is_assumed: Array  # where the model states no margin


def collinearity(path: str | Path, settings: CollinearitySettings | None = None) -> Edit:
    """Raises ApplicationError or DataError for bad input."""
    settings, file = settings or CollinearitySettings(), ModelFile.read(path)
    matrix = _gain_matrix(file)
    chosen = _chosen(matrix, settings.tags or [])
    gains, text = matrix.G, None
    if settings.repair:
        if isinstance(file.app.models[file.model], StateSpace):
            raise DataError(
                f"models.{file.model}: the gains of a state_space cannot be changed singly", origin=file.origin
            )
        gains = repaired(matrix.G, matrix.margins, settings.rga, settings.repair, chosen)
        document = file.document()
        for i, j in np.argwhere(gains != matrix.G):
            _scale_curve(document["models"][file.model], matrix.cvs[i], matrix.mvs[j], gains[i, j] / matrix.G[i, j])
        text = file.text_of(document, f"Nearly collinear gains of the model {file.model} were made {settings.repair}.")
    return _outcome(text, file, settings, matrix, gains, chosen)


def _gain_matrix(file: ModelFile) -> _GainMatrix:
    app, spec = file.app, file.app.models[file.model]
    if not (gains := steady_gains(app, file.model)):
        raise DataError(f"models.{file.model}: it integrates, and so has no matrix of steady gains", origin=file.origin)
    cvs, mvs = list(gains), [name for name in app.inputs_of(file.model) if name in app.mvs]
    G, margins = np.zeros((len(cvs), len(mvs))), np.full((len(cvs), len(mvs)), np.nan)
    for i, cv in enumerate(cvs):
        ramps = any(gains[cv][mv].ramp for mv in mvs if mv in gains[cv])
        grades = spec.quality[cv].curves if cv in spec.quality else {}
        for j, mv in enumerate(mvs):
            if mv in gains[cv] and gains[cv][mv].ramp == ramps:
                G[i, j] = gains[cv][mv].value
            if mv in grades and grades[mv].gain_margin is not None:
                margins[i, j] = grades[mv].gain_margin
    return _GainMatrix(cvs, mvs, G, np.where(np.isnan(margins), ASSUMED_MARGIN * np.abs(G), margins), np.isnan(margins))


def _chosen(matrix: _GainMatrix, tags: list[str]) -> Array:
    for tag in (tag for tag in tags if tag not in matrix.cvs + matrix.mvs):
        raise DataError(f"--tags: {quote(tag)} is no CV or MV of the model{suggestion(tag, matrix.cvs + matrix.mvs)}")
    rows, columns = (
        np.array([name in tags or not set(names) & set(tags) for name in names], bool)
        for names in (matrix.cvs, matrix.mvs)
    )
    return np.outer(rows, columns)


def _scale_curve(model: Document, cv: str, mv: str, factor: float) -> None:
    """The whole curve grows with its gain. All digits are kept, or exactly collinear gains would not stay so."""
    row = model["responses"][cv]
    if model["type"] == "transfer_function":
        row[mv]["gain"] = rounded(row[mv].get("gain", 1.0) * factor, 15)
    else:
        holder, key = (row["b"], mv) if model["type"] == "arx" else (row[mv], "coefficients")
        holder[key] = [rounded(value * factor, 15) for value in holder[key]]


def _describe(pair: GainPair, matrix: _GainMatrix, gains: Array, limit: float) -> Document:
    after = pair.relative_gain(gains)
    return {
        "cvs": [matrix.cvs[pair.i], matrix.cvs[pair.k]],
        "mvs": [matrix.mvs[pair.j], matrix.mvs[pair.m]],
        "rga": pair.relative_gain(matrix.G),
        "rga_after": None if math.isinf(after) else after,
        "outcome": "collinear" if math.isinf(after) else "distinct" if after <= limit else "nearly collinear",
    }


def _outcome(
    text: str | None, file: ModelFile, settings: CollinearitySettings, matrix: _GainMatrix, gains: Array, chosen: Array
) -> Edit:
    before, after = (nearly_collinear(G * chosen, settings.rga) for G in (matrix.G, gains))
    made_outside = set(nearly_collinear(gains, settings.rga)) - set(nearly_collinear(matrix.G, settings.rga))
    left = list(dict.fromkeys([*after, *sorted(made_outside)]))
    pairs = [_describe(pair, matrix, gains, settings.rga) for pair in dict.fromkeys([*before, *left])]
    changes = [
        {
            "cv": matrix.cvs[i],
            "mv": matrix.mvs[j],
            "before": matrix.G[i, j],
            "after": gains[i, j],
            "margin": matrix.margins[i, j],
        }
        for i, j in np.argwhere(gains != matrix.G)
    ]
    warnings = []
    if settings.repair and left:
        warnings.append(
            f"{counted(len(left), 'pair')} could not be made {settings.repair}, within the margins and the tags given"
        )
    if assumed := int((matrix.is_assumed & (gains != matrix.G)).sum()):
        warnings.append(
            f"the model has no margin for {counted(assumed, 'changed gain')}; {ASSUMED_MARGIN:.0%} was assumed"
        )
    lines = [f"{file.origin}: {counted(len(before), 'pair')} with a relative gain above {settings.rga:g}"]
    for pair in pairs[:_MOST_PRINTED]:
        outcome = f", now {pair['outcome']}" if settings.repair else ""
        lines.append(f"  {' and '.join(pair['cvs'])} from {' and '.join(pair['mvs'])}: {pair['rga']:.3g}{outcome}")
    page = Page(
        title=f"Collinear gains of {file.app.name}",
        description=f"The model {file.model} in {file.origin}",
        trouble="",
        warnings=warnings,
        facts={"Limit of the relative gain": f"{settings.rga:g}", "Pairs above it": str(len(before))}
        | ({"Pairs left": str(len(left)), "Gains changed": str(len(changes))} if settings.repair else {}),
        time_unit=file.app.time_unit,
        sections=_sections(pairs, changes),
    )
    return Edit(text=text, figures={"pairs": pairs, "changes": changes}, lines=lines, page=page)


def _sections(pairs: list[Document], changes: list[Document]) -> list[Section]:
    header = ["CVs", "MVs", "relative gain"] + ["after the repair", "now"] * bool(changes)
    rows = [
        [
            ", ".join(p["cvs"]),
            ", ".join(p["mvs"]),
            *(p[key] and rounded(p[key], 3) for key in ("rga", "rga_after")),
            p["outcome"],
        ]
        for p in pairs[:_MOST_IN_REPORT]
    ]
    text = (
        "The two MVs move the two CVs in nearly the same proportion, so a controller would make large opposite moves "
        "to set those CVs apart."
    )
    sections = [Section("Pairs", text, Table(header, [row[: len(header)] for row in rows]))] if pairs else []
    if changes:
        table = Table(["CV", "MV", "gain before", "gain after", "margin"], [list(each.values()) for each in changes])
        sections.append(Section("Changed gains", "Each curve keeps its shape. A ramp's gain is its slope.", table))
    return sections
