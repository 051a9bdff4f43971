"""Small applications as dictionaries, and a loop in which the test is the plant."""

import numpy as np

import plantwide
from benchmarks.measuring import example as example
from plantwide.control.blocks import Blocks
from plantwide.coordination import (
    CycleInputs,
    CycleState,
    Mode,
    Settings,
    TagChange,
    change_tag,
    decode,
    encode,
    run_cycle,
    run_directly,
)


def run(data, scenario=None, **options):
    """Simulates, and insists that no cycle failed."""
    result = plantwide.simulate(plantwide.loads(data), scenario, **options)
    assert (result.failed_cycles, result.failure) == (0, ""), result.notes
    return result


def application(model, mvs, cvs, *, dvs=None, plant=None, events=(), duration=100, sample_time=1, **controller):
    """One controller on all the tags. Nominal values are zero unless given."""
    tags = {
        section: {name: {"nominal": 0, **keys} for name, keys in given.items()}
        for section, given in (("mvs", mvs), ("cvs", cvs), ("dvs", dvs or {}))
    }
    return {
        "format": 1,
        "name": "test",
        "time_unit": "s",
        "sample_time": sample_time,
        **tags,
        "models": {"model": model, "plant": plant or model},
        "controllers": {"c": {"type": "linear", "model": "model", "mvs": list(mvs), "cvs": list(cvs), **controller}},
        "scenarios": {"s": {"plant": "plant", "duration": duration, "events": list(events)}},
    }


def curves(**responses):
    return {"type": "transfer_function", "responses": responses}


def equations(text, inputs, states, **more):
    return {"type": "equations", "inputs": inputs, "states": states, "equations": text, **more}


def lag(gain=1.0, time=5.0, delay=0.0):
    return {"gain": gain, "lags": [time], "delay": delay}


def last(result, part, controller="c"):
    return result.records[-1].as_dict()["controllers"][controller][part]


def faults(data):
    try:
        plantwide.loads(data)
    except plantwide.ApplicationError as error:
        return str(error)
    raise AssertionError("the file was accepted")


def columns(result, tags):
    return np.column_stack([result[tag] for tag in tags])


class Loop:
    """Runs one cycle at a time. The state goes through the codec, as it does between services."""

    def __init__(self, data):
        self.app = plantwide.loads(data)
        self.blocks, self.state, self.cycle, self.overrides = Blocks(self.app), CycleState(), 0, {}
        self.run_block = self.blocks.run

    def change(self, tag, **keys):
        now = self.cycle * self.app.cycle_time
        self.overrides = change_tag(self.app, self.overrides, tag, TagChange.model_validate(keys), now)

    def step(self, readings, mode=Mode.CONTROL):
        inputs = CycleInputs(self.cycle, readings, mode, Settings(self.app, self.overrides))
        state, record = run_directly(run_cycle(self.blocks.layout, self.state, inputs), self.run_block)
        self.state, self.cycle = decode(encode(state)), self.cycle + 1
        return record
