"""`check` and `simulate`, as a user runs them."""

import csv
import json

import pytest
from playwright.sync_api import sync_playwright
from typer.testing import CliRunner

from plantwide_services.cli.main import app
from tests.library.application.test_file import FILE
from tests.support.needs import need_program


@pytest.fixture
def plantwide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments, text=FILE):
        (tmp_path / "plant.yaml").write_text(text)
        return CliRunner().invoke(app, arguments, catch_exceptions=False)

    return command


def test_simulate_writes_its_three_files(plantwide, tmp_path):
    assert plantwide("simulate", "plant.yaml", "--out", "a/b").exit_code == 0
    rows = list(csv.DictReader((tmp_path / "a/b/trend.csv").read_text().splitlines()))
    summary = json.loads((tmp_path / "a/b/summary.json").read_text())
    assert (summary["cycles"], summary["failed_cycles"], set(summary["cycle_ms"])) == (120, 0, {"median", "p99", "max"})
    assert (len(rows), float(rows[0]["time"]), float(rows[0]["outlet"])) == (120, 0, 40)
    assert float(rows[0]["steam"]) > 2
    assert [float(rows[-1][key]) for key in ("time", "steam", "outlet")] == pytest.approx([59.5, 2.25, 45])


@pytest.mark.parametrize(
    "arguments, words",
    [
        (["check", "nowhere.yaml"], "nowhere.yaml: no such file"),
        (["check", "fractionater"], "did you mean 'fractionator'"),
        (["check", "."], "cannot be read"),
        (["simulate", "plant.yaml", "--scenario", "wram", "--out", "x"], "did you mean 'warm'"),
        (["simulate", "plant.yaml", "--out", "plant.yaml"], "cannot be written"),
    ],
)
def test_bad_input_exits_2_with_the_cause(plantwide, tmp_path, arguments, words):
    result = plantwide(*arguments)
    assert result.exit_code == 2 and words in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["plant.yaml"]


def test_a_plant_that_runs_away_exits_1_and_keeps_its_trend(plantwide, tmp_path):
    text = FILE.replace("heat - outlet", "heat - outlet + k * outlet^2").replace("{gain: 20}", "{gain: 20, k: 0}")
    result = plantwide(
        "simulate", "plant.yaml", "--out", ".", text=text.replace("1 h", "9, events: [{at: 2, set: {k: 9}}]")
    )
    assert result.exit_code == 1 and "stopped at 2 min" in result.stderr
    assert len((tmp_path / "trend.csv").read_text().splitlines()) == 6


def test_the_report_draws_offline_and_keeps_text_as_text(plantwide, tmp_path):
    hostile = "</script><img src=x onerror=document.title=1>"
    plantwide("simulate", "plant.yaml", "--out", ".", text=FILE.replace("low: 0", f"low: 0, unit: '{hostile}'"))
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=need_program("chromium")).new_page()
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((tmp_path / "report.html").as_uri())
        page.wait_for_selector(".scatterlayer path", state="attached")
        assert hostile in page.inner_text("body")
        assert (len(requests), errors, page.locator("img").count()) == (1, [], 0)


def test_a_new_file_runs_and_nothing_is_overwritten(plantwide, tmp_path):
    assert plantwide("new", "kiln").exit_code == plantwide("simulate", "kiln.yaml", "--out", ".").exit_code == 0
    assert abs(json.loads((tmp_path / "summary.json").read_text())["cvs"]["outlet"]["final_error"]) < 0.2
    assert plantwide("new", "plant.yaml").exit_code == 2
    assert (tmp_path / "plant.yaml").read_text() == FILE


def test_examples_are_listed_and_copied(plantwide):
    assert "\nwood-berry " in plantwide("examples").stdout
    assert plantwide("examples", "wood-berry").exit_code == plantwide("check", "wood-berry.yaml").exit_code == 0
    assert "did you mean 'wood-berry'" in plantwide("examples", "woodberry").stderr
