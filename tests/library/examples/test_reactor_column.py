"""Zhu's reactor and column under hybrid control."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plantwide
from benchmarks import zhu
from plantwide.models.building import linearise
from tests.library.plants import columns
from tests.support.needs import ROOT


def test_steady_state_and_poles():
    found = linearise(plantwide.load("reactor-column"), "plant", ["Tc", "L", "V"], ["T", "xD", "xB", "CA"], {})
    assert_allclose(found.y.zero, [350, 0.95006, 0.10026, 0.56747], rtol=1e-6, atol=1e-5)
    poles = np.log(np.linalg.eigvals(found.model.A.toarray()).astype(complex)).real * 6
    assert poles.max() == pytest.approx(1.692, abs=1e-3)
    assert poles[np.abs(poles).argmin()] == pytest.approx(-0.0057, abs=5e-5)


def test_grade_change():
    run = plantwide.simulate("reactor-column", "grade-change", keep_records=True)
    errors = columns(run, ["T", "xD", "xB"]) - [370, 0.97, 0.05]
    assert (np.abs(errors[1:]).sum(axis=0) / 6 <= [3, 0.16, 0.08]).all()
    assert errors[:, 0].max() <= 2
    assert (np.abs(errors[-1]) < [0.05, 0.0005, 0.0005]).all()
    assert run.failed_cycles == 0

    first = run.records[0].as_dict()
    column, reactor = (first["controllers"][name]["plan"] for name in ("column", "reactor"))
    assert first["moves"]["Tc"] == reactor["mvs"]["Tc"][0] != column["mvs"]["Tc"][0]
    assert reactor["forecasts_from"] == dict.fromkeys(["L", "V", "xD"], "column")


def test_fouling_ends_without_offset():
    run = plantwide.simulate("reactor-column", "fouling")
    errors = columns(run, ["T", "xD", "xB"]) - [350, 0.95, 0.10]
    assert np.abs(errors[:, 0]).max() > 1
    assert (np.abs(errors[-90:].mean(axis=0)) < [0.03, 0.0002, 0.0002]).all()
    assert run.failed_cycles == 0


@pytest.mark.parametrize("figure", zhu.SETPOINTS)
def test_the_table_of_zhus_figures_is_current(figure):
    lines = (ROOT / "docs/papers.md").read_text().split(f"\n| {figure} ")[1].splitlines()
    for line, controller in zip(lines, zhu.controllers(), strict=False):
        name, *cells = (cell.strip() for cell in line.split("|")[-6:-1])
        found = zhu.figures(figure, controller)
        assert name == controller
        if float(cells[3]) > 50:  # after an ignition the rest of the run is chaotic
            assert found[3] > 50
        else:
            assert np.isclose(found, np.array(cells, dtype=float), rtol=0.02, atol=[0.01, 1e-4, 1e-4, 0.1]).all()
