"""Serves the simulated plants. Their state is in Redis, so any replica can serve any request."""

import json
import logging
import time
from collections.abc import Callable
from typing import Any, TypeVar

from prometheus_client import Counter

from plantwide.application import Application
from plantwide.application.faults import path_of, suggestion
from plantwide.application.signal_faults import SignalFault
from plantwide.coordination import decode
from plantwide.simulation import SimulatedPlant
from plantwide_services.bus.catalog import Catalog
from plantwide_services.bus.live import app_keys
from plantwide_services.process.service import Service
from plantwide_services.process.worker import run_worker
from plantwide_services.runtime.deployment import deployment_from
from plantwide_services.runtime.errors import Conflict, Fenced, fault, invalid
from plantwide_services.simulator.hardware import Hardware

log = logging.getLogger(__name__)

T = TypeVar("T")

LONGEST_GAP = 1000  # cycles that a plant runs on for without a coordinator
WRITES = Counter("plantwide_simulator_writes", "Writes to simulated plants", ["outcome"])

_SAVE = """
if (redis.call('HGET', KEYS[1], 'plant') or '') ~= ARGV[1] then return 0 end
if redis.call('EXISTS', KEYS[1]) == 0 then return 1 end
redis.call('HSET', KEYS[1], 'plant', ARGV[2])
if ARGV[3] ~= '' then redis.call('XADD', KEYS[2], 'MAXLEN', '~', 1000, '*', 'write', ARGV[3]) end
return 1
"""


class Plants:
    """One version's plant, under each scenario that has been asked for."""

    def __init__(self, app: Application) -> None:
        self.app = app
        self._built = {app.link.scenario: SimulatedPlant(app, app.link.scenario)}

    def plant(self, scenario: str | None) -> SimulatedPlant:
        scenario = scenario or self.app.link.scenario
        if scenario not in self._built:
            self._built[scenario] = SimulatedPlant(self.app, scenario)
        return self._built[scenario]


class Simulator:
    def __init__(self, service: Service) -> None:
        self.catalog = Catalog(service.live, Plants)
        self._wire = service.bus.wire
        self._started = time.monotonic()

    async def _change(
        self,
        deployment: str,
        change: Callable[[Application, SimulatedPlant, Hardware], T],
        cycle: int = 0,
        write: str = "",
    ) -> T:
        """Apply a change to a plant and save it, again if another replica has saved in the meantime.

        `write` is for the plant's log of writes, and is saved with the change or not at all.
        """
        wanted = deployment_from(deployment)
        plants, keys = await self.catalog.get(wanted.digest), app_keys(wanted.id)
        plant = plants.plant(wanted.scenario)
        while True:
            saved = (await self._wire.run(("HGET", keys.state, "plant")))[0] or b""
            hardware = Hardware(**decode(saved)) if saved else Hardware.started(plant, cycle)
            result = change(plants.app, plant, hardware)
            changed = hardware.encoded()
            if changed == saved or await self._wire.script(_SAVE, [keys.state, keys.writes], [saved, changed, write]):
                return result

    async def read(self, deployment: str, epoch: int, cycle: int, skip: int, period_s: float) -> dict[str, Any]:
        """The readings for a cycle, after `skip` cycles with no moves. Plants stand still while no simulator runs."""
        if skip * period_s > time.monotonic() - self._started:
            skip = 0

        def change(app: Application, plant: SimulatedPlant, hardware: Hardware) -> dict[str, Any]:
            hardware.admit(epoch)
            if hardware.identity != plant.identity:
                vars(hardware).update(vars(Hardware.started(plant, cycle, epoch)))
            if hardware.state.cycle == 0 or cycle - hardware.cycle > LONGEST_GAP:
                hardware.cycle = cycle
            while hardware.cycle < cycle + min(skip, LONGEST_GAP):
                hardware.write(plant, hardware.cycle, {})
            changes = plant.changes(hardware.state) if not hardware.error else {}
            return {
                "cycle": hardware.cycle,
                "new": hardware.state.cycle == 0 and not hardware.error,
                "readings": hardware.read(plant),
                "ages": {tag: cycles * app.cycle_time for tag, cycles in hardware.ages(hardware.cycle).items()},
                "windup": hardware.windup(),
                "changes": {tag: wanted.model_dump_json(exclude_unset=True) for tag, wanted in changes.items()},
            }

        return await self._change(deployment, change, cycle)

    async def write(self, deployment: str, epoch: int, cycle: int, moves: dict[str, float]) -> None:
        def change(app: Application, plant: SimulatedPlant, hardware: Hardware) -> None:
            hardware.admit(epoch)
            _expect_same_plant(plant, hardware)
            was_running = not hardware.error
            hardware.write(plant, cycle, moves)
            if was_running and hardware.error:
                log.warning("the simulated plant has stopped", extra={"application": app.name, "cause": hardware.error})

        try:
            await self._change(deployment, change, write=json.dumps({"cycle": cycle, "epoch": epoch, "moves": moves}))
        except (Fenced, Conflict) as refusal:
            WRITES.labels("old_epoch" if isinstance(refusal, Fenced) else "wrong_cycle").inc()
            raise
        WRITES.labels("applied").inc()

    async def adjust(
        self, deployment: str, values: dict[str, float], faults: dict[str, dict[str, Any] | None]
    ) -> dict[str, Any]:
        """Set inputs, parameters and faults, all or none, and describe the plant and what they were before."""

        def change(app: Application, plant: SimulatedPlant, hardware: Hardware) -> dict[str, Any]:
            _expect_same_plant(plant, hardware)
            signals = list(plant.read(hardware.state))
            before = {
                "set": {name: plant.setting(hardware.state, name) for name in values},
                "faults": {tag: hardware.faults.get(tag) for tag in faults},
            }
            for tag, wanted in faults.items():
                if tag not in signals:
                    raise invalid([fault(path_of(("faults", tag)), f"no such signal{suggestion(tag, signals)}")])
                if wanted and (cause := SignalFault(**wanted).misfit(app, tag)):
                    raise invalid([fault(path_of(("faults", tag)), cause)])
                hardware.give(plant, hardware.state, tag, wanted)
            try:
                hardware.state = plant.set(hardware.state, values) if values else hardware.state
            except ValueError as error:
                raise invalid([fault("set", str(error))]) from None
            truth = dict(plant.truth(hardware.state))
            return {
                "cycle": hardware.cycle,
                "values": truth,
                "faults": hardware.faults,
                "error": hardware.error,
                "before": before,
            }

        return await self._change(deployment, change)

    async def restart(self, deployment: str) -> None:
        """Takes effect at the next reading, so that a move worked out for the old plant never reaches the new."""

        def change(app: Application, plant: SimulatedPlant, hardware: Hardware) -> None:
            hardware.identity = ""

        await self._change(deployment, change)


def _expect_same_plant(plant: SimulatedPlant, hardware: Hardware) -> None:
    if hardware.identity != plant.identity:
        raise Conflict("the simulated plant starts again at the next cycle; try again after that")


async def run(service: Service) -> None:
    simulator = Simulator(service)
    handlers = {name: getattr(simulator, name) for name in ("read", "write", "adjust", "restart")}
    await run_worker(service, simulator.catalog, handlers)
