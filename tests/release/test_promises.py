"""Programs written against a release keep working, and what it stored opens whole."""

import gzip
import json
from pathlib import Path

import pytest

import plantwide
from tests.release import snapshot
from tests.support.platform import Up, ok

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/offered.txt"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def _holds(new, old):
    """Later releases may add fields."""
    if isinstance(old, dict):
        return all(key in new and _holds(new[key], value) for key, value in old.items())
    return len(new) == len(old) and all(map(_holds, new, old)) if isinstance(old, list) else new == old


def test_there_is_a_snapshot():
    assert RELEASES


@each_release
def test_names_flags_and_keys_are_still_there(release):
    assert not set((release / "offered.txt").read_text().splitlines()) - snapshot.offered()


@each_release
def test_its_application_files_load(release):
    files = list((release / "files").iterdir())
    assert files and all(plantwide.load(file).name == file.stem for file in files)


@each_release
def test_its_database_opens_and_its_routes_are_still_there(release, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/plantwide.db").write_bytes(gzip.decompress((release / "plantwide.db.gz").read_bytes()))
    with Up(tmp_path) as up:
        assert _holds(snapshot.stored(up), json.loads((release / "stored.json").read_text()))
        readings = {"reflux": 1.95, "steam": 1.71, "feed": 2.45, "top": 96, "bottom": 0.5}
        assert up.app(snapshot.NAME).cycle(readings)["cycle"] == 5
        now, then = ok(up.http.get("/openapi.json")), json.loads((release / "openapi.json").read_text())
        assert not set((release / "metrics.txt").read_text().split()) - snapshot.metrics(up)
    assert not snapshot.routes(then) - snapshot.routes(now)
    needed = snapshot.required(now)
    assert all(needed[place] <= names for place, names in snapshot.required(then).items())
