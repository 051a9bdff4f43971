"""Copies what a job needs from the database to its folder. No file there is named by a user."""

import csv
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from plantwide_services.runtime.errors import Invalid
from plantwide_services.runtime.store import applications, files, trends
from plantwide_services.runtime.store.database import Database
from plantwide_services.runtime.store.files import Row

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
            _export(database, source, folder / "out" / f"{key}.csv", go_on)


def _export(database: Database, source: Row, path: Path, go_on: Callable[[], None]) -> None:
    """As the API's CSV: the readings, and the MVs as applied."""
    span, tags, count = trends.Span(source["from"], source["to"]), source["tags"], 0
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time", *tags])
        series: list[trends.Series] = [(tag, "value") for tag in tags]
        while True:
            with database.transaction(writing=False) as connection:
                deployment = applications.get(connection, source["history"])
                page = trends.page(connection, deployment, series, span, PAGE_VALUES // len(tags))
            if not page.cycle:
                break
            writer.writerows(zip(page.time, *(page.series[each] for each in series), strict=True))
            span, count = replace(span, after=page.cycle[-1]), count + len(page.cycle)
            go_on()
    if not count:
        raise Invalid(f"{source['origin']}: there are no cycles in that time")
