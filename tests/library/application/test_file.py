"""Reading the application file: every fault, with its line and its cause."""

import json

import jsonschema
import numpy as np
import pytest

import plantwide
from plantwide.application import MAX_FILE_BYTES, example_names, parse_application
from plantwide.application.application import json_schema
from tests.library.plants import example, faults
from tests.support.needs import ROOT

FILE = """\
format: 1
name: heater
time_unit: min
sample_time: 30 s
mvs:
  steam: {nominal: 2, low: 0, high: 5}
cvs:
  outlet: {nominal: 40, setpoint: 45, weight: 5e1}
models:
  tank:
    type: equations
    inputs: [steam]
    parameters: {gain: 20}
    states: {outlet: 40}
    equations: |
      heat = gain * steam
      4 * der(outlet) = heat - outlet
controllers:
  main: {type: linear, model: tank, mvs: [steam], cvs: [outlet]}
scenarios:
  warm: {plant: tank, duration: 1 h}
"""


def test_times_and_numbers_are_read_as_meant():
    app = plantwide.loads(FILE)
    assert (app.sample_time, app.scenarios["warm"].duration, app.cvs["outlet"].weight) == (0.5, 60, 50)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_from_windows_read_the_same(encoding):
    assert plantwide.loads(FILE.replace("\n", "\r\n").encode(encoding)) == plantwide.loads(FILE)


@pytest.mark.parametrize(
    "old, new, line, words",
    [
        ("setpoint", "setpiont", 8, "did you mean 'setpoint'"),
        ("cvs: [outlet]", "cvs: [outlte]", 19, "did you mean 'outlet'"),
        ("gain * steam", "gian * steam", 16, "did you mean 'gain'"),
        ("gain * steam", "gain * (steam", 16, "expected ')'"),
        ("gain * steam", "__import__('os')", 16, "unknown function"),
        ("gain * steam", "gain / (steam - 2)", 16, "'heat' is not a number"),
        ("gain * steam", "(" * 60 + "steam" + ")" * 60, 16, "limit of 50 levels"),
        ("heat - outlet", "heat - outlet\n      heat = 3", 18, "one equation too many"),
        ("{outlet: 40}", "{outlet: 40, wall: 40}", 14, "no equation defines der(wall)"),
        ("low: 0", "low: 9", 6, "low (9) is above high (5)"),
        ("low: 0", "low: .nan", 6, "finite"),
        ("low: 0", "low: 0, low: 1", 6, "given twice"),
        ("30 s", "30 sec", 4, "is not a time"),
        ("format: 1", "format: 3", 1, "format"),
        ("name: heater", "name: !!python/object:os.system x", 2, "not allowed"),
        ("model: tank,", "model: tank, horizon: 5, control_horizon: 9,", 19, "beyond the horizon"),
    ],
)
def test_a_fault_has_its_line_and_cause(old, new, line, words):
    [message] = faults(FILE.replace(old, new)).splitlines()
    assert message.startswith(f"application, line {line}: ")
    assert words in message


def test_all_faults_are_listed_at_once():
    text = FILE.replace("high", "hihg").replace("gain * steam", "gain *").replace("plant: tank", "plant: tnak")
    with pytest.raises(plantwide.ApplicationError) as error:
        plantwide.loads(text)
    assert [fault.line for fault in error.value.faults] == [6, 16, 21]


@pytest.mark.parametrize(
    "text",
    [
        "#" * (MAX_FILE_BYTES + 1),
        "a: " + "[" * 5000,
        "a0: &a0 [x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
    ],
    ids=["size", "nesting", "aliases"],
)
def test_oversized_input_is_refused(text):
    assert "the limit of" in faults(text)


def test_damaged_files_give_faults_and_nothing_else():
    rng, refused = np.random.default_rng(0), 0
    for _ in range(1500):
        text = list(FILE)
        for i in rng.integers(len(text), size=rng.integers(1, 4)):
            text[i] = rng.choice(["", *"{}[]():,*&!|#-=^.'\n\t\0 09aé", "1e999", "null", "der("])
        try:
            parse_application("".join(text))
        except plantwide.ApplicationError:
            refused += 1
    assert 1000 < refused < 1500


def test_the_published_schema_is_current_and_takes_every_example():
    schema = json.loads((ROOT / "docs/application.schema.json").read_text())
    assert schema == json_schema(), "run: plantwide schema > docs/application.schema.json"
    validator = jsonschema.Draft202012Validator(schema)
    for name in example_names():
        validator.validate(example(name))
    assert not validator.is_valid(example("fractionator") | {"mvz": {}})
