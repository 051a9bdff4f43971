"""One model from several runs: each curve is taken from one of them, with its grade and its margin."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from plantwide.application.faults import quote, suggestion
from plantwide.data.dataset import DataError, counted
from plantwide.identification.editing.curves import Document, GradedCurve, Pair, curves_in, model_of
from plantwide.identification.editing.result import Edit, ModelFile
from plantwide.models.errors import ModelError
from plantwide.reports.page import Page, Section, Table

Offers = dict[Pair, dict[int, GradedCurve]]  # by the position of the file that has the curve


def merge_models(paths: Sequence[str | Path], take: Mapping[str, str] | None = None) -> Edit:
    """The first file, with the best of each curve in its model. Raises ApplicationError or DataError.

    `take` overrules the choice. It maps `OUTPUT:INPUT`, of which either may be `*`, to a file or its number from 1.
    """
    if len(paths) < 2:
        raise DataError("merge needs two or more model files")
    files = [ModelFile.read(path) for path in paths]
    document, offers = _with_all_tags(files), _offers(files)
    chosen = {pair: min(curves, key=lambda k: _merit(curves[k], k)) for pair, curves in offers.items()}
    for wanted, origin in (take or {}).items():
        chosen |= _taken(wanted, origin, files, offers)
    curves = {pair: offers[pair][k] for pair, k in chosen.items()}
    first = files[0]
    try:
        kept = first.app.models[first.model].model_dump(include={"description"}, exclude_unset=True)
        document["models"][first.model] = kept | model_of(curves)
    except ModelError as error:
        raise DataError(f"the curves cannot be brought to one grid: {error}") from None
    text = first.text_of(document, f"The model {first.model} has curves from {len(files)} files.")
    return _outcome(text, files, offers, chosen)


def _with_all_tags(files: list[ModelFile]) -> Document:
    """The first file, with the tags of the other models that it lacks. A tag must mean the same in all."""
    document, seen = files[0].document(), dict.fromkeys(files[0].app.tags, files[0])
    for file in files[1:]:
        app = file.app
        for tag in (tag for tag in app.inputs_of(file.model) + app.outputs_of(file.model) if tag in app.tags):
            other = seen.setdefault(tag, file)
            here, there = app.tags[tag], other.app.tags[tag]
            if here.unit and there.unit and here.unit.strip() != there.unit.strip():
                message = f"{quote(tag)} is in {quote(here.unit)}, but in {quote(there.unit)} in {other.origin}"
                raise DataError(message, origin=file.origin)
            if here.transform != there.transform or (tag in app.cvs) != (tag in other.app.cvs):
                what = "transform" if here.transform != there.transform else "role"
                raise DataError(f"{quote(tag)} has another {what} than in {other.origin}", origin=file.origin)
            if other is file:  # only the keys that hold no time, since the files' units of time may differ
                section = next(key for key in ("mvs", "dvs", "cvs") if tag in getattr(app, key))
                keys = {"nominal", "unit", "description", "transform", "low", "high", "measured"}
                document.setdefault(section, {})[tag] = here.model_dump(include=keys, exclude_unset=True)
    return document


def _offers(files: list[ModelFile]) -> Offers:
    offers: Offers = {}
    for k, file in enumerate(files):
        try:
            curves = curves_in(file.app, file.model, files[0].app.time_unit)
        except ModelError as error:
            raise DataError(f"models.{file.model}: {error}", origin=file.origin) from None
        for pair, curve in curves.items():
            offers.setdefault(pair, {})[k] = curve
    return offers


def _merit(curve: GradedCurve, position: int) -> tuple[str, float, int]:
    """Lower is better: the grade, then the margin, then the earlier file. No grade counts as between C and D."""
    margin = curve.quality.gain_margin if curve.quality else None
    return curve.quality.grade if curve.quality else "C-", math.inf if margin is None else margin, position


def _taken(wanted: str, origin: str, files: list[ModelFile], offers: Offers) -> dict[Pair, int]:
    known = {str(k + 1): k for k in range(len(files))} | {file.origin: k for k, file in enumerate(files)}
    if origin not in known:
        raise DataError(f"--take {wanted}: {quote(origin)} is not one of the files{suggestion(origin, known)}")
    own = [pair for pair, curves in offers.items() if known[origin] in curves]
    pairs = [(y, u) for y, u in own if wanted in (f"{y}:{u}", f"{y}:*", f"*:{u}", "*:*")]
    if not pairs:
        hint = suggestion(wanted, (f"{y}:{u}" for y, u in own))
        raise DataError(f"--take: {files[known[origin]].origin} has no curve {quote(wanted)}{hint}")
    return dict.fromkeys(pairs, known[origin])


def _disagree(one: GradedCurve, other: GradedCurve) -> bool:
    """Their 95 % ranges do not meet."""
    margins = [each.quality.gain_margin for each in (one, other) if each.quality]
    if len(margins) < 2 or None in margins:
        return False
    if one.gain.ramp != other.gain.ramp:
        return bool(one.gain.value and other.gain.value)
    return abs(one.gain.value - other.gain.value) > sum(filter(None, margins))


def _in_words(curve: GradedCurve) -> str:
    words = f"{'slope' if curve.gain.ramp else 'gain'} {curve.gain.value:.4g}"
    if curve.quality and curve.quality.gain_margin:
        words += f" +/- {curve.quality.gain_margin:.2g}"
    return words + (f", grade {curve.quality.grade}" if curve.quality else "")


def _outcome(text: str, files: list[ModelFile], offers: Offers, chosen: dict[Pair, int]) -> Edit:
    figures: Document = {}
    rows: list[list[str | float | None]] = []
    disputed = []
    for (output, source), k in chosen.items():
        curves = offers[output, source]
        curve = curves[k]
        quality = curve.quality.model_dump() if curve.quality else {"grade": None, "gain_margin": None}
        figures.setdefault(output, {})[source] = {
            "gain": curve.gain.value,
            "ramp": curve.gain.ramp,
            **quality,
            "file": files[k].origin,
        }
        rows.append(
            [output, source, str(k + 1), *(_in_words(curves[n]) if n in curves else "" for n in range(len(files)))]
        )
        disputed += [f"{output}:{source}"] * any(_disagree(curve, other) for other in curves.values())
    warnings = [f"the runs disagree by more than their margins on the gain of {', '.join(disputed)}"] * bool(disputed)
    shares = {
        f"{k + 1}: {file.origin}": counted(list(chosen.values()).count(k), "curve") for k, file in enumerate(files)
    }
    table = Table(["output", "input", "taken from", *shares], rows)
    page = Page(
        title=f"Model of {files[0].app.name} from {len(files)} runs",
        description="Unless it was asked for, each curve is the one with the best grade, and then the least margin.",
        trouble="",
        warnings=warnings,
        facts=shares,
        time_unit=files[0].app.time_unit,
        sections=[Section("Curves", "Margins are half the 95 % range of the gain.", table)],
    )
    lines = [
        f"{y} from {u}: {_in_words(offers[y, u][k])}, taken from {files[k].origin}" for (y, u), k in chosen.items()
    ]
    return Edit(text=text, figures={"curves": figures}, lines=lines, page=page)
