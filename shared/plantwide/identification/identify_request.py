"""`identify` as the command and the job ask for it: with times in any unit, and an application given as a file."""

from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from plantwide.application.application import Application
from plantwide.application.faults import quote
from plantwide.data.dataset import Dataset
from plantwide.identification.editing.comments import in_words_of
from plantwide.identification.linear.export import starter_notes
from plantwide.identification.linear.result import Identification
from plantwide.identification.linear.settings import IdentifySettings
from plantwide.identification.runs import model_time_unit
from plantwide.identification.times import TIME_SETTINGS, has_unit, with_plain_times
from plantwide.reports.files import replacing


def identify_settings(flags: Mapping[str, Any], data: Sequence[Dataset], app: Application | None) -> IdentifySettings:
    """Raises DataError or pydantic's ValidationError."""
    unit = app.time_unit if app else model_time_unit(data[0])
    is_unit_known = app or data[0].time_unit or (not data[0].timed and has_unit(flags.get("sample_time")))
    settings = IdentifySettings(**with_plain_times(flags, unit))
    excluded = [*settings.exclude, *chain(*settings.exclude_tag.values())]
    for time in (time for time in chain(map(flags.get, TIME_SETTINGS), *excluded) if has_unit(time)):
        if not is_unit_known:
            raise data[0].error(f"{quote(time)} has a unit, but the file's times have none; give --time-unit")
    return settings


def save_with_comments(result: Identification, folder: Path, app_source: bytes | None) -> list[str]:
    """As `result.save`, with the application's own comments in the starter. Gives the notes on what changed in it."""
    result.save(folder)
    if app_source is None:
        return []
    text = in_words_of(app_source, (folder / "application.yaml").read_text(encoding="utf-8"))
    with replacing(folder / "application.yaml") as file:
        file.write(text)
    return starter_notes(result)
