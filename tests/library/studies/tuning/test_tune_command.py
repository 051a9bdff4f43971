"""`tune`, and what `check` says of a tuning."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import plantwide
from plantwide.coordination import Layout
from plantwide.studies.tuning_review.envelope import responses_of
from plantwide_services.cli.main import app
from tests.library.plants import application, curves, lag, run

FILE = """# The dryer.
---
format: 1
name: dryer
time_unit: min
sample_time: 60 s   # as the DCS scans
mvs:
  gas: {nominal: 5, low: 0, high: 10}
cvs:
  moisture: {unit: <b>%</b>, nominal: 8, setpoint: 7}
models:
  dryer: {type: transfer_function, responses: {moisture: {gas: {gain: -2, lags: [3], delay: 10}}}}
controllers:
  main: {type: linear, model: dryer, mvs: [gas], cvs: [moisture]}   # the only one
scenarios:
  trial: {plant: dryer, duration: 40}
"""


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "dryer.yaml").write_text(FILE)

    def command(*arguments):
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return command


def test_check_warns_of_thin_margins_and_still_passes(command):
    lines, found = command("check", "dryer.yaml").splitlines(), json.loads(command("check", "dryer.yaml", "--json"))
    assert lines[0] == "dryer.yaml: no faults; 1 MV, 1 CV, 1 model, 1 controller, 1 scenario"
    assert f"{found['controllers']['main']['margins']['loops'][0]['peak_sensitivity']:.2f}" in lines[2]
    assert found["warnings"] and lines[3:] == [f"warning: {warning}" for warning in found["warnings"]]
    assert "move_weight" in command("check", "dryer.yaml", "--tuning")


def test_tune_writes_out_what_format_2_would_choose(command, tmp_path):
    command("tune", "dryer.yaml", "--out", "out")
    text, summary = ((tmp_path / "out" / name).read_text() for name in ("application.yaml", "summary.json"))
    assert all(words in text for words in ("# The dryer.", "60 s   # as the DCS scans", "# the only one", "format: 2"))
    assert "\n      gas: {move_weight: " in text
    written, chosen = plantwide.loads(text), plantwide.loads(FILE.replace("format: 1", "format: 2"))
    assert not written.resolution.chosen
    assert_array_equal(plantwide.simulate(written)["gas"], plantwide.simulate(chosen)["gas"])
    assert plantwide.tune(chosen).summary()["chosen"] == json.loads(summary)["chosen"] == chosen.resolution.chosen
    boldest, *_, safest = json.loads(summary)["trade"]["main"]
    assert safest["gain_high"] > boldest["gain_high"]
    assert "<b>%</b>" not in (tmp_path / "out/report.html").read_text()


def test_the_envelope_is_what_the_controller_does_on_those_plants():
    def on(gain, delay):
        plant = curves(y={"u": lag(gain, 10, delay)})
        data = application(curves(y={"u": lag(2, 10, 3)}), {"u": {}}, {"y": {"setpoint": 1}}, plant=plant, duration=60)
        return data | {"format": 2}

    drawn = responses_of(Layout(plantwide.loads(on(2, 3))).controllers["c"], 59)["y"].setpoint
    assert_allclose(drawn[0], run(on(2, 3))["y"], atol=1e-3)
    for plant in (on(4, 3), on(1, 3), on(2, 5)):  # the gain doubled and halved; half as long again, with its cycle
        assert np.abs(drawn - run(plant)["y"]).max(axis=1).min() < 5e-3
