"""The `optimize` section as a nonlinear program, for any transcription and any number of elements."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from plantwide.application.application import Application
from plantwide.application.dynamic import Transcription
from plantwide.application.formulas import Formulas, bounds
from plantwide.control.nonlinear.transcription import each_element, outputs_at, times_of, transcribe
from plantwide.messages import Array
from plantwide.models.equations import compile_ode
from plantwide.models.errors import ModelError
from plantwide.models.expressions import column, from_terms, reach_of
from plantwide.models.scales import free_run, span_of


class OpenLoop:
    """The model, scaled, with the duration's first guess as its unit of time. Its q is [scaled MVs; parameters].

    Its outputs are the constraints' gaps, scaled, and then the formulas' terms, among them all that is shown.
    """

    def __init__(self, app: Application) -> None:
        assert app.optimize is not None
        self.app, self.spec = app, app.optimize
        spec = self.spec
        self.formulas = formulas = Formulas(app, spec.model).read(spec, ("optimize",), ends=True)
        model, names = formulas.spec, app.outputs_of(spec.model)
        self.mvs = spec.mvs or [name for name in model.inputs if name in app.mvs]
        cvs = [name for name in app.cvs if name in names]
        self.shown = {name: formulas.term(name) for name in dict.fromkeys([*cvs, *model.states, *model.outputs])}
        self.plots = [
            [[formulas.expression(text, (), "final") for text in (curve.x, curve.y)] for curve in plot.curves]
            for plot in spec.plots
        ]
        limited = {name: app.cvs[name] for name in cvs if app.cvs[name].enabled}
        for parts in (model.states, limited):
            formulas.path += [rule for name, part in parts.items() for rule in bounds(name, part.low, part.high)]

        others = [name for name in model.inputs if name not in self.mvs]
        gaps = [rule.gap for rule in formulas.path]
        ode = compile_ode(app, spec.model, self.mvs + others, [*gaps, *formulas.terms], smooth=True)
        self.parameters = [*others, *ode.parameters]
        listed = zip([*self.mvs, *self.parameters], ode.dae.home[len(ode.states) :], strict=True)
        q = np.array([spec.initial.get(name, value) for name, value in listed])
        x0 = np.array([spec.initial.get(name, value) for name, value in zip(ode.states, ode.x_listed, strict=True)])
        tags, n_u, n_w = [app.mvs[name] for name in self.mvs], len(self.mvs), len(model.inputs)
        self.p, self.u_zero, self.u_size = q[n_u:], q[:n_u], np.array([span_of(tag) for tag in tags])
        self.u_low, self.u_high = (
            (np.array([none if getattr(tag, key) is None else getattr(tag, key) for tag in tags]) - self.u_zero)
            / self.u_size
            for key, none in (("low", -np.inf), ("high", np.inf))
        )

        self.time, lengths = spec.duration.value, np.array(spec.grid or [1.0] * spec.steps)
        self.shares = lengths / lengths.sum()
        x, h = free_run(replace(ode, p_listed=q[n_w:]), q[:n_w], x0, self.time)
        if not np.isfinite(h[0]).all():
            raise ModelError("its model or its formulas give no number at the start")
        self.x_size, h_size = (np.where(size > 0, size, 1.0) for size in (np.nanmax(np.abs(v), axis=0) for v in (x, h)))
        self.n_gaps = n_gaps = len(gaps)
        self.size_of = lambda node: reach_of(node, np.nan_to_num(h[-1, n_gaps:]), h_size[n_gaps:], self.time)
        dae = ode.rescaled(self.x_size, self.time)
        f, g, h_all = dae.function(
            dae.x, dae.z, dae.q * np.append(self.u_size, np.ones(len(self.p))) + np.append(self.u_zero, 0 * self.p)
        )
        home = np.concatenate([x0 / self.x_size, np.zeros(n_u), self.p])
        self.dae = replace(dae, f=f, g=g, h=h_all / np.append(h_size[:n_gaps], np.ones(len(formulas.terms))), home=home)
        self.start = np.append(x0 / self.x_size, self.dae.algebraic(home[: len(x0)], home[len(x0) :]))
        if np.isnan(self.start).any():
            raise ModelError("its algebraic equations have no solution at the start")

    def move_limits(self) -> Array:
        """(2, n_u) down and up, scaled: per unit of this problem's time, or per step if the file has no sample_time."""
        tags = [self.app.mvs[name] for name in self.mvs]
        limits = [
            [getattr(tag, key) or tag.max_move or np.inf for tag in tags] for key in ("max_move_down", "max_move_up")
        ]
        return np.array(limits) / self.u_size * (self.time / self.app.sample_time if self.app.sample_time else 1.0)


