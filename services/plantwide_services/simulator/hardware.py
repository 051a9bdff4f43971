"""A simulated plant behind its instruments: what it shows to a coordinator, and which writes it takes."""

from dataclasses import dataclass
from typing import Self

from plantwide.coordination import encode
from plantwide.simulation import Instruments, PlantError, PlantState, SimulatedPlant
from plantwide_services.runtime.errors import Conflict, Fenced


@dataclass
class Hardware(Instruments):
    """All that is saved between requests. Cycles are numbered as the application numbers them."""

    identity: str  # of the model that `state` belongs to; empty to start again at the next reading
    state: PlantState
    cycle: int
    epoch: int = 0
    error: str | None = None  # why the model could not go on; every reading is bad from then on

    @classmethod
    def started(cls, plant: SimulatedPlant, cycle: int, epoch: int = 0) -> Self:
        hardware = cls(plant.identity, plant.start(), cycle, epoch)
        hardware.play(plant, hardware.state)
        return hardware

    def encoded(self) -> bytes:
        """`behind` is left out while it is empty, since a simulator of 0.1.0 refuses a key that it does not know."""
        return encode({key: value for key, value in vars(self).items() if value or key != "behind"})

    def admit(self, epoch: int) -> None:
        if epoch < self.epoch:
            raise Fenced(f"epoch {epoch} has been replaced by {self.epoch}")
        self.epoch = epoch

    def read(self, plant: SimulatedPlant) -> dict[str, float | None]:
        return dict.fromkeys(plant.read(self.state)) if self.error else self.readings(plant, self.state)

    def write(self, plant: SimulatedPlant, cycle: int, moves: dict[str, float]) -> None:
        """Apply one cycle's moves and let a sample time pass."""
        if cycle != self.cycle:
            raise Conflict(f"the plant is at cycle {self.cycle}, so it takes no moves for cycle {cycle}")
        if not self.error:
            try:
                self.state = self.advance(plant, self.state, moves)
            except PlantError as error:
                self.error = str(error)
        self.cycle += 1
