"""The `rest` link: the caller is the plant and the clock, and each request is one cycle.

Requests wait in the application's own queue, so they are served in order and outlast a change of coordinator.
"""

from collections.abc import Collection

from plantwide.spec.faults import path_of, suggestion
from plantwide_services.coordinator.link import LinkContext
from plantwide_services.runtime.bus import BLOCK_MS, Entry, Request, entries_of
from plantwide_services.runtime.deployment import Deployment
from plantwide_services.runtime.errors import Fenced, Invalid, Unavailable, fault, first_line, invalid
from plantwide_services.runtime.wire import Wire

MAX_FAULTS = 20


class RestLink:
    def __init__(self, context: LinkContext) -> None:
        self._context = context
        self._bus, self._control, self._keys = context.service.bus, context.control, context.lease.keys
        self._wire = Wire(self._bus.redis)
        self._entry: Entry | None = None

    async def close(self) -> None:
        self._wire.close()

    async def wait(self) -> Deployment:
        """Redis answers the lease's questions as soon as a request has come, which saves a round trip."""
        read, lease = ("XREAD", "COUNT", 1, "BLOCK", BLOCK_MS, "STREAMS", self._keys.requests, 0), self._context.lease
        found, *replies = await self._wire.run(read, *lease.questions)
        self._entry = entries_of(found)[0][1] if found else None
        return lease.deployment_in(replies)

    async def turn(self, deployment: Deployment) -> None:
        entry, self._entry = self._entry, None
        request = await self._bus.accept(self._keys.requests.encode(), entry) if entry else None
        if request is None:
            return
        try:
            await self._serve(deployment, request, **request.arguments)
        except Invalid as refusal:
            await self._bus.answer(request, refusal)
        except Fenced:
            raise  # the request stays in the queue for the new coordinator
        except Exception as error:
            await self._bus.answer(request, Unavailable(f"the cycle could not be run: {first_line(error)}"))
            raise

    async def _serve(
        self,
        deployment: Deployment,
        request: Request,
        values: dict[str, float | None],
        request_id: str | None,
        ages: dict[str, float] | None = None,
        windup: dict[str, str | None] | None = None,
    ) -> None:
        control = self._control
        if request_id and (first_answer := (await self._wire.run(("HGET", self._keys.answers, request_id)))[0]):
            return await self._bus.answer(request, first_answer.decode())
        ages, blocked = ages or {}, {mv: way for mv, way in (windup or {}).items() if way}
        self._check(values, ages, windup or {})
        model = self._context.model
        readings = {tag: values[tag] for tag in model.layout.tags}
        timeout_s = min(self._context.service.settings.cycle_timeout_s, request.expires_at - self._bus.now())
        number, period_s = control.progress.next_cycle, model.app.sample_time_s
        await control.cycle(
            deployment, model, number, readings, period_s, timeout_s, request, request_id, ages=ages, windup=blocked
        )

    def _check(self, values: Collection[str], ages: Collection[str], windup: Collection[str]) -> None:
        """Each tag needs a value. An unmeasured DV may be sent, and is not used."""
        app, tags = self._context.model.app, self._context.model.layout.tags
        faults = []
        for key, given, known, kind in [
            ("values", values, app.tags.keys(), "tag"),
            ("ages", ages, app.tags.keys(), "tag"),
            ("windup", windup, app.mvs.keys(), "MV"),
        ]:
            unknown = [tag for tag in given if tag not in known][:MAX_FAULTS]
            faults += [fault(path_of((key, tag)), f"no such {kind}{suggestion(tag, known)}") for tag in unknown]
        missing = [tag for tag in tags if tag not in values][:MAX_FAULTS]
        faults += [fault(f"values.{tag}", "missing; send null for a bad reading") for tag in missing]
        if faults:
            raise invalid(faults)
