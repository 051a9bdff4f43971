"""The manual's pages on data and models: their commands run, and their tables list what there is."""

import json
import re
import shlex

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.main import get_command

import plantwide
from plantwide_services.cli.main import app
from tests.support.docs import fenced_blocks
from tests.support.needs import ROOT


def follow(page, command, folder):
    """Runs a page's shell blocks, and gives what its commands printed."""
    printed = []
    for block in fenced_blocks(page, "bash"):
        for name, text in re.findall(pattern := r"(?s)cat > (\S+) <<'END'\n(.*?)END\n", block):
            (folder / name).write_text(text, encoding="utf-8")
        for line in re.sub(pattern, "", block).replace("\\\n", "").splitlines():
            program, *words = shlex.split(line)
            result = command(*words)
            assert (program, result.exit_code) == ("plantwide", 0), result.output
            printed.append(result.stdout)
    return printed


def names_after_python(page):
    exec(fenced_blocks(page, "python")[0], names := {})
    return names


def test_the_tutorial(command, tmp_path):
    follow("docs/tutorial-step-test.md", command, tmp_path)
    summary = json.loads((tmp_path / "model/summary.json").read_text())
    curves = [curve for row in summary["curves"].values() for curve in row.values()]
    gains, delays = ([curve[key] for curve in curves] for key in ("gain", "delay"))
    assert_allclose(gains, [12.8, -18.9, 6.6, -19.4], rtol=0.05)
    assert_allclose(delays, [1, 3, 7, 3], atol=1)
    assert (summary["warnings"], {curve["grade"] for curve in curves}) == ([], {"A"})
    rows = re.findall(
        r"(?m)^\| \w+ to \w+ \|.*?\|(.*?)\|.*?\|(.*?)\|", (ROOT / "docs/tutorial-step-test.md").read_text()
    )
    assert_allclose(np.array(rows, float).T, [gains, delays], atol=0.06)

    starter = plantwide.load("model/application.yaml")
    assert (starter.controllers["purity"].model, starter.scenarios["setpoint-and-feed"].plant) == (
        "identified",
        "column",
    )
    trend = np.genfromtxt(tmp_path / "run/trend.csv", delimiter=",", names=True)
    assert_allclose([trend["top"][[119, -1]], trend["bottom"][[119, -1]]], [[96.75] * 2, [0.5] * 2], atol=0.005)


def test_the_page_on_data(command, tmp_path):
    assert follow("docs/data.md", command, tmp_path) == fenced_blocks("docs/data.md", "csv")
    data = names_after_python("docs/data.md")["data"]
    assert data.time_text(data.time[0]) == "2024-03-14T09:00:00Z"


def test_the_page_on_identification(command, tmp_path):
    follow("docs/identification.md", command, tmp_path)
    gains = json.loads((tmp_path / "model/summary.json").read_text())["gains"]
    assert gains["level"] == pytest.approx({"outflow": -0.05, "fuel": 0}, rel=0.02)
    again = names_after_python("docs/identification.md")["result"].summary()["gains"]
    for found in (gains, again):  # they differ a little, since the outputs that are fitted together help each other
        assert found["outlet"] == pytest.approx({"outflow": -0.8, "fuel": 20}, rel=0.02)


def test_the_page_on_step_tests(command, tmp_path):
    planned, _ = follow("docs/step-tests.md", command, tmp_path)
    assert "steam +/- 0.28, air +/- 3.5; 1950 min" in planned
    assert "CV limits could not be checked" in planned
    assert json.loads((tmp_path / "test/summary.json").read_text())["unchecked_cvs"] == []


def test_the_page_on_shaping_a_model(command, tmp_path):
    follow("docs/model-editing.md", command, tmp_path)
    merged = json.loads((tmp_path / "both/summary.json").read_text())["curves"]
    for output, gains in (("top", [12.8, -18.9]), ("bottom", [6.6, -19.4])):
        curves = [merged[output][mv] for mv in ("reflux", "steam")]
        assert [curve["file"] for curve in curves] == ["a/application.yaml", "b/model.yaml"]
        assert [curve["gain"] for curve in curves] == pytest.approx(gains, rel=0.15)
    assert json.loads((tmp_path / "gains/summary.json").read_text())["pairs"] == []


def test_the_page_on_fitting(command, tmp_path):
    (tmp_path / "tank.yaml").write_text(fenced_blocks("docs/fitting.md", "yaml")[0])
    follow("docs/fitting.md", command, tmp_path)
    by_l1 = names_after_python("docs/fitting.md")["result"].summary()
    for summary in (json.loads((tmp_path / "fit/summary.json").read_text()), by_l1):
        assert summary["parameters"]["area"]["value"] == pytest.approx(4.5, rel=0.05)  # the run was made with 4.5


@pytest.mark.parametrize(
    ("name", "page"),
    [
        *[("data", "data"), ("fit", "fitting"), ("step-test", "step-tests")],
        *((name, "identification") for name in ("identify", "import")),
        *((name, "model-editing") for name in ("merge", "collinearity")),
    ],
)
def test_every_flag_is_documented(name, page):
    text = (ROOT / f"docs/{page}.md").read_text() + (ROOT / "docs/data.md").read_text()
    flags = {flag for option in get_command(app).commands[name].params for flag in option.opts if flag.startswith("--")}
    assert flags
    assert flags <= set(re.findall(r"--[a-z-]+", text))
