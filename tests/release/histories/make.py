"""Has a release's own services write a history, and notes the moves that they went on to make after a restart.

With RELEASE a checkout of that release, run this at the root of the repository:

    PYTHONPATH=RELEASE/shared:RELEASE/services python -m tests.release.histories.make 0.1.0
"""

import gzip
import json
import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import plantwide
from tests.release.histories import tank
from tests.support.platform import Up
from tests.support.servers import wait_until

HERE = Path(__file__).resolve().parent


def _run_each(up: Up, plants: dict[str, dict[str, float]], cycles: range) -> dict[str, list[dict]]:
    """Moves `plants` on, waits until the historian has stored the cycles, and returns their answers."""
    answers = {}
    for name, plant in plants.items():
        app = up.app(name)
        plants[name], answers[name] = tank.run(app, plant, cycles)
        assert all(answer["mode"] == "control" for answer in answers[name]), answers[name]
        wait_until(lambda app=app: len(app.get("/history")["time"]) == cycles.stop, "the history")
    return answers


def _packed(database: Path) -> bytes:
    with closing(sqlite3.connect(database)) as connection:
        connection.execute("PRAGMA journal_mode = DELETE")
        connection.execute("VACUUM")
    return gzip.compress(database.read_bytes(), mtime=0)


def main(version: str) -> None:
    assert HERE.parents[2] not in Path(plantwide.__file__).resolve().parents, "PYTHONPATH must name the release"
    plants = dict.fromkeys(tank.CONTROLLERS, tank.AT_REST)
    with tempfile.TemporaryDirectory() as scratch:
        files = tank.write_files(Path(scratch))
        with Up(Path(scratch), *files) as up:
            for name in plants:
                up.app(name).mode("control")
            _run_each(up, plants, range(tank.RESTART))
        with Up(Path(scratch), *files) as up:
            _run_each(up, plants, range(tank.RESTART, tank.STORED_CYCLES))
        (HERE / f"{version}.db.gz").write_bytes(_packed(up.data / "plantwide.db"))
        stopped_at = dict(plants)
        with Up(Path(scratch), *files) as up:
            answers = _run_each(up, plants, range(tank.STORED_CYCLES, tank.STORED_CYCLES + tank.LATER_CYCLES))
    sequel = {name: {"plant": stopped_at[name], "moves": [each["moves"] for each in answers[name]]} for name in plants}
    (HERE / f"{version}.json").write_text(json.dumps(sequel, indent=2) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
