"""Puts a step test's moves in a cycle's record, under the same limits and the same clamp as a controller's."""

from dataclasses import replace

from plantwide.coordination import CycleRecord, Layout, Mode, Settings
from plantwide.coordination.goals import FORBIDDEN
from plantwide.coordination.moves import clamp_move
from plantwide.identification.steptest.sequencer import Plan, WatchedCv, step
from plantwide_services.coordinator.lease import Lease
from plantwide_services.runtime.bus import Bus
from plantwide_services.runtime.deployment import Deployment
from plantwide_services.runtime.step_tests import PLAN, Order, Run, cut_short, run_of

_MV_LIMITS = ("low", "high", "max_move_up", "max_move_down")


class StepTester:
    def __init__(self, bus: Bus, lease: Lease) -> None:
        self._redis, self._lease = bus.redis, lease
        self._order: Order | None = None
        self._plan: Plan | None = None

    async def due(self, deployment: Deployment, saved: Run | None) -> Run | None:
        """The latest test, which may be over."""
        stored = self._lease.step_test_order
        if not stored:
            return saved and cut_short(saved, "Redis lost its plan")
        order = Order.model_validate_json(stored)
        run = run_of(order, saved, deployment.version, deployment.mode_revision)
        if run.active and (self._order is None or self._order.id != order.id):
            self._plan = Plan.model_validate_json(await self._redis.hget(self._lease.keys.state, PLAN))
        self._order = order
        return run

    def overrule(
        self, run: Run, record: CycleRecord, layout: Layout, settings: Settings, veto: str
    ) -> tuple[Run, CycleRecord]:
        """`record` is of a cycle in which the controllers wrote nothing. Its values have passed the signal checks."""
        assert self._order and self._plan
        limits = {tag: settings.of(tag, layout.owners.get(tag), record.cycle) for tag in layout.tags}
        lost = [
            f"{t} is critical, and has a bad reading"
            for t, v in record.values.items()
            if v is None and layout.app.tags[t].critical
        ]
        off = [f"{mv} was switched off" for mv in self._plan.mvs if not limits[mv]["enabled"]]
        state = run.state
        if self._order.stop and state.phase not in ("finished", "abandoned"):
            state = state.model_copy(update={"phase": "abandoned", "reason": "it was stopped"})
        elif veto and not state.base:
            return run.model_copy(update={"state": state.model_copy(update={"reason": veto})}), record
        for cause in filter(None, [veto, *lost, *off]):
            return cut_short(run, cause), record

        mvs = {
            mv: tested.model_copy(update={key: limits[mv].get(key) for key in _MV_LIMITS})
            for mv, tested in self._plan.mvs.items()
        }
        cvs = {
            cv: self._plan.cvs.get(cv, WatchedCv()).model_copy(update={k: limits[cv].get(k) for k in ("low", "high")})
            for cv in layout.app.cvs
            if limits[cv].keys() & {"low", "high"}
        }
        after, wanted = step(self._plan.model_copy(update={"mvs": mvs, "cvs": cvs}), state, record.values)
        moves = {}
        for mv, value in wanted.items():
            if (present := record.values[mv]) is not None:
                blocked = {f"max_move_{way}": 0.0 for way in FORBIDDEN.get(record.tags[mv]["windup"] or "", ())}
                moves[mv] = clamp_move(value, present, limits[mv] | blocked)
        # A limit that has been moved since the start may keep an MV from getting all the way back.
        over = after.phase in ("finished", "abandoned") and (after.over or after.written == state.written)
        start = record.time if run.start is None and after.base else run.start
        run = run.model_copy(update={"state": after, "active": not over, "start": start, "end": record.time})
        note = f"step test: {after.phase}" + (f", {after.reason}" if after.reason else "")
        reason = "; ".join(filter(None, [note, record.reason]))
        return run, replace(record, mode=Mode.CONTROL, moves=moves, values=record.values | moves, reason=reason)
