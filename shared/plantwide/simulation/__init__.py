"""Simulated plants, and scenarios run on them in closed loop."""

from plantwide.messages import PlantState
from plantwide.simulation.instruments import Instruments
from plantwide.simulation.plant import PlantError, SimulatedPlant

__all__ = ["Instruments", "PlantError", "PlantState", "SimulatedPlant"]
