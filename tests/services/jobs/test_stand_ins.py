"""The models that a comparison and a what-if run, without the services."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import plantwide
from plantwide.application import parse_application
from plantwide_services.jobs.comparison import free_run, models_for
from plantwide_services.jobs.present import of_real_plant
from tests.services.jobs.client import heater

BLENDER = (Path(__file__).parents[1] / "blender.yaml").read_text()


def path_of(now, tag, cycles):
    state, path = now.state, []
    for cycle in range(cycles):
        path.append(now.read(state, cycle)[tag])
        state = now.plant.advance(state, {})
    return path


def test_a_ramp_that_an_unseen_flow_balances_stays_level():
    app = parse_application(heater("drum").replace("lags: [5.0]", "integrator: true"))
    history = {"power": np.full(100, 13.0), "temperature": np.full(100, 51.0)}
    record = SimpleNamespace(values={"power": 13.0, "temperature": 51.0}, controllers={})
    assert path_of(of_real_plant(app, record, history), "temperature", 20) == pytest.approx([51] * 20)


def test_equations_go_on_from_the_plant_as_it_stands():
    """Both flows are shut off, so sqrt(level) falls by valve / (2 area) a second."""
    app = parse_application(BLENDER)
    values = {"cold": 0.0, "hot": 0.0, "level": 1.44, "temperature": 50.0, "supply": 80.0}
    record = SimpleNamespace(values=values, controllers={})
    now = of_real_plant(app, record, {tag: np.array([value]) for tag, value in values.items()})
    assert path_of(now, "level", 5) == pytest.approx((1.2 - 5 / 800 * np.arange(5, 30, 5)) ** 2)


def test_a_free_run_takes_another_cv_as_an_input_and_gives_back_the_plant():
    app = parse_application(BLENDER.replace("duration: 600", "duration: 140").replace("    noise:", "    #"))
    history = {tag: path for tag, path in plantwide.simulate(app).values.items() if tag != "leak"}
    assert models_for(app, history) == {"level": "tank", "temperature": "mixing"}
    assert np.ptp(history["temperature"]) > 3
    for cv, model in models_for(app, history).items():
        assert free_run(app, model, [cv], history, 5)[:, 0] == pytest.approx(history[cv], rel=1e-3)
