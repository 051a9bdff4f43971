"""A controller's model, made ready for its blocks: linearised, scaled and augmented with disturbances."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from plantwide.application.controllers import MAX_HORIZON
from plantwide.application.formulas import Formulas
from plantwide.application.grammar import Node
from plantwide.application.models import Equations, StateSpace
from plantwide.control import disturbances
from plantwide.coordination.layout import ControllerLayout
from plantwide.messages import Array, ModelVariant
from plantwide.models.building import Linearised, linear_form, linearise
from plantwide.models.errors import ModelError, errors_located_at
from plantwide.models.expressions import reach_of
from plantwide.models.scales import Scales, Timing, scales_of, timing_of, widened
from plantwide.models.steady_state import SteadyState
from plantwide.solvers.matrices import compact, dense


class AugmentedModel:
    """x[k+1] = A x + B w + Bd d and y = C x + D w + Cd d, all scaled.

    With gain multipliers, `plain` is the design without them. It lends its scales, so that states carry over.
    """

    def __init__(
        self, controller: ControllerLayout, variant: ModelVariant, plain: "AugmentedModel | None" = None
    ) -> None:
        self.controller, self.variant, self.place = controller, variant, controller.place
        self.app = app = controller.app
        self.n_u, self.n_cv = len(controller.u), len(controller.cvs)
        self.is_mv = np.array([name in app.mvs for name in controller.w])
        name, spec = controller.models[variant.region], controller.spec
        self.formulas = None
        if controller.kind == "nmpc":
            self.formulas = Formulas(app, name).read(spec, self.place, ends=bool(spec.batch))
        n_w, n_y = len(controller.w), len(controller.y)
        with errors_located_at("models", name):
            # Its inputs go on with the estimated parameters, and its outputs with what the formulas need.
            self.linearised = linearised = self._linearise(name)
            self.timing: Timing = plain.timing if plain else timing_of(linearised.model)
            self.scales: Scales = plain.scales if plain else self._scales()
            whole = self.scales.apply(linearised.model)
            if not all(np.isfinite(M.data).all() for M in (whole.A, whole.B, whole.C, whole.D)):
                raise ModelError("its numbers are too large or too far apart to work with")
            whole = replace(whole, C=whole.C[:n_y], D=whole.D[:n_y])
            self.model = model = replace(whole, B=whole.B[:, :n_w], D=whole.D[:, :n_w])
            self.steady_state = SteadyState(model)
        self.w_scaling = replace(linearised.w, scale=self.scales.w).part(0, n_w)
        self.y_scaling = replace(linearised.y, scale=self.scales.y).part(0, n_y)
        self.v_scaling = self.w_scaling.part(self.n_u)

        of_curves, window = not isinstance(app.models[name], Equations | StateSpace), self.timing.window
        with errors_located_at(*self.place, "estimator"):
            self.entries: list[disturbances.Entry] = (
                plain.entries if plain else disturbances.choose(whole, self.steady_state, controller, window, of_curves)
            )
            Bd, Cd = disturbances.matrices(whole, self.entries, self.n_cv, window)
        self.A, self.B, self.C, self.D, self.Bd, self.Cd = map(compact, (model.A, model.B, model.C, model.D, Bd, Cd))

        # At rest x = Xw w + Xd d + V a and y = Gw w + Gd d + H a, with the imbalance Rw w + Rd d.
        (Xw, self.Rw), (Xd, self.Rd) = self.steady_state.solve(model.B), self.steady_state.solve(Bd)
        self.Gw, self.Gd = model.C @ Xw + dense(model.D), model.C @ Xd + dense(Cd)
        self.Xw, self.Xd = compact(Xw), compact(Xd)

    def _linearise(self, name: str) -> Linearised:
        app, controller, spec = self.app, self.controller, self.controller.spec
        if missing := [output for output in controller.y if output not in app.outputs_of(name)]:
            raise ModelError(f"it does not give {', '.join(missing)}, which another controller needs")
        inputs = controller.w + spec.estimator.parameters
        if not isinstance(app.models[name], Equations):
            return linear_form(app, name, inputs, controller.y, self.variant.gains)
        if self.formulas:
            outputs = [*controller.y, *(rule.gap for rule in self.formulas.path), *self.formulas.terms]
            return linearise(app, name, inputs, outputs, {}, for_nmpc=True, batch=bool(spec.batch))
        region = spec.schedule.regions[self.variant.region - 1] if spec.schedule and self.variant.region else spec
        return linearise(app, name, inputs, controller.y, region.linearize_at)

    def _scales(self) -> Scales:
        mvs = [self.app.mvs[mv] for mv in self.controller.u]
        if not self.controller.spec.batch:
            return scales_of(self.linearised, mvs, self.timing.window)
        scales = scales_of(self.linearised, mvs, min(self.timing.window, self.horizon))
        return widened(scales, self.linearised, self.app.cycle_time, self.horizon)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """On [x; d], scaled: those of an equations model's states and estimated parameters."""
        ode, n_x, spec = (
            self.linearised.ode,
            self.model.n_x,
            self.app.models[self.controller.models[self.variant.region]],
        )
        low, high = np.full((2, n_x + len(self.entries)), [[-np.inf], [np.inf]])
        if ode and isinstance(spec, Equations):
            low[:n_x], high[:n_x] = (np.array([ode.x_low, ode.x_high]) - self.linearised.x0) / self.scales.x
            for k, entry in enumerate(self.entries, n_x):
                if entry.kind == "parameter" and (p := spec.parameters.get(entry.name)):
                    for bound, value in ((low, p.low), (high, p.high)):
                        bound[k] = bound[k] if value is None else (value - p.value) / self.scales.w[entry.index]
        return low, high

    @cached_property
    def objective_scale(self) -> float:
        """About how far the MVs can move the economic objective, per cycle; 1 if there is none."""
        if not self.formulas or self.formulas.objective is None:
            return 1.0
        return self.size_of(self.formulas.objective) / (self.horizon if self.controller.spec.batch else 1)

    def size_of(self, formula: Node) -> float:
        """How far the MVs can move a formula's value."""
        assert self.formulas is not None
        first = len(self.scales.y) - len(self.formulas.terms)
        time = self.app.cycle_time * (self.horizon if self.controller.spec.batch else 1)
        return reach_of(formula, self.linearised.y.zero[first:], self.scales.y[first:], time)

    @cached_property
    def horizon(self) -> int:
        spec, timing = self.controller.spec, self.timing
        if spec.batch:
            return max(self.app.cycle_at(spec.batch.duration), 1)
        if spec.horizon or spec.grid:
            return spec.horizon or sum(spec.grid or [])
        shortest, longest = (10, 30) if self.controller.kind == "nmpc" else (40 if timing.ramps else 20, 120)
        by_model = max(min(max(timing.settling, shortest), longest), self.model.memory + 10)
        asked = (spec.control_horizon or 0, sum(spec.blocking or []), max(spec.coincidence_points or [0]))
        return min(max(by_model, *asked), MAX_HORIZON)

    def at_rest(self, w: Array, y: Array) -> tuple[Array, Array]:
        """The x and d with which the plant stands still at these inputs and CVs. A CV that is NaN is left out."""
        read = np.flatnonzero(~np.isnan(y))
        n_d, n_a = len(self.entries), self.steady_state.n_a
        system = np.block([[self.Gd[read], self.steady_state.H[read]], [self.Rd, np.zeros((n_a, n_a))]])
        found = np.linalg.lstsq(system, np.concatenate([y[read] - self.Gw[read] @ w, -self.Rw @ w]))[0]
        d, a = found[:n_d], found[n_d:]
        return self.Xw @ w + self.Xd @ d + self.steady_state.V @ a, d

    def scaled_inputs(self, w: Array) -> Array:
        """An input that has never been read stands at its nominal value."""
        scaled = self.w_scaling.scaled(w)
        return np.where(np.isnan(scaled), 0.0, scaled)

    @cached_property
    def disturbance_scales(self) -> Array:
        """Engineering units in one scaled unit of each disturbance; for a state, per time unit."""
        per_time = 1 / ((self.timing.window - self.model.memory) * self.app.cycle_time)
        scales = {"input": self.scales.w, "parameter": self.scales.w, "state": self.scales.x * per_time}
        return np.array([scales.get(entry.kind, self.scales.y)[entry.index] for entry in self.entries])