@dataclass(frozen=True)
class Course:
    """The MVs and the duration, scaled, with the nodes at the elements' ends."""

    U: Array  # (steps, n_u)
    stretch: float  # the duration over its first guess
    ends: Array  # (steps * elements, n_x + n_z)


class Formulation:
    """The variables are [the MVs by step; the stretch of time; the nodes].

    The constraints are [the equations; the path's gaps by element; the end's gaps; the moves].
    """

    def __init__(self, problem: OpenLoop, how: Transcription, elements: int) -> None:
        self.problem, self.elements = problem, elements
        dae, formulas, N, n_u = problem.dae, problem.formulas, len(problem.shares), len(problem.mvs)
        assert formulas.objective is not None
        U, stretch, p = ca.MX.sym("u", n_u, N), ca.MX.sym("stretch"), ca.MX.sym("p", len(problem.p))
        q = each_element(ca.vertcat(U, ca.repmat(p, 1, N)), elements)
        lengths = stretch * ca.DM(problem.shares.repeat(elements) / elements).T
        integrands = formulas.integrands()
        sizes = np.array([problem.size_of(f"integral {i}") for i in integrands])
        rates = column(
            [dae.h[problem.n_gaps + i] * problem.time / size for i, size in zip(integrands, sizes, strict=True)]
        )
        form = transcribe(dae, how, rates, ca.MX(ca.DM(problem.start)), q, lengths)
        h = outputs_at(dae, form.ends, q)
        terms = {
            "value": h[problem.n_gaps :, -1],
            "integral": {i: form.integrals[k] * sizes[k] for k, i in enumerate(integrands)},
        }
        self.size = problem.size_of(formulas.objective)
        cost = ca.MX(from_terms(formulas.objective, stretch * problem.time, **terms)) / self.size
        at_end = [from_terms(r.gap, stretch * problem.time, **terms) / problem.size_of(r.gap) for r in formulas.end]

        limits = problem.move_limits()
        slow = np.flatnonzero(np.isfinite(limits).any(axis=0)).tolist()
        moves = ca.diff(U[slow, :], 1, 1) if slow and N > 1 else ca.MX(0, 0)
        if problem.app.sample_time and moves.numel():
            moves /= stretch * ca.DM(np.tile(problem.shares[:-1], (len(slow), 1)))
        rules = [*formulas.path * (N * elements), *formulas.end]
        self.n_equations, self.n_choices = form.residuals.numel(), n_u * N + 1
        self.end_rows = self.n_equations + np.arange(len(rules) - len(formulas.end), len(rules))
        self.names = [*["the equations"] * self.n_equations, *(r.text for r in rules), *["max_move"] * moves.numel()]
        none, down, up = np.zeros(self.n_equations), *(np.tile(side[slow], N - 1) for side in limits)
        g_low, g_high = (
            np.append(none, [0 if r.equal else -np.inf for r in rules]),
            np.append(none, np.zeros(len(rules))),
        )
        duration, free = problem.spec.duration, np.full(dae.x.numel(), np.inf)
        w_low, w_high = (
            np.concatenate([np.tile(u, N), [(time or problem.time) / problem.time], np.resize(node, self.n_equations)])
            for u, time, node in (
                (problem.u_low, duration.low, np.append(-free, dae.z_low)),
                (problem.u_high, duration.high, np.append(free, dae.z_high)),
            )
        )
        self.limits = w_low, w_high, np.append(g_low, -down), np.append(g_high, up)
        w, g = ca.veccat(U, stretch, form.variables), ca.veccat(form.residuals, h[: problem.n_gaps, :], *at_end, moves)
        self.nlp = {"x": w, "p": p, "f": ca.densify(cost), "g": ca.densify(g)}
        self.symbolic, self._times = form.symbolic, times_of(how, dae)
        self.results = ca.Function("results", [w, p], [cost * self.size, form.ends, h, self.nlp["g"]])

    def pack(self, course: Course) -> Array:
        """The nodes are read off the course, whatever its number of elements."""
        count = len(course.U) * self.elements
        at = ((np.arange(count)[:, None] + self._times) / count).ravel()
        path = np.vstack([self.problem.start, course.ends])
        nodes = np.column_stack([np.interp(at, np.linspace(0, 1, len(path)), values) for values in path.T])
        return np.concatenate([course.U.ravel(), [course.stretch], nodes.ravel()[: self.n_equations]])

    def unpack(self, w: Array) -> Course:
        U = w[: self.n_choices - 1].reshape(len(self.problem.shares), len(self.problem.mvs))
        return Course(U, float(w[self.n_choices - 1]), self.results(w, self.problem.p)[1].full().T)
