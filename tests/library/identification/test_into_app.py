"""`identify --app`: the application keeps all that the model does not replace, and can be simulated."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter

import plantwide
from plantwide.application.loading import example_names, parse_application, read_source
from plantwide.application.steady_gains import steady_gains
from plantwide.identification.editing.comments import in_words_of
from plantwide.identification.editing.placing import Placement
from plantwide.identification.files import yaml_text
from plantwide.studies.checking import check_source

TAGS = """\
# The heater on line 2.
format: 1
name: heater
time_unit: min
sample_time: 90 s  # as the DCS scans
mvs:
  power: {nominal: 50, low: 0, high: 100}
  fan: {nominal: 10, low: 0, high: 20}
dvs:
  feed: {nominal: 3}
cvs:
  T: {nominal: 80, setpoint: 80}  # the outlet
  draught: {nominal: 1, high: 5}
link: {type: rest}
"""
CONTROLLED = """\
models:
  old:
    type: transfer_function
    responses:
      T: {power: {gain: 9, lags: [3]}, feed: {gain: -4, lags: [6], delay: 2}}
      draught: {fan: {gain: 0.5, lags: [2]}}
controllers:
  outlet:  # tuned on site
    type: linear
    model: old
    mvs: [power, fan]
    cvs: [T, draught]
    horizon: 33
    estimator: {type: bias}
    tuning: {power: {move_weight: 2}}
    gains: {T: {power: 1.3, feed: 0.8}}
