"""How what an engineer knows gets from `identify`'s flags to its settings."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

import plantwide
from plantwide.application.steady_gains import steady_gains

WORDS = ["identify", "test.csv", "--inputs", "u,v", "--outputs", "y", "--method", "low-order", "--out", "m"]


@pytest.fixture(autouse=True)
def data(command, tmp_path):
    """200 rows, one for each unit of time, of y = 2 u behind a lag."""
    rng = np.random.default_rng(1)
    u = np.repeat(rng.choice([-1.0, 1.0], (20, 2)), 10, axis=0)
    y = lfilter([0, 0.4], [1, -0.8], u[:, 0]) + rng.normal(0, 0.02, 200)
    rows = np.column_stack([np.arange(200), u, y])
    np.savetxt(tmp_path / "test.csv", rows, delimiter=",", header="time,u,v,y", comments="")


def test_times_take_units_and_gains_take_values_and_ranges(command, tmp_path):
    times = ["--time-unit", "min", "--settling-time", "0.5 h", "--max-delay", "300s", "--sample-time", "1"]
    known = ["--gain", "y:u=1.5..", "--gain", "y:v=0", "--exclude", "y=1 h..1.1 h", "--exclude", "190.."]
    assert command(*WORDS, *times, *known).exit_code == 0
    settings = json.loads((tmp_path / "m/summary.json").read_text())["settings"]
    assert [settings[key] for key in ("settling_time", "max_delay", "sample_time")] == [30, 5, 1]
    assert (settings["gain"], settings["gains"]) == ({"y": {"v": "0"}}, {"y": {"u": [1.5, None]}})
    assert (settings["exclude"], settings["exclude_tag"]) == ([["190", ""]], {"y": [["1 h", "1.1 h"]]})
    assert plantwide.load("m/model.yaml").models["identified"].quality["y"].curves["v"].gain_margin == 0


@pytest.mark.parametrize(("known", "gain"), [("1.9", 1.9), ("2.1..3", 2.1), ("0..0", 0)])
def test_a_known_gain_holds_in_the_model_that_is_written(command, known, gain):
    assert command(*WORDS, "--gain", f"y:u={known}", "--gain", "y:v=0").exit_code == 0
    assert steady_gains(plantwide.load("m/model.yaml"), "identified")["y"]["u"].value == pytest.approx(gain, abs=1e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--exclude", "300..400"], "--exclude '300..400' matches no row: test.csv goes from 0 to 199"),
        (["--exclude", "y=10.2..10.8"], "matches no row"),
        (["--time-unit", "min", "--exclude", "4 h.."], "matches no row"),
        (["--exclude", "y=10"], "expected FROM..TO or TAG=FROM..TO"),
        (["--settling-time", "10 h"], "'10 h' has a unit, but the file's times have none; give --time-unit"),
        (["--settling-time", "soon"], "--settling-time: 'soon' is not a time"),
        (["--gain", "y:u=3..1"], "the lower end comes first"),
        *((["--gain", f"y:u={known}"], "=VALUE or =LOW..HIGH") for known in ("..", "nan", "1,5", "1..2..3", "")),
    ],
)
def test_bad_requests_are_refused(command, words, message):
    result = command(*WORDS, *words)
    assert (result.exit_code, message in result.stderr) == (2, True), result.output
