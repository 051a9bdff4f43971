"""`plantwide analyze` and `plantwide compare`."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import plantwide
from plantwide_services.cli.main import app
from tests.library.plants import application, curves, equations, example, lag


@pytest.fixture
def command(tmp_path):
    def run(name, *files, code=0):
        paths = [tmp_path / f"file{i}.json" for i in range(len(files))]
        for path, data in zip(paths, files, strict=True):
            path.write_text(json.dumps(data))
        result = CliRunner().invoke(app, [name, *map(str, paths), "--out", str(tmp_path)], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.stderr if code else json.loads((tmp_path / "summary.json").read_text())

    return run


def test_the_reactor_gets_nmpc_and_the_proposal_controls_the_grade_change(command, tmp_path):
    data = example("reactor-column")
    del data["controllers"], data["models"]["reactor"]
    found = command("analyze", data)
    assert found["decomposition"] == [
        {"type": "linear", "mvs": ["L", "V"], "cvs": ["xD", "xB"]},
        {"type": "nonlinear", "mvs": ["Tc"], "cvs": ["T"]},
    ]
    assert found["poles"][0] == pytest.approx({"real": 1.692, "imag": 0}, abs=1e-3)
    result = plantwide.simulate(tmp_path / "proposal.yaml", "grade-change")
    assert result.failed_cycles == 0 and result["T"].max() < 372
    assert [result[cv][-1] for cv in ("T", "xD", "xB")] == pytest.approx([370, 0.97, 0.05], abs=5e-4)

    del data["scenarios"], data["sample_time"]
    assert command("analyze", data)["decomposition"] == found["decomposition"]
    assert abs(plantwide.simulate(tmp_path / "proposal.yaml").summary()["cvs"]["T"]["final_error"]) < 0.01


def test_the_fractionator_gets_no_nmpc(command):
    found = command("analyze", example("fractionator"))
    assert [part["type"] for part in found["decomposition"]] == ["linear"]
    assert found["gains"]["y1"] == pytest.approx({"u1": 4.05, "u2": 1.77, "u3": 5.88, "d1": 1.2, "d2": 1.44})


def test_wood_and_berrys_relative_gain(command):
    assert command("analyze", example("wood-berry"))["rga"]["top"]["reflux"] == pytest.approx(2.009, abs=1e-3)


def test_the_four_tanks_zeros_are_johanssons(command):
    """The roots of (1 + s T3)(1 + s T4) = (1 - split1)(1 - split2) / (split1 split2)."""
    T3, T4 = 1 / 0.021587, 1 / 0.02356
    exact = sorted(np.roots([T3 * T4, T3 + T4, 1 - 0.55 * 0.6 / (0.45 * 0.4)]), reverse=True)
    found = command("analyze", example("four-tank"))
    assert [zero["real"] for zero in found["zeros"]] == pytest.approx(exact, rel=1e-3)
    assert "right half-plane" in found["warnings"][0]


def test_nonlinearity_of_a_square_law_has_its_closed_form(command):
    """A step s from 1 gives 2 s + s^2, so the gains run from 1.75 to 2.25."""
    data = application(
        equations("der(y) = u^2 - y", ["u"], {"y": 1}),
        {"u": {"nominal": 1, "low": 0, "high": 2}},
        {"y": {"nominal": 1}},
    )
    assert command("analyze", data)["units"][0]["nonlinearity"] == pytest.approx(0.5 / 4, abs=2e-3)


def test_it_warns_of_collinear_pairs_short_horizons_and_hidden_modes(command):
    model = curves(y={"a": lag(1), "b": lag(2, 5, 9)}, z={"a": lag(1), "b": lag(2.05)})
    found = command(
        "analyze", application(model, {"a": {}, "b": {}}, {"y": {"setpoint": 0}, "z": {"setpoint": 0}}, horizon=10)
    )
    assert found["collinear_pairs"] == [{"mvs": ["a", "b"], "cvs": ["y", "z"], "rga": pytest.approx(41)}]
    assert any("too short for the dead time of 9 cycles from b to y" in line for line in found["warnings"])

    twins = equations("der(p) = u\nder(q) = 2 * u\ny = p + q", ["u"], {"p": 0, "q": 0})
    found = command("analyze", application(twins, {"u": {}}, {"y": {"setpoint": 0}}) | {"controllers": {}})
    assert (found["detectable"], found["ramps"], found["gains"]) == (False, ["y"], {"y": {"u": pytest.approx(3)}})


def test_compare_runs_every_file_on_the_first_ones_plant(command):
    def tuned(move_weight, gain):
        mvs, cvs = {"u": {"move_weight": move_weight, "cost": 2}}, {"y": {"setpoint": 1, "weight": 3}}
        return application(curves(y={"u": lag()}), mvs, cvs, plant=curves(y={"u": lag(gain)}))

    quick, calm = command("compare", tuned(0.1, 1), tuned(50, 1.5))["runs"].values()
    alone = plantwide.simulate(plantwide.loads(tuned(50, 1)))
    assert calm["tracking_cost"] == pytest.approx(3 * ((alone["y"][1:] - 1) ** 2).sum())
    assert calm["economic_cost"] == pytest.approx(2 * alone["u"].sum())
    assert quick["tracking_cost"] < calm["tracking_cost"] and quick["mvs"]["u"]["travel"] > calm["mvs"]["u"]["travel"]
    assert "must have the same tags" in command("compare", tuned(1, 1), example("four-tank-linear"), code=2)
