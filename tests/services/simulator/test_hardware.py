"""Which writes the simulated hardware takes."""

import pytest

from plantwide.application import parse_application
from plantwide.simulation import SimulatedPlant
from plantwide_services.runtime.errors import Conflict, Fenced
from plantwide_services.simulator.hardware import Hardware
from tests.services.plants import BLENDER


def test_the_simulator_refuses_old_epochs_and_repeated_writes():
    plant = SimulatedPlant(parse_application(BLENDER), None)
    hardware = Hardware(plant.identity, plant.start(), cycle=0)
    hardware.admit(2)
    hardware.write(plant, 0, {"hot": 2.5})
    with pytest.raises(Fenced):
        hardware.admit(1)
    with pytest.raises(Conflict):
        hardware.write(plant, 0, {"hot": 3.0})
    assert (hardware.cycle, plant.truth(hardware.state)["hot"]) == (1, 2.5)
