"""An application's blocks, built on first use. They hold caches only: all that matters travels in the calls."""

import json
from functools import cached_property, partial
from typing import Any

import numpy as np

from plantwide.coordination.layout import Layout, Unit
from plantwide.coordination.settings import Settings
from plantwide.design import Design, blame
from plantwide.estimation.extended import ExtendedFilter
from plantwide.estimation.filters import Filter
from plantwide.estimation.late_results import step_with_labs
from plantwide.estimation.linear import LinearFilter
from plantwide.estimation.moving_horizon import MovingHorizon
from plantwide.linear.regulator import Lqr, Regulator
from plantwide.messages import BlockCall, BlockReply, Estimate, FilterState, Measurement, Situation, Variant
from plantwide.models.linear import ModelError
from plantwide.models.nonlinear import NonlinearModel
from plantwide.nonlinear.nmpc import Nmpc
from plantwide.spec.application import Application
from plantwide.targets.batch import BatchSelector
from plantwide.targets.linear import LinearSelector
from plantwide.targets.nonlinear import NonlinearSelector
from plantwide.targets.selector import Selector


class Kit:
    """The blocks of one controller, for one variant of its model."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._nonlinear = NonlinearModel(design) if design.unit.kind == "nmpc" else None

    @cached_property
    def estimator(self) -> Filter:
        kalman = ExtendedFilter(self._nonlinear) if self._nonlinear else LinearFilter(self.design)
        return MovingHorizon(kalman, self._nonlinear) if self.design.unit.spec.estimator.type == "mhe" else kalman

    @cached_property
    def target(self) -> Selector | BatchSelector:
        if self.design.unit.spec.batch:
            return BatchSelector(self.design)
        return NonlinearSelector(self._nonlinear) if self._nonlinear else LinearSelector(self.design)

    @cached_property
    def regulator(self) -> Regulator | Nmpc:
        if self._nonlinear:
            return Nmpc(self._nonlinear)
        return Lqr(self.design) if self.design.unit.spec.formulation == "lqr" else Regulator(self.design)


class Blocks:
    def __init__(self, app: Application) -> None:
        self.app, self.layout = app, Layout(app)
        self._plain: dict[tuple[str, int], Kit] = {}
        self._multiplied: dict[tuple[str, int], dict[str, Kit]] = {}

    def kit(self, controller: str, variant: Variant) -> Kit:
        key, unit = (controller, variant.region), self.layout.units[controller]
        if key not in self._plain:
            self._plain[key] = Kit(Design(unit, Variant(variant.region, {})))
        if not variant.gains:
            return self._plain[key]
        kits, gains = self._multiplied.get(key, {}), json.dumps(variant.gains, sort_keys=True)
        if gains not in kits:
            kit = Kit(Design(unit, variant, self._plain[key].design))
            self._multiplied[key] = kits = dict([*kits.items(), (gains, kit)][-2:])
        return kits[gains]

    def warm(self, kind: str) -> None:
        """Builds what the first cycle will need. Raises Problem for a controller that cannot be built."""
        for unit in self.layout.units.values():
            if kind in unit.block_kinds:
                self.warm_one(unit, kind)

    def warm_one(self, unit: Unit, kind: str) -> None:
        settings = Settings(self.app)
        for region in range(len(unit.models)):
            with blame(*unit.place), np.errstate(all="ignore"):
                kit = self.kit(unit.name, Variant(region, settings.gains(unit)))
                block = getattr(kit, kind if kind in ("estimator", "target") else "regulator")
                if isinstance(block, Selector | Nmpc):
                    block.aims(settings.goals(unit, 0))
                elif isinstance(block, Regulator):
                    _warm_regulator(block, settings, unit)

    def run(self, call: BlockCall) -> BlockReply:
        """Never raises: a block that breaks is a failed cycle, and the cycle knows what to do about that."""
        try:
            with np.errstate(all="ignore"):
                if isinstance(call.inputs, Measurement):
                    step = partial(self._estimate, call.controller)
                    if memory := self.layout.units[call.controller].lab_memory:
                        return BlockReply(*step_with_labs(step, memory, call.state, call.inputs))
                    return BlockReply(*step(call.state, call.inputs))
                return BlockReply(*self._decide(call.kind, call.controller, call.state, call.inputs))
        except Exception as error:
            cause = str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
            return BlockReply(error=cause[:300] or type(error).__name__)

    def _decide(self, kind: str, controller: str, state: Any, inputs: Situation) -> tuple[Any, Any]:
        kit = self.kit(controller, inputs.variant)
        return (kit.target if kind == "target" else kit.regulator).step(state, inputs)

    def _estimate(
        self, controller: str, states: list[FilterState] | None, inputs: Measurement
    ) -> tuple[list[FilterState], Estimate]:
        """Every region's model is estimated all the time, so that a change of region finds it up to date."""
        results = []
        for region in range(len(self.layout.units[controller].models)):
            estimator = self.kit(controller, Variant(region, inputs.variant.gains)).estimator
            state = estimator.rescaled(states[region]) if states else None
            if state is not None and state.gains != inputs.variant.gains:
                before = self.kit(controller, Variant(region, state.gains)).estimator
                state = estimator.take_over(state, before)
            results.append(estimator.step(state, inputs))
        return [state for state, _ in results], results[inputs.variant.region][1]


def _warm_regulator(block: Regulator, settings: Settings, unit: Unit) -> None:
    aims = block.aims(settings.goals(unit, 0))
    if aims.mv.on.any() and not aims.l1:
        zones = (aims.limited & ~aims.tracked).any()
        for steer in [True] if aims.economics else [False, True] if zones else [False]:
            if block.gain(aims, steer) is None if isinstance(block, Lqr) else block.problem(aims, steer).note:
                raise ModelError("its model has an unstable mode that its MVs cannot reach")
