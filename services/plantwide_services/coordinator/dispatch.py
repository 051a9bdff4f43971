"""Sends one cycle's block calls to their services, and shares the cycle's time among them."""

import asyncio
import time

from plantwide.coordination import BlockCall, BlockReply, Layout, decode, encode
from plantwide_services.bus.streams import Bus
from plantwide_services.coordinator import metrics
from plantwide_services.runtime.deployment import Deployment
from plantwide_services.runtime.errors import Overrun, Refusal

# Of the time that is left, what a group of calls may wait for.
LAST_SHARE = 0.9  # the rest is for saving the cycle and writing its moves
SHARE = 0.75  # the rest is for the controllers that come later
SHARE_AFTER_A_MISS = 0.2  # for a service that has let this cycle down already

FIRST_QUARANTINE_S = 60
LONGEST_QUARANTINE_S = 3600


class Quarantine:
    """The blocks that have held a worker until a deadline. For a while, workers run them in a process apart.

    One whose result comes after all was only slow, and is let out.
    """

    def __init__(self) -> None:
        self._terms: dict[tuple[str, str], tuple[float, float, list[Overrun]]] = {}  # end, length, latest causes

    def __contains__(self, call: BlockCall) -> bool:
        key = call.kind, call.controller
        if key in self._terms and any(cause.finished for cause in self._terms[key][2]):
            del self._terms[key]
        return key in self._terms and time.monotonic() < self._terms[key][0]

    def add(self, call: BlockCall, cause: Overrun) -> None:
        """A block that goes on hanging stays in. One that hangs again after its term gets twice the term."""
        key, inside = (call.kind, call.controller), call in self
        _, length, causes = self._terms.get(key, (0, FIRST_QUARANTINE_S / 2, []))
        length = length if inside else min(2 * length, LONGEST_QUARANTINE_S)
        self._terms[key] = time.monotonic() + length, length, [*causes[-50:], cause]


class Dispatch:
    def __init__(
        self, bus: Bus, deployment: Deployment, layout: Layout, quarantine: Quarantine, deadline: float
    ) -> None:
        self._bus, self._deployment, self._quarantine, self._deadline = bus, deployment, quarantine, deadline
        self._last_level = {controller.name for controller in layout.levels[-1]}
        self._alone = len(layout.leads) == 1 and layout.plant_wide is None  # nobody to keep time for
        self._late: set[str] = set()
        self._calls = 0
        self._round_began: float | None = None
        self.unanswered: dict[int, str] = {}  # the causes, by the calls' order in the cycle. A replay needs them

    async def run(self, calls: list[BlockCall]) -> list[BlockReply]:
        if self._round_began is None and calls[0].kind != "estimator":
            self._round_began = time.monotonic()
        first, self._calls = self._calls, self._calls + len(calls)
        if len(calls) == 1:
            return [await self._ask(first, calls[0])]
        return await asyncio.gather(*(self._ask(number, call) for number, call in enumerate(calls, first)))

    def has_time(self, rounds: int) -> bool:
        """For another round of exchange, even if it takes twice as long as those so far."""
        now = time.monotonic()
        return 2 * (now - (self._round_began or now)) / rounds < SHARE * (self._deadline - now)

    def _share(self, call: BlockCall) -> float:
        if self._alone or (call.kind in ("regulator", "nmpc") and call.controller in self._last_level):
            return LAST_SHARE
        return SHARE_AFTER_A_MISS if call.kind in self._late else SHARE

    async def _ask(self, number: int, call: BlockCall) -> BlockReply:
        name, kind, asked = self._deployment.name, str(call.kind), time.monotonic()
        missed = metrics.MISSED_DEADLINES.labels(name, kind)  # shown as 0 first, or a rate misses the first
        allowed_s, cause = self._share(call) * (self._deadline - asked), ""
        try:
            if allowed_s > 0:
                operation = "step_apart" if call in self._quarantine else "step"
                reply = await self._bus.call(
                    kind, operation, allowed_s, digest=self._deployment.digest, call=encode(call)
                )
                if time.monotonic() < self._deadline:
                    metrics.STAGE_TIME.labels(name, kind).observe(time.monotonic() - asked)
                    return decode(reply)
        except Overrun as overrun:
            self._quarantine.add(call, overrun)
        except Refusal as refusal:
            cause = refusal.detail if time.monotonic() < asked + allowed_s else ""
        if not cause:
            missed.inc()
            self._late.add(kind)
        self.unanswered[number] = cause or f"the {kind} service did not answer before the cycle's deadline"
        return BlockReply(error=self.unanswered[number])
