"""One controller's part in one cycle: the calls that it needs, and what it makes of the replies."""

import math
import zlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from plantwide.coordination import tuning_changes as adjust
from plantwide.coordination.layout import ControllerLayout
from plantwide.coordination.read_backs import ReadBacks
from plantwide.coordination.record import Mode
from plantwide.coordination.settings import Settings
from plantwide.coordination.signals import LOST, Signals
from plantwide.messages import (
    Array,
    BlockCall,
    BlockReply,
    ControlInputs,
    Estimate,
    Measurement,
    ModelVariant,
    Plan,
    Status,
    Target,
)
from plantwide.messages.codec import message


@message
class ControllerState:
    """What a controller carries from one cycle to the next."""

    estimator: Any = None
    target: Any = None
    regulator: Any = None
    region: int | None = None
    y: Array | None = None  # the last estimate, for controllers whose models need it
    plan: Plan | None = None
    plan_cycle: int = 0
    plan_in_use: bool = False  # its moves have been written so far, so the rest of it can still be followed
    aim: dict[str, float] = field(default_factory=dict)  # the last target, by tag
    has_mv_target: bool = False  # as in that target
    aimed: tuple[int, int] = (0, 0)  # the cycle of the plant-wide layer's target, and a checksum of its goals
    step: int | None = None  # the last of its own cycles that it ran
    failures: int = 0  # in a row, in control
    idle: bool = False  # it failed or held, and nothing moved its MVs
    began: int | None = None  # the first cycle of its batch
    labs: list[tuple[int, int, float]] = field(default_factory=list)  # not yet counted: sampling cycle, CV, value


@dataclass(frozen=True)
class CycleContext:
    """What all controllers share in one cycle."""

    cycle: int
    mode: Mode
    signals: Signals
    settings: Settings
    windup: Mapping[str, str]
    read_backs: ReadBacks
    first_release_rules: bool


