"""Checks that the grades and margins of a model are about its own outputs and inputs."""

from collections.abc import Iterator

from plantwide.application.faults import Problem
from plantwide.application.references import References


def quality_problems(refs: References) -> Iterator[Problem]:
    app = refs.app
    for name, outputs in refs.outputs.items():
        place, quality = ("models", name, "quality"), app.models[name].quality
        yield from refs.keyed(place, quality, outputs, "an output of this model")
        inputs = dict.fromkeys([*app.inputs_of(name), *app.mvs, *app.dvs])  # a curve of zero may be left out
        for output, row in quality.items():
            yield from refs.keyed(
                (*place, output, "curves"), row.curves, inputs, "an MV, a DV or an input of the model"
            )
