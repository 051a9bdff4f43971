"""Puts a step test's moves in a cycle's record, under the same limits and the same clamp as a controller's."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from plantwide.coordination import CycleRecord, CycleState, Layout, Mode, Settings
from plantwide.coordination.moves import clamp_move, safe_move
from plantwide.coordination.mv_states import FOLLOWING, allowance_of
from plantwide.coordination.tuning_changes import FORBIDDEN
from plantwide.identification.steptest.sequencer import Plan, WatchedCv, step
from plantwide_services.bus.streams import Bus
from plantwide_services.coordinator.lease import Lease
from plantwide_services.runtime.deployment import Deployment
from plantwide_services.runtime.step_tests import PLAN, Order, Run, cut_short, run_of

Limits = dict[str, dict[str, Any]]  # the settings in force, by tag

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
        self, run: Run, record: CycleRecord, left: CycleState, layout: Layout, settings: Settings, veto: str
    ) -> tuple[Run, CycleRecord]:
        """`record` and `left` are of a cycle in which the controllers wrote nothing, after the signal checks."""
        assert self._order and self._plan
        limits = {tag: settings.of(tag, layout.owners.get(tag), record.cycle) for tag in layout.tags}
        state = run.state
        if self._order.stop and state.phase not in ("finished", "abandoned"):
            state = state.model_copy(update={"phase": "abandoned", "reason": "it was stopped"})
        elif veto and not state.base:
            return run.model_copy(update={"state": state.model_copy(update={"reason": veto})}), record
        if cause := veto or next(_causes_to_stop(self._plan, record, layout, limits), ""):
            return cut_short(run, cause), record

        values = _with_commands(record, self._plan)
        after, wanted = step(_within_limits(self._plan, layout, limits), state, values)
        moves, held_back = _safe_moves(wanted, record, left, layout, limits)
        after = after.model_copy(update={"written": after.written | held_back})
        # A limit that has been moved since the start may keep an MV from getting all the way back.
        is_back = after.over or (after.written == state.written and not held_back)
        over = after.phase in ("finished", "abandoned") and is_back
        start = record.time if run.start is None and after.base else run.start
        run = run.model_copy(update={"state": after, "active": not over, "start": start, "end": record.time})
        note = f"step test: {after.phase}" + (f", {after.reason}" if after.reason else "")
        reason = "; ".join(filter(None, [note, record.reason]))
        tags = record.tags | {mv: record.tags[mv] | {"command": value} for mv, value in moves.items()}
        values = record.values | moves
        return run, replace(record, mode=Mode.CONTROL, moves=moves, values=values, tags=tags, reason=reason)


def _safe_moves(
    wanted: dict[str, float], record: CycleRecord, left: CycleState, layout: Layout, limits: Limits
) -> tuple[dict[str, float], dict[str, float]]:
    """The moves, and where each MV stands that has to wait for a slow read-back."""
    moves, held_back = {}, {}
    for mv in (mv for mv in wanted if record.values[mv] is not None):
        state, allowed = left.signals.mvs[mv], limits[mv]
        allowance = allowance_of(layout.app, mv, state, allowed)
        allowed = allowed | {f"max_move_{way}": 0.0 for way in FORBIDDEN.get(record.tags[mv]["windup"] or "", ())}
        move = safe_move(wanted[mv], state, allowance, allowed)
        if move is not None:
            moves[mv] = move
        if moves.get(mv, state.base) != clamp_move(wanted[mv], state.base, allowed):
            held_back[mv] = moves.get(mv, state.base)
    return moves, held_back


def _causes_to_stop(plan: Plan, record: CycleRecord, layout: Layout, limits: Limits) -> Iterator[str]:
    for tag, value in record.values.items():
        if value is None and layout.app.tags[tag].critical:
            yield f"{tag} is critical, and has a bad reading"
    for mv in plan.mvs:
        if not limits[mv]["enabled"]:
            yield f"{mv} was switched off"
        if (status := record.tags[mv]["following"]) != FOLLOWING:
            yield f"{mv} does not follow what is written to it ({status})"


def _with_commands(record: CycleRecord, plan: Plan) -> dict[str, float | None]:
    """The cycle's values, with each tested MV at its last write. One that cannot be read stays unread."""
    commands = {mv: record.tags[mv]["command"] for mv in plan.mvs if record.values[mv] is not None}
    return record.values | {mv: command for mv, command in commands.items() if command is not None}


def _within_limits(plan: Plan, layout: Layout, limits: Limits) -> Plan:
    """The plan under the limits in force, which an operator may have changed since it was made."""
    mvs = {
        mv: tested.model_copy(update={key: limits[mv].get(key) for key in _MV_LIMITS})
        for mv, tested in plan.mvs.items()
    }
    cvs = {
        cv: plan.cvs.get(cv, WatchedCv()).model_copy(update={key: limits[cv].get(key) for key in ("low", "high")})
        for cv in layout.app.cvs
        if limits[cv].keys() & {"low", "high"}
    }
    return plan.model_copy(update={"mvs": mvs, "cvs": cvs})