"""


@pytest.fixture
def identified(command, tmp_path):
    """Identifies T = 2 / (5 s + 1) power, read each minute with a noise of 0.05, into an application."""
    rng, a = np.random.default_rng(0), np.exp(-1 / 5)
    u = np.repeat(rng.choice([-1.0, 1.0], 30), 10)
    y = lfilter([0, 2 * (1 - a)], [1, -a], u) + rng.normal(0, 0.05, len(u))
    rows = np.column_stack([np.arange(len(u)), 50 + u, 80 + y])
    np.savetxt(tmp_path / "test.csv", rows, delimiter=",", header="time,power,T", comments="")

    def run(text, method="low-order"):
        (tmp_path / "app.yaml").write_text(text)
        words = ["--inputs", "power", "--outputs", "T", "--app", "app.yaml", "--method", method, "--order", "1"]
        result = command("identify", "test.csv", *words, "--out", "m")
        assert result.exit_code == 0, result.output
        text = (tmp_path / "m/application.yaml").read_text()
        app = check_source(text)
        short = {name: each.model_copy(update={"duration": 30.0}) for name, each in app.scenarios.items()}
        assert not plantwide.simulate(app.model_copy(update={"scenarios": short})).failure
        return app, text, result.stdout

    return run


@pytest.mark.parametrize("method", ["low-order", "arx"])
def test_a_running_application_keeps_all_but_the_curves_that_were_tested(identified, method):
    before = plantwide.loads(TAGS + CONTROLLED)
    app, text, printed = identified(TAGS + CONTROLLED, method)
    changed = {"model": "identified", "gains": {"T": {"feed": 0.8}}}
    assert app.controllers == {"outlet": before.controllers["outlet"].model_copy(update=changed)}
    assert (app.format, app.sample_time, app.link, app.tags) == (1, 1.5, before.link, before.tags)
    assert (list(app.models), app.models["old"]) == (["old", "identified"], before.models["old"])
    gains = {(y, u): gain.value for y, row in steady_gains(app, "identified").items() for u, gain in row.items()}
    assert gains == {("T", "power"): pytest.approx(2, rel=0.03), ("T", "feed"): -4, ("draught", "fan"): 0.5}
    assert all(words in text for words in ("# The heater", "90 s", "# as the DCS scans", "# tuned on site"))
    assert all(words in printed for words in ("stays in format 1", "gains.T.power was left out", "kept from 'old'"))


def test_tags_alone_get_format_2_a_controller_a_scenario_and_the_grades(identified, tmp_path):
    app, _, _ = identified(TAGS)
    assert (app.format, plantwide.load("m/model.yaml").format, app.controllers["main"].mvs) == (2, 2, ["power"])
    assert 80 < app.scenarios["setpoints"].events[0].setpoints["T"] < 82  # as far as the test took it
    quality = app.models["identified"].quality["T"]
    curve = json.loads((tmp_path / "m/summary.json").read_text())["curves"]["T"]["power"]
    assert quality.noise == pytest.approx(0.05, rel=0.2)
    assert quality.curves["power"].grade == curve["grade"] == "A"
    assert quality.curves["power"].gain_margin == pytest.approx(curve["gain_margin"], rel=1e-3)


def test_the_tags_are_the_applications_own_unless_they_are_given(identified, command, tmp_path):
    identified(TAGS + CONTROLLED)
    rows = np.loadtxt(tmp_path / "test.csv", delimiter=",", skiprows=1)
    rows = np.column_stack([rows, np.full(len(rows), 3.0)])
    np.savetxt(tmp_path / "test.csv", rows, delimiter=",", header="time,power,TI7,feed", comments="")
    words = ["identify", "test.csv", "--out", "n"]
    result = command(*words, "--app", "app.yaml", "--column", "T=TI7", "--gain", "T:power=+")
    assert "no moves or no readings of them: fan, feed, draught" in result.stdout
    gains = steady_gains(plantwide.load("n/application.yaml"), "identified")["T"]
    assert (gains["power"].value, gains["feed"].value) == (pytest.approx(2, rel=0.03), -4)
    for more, advice in (([], "give --inputs and --outputs"), (["--app", "app.yaml"], "no CV of heater")):
        refused = command(*words, *more)
        assert (refused.exit_code, advice in refused.output) == (2, True)


@pytest.mark.parametrize("name", [name for name in example_names() if name != "crystalliser"])  # it has no CV
def test_any_example_takes_a_model_and_keeps_the_rest(name):
    source = read_source(name)[0]
    app = parse_application(source)
    responses = {cv: {mv: {"gain": 1.0, "lags": [10.0]} for mv in app.mvs} for cv in app.cvs}
    placement = Placement(app, "identified", {"type": "transfer_function", "responses": responses})
    placement.switch_controllers()
    text = in_words_of(source, yaml_text(placement.document))
    after = parse_application(text)
    assert {line for line in source.decode().splitlines() if line.startswith("#")} <= set(text.splitlines())
    assert (after.tags, after.sample_time, list(after.scenarios)) == (app.tags, app.sample_time, list(app.scenarios))
    assert all(after.models[model] == spec for model, spec in app.models.items())
    for key, old in app.controllers.items():
        new = after.controllers.get(key)
        if new is None or new.model == old.model:
            assert any(key in note or "no controller uses" in note for note in placement.notes)
        else:
            assert (new.mvs, new.cvs, new.horizon, new.tuning) == (old.mvs, old.cvs, old.horizon, old.tuning)


def test_a_change_that_an_alias_would_spread_is_written_without_the_comments():
    source = "# two\nformat: 2\nname: a\ntime_unit: s\nmvs: {u: &same {nominal: 1}, v: *same}\n"
    edited = "format: 2\nname: a\ntime_unit: s\nmvs: {u: {nominal: 2}, v: {nominal: 1}}\n"
    assert [mv.nominal for mv in plantwide.loads(in_words_of(source.encode(), edited)).mvs.values()] == [2, 1]


def test_estimator_keys_that_the_new_model_cannot_take_are_left_out():
    app = parse_application(TAGS + CONTROLLED.replace("{type: bias}", "{disturbance: output, noise: {T: 0.2}}"))
    ramp = {"type": "transfer_function", "responses": {"T": {"power": {"gain": 1.0, "integrator": True}}}}
    placement = Placement(app, "identified", ramp)
    placement.switch_controllers()
    estimator = plantwide.loads(placement.document).controllers["outlet"].estimator
    assert (estimator.disturbance, estimator.noise) == ("auto", {"T": 0.2})


def test_tags_that_no_controller_has_get_one_of_their_own(identified):
    only_draught = CONTROLLED.partition("controllers:")[0] + "controllers:\n"
    only_draught += "  main: {type: linear, model: old, mvs: [fan], cvs: [draught]}\n"
    app, _, _ = identified(TAGS + only_draught)
    found = {name: (each.model, each.mvs) for name, each in app.controllers.items()}
    assert found == {"main": ("old", ["fan"]), "main_2": ("identified", ["power"])}