class ControllerCycle:
    def __init__(self, controller: ControllerLayout, memory: ControllerState, moment: CycleContext) -> None:
        self.controller, self.cycle, self.signals, self.settings = (
            controller,
            moment.cycle,
            moment.signals,
            moment.settings,
        )
        self._moment, self._before = moment, memory
        self.memory = replace(memory)  # its own until the cycle ends
        self.due = memory.step != moment.cycle // controller.every
        labs = [
            (self.cycle - age, i, v)
            for i, cv in enumerate(controller.cvs)
            for age, v in self.signals.results.get(cv, ())
        ]
        self._keep(region=_region(controller, memory.region, self.signals), labs=memory.labs + labs)
        self.variant = ModelVariant(self.memory.region or 0, self.settings.gains(controller))
        self.estimate: Estimate | None = None
        self.target: Target | None = None
        self.plan: Plan | None = None
        self.failure = ""
        self.on = self.settings.is_on(controller.stands_in_for or controller.name)
        self.hold = "" if self.on else "it is switched off"  # why it does not plan, although nothing failed
        self.notes: list[str] = []
        self.received: dict[str, tuple[str, int | None, Array]] = {}  # by input: the giver, its plan's cycle, the path
        self._situation: ControlInputs | None = None
        self._elapsed = self._batch_clock()

    def _keep(self, **changes: Any) -> None:
        vars(self.memory).update(changes)

    def _batch_clock(self) -> int:
        """Its own cycles since the batch began. Until then the estimator stays at the model's listed states."""
        batch, app, began = self.controller.spec.batch, self.settings.app, self.memory.began
        if batch is None:
            return 0
        if batch.clock is None:
            began = None if self._moment.mode is Mode.STANDBY else self.cycle if began is None else began
        elif batch.clock in self.signals.good:
            began = self.cycle - max(round(self.signals.good[batch.clock] / app.cycle_time), 0)
        elapsed = 0 if began is None else (self.cycle - began) // self.controller.every
        self._keep(began=began)
        if elapsed == 0:
            self._before = replace(self._before, estimator=None, regulator=None)
        if batch.clock and self.signals.quality[batch.clock] == LOST:
            self.hold = "its batch clock cannot be read"
        elif elapsed >= self.controller.app.cycle_at(batch.duration):
            self.hold = "its batch has ended"
        return elapsed

    @property
    def going(self) -> bool:
        return not (self.failure or self.hold)

    @property
    def guides(self) -> bool:
        """Of the plant-wide layer: it has a target for this cycle."""
        return self.going and bool(self.memory.aim)

    @property
    def starting(self) -> bool:
        return self._before.estimator is None

    def ahead(self, tag: str) -> list[tuple[int, float]]:
        """Announced values, by its own cycles from now."""
        return [(-(-cycles // self.controller.every), value) for cycles, value in self.settings.ahead(tag, self.cycle)]

    def ask_estimator(self, unmeasured: dict[str, float]) -> BlockCall:
        controller, signals, read_backs = self.controller, self.signals, self._moment.read_backs
        known = signals.state.last_known | read_backs.positions | unmeasured
        w = [known.get(name, math.nan) for name in controller.w]
        unread = []
        if (signals.causes or read_backs.unsure) and not self._moment.first_release_rules:
            held = (signals.causes.keys() | read_backs.unsure) - unmeasured.keys()
            unread = [j for j, name in enumerate(controller.w) if name in held]
        y = [math.nan if cv in signals.results else signals.good.get(cv, math.nan) for cv in controller.cvs]
        labs = [(round((self.cycle - sampled) / controller.every), i, value) for sampled, i, value in self.memory.labs]
        inputs = Measurement(self.cycle // controller.every, self.variant, np.array(w), np.array(y), labs, unread)
        return BlockCall("estimator", controller.name, self._before.estimator, inputs)

    def take_estimate(self, reply: BlockReply) -> None:
        if reply.error:
            self.failure = f"estimator: {reply.error}"
            return
        self.estimate = reply.result
        self._keep(estimator=reply.state, y=reply.result.y)

    def prepare(self, forecast: Array, idle: Collection[str], layer: "ControllerCycle | None") -> None:
        """Gathers what the target and the regulator need. `idle` are MVs that it plans but nobody will move."""
        assert self.estimate is not None
        controller, windup, tuning = (
            self.controller,
            self._moment.windup,
            self.settings.tuning(self.controller, self.cycle),
        )
        lost = [tag for tag in self.signals.causes if self.signals.quality[tag] == LOST]
        lost += self._moment.read_backs.unavailable
        if lost or idle or windup or layer:
            tuning = adjust.copied(tuning)
            if layer and layer.guides:
                adjust.follow(tuning, controller, layer.memory.aim, layer.memory.has_mv_target)
            if adjust.drop_lost(tuning, controller, {*lost, *idle}):
                self.hold = "none of its CVs can be read"
            adjust.block_directions(tuning, controller, windup, self.estimate.w)
        preview = sorted((n, i, value) for i, cv in enumerate(controller.cvs) for n, value in self.ahead(cv))
        self._situation = ControlInputs(self.variant, tuning, self.estimate, forecast, preview, None, self._elapsed)

    def needs_target(self) -> bool:
        """Of the plant-wide layer, whose target may stand for several cycles."""
        assert self._situation is not None
        tuning, (cycle, checksum) = self._situation.tuning, self.memory.aimed
        now, lasts = zlib.crc32(tuning.mvs.tobytes() + tuning.cvs.tobytes()), self.controller.spec.sample_time or 0
        if self.memory.aim and checksum == now and self.cycle - cycle < self.controller.app.cycle_at(lasts):
            self.due = False
        else:
            self._keep(aimed=(self.cycle, now))
        return self.due

    def path_of(self, name: str, now: float) -> Array | None:
        """A tag's planned values from this cycle on: from today's plan if there is one yet, else from the last."""
        controller, plan, age = self.controller, self.memory.plan, self.cycle - self.memory.plan_cycle
        if plan is None or self.hold or not self._still_good(age):
            return None
        if name in controller.u:
            return plan.u[:, controller.u.index(name)].repeat(controller.every)[age:] if self._may_move(name) else None
        if name not in controller.y:
            return None
        path = self._by_cycle(plan.y[:, controller.y.index(name)])[age:]
        return path + (now - path[0])

    def expected_change(self, output: int) -> float:
        """By its plan, from its last estimate to now."""
        plan, age = self.memory.plan, self.cycle - self.memory.plan_cycle
        if plan is None or not self.memory.plan_in_use or not 0 < age <= len(plan.u) * self.controller.every:
            return 0.0
        path = self._by_cycle(plan.y[:, output])
        return float(path[age] - path[(age - 1) // self.controller.every * self.controller.every])

    def _by_cycle(self, path: Array) -> Array:
        every = self.controller.every
        return (
            path
            if every == 1
            else np.interp(np.arange((len(path) - 1) * every + 1) / every, np.arange(len(path)), path)
        )

    def _still_good(self, age: int) -> bool:
        """A plan outlasts a few failed cycles, provided that it has been followed so far."""
        plan, steps = self.memory.plan, age // self.controller.every
        if plan is None or steps >= len(plan.u):
            return False
        return not self.failure or (self.memory.plan_in_use and steps < self.settings.app.max_failed_cycles)

    def _may_move(self, mv: str) -> bool:
        """Not by a plan that is older than a move by hand, since that plan would undo the move."""
        read_backs = self._moment.read_backs
        if mv not in self.signals.good or mv in read_backs.unavailable:
            return False
        is_planned_from_base = self.memory.plan is None or self.memory.plan_cycle >= read_backs.states[mv].based_in
        return is_planned_from_base and self.settings.of(mv, self.controller, self.cycle)["enabled"]

    def ask_target(self) -> BlockCall:
        assert self._situation is not None
        return BlockCall("target", self.controller.name, self.memory.target, self._situation)

    def take_target(self, reply: BlockReply) -> None:
        if reply.error or not reply.result.status.usable:
            self._keep(target=None)
            self._fail(f"target: {reply.error or reply.result.detail}")
            return
        self.target = target = reply.result
        aim = dict(zip(self.controller.u + self.controller.y, target.u.tolist() + target.y.tolist(), strict=True))
        self._keep(
            target=reply.state,
            aim=aim if self.controller.plans or target.status is Status.OPTIMAL else {},
            has_mv_target=target.has_mv_target,
        )

    def ask_regulator(self) -> BlockCall:
        assert self._situation is not None
        inputs = replace(self._situation, target=self.target)
        return BlockCall(self.controller.kind, self.controller.name, self._before.regulator, inputs)

    def take_plan(self, reply: BlockReply) -> None:
        plan = reply.result
        if reply.error or not plan.status.usable:
            self._fail(f"{self.controller.kind}: {reply.error or f'{plan.status}, {plan.detail}'}")
        elif not (np.isfinite(plan.u).all() and np.isfinite(plan.y).all()):
            self._fail(f"{self.controller.kind}: the plan is not finite")
        else:
            self.plan = plan
            self._keep(regulator=reply.state, plan=plan, plan_cycle=self.cycle)
        self.plan = self.plan or plan

    def _fail(self, cause: str) -> None:
        """The plan of an earlier round of this cycle stands."""
        if self.plan is None:
            self.failure = cause
        else:
            self.notes.append(f"the exchange stopped early, because of its {cause}")

    def conclude(self, mode: Mode, writes: bool, stand_in: str | None) -> dict[str, float]:
        """The values wanted for the MVs that this controller may write. Failure falls back on the last good plan."""
        memory, age, in_control = self.memory, self.cycle - self.memory.plan_cycle, mode is Mode.CONTROL
        usable = memory.plan is not None and not (self.hold or stand_in) and mode is not Mode.STANDBY
        usable = usable and self._still_good(age) and (age == 0 or memory.plan_in_use or not (in_control and writes))
        row = memory.plan.u[age // self.controller.every].tolist() if usable and memory.plan else None
        self._keep(
            regulator=memory.regulator if self.going and row else None,
            plan=memory.plan if row else None,
            plan_in_use=row is not None and in_control and writes,
            aim=memory.aim if self.target or not (self.due or self.hold or mode is Mode.STANDBY) else {},
            step=self.cycle // self.controller.every,
        )
        if self.due:
            failures = memory.failures + 1 if self.failure and in_control and not stand_in else 0
            idle = not (self.going or row or stand_in)
            self._keep(failures=failures, idle=idle, labs=[] if self.estimate else memory.labs[-100:])
        self.notes += [part.detail for part in (self.target, self.plan) if part and part.detail and not self.failure]
        if self.failure:
            action = f"following the plan of cycle {memory.plan_cycle}" if row else "holding its MVs still"
            action = f"{stand_in} stands in" if stand_in else action
            action = action if self.controller.plans else "each controller uses its own targets"
            self.notes.append(f"{self.failure}; {action}" if in_control and (writes or stand_in) else self.failure)
        elif self.hold and writes and mode is not Mode.STANDBY:
            self.notes.append(f"holding its MVs still, because {self.hold}")
        written = enumerate(self.controller.spec.mvs if writes and self.on else ())
        if row:
            return {mv: row[j] for j, mv in written if self._may_move(mv)}
        if self._moment.first_release_rules:  # a hold wrote the read-back
            return {mv: self.signals.good[mv] for _, mv in written if self._may_move(mv)}
        return {}


def _region(controller: ControllerLayout, last: int | None, signals: Signals) -> int | None:
    schedule = controller.spec.schedule
    if schedule is None or (value := signals.good.get(schedule.by)) is None:
        return last
    lowest, here, highest = (
        sum(value + margin >= region.above for region in schedule.regions)
        for margin in (-schedule.hysteresis, 0, schedule.hysteresis)
    )
    return here if last is None else min(max(last, lowest), highest)
