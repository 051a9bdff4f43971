import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import plantwide
from plantwide.data import DataError
from plantwide.identification import read_mdl
from plantwide.simulation.plant import SimulatedPlant
from tests.support.needs import need_shared

INPUTS = [("FC 1", "KG / H"), ("LONG.NAME.SP", "")]
OUTPUTS = [("TI2", "DEG C", 0), ("LI3", "", 1)]
CURVES = {
    ("TI2", "FC 1"): -2 * (1 - 0.5 ** np.arange(1, 8)),
    ("TI2", "LONG.NAME.SP"): np.zeros(7),
    ("LI3", "FC 1"): np.zeros(7),
    ("LI3", "LONG.NAME.SP"): 0.25 * np.arange(1, 8),
}


def mdl():
    """With names of files, exponents of three digits, and a last line of two coefficients."""
    lines = ["Last Run", "2", "a.vec", "b.vec", "2", "2", "7", "14", "21.000000", "9896.000000"]
    lines += [f"{-999:16.6f}{'':20}{name:13}{unit:12}" for name, unit in INPUTS]
    lines += [f"{0:16.6f}{'':20}{name:13}{unit:12}{ramp:6}{3:6}" for name, unit, ramp in OUTPUTS]
    for output, unit, ramp in OUTPUTS:
        lines += [f"{output:13}{unit:12}{ramp:5}{0:14.6f}", *["0.000000"] * 10]
        for source, unit in INPUTS:
            curve = CURVES[output, source]
            lines.append(f"{source:13}{unit:12}{curve[-1] - ramp * curve[-2]:44.15e}")
            numbers = [f"{value:.6e}".replace("e+", "e+0").replace("e-", "e-0").rjust(14) for value in curve]
            lines += ["".join(numbers[:5]), "".join(numbers[5:])]
    return "\r\n".join(lines) + "\r\n"


def test_the_imported_model_steps_as_the_file_says(command, tmp_path):
    (tmp_path / "unit.mdl").write_text(mdl())
    assert command("import", "unit.mdl", "--dvs", "LONG.NAME.SP", "--out", "out").exit_code == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["gains"] == {"TI2": {"FC 1": -1.984375, "LONG.NAME.SP": 0}, "LI3": {"FC 1": 0, "LONG.NAME.SP": 0.25}}
    assert summary["warnings"] == []
    app = plantwide.load("out/model.yaml")
    assert (app.sample_time_s, app.mvs["FC_1"].unit, list(app.dvs)) == (180, "KG / H", ["LONG.NAME.SP"])
    plant, rows = SimulatedPlant(app), []
    state = plant.start()
    for _ in range(10):
        state = plant.advance(state, {"FC_1": 1.0, "LONG.NAME.SP": 1.0})
        rows.append([plant.truth(state)[cv] for cv in ("TI2", "LI3")])
    assert_allclose(rows, [[-2 * (1 - 0.5 ** min(k, 7)), 0.25 * k] for k in range(1, 11)], atol=1e-9)


def test_a_file_with_any_line_missing_is_refused_with_a_line(tmp_path):
    lines, path = mdl().splitlines(), tmp_path / "bad.mdl"
    for i in range(len(lines)):
        path.write_text("\n".join(lines[:i] + lines[i + 1 :]))
        with pytest.raises(DataError, match=r"bad\.mdl, line \d+: "):
            read_mdl(path)


def test_the_drum():
    summary = read_mdl(need_shared() / "data/dmcplus/drum.mdl").summary()
    assert summary["gains"]["AI110"] == pytest.approx({"FC101.SP": -1.497023, "TC102.SP": 0.3999818, "FI100": 0})
    assert summary["slopes_per_minute"] == {"LI120": pytest.approx({"FC101.SP": -0.025, "TC102.SP": 0, "FI100": 0.025})}
