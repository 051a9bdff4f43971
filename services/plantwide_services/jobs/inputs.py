"""Copies what a job needs from the database to its folder. No file there is named by a user."""

import csv
import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from plantwide.application import Application, parse_packed
from plantwide.coordination.likeness import unit_changed
from plantwide_services.runtime.deployment import Deployment
from plantwide_services.runtime.errors import Invalid
from plantwide_services.store import applications, files, trends
from plantwide_services.store.database import Database
from plantwide_services.store.files import Row

PAGE_VALUES = 100_000


def gather(database: Database, job: Row, folder: Path, go_on: Callable[[], None]) -> None:
    """`go_on` is called often, and raises if the work should stop."""
    (folder / "job.json").write_text(json.dumps({key: job[key] for key in ("request", "sources")}))
    with database.transaction(writing=False) as connection:
        stored = {file["name"]: file for file in files.of_jobs(connection, [job["id"]], "input")}
        for key, source in job["sources"].items():
            if "upload" in source and key not in stored:
                stored[key] = files.upload(connection, source["upload"])
    for key, file in stored.items():
        with (folder / key).open("wb") as copy:
            for number in files.part_numbers(file):
                with database.transaction(writing=False) as connection:
                    copy.write(files.part(connection, file["id"], number))
                go_on()
    for key, source in job["sources"].items():
        if "history" in source:  # it stays among the job's files, since retention may delete the cycles
            _export(database, source, folder / "out" / f"{key}.csv", go_on, is_recent=key == "history")


def _export(database: Database, source: Row, path: Path, go_on: Callable[[], None], *, is_recent: bool) -> None:
    """As the API's CSV: the readings, and the MVs as applied.

    Rows keep the units that they were stored in. So a span that a user chose is refused if a unit changes within it,
    and of the recent past, which a job looks at by itself, only the part since then is kept.
    """
    tags, apps = source["tags"], dict[int, Application]()  # by version
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *tags])
        first_row = file.tell()
        for deployment, version, row in _rows(database, source, go_on):
            if version not in apps:
                with database.transaction(writing=False) as connection:
                    app = parse_packed(applications.packed(connection, deployment, version))
                if change := _change_of_unit(apps, app, tags):
                    if not is_recent:
                        raise Invalid(f"{source['origin']}: {change} and {version}; choose a span on one side of that")
                    file.truncate(file.seek(first_row))
                    apps.clear()
                apps[version] = app
            writer.writerow(row)
    if not apps:
        raise Invalid(f"{source['origin']}: there are no cycles in that time")


def _rows(database: Database, source: Row, go_on: Callable[[], None]) -> Iterator[tuple[Deployment, int, list[Any]]]:
    """Each with the version that stored it."""
    span, tags = trends.Span(source["from"], source["to"]), source["tags"]
    series: list[trends.Series] = [(tag, "value") for tag in tags]
    while True:
        with database.transaction(writing=False) as connection:
            deployment = applications.get(connection, source["history"])
            page = trends.page(connection, deployment, series, span, PAGE_VALUES // len(tags))
        if not page.cycle:
            return
        for version, *row in zip(page.version, page.time, *(page.series[each] for each in series), strict=True):
            yield deployment, version, row
        span = replace(span, after=page.cycle[-1])
        go_on()


def _change_of_unit(earlier: dict[int, Application], new: Application, tags: list[str]) -> str:
    for version, old in earlier.items():
        changed = [tag for tag in tags if tag in old.tags and tag in new.tags and unit_changed(old, new, tag)]
        if changed or old.time_unit != new.time_unit:
            return f"the unit of {changed[0] if changed else 'time'} differs between versions {version}"
    return ""
