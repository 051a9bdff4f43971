"""One coordinator's hold on one application.

The lease says who should run the application, and lapses. The fence says who may write, and only ever rises. Safety
rests on the fence alone: a coordinator that wakes from a pause finds a higher one, and its cycle is thrown away.
"""

from collections.abc import Iterable
from typing import Any

from plantwide_services.bus.live import DEPLOYMENTS, RECORDS, Checkpoint, app_keys
from plantwide_services.bus.streams import Bus
from plantwide_services.bus.wire import Command
from plantwide_services.runtime.deployment import ANSWERS_KEPT, Deployment, Progress, deployment_from
from plantwide_services.runtime.errors import Fenced
from plantwide_services.runtime.step_tests import ORDER

LEASE_MS = 2000

_HOLD = """
local held = {}
for i, lease in ipairs(KEYS) do
    local holder = redis.call('GET', lease)
    held[i] = (not holder or holder == ARGV[1]) and redis.call('SET', lease, ARGV[1], 'PX', ARGV[2]) and 1 or 0
end
return held
"""
_RELEASE = f"""
if redis.call('GET', KEYS[1]) ~= ARGV[1] then return end
if ARGV[2] == '' then redis.call('DEL', KEYS[1]) else redis.call('SET', KEYS[1], ARGV[2], 'PX', {LEASE_MS}) end
"""
_RAISE_FENCE = """
local fence = tonumber(redis.call('HGET', KEYS[1], 'fence') or 0)
if redis.call('GET', KEYS[2]) ~= ARGV[1] or fence >= tonumber(ARGV[2]) then return 0 end
redis.call('HSET', KEYS[1], 'fence', ARGV[2])
return 1
"""
_UNDER_FENCE = f"""
local state, records, answers, asked = unpack(KEYS)
if redis.call('HGET', state, 'fence') ~= ARGV[1] then return 0 end
local function remember(id, answer)
    if redis.call('HSET', answers, id, answer) == 1 and redis.call('RPUSH', asked, id) > {ANSWERS_KEPT} then
        redis.call('HDEL', answers, redis.call('LPOP', asked))
    end
end
"""
_SET = f"{_UNDER_FENCE} redis.call('HSET', state, unpack(ARGV, 2)) return 1"
_REMEMBER = f"{_UNDER_FENCE} for i = 2, #ARGV, 2 do remember(ARGV[i], ARGV[i + 1]) end return 1"
_COMMIT = f"""{_UNDER_FENCE}
local _, application, progress, cycle_state, record, id, answer, state_before, overrides = unpack(ARGV)
redis.call('XADD', records, '*', 'application', application, 'progress', progress, 'record', record,
    'state_before', state_before, 'overrides', overrides)
redis.call('HSET', state, 'progress', progress, 'state', cycle_state, 'record', record)
if id ~= '' then remember(id, answer) end
local i = 10
while ARGV[i] do  -- further commands, each after its length
    redis.call(unpack(ARGV, i + 1, i + ARGV[i]))
    i = i + ARGV[i] + 1
end
return 1
"""


async def hold_leases(bus: Bus, deployments: list[Deployment]) -> list[bool]:
    """Take or renew each lease that is free or already this coordinator's, and say which are held."""
    leases = [app_keys(deployment.id).lease for deployment in deployments]
    return [bool(held) for held in await bus.wire.script(_HOLD, leases, [bus.instance, LEASE_MS])]


class Lease:
    def __init__(self, bus: Bus, deployment: Deployment) -> None:
        self._wire, self._holder, self._deployment = bus.wire, bus.instance, deployment
        self.keys = app_keys(deployment.id)
        self.questions = ("HGET", DEPLOYMENTS, deployment.name), ("HMGET", self.keys.state, "fence", ORDER)
        self.epoch: int | None = None
        self.step_test_order: bytes | None = None  # as it stood when the deployment was last read

    async def release(self, heir: str = "") -> None:
        await self._wire.script(_RELEASE, [self.keys.lease], [self._holder, heir])

    async def fence(self) -> int:
        (fence,) = await self._wire.run(("HGET", self.keys.state, "fence"))
        return int(fence or 0)

    async def raise_fence(self, epoch: int) -> None:
        if not await self._wire.script(_RAISE_FENCE, [self.keys.state, self.keys.lease], [self._holder, epoch]):
            raise Fenced("another coordinator was first")
        self.epoch = epoch

    async def deployment(self) -> Deployment:
        """What operators want now. Raises Fenced if this coordinator should no longer act on it."""
        return self.deployment_in(await self._wire.run(*self.questions))

    def deployment_in(self, replies: list[Any]) -> Deployment:
        """The same, from the replies to `questions`."""
        stored, (fence, self.step_test_order) = replies
        if not stored or int(fence or 0) != self.epoch:
            raise Fenced("the application was deleted or taken over")
        return deployment_from(stored)

    async def commit(
        self,
        progress: Progress,
        state: bytes,
        record: bytes,
        answer: str,
        state_before: bytes = b"",
        overrides: bytes = b"",
        then: Iterable[Command] = (),
    ) -> None:
        """Save a cycle's state, its record and its answer, and `then` run these commands: all of them or none."""
        request_id = progress.request_id or ""
        await self._fenced(
            _COMMIT,
            self._deployment.id,
            progress.model_dump_json(),
            state,
            record,
            request_id,
            answer,
            state_before,
            overrides,
            *(part for command in then for part in (len(command), *command)),
        )

    async def restore(self, checkpoint: Checkpoint, answers: dict[str, str]) -> None:
        await self._fenced(_REMEMBER, *(part for pair in answers.items() for part in pair))
        parts = {"state": checkpoint.state, "record": checkpoint.record, "plant": checkpoint.plant}
        await self.set(progress=checkpoint.progress.model_dump_json(), **{k: v or b"" for k, v in parts.items()})

    async def set(self, **fields: Any) -> None:
        await self._fenced(_SET, *(part for pair in fields.items() for part in pair))

    async def _fenced(self, script: str, *arguments: Any) -> None:
        keys = [self.keys.state, RECORDS, self.keys.answers, self.keys.asked]
        if not await self._wire.script(script, keys, [self.epoch or "", *arguments]):
            raise Fenced("another coordinator has taken over")
