"""Stored states and messages name their classes and fields. Those of release 0.1.0 keep their names on the wire."""

import msgpack
import numpy as np
import pytest

from plantwide.coordination import decode, encode

# Every class that the release registered with its codec.
FIELDS = {
    "BlockCall": "kind controller state inputs",
    "BlockReply": "state result error",
    "ControllerRecord": "status failed detail model estimate target plan",
    "CycleRecord": (
        "cycle time mode reason shed failed readings moves values targets tags controllers exchanges rounds ages"
    ),
    "CycleState": "signals memories",
    "Estimate": "x d w y prediction_error states disturbances detail absurd",
    "FilterState": "cycle x d w memory gains",
    "Goals": "mvs cvs",
    "LabState": "reading entered value sampled",
    "Measurement": "cycle variant w y labs",
    "Memory": (
        "estimator target regulator region y plan plan_cycle plan_in_use aim steer aimed step failures idle began labs"
    ),
    "NmpcState": "U V tail tail_for",
    "Plan": "status solver u y active detail",
    "PlantState": "cycle x inputs parameters samples",
    "Recent": "before cycles w y after",
    "SignalState": "last_known bad_since labs jumps still",
    "Situation": "variant goals estimate forecast preview target elapsed",
    "SteadyPoint": "x u y",
    "Target": "status u y now end steer active given_up imbalance detail",
    "Variant": "region gains",
    "Window": "prior P Z V applied w y",
}
CHOICES = {"Mode": "standby advisory control", "Status": "optimal suboptimal infeasible timed_out failed"}
VERSION, TYPE = 1, None  # of the wire format, and the key under which a map names its class


def _read(wire: dict):
    return decode(msgpack.packb([VERSION, wire]))


def _written(value) -> dict:
    version, wire = msgpack.unpackb(encode(value), strict_map_key=False)
    assert version == VERSION
    return wire


@pytest.mark.parametrize("name", FIELDS)
def test_a_class_is_read_and_written_under_the_releases_names(name):
    """Each field holds its own name, so one that is dropped, or taken for another, shows. New fields may be added."""
    wire = {TYPE: name} | {field: field for field in FIELDS[name].split()}

    value = _read(wire)

    assert not isinstance(value, dict)
    assert _written(value).items() >= wire.items()


@pytest.mark.parametrize(("name", "member"), [(name, each) for name in CHOICES for each in CHOICES[name].split()])
def test_a_choice_is_read_and_written_as_in_the_release(name, member):
    wire = {TYPE: name, "value": member}

    assert _read(wire) == member
    assert _written(_read(wire)) == wire


def test_an_array_is_read_and_written_as_in_the_release():
    array = np.array([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
    wire = {TYPE: "array", "d": "<f8", "s": [2, 3], "b": array.tobytes()}

    assert _read(wire).tolist() == array.tolist()
    assert _written(array) == wire
