"""The units of tags in history. A deployment can change one, and each row keeps the unit of its own version."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from plantwide_services.api import views
from plantwide_services.api.backend import Backend
from plantwide_services.api.schemas import UnitChange
from plantwide_services.runtime.deployment import Deployment
from plantwide_services.store.trends import Page

Units = dict[int, dict[str, str]]  # by version, and then by tag

_SEPARATORS = re.compile(r'[\s,;"]+')  # at which some spreadsheet would begin a new cell


async def of_versions(platform: Backend, deployment: Deployment, versions: Iterable[int]) -> Units:
    units = {}
    for version in dict.fromkeys(versions):
        app = await views.application_of(platform, deployment, version)
        units[version] = {name: tag.unit for name, tag in app.tags.items()}
    return units


def changes_in(page: Page, tags: list[str], units: Units, version_before: int | None) -> list[UnitChange]:
    """`version_before` is that of the row before the page, so that a change between two pages is not missed."""
    changes = []
    latest_units = {} if version_before is None else units[version_before]
    for cycle, time, version in zip(page.cycle, page.time, page.version, strict=True):
        if version == version_before:
            continue
        for tag in tags:
            before, after = latest_units.get(tag), units[version].get(tag)
            if before is not None and after is not None and before != after:
                changes.append(UnitChange(tag=tag, cycle=cycle, time=time, before=before, after=after))
        latest_units, version_before = latest_units | units[version], version
    return changes


@dataclass(frozen=True)
class UnitColumn:
    """Says which unit a tag has in each row of a CSV file. Its cells are numbers, like all the others."""

    heading: str  # such as "T unit 0=degF 1=degC"
    codes: dict[int, int]  # by version


def columns(tags: list[str], units: Units) -> list[UnitColumn]:
    """One for each tag that has more than one unit in these versions."""
    found = []
    for tag in tags:
        by_version = {version: known[tag] for version, known in units.items() if tag in known}
        different = list(dict.fromkeys(by_version.values()))
        if len(different) > 1:
            legend = " ".join(f"{code}={_SEPARATORS.sub('_', unit) or 'none'}" for code, unit in enumerate(different))
            codes = {version: different.index(unit) for version, unit in by_version.items()}
            found.append(UnitColumn(f"{tag} unit {legend}", codes))
    return found
