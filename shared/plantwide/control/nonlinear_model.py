"""A nonlinear controller's equations, scaled and augmented like its linear design, with time counted in cycles."""

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from plantwide.application.formulas import bounds, limits_among
from plantwide.control.augmented_model import AugmentedModel
from plantwide.messages import Array
from plantwide.models.collocation import Collocation, node_times
from plantwide.models.dae import Integrator
from plantwide.solvers.matrices import dense


class NonlinearModel:
    """dx/dt = f(x, w) + Bd d and y = h(x, w) + Cd d, as a DAE whose q is [w; d].

    A disturbance pushes in the direction that its input has at the nominal point. Added to the input itself, it could
    take that input to where the equations have no meaning. An estimated parameter does enter the equations.

    The rows of h are the outputs; then the gaps of the constraints, scaled, with the states' bounds last; then the
    terms of the formulas, in engineering units.
    """

    def __init__(self, augmented: AugmentedModel) -> None:
        linearised, scales, formulas = augmented.linearised, augmented.scales, augmented.formulas
        ode, x0, n_y = linearised.ode, linearised.x0, len(augmented.controller.y)
        assert ode is not None and formulas is not None
        self.augmented = augmented
        self.n_x, self.n_w, self.n_d = n_x, n_w, n_d = len(x0), len(augmented.controller.w), len(augmented.entries)
        self.x_low, self.x_high = (bound[:n_x] for bound in augmented.bounds)
        x, w, d = ca.SX.sym("x", n_x), ca.SX.sym("w", n_w), ca.SX.sym("d", n_d)
        inputs = ca.vertcat(w, d[: len(scales.w) - n_w, 0]) * scales.w + linearised.w.zero
        q = ca.vertcat(inputs, ca.DM(ode.p_listed))
        f, g, h = ode.dae.function(x * ca.DM(scales.x) + ca.DM(x0), ode.dae.z, q)

        per_cycle = augmented.app.cycle_time / scales.x
        B = ode.linearised(x0, linearised.w.zero, ode.p_listed)[3] * scales.w * per_cycle[:, None]
        Bd, Cd = dense(augmented.Bd).copy(), dense(augmented.Cd).copy()
        for k, entry in enumerate(augmented.entries):
            if entry.kind == "input":
                Bd[:, k] = B[:, entry.index]
            elif entry.kind == "parameter":
                Bd[:, k], Cd[:, k] = 0, 0

        last_rule = n_y + len(formulas.path)
        gaps = [h[i] / scales.y[i] for i in range(n_y, last_rule)]
        self.gap_names = [rule.text for rule in formulas.path]
        for i, name in enumerate(ode.states):
            low, high = limits_among(formulas.spec.states[name].low, formulas.spec.states[name].high)
            gaps += [self.x_low[i] - x[i]] * (low is not None) + [x[i] - self.x_high[i]] * (high is not None)
            self.gap_names += [rule.text for rule in bounds(name, low, high)]
        self.gap_low = np.full(len(gaps), -np.inf)
        self.gap_low[[i for i, rule in enumerate(formulas.path) if rule.equal]] = 0
        self.gaps, self.terms = slice(n_y, n_y + len(gaps)), slice(n_y + len(gaps), None)
        y = (h[:n_y, 0] - augmented.y_scaling.zero) / scales.y[:n_y] + ca.mtimes(_constant(Cd), d)
        self.dae = replace(
            ode.dae,
            x=x,
            q=ca.vertcat(w, d),
            f=f * ca.DM(per_cycle) + ca.mtimes(_constant(Bd), d),
            g=g,
            h=ca.vertcat(y, *gaps, h[last_rule:, 0]),
            home=np.zeros(n_x + n_w + n_d),
            z_guess=np.nan_to_num(ode.dae.algebraic(x0, np.concatenate([linearised.w.zero, ode.p_listed])), nan=1.0),
        )

    def linearised(self, x: Array, w: Array, d: Array) -> list[Array]:
        """f, h, then the slopes of f and of h by x, w and d."""
        f, h, A, B, C, D = self.dae.linearised(x, np.concatenate([w, d]))
        return [f, h, A, B[:, : self.n_w], B[:, self.n_w :], C, D[:, : self.n_w], D[:, self.n_w :]]

    def cost_slope(self, slopes: Array) -> Array:
        """From the slopes of h, those of a continuous controller's economic objective, per cycle."""
        sign = 1 if self.augmented.controller.spec.maximize is None else -1
        return sign * self.augmented.app.cycle_time * slopes[self.terms.start]

    def node(self, x: Array, w: Array, d: Array) -> Array:
        """[x; z], with a guess at z if it cannot be found."""
        if not self.dae.n_z:
            return x
        z = self.dae.algebraic(x, np.concatenate([w, d]))
        return np.concatenate([x, self.dae.z_guess if np.isnan(z).any() else z])

    @cached_property
    def integrator(self) -> Integrator:
        return Integrator(self.dae, 1e-8)

    @cached_property
    def elements(self) -> int:
        """One element a cycle copes with any decay, but not with fast growth or oscillation."""
        spec = self.augmented.controller.spec
        A = self.linearised(np.zeros(self.n_x), np.zeros(self.n_w), np.zeros(self.n_d))[2]
        rates = np.linalg.eigvals(A) * max(spec.grid or [1])
        needed = np.ceil(np.maximum(rates.real, np.abs(rates.imag)).max(initial=0.0) / 1.5)
        return spec.transcription.elements or int(np.clip(needed, 1, 8))

    def collocation(self, steps: int, by: slice) -> Collocation:
        how = self.augmented.controller.spec.transcription
        return Collocation(self.dae, node_times(how.points, how.nodes), self.elements, steps, by)


def _constant(M: Array) -> ca.DM:
    return ca.sparsify(ca.DM(M)) if M.size else ca.DM(*M.shape)
