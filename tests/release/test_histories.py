"""A history that release 0.1.0 wrote in control replays with no difference, and control goes on from its end."""

import gzip
import json
from pathlib import Path

import pytest

from plantwide.coordination import decode
from plantwide_services.replay.recompute import recompute
from plantwide_services.replay.records import Records
from tests.release.histories import tank
from tests.support.platform import Up

HISTORIES = Path(__file__).with_name("histories")
TOLERANCE = 1e-6  # of a tag's size, as in `plantwide replay`

each_controller = pytest.mark.parametrize("name", tank.CONTROLLERS)


@pytest.fixture(scope="module")
def up(tmp_path_factory):
    """Today's services on the release's database. They upgrade it as they start."""
    folder = tmp_path_factory.mktemp("history")
    (folder / "data").mkdir()
    (folder / "data/plantwide.db").write_bytes(gzip.decompress((HISTORIES / "0.1.0.db.gz").read_bytes()))
    with Up(folder, *tank.write_files(folder)) as running:
        yield running
    assert "Traceback" not in running.output()


@pytest.fixture
def records(up, name, monkeypatch):
    monkeypatch.delenv("PLANTWIDE_DATABASE_URL", raising=False)
    return Records(name, up.data)


@each_controller
def test_the_history_has_a_bad_reading_a_hold_a_setpoint_change_and_a_state(records):
    stored = list(records.leading_to(0, tank.STORED_CYCLES - 1))
    cycles = [each.record for each in stored]

    assert [cycle["mode"] for cycle in cycles] == ["control"] * tank.STORED_CYCLES
    assert "bad reading of temperature" in cycles[tank.BAD_READING]["reason"]
    assert [cycles[n]["controllers"]["main"]["status"] for n in tank.HOLD] == ["holding"] * len(tank.HOLD)
    for n, (tag, setpoint) in tank.SETPOINT_CHANGES.items():
        assert cycles[n - 1]["variables"][tag]["setpoint"] != cycles[n]["variables"][tag]["setpoint"] == setpoint
    assert decode(stored[tank.RESTART].state).controllers["main"].plan_cycle == tank.RESTART - 1


@each_controller
@pytest.mark.parametrize("first", [0, tank.RESTART], ids=["from_the_start", "from_a_stored_state"])
def test_a_replay_finds_no_difference(records, first):
    outcomes = recompute(records, first, tank.STORED_CYCLES - 1, None, TOLERANCE)

    assert {each.cycle: each.differences for each in outcomes} == {n: [] for n in range(first, tank.STORED_CYCLES)}


@each_controller
def test_control_goes_on_with_the_moves_that_the_release_made(up, name):
    """The plant leaks and is on its way to a new setpoint, so a controller that lost its state would move otherwise."""
    sequel = json.loads((HISTORIES / "0.1.0.json").read_text())[name]
    cycles = range(tank.STORED_CYCLES, tank.STORED_CYCLES + tank.LATER_CYCLES)

    _, answers = tank.run(up.app(name), sequel["plant"], cycles)

    assert [(answer["cycle"], answer["mode"]) for answer in answers] == [(n, "control") for n in cycles]
    assert [answer["moves"] for answer in answers] == [pytest.approx(moves, rel=TOLERANCE) for moves in sequel["moves"]]
