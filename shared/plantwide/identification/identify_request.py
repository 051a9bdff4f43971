"""`identify` as the command and the job ask for it: with times in any unit, and an application given as a file."""

from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from plantwide.application.application import Application
from plantwide.application.faults import quote
from plantwide.data.dataset import Dataset
from plantwide.identification.editing.comments import in_words_of
from plantwide.identification.linear.export import starter_notes
from plantwide.identification.linear.result import Identification
from plantwide.identification.linear.settings import IdentifySettings
from plantwide.identification.runs import model_time_unit
from plantwide.identification.times import TIME_SETTINGS, has_unit, with_plain_times
from plantwide.messages import Array
from plantwide.reports.files import replacing


def identify_settings(flags: Mapping[str, Any], data: Sequence[Dataset], app: Application | None) -> IdentifySettings:
    """With an application, `inputs` and `outputs` may be left out. Raises DataError or pydantic's ValidationError."""
    if app:
        flags = _with_tags_of(app, flags, data)
    unit = app.time_unit if app else model_time_unit(data[0])
    is_unit_known = app or data[0].time_unit or (not data[0].timed and has_unit(flags.get("sample_time")))
    settings = IdentifySettings(**with_plain_times(flags, unit))
    excluded = [*settings.exclude, *chain(*settings.exclude_tag.values())]
    for time in (time for time in chain(map(flags.get, TIME_SETTINGS), *excluded) if has_unit(time)):
        if not is_unit_known:
            raise data[0].error(f"{quote(time)} has a unit, but the file's times have none; give --time-unit")
    return settings


def _with_tags_of(app: Application, flags: Mapping[str, Any], data: Sequence[Dataset]) -> dict[str, Any]:
    """The MVs and DVs that move in the data, and the CVs that it has. The others keep the curves that they had."""
    column, found = flags.get("column", {}), dict(flags)

    def readings(tag: str) -> list[Array]:
        heading = column.get(tag, tag)
        if tag not in column and not all(run.matches(heading) for run in data):
            return []
        return [values[~np.isnan(values)] for values in (run.samples(heading)[1] for run in data)]

    if "inputs" not in flags:
        found["inputs"] = [tag for tag in (*app.mvs, *app.dvs) if any(np.diff(each).any() for each in readings(tag))]
    if "outputs" not in flags:
        found["outputs"] = [tag for tag in app.cvs if any(map(len, readings(tag)))]
    for key, lack in (("inputs", "no MV or DV of {} moves in it"), ("outputs", "it has readings of no CV of {}")):
        if key not in flags and not found[key]:
            raise data[0].error(f"{lack.format(app.name)}; if a tag has another heading, give --column TAG=HEADER")
    return found


def left_out_note(settings: IdentifySettings, app: Application) -> list[str]:
    """Names the application's tags that had no part in the fit, if there are any."""
    left = [tag for tag in (*app.mvs, *app.dvs, *app.cvs) if tag not in settings.inputs + settings.outputs]
    return [f"not identified, since the data has no moves or no readings of them: {', '.join(left)}"] * bool(left)


def save_with_comments(result: Identification, folder: Path, app_source: bytes | None) -> list[str]:
    """As `result.save`, with the application's own comments in the starter. Gives the notes on what changed in it."""
    result.save(folder)
    if app_source is None:
        return []
    text = in_words_of(app_source, (folder / "application.yaml").read_text(encoding="utf-8"))
    with replacing(folder / "application.yaml") as file:
        file.write(text)
    return starter_notes(result)
