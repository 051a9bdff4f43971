"""A DAE over a row of elements, as variables and equations of a nonlinear program."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from plantwide.application.dynamic import Transcription
from plantwide.messages import Array
from plantwide.models.collocation import integration_matrix, node_times
from plantwide.models.dae import Dae
from plantwide.models.errors import ModelError

MAX_VARIABLES = 200_000
_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Transcribed:
    """A column an element. A node is [x; z]."""

    variables: ca.MX  # the nodes: all with collocation, the last with multiple shooting, none if sequential
    residuals: ca.MX
    ends: ca.MX
    integrals: ca.MX  # over all elements
    symbolic: bool  # no integrator is inside


def times_of(how: Transcription, dae: Dae) -> Array:
    """Where an element's nodes lie in it."""
    return node_times(how.points, how.nodes) if _collocates(how, dae) else np.ones(1)


def _collocates(how: Transcription, dae: Dae) -> bool:
    return how.method == "collocation" or not dae.x.numel()


def transcribe(dae: Dae, how: Transcription, integrands: ca.SX, start: ca.MX, q: ca.MX, lengths: ca.MX) -> Transcribed:
    """`start` is a node whose z is only a guess. `q` and `lengths` have a column an element."""
    n, count, times = start.numel(), q.shape[1], times_of(how, dae)
    if n * len(times) * count > MAX_VARIABLES:
        raise ModelError(f"its problem has more than the limit of {MAX_VARIABLES} variables; take fewer steps")
    if how.method == "sequential" and not _collocates(how, dae):
        ends, integrals = _shot(dae, integrands).mapaccum(count)(start, q, lengths)
        return Transcribed(ca.MX(0, count), ca.MX(0, count), ends, ca.sum2(integrals), False)
    nodes = ca.MX.sym("nodes", n * len(times), count)
    ends = nodes[n * (len(times) - 1) :, :]
    starts = ca.horzcat(start, ends[:, : count - 1])
    if _collocates(how, dae):
        residuals, integrals = _collocated(dae, integrands, times).map(count)(starts, nodes, q, lengths)
        return Transcribed(nodes, residuals, ends, ca.sum2(integrals), True)
    reached, integrals = _shot(dae, integrands).map(count)(starts, q, lengths)
    return Transcribed(nodes, reached - ends, ends, ca.sum2(integrals), False)


def _collocated(dae: Dae, integrands: ca.SX, times: Array) -> ca.Function:
    n_x, m, weights = dae.x.numel(), len(times), integration_matrix(times)
    start, nodes, h = ca.SX.sym("start", n_x + dae.n_z), ca.SX.sym("nodes", n_x + dae.n_z, m), ca.SX.sym("h")
    sides = ca.Function("sides", [ca.vertcat(dae.x, dae.z), dae.q], [dae.f, dae.g, integrands])
    f, g, rates = (ca.horzcat(*part) for part in zip(*(sides(nodes[:, j], dae.q) for j in range(m)), strict=True))
    slopes = ca.mtimes(nodes[:n_x, :] - ca.repmat(start[:n_x, 0], 1, m), np.linalg.inv(weights).T)
    results = [ca.vec(ca.vertcat(slopes - h * f, g)), h * ca.mtimes(rates, weights[-1])]
    return ca.Function("element", [start, ca.vec(nodes), dae.q, h], results, {"cse": True})


def _shot(dae: Dae, integrands: ca.SX) -> ca.Function:
    """The integrals ride along as further states, so that their error is controlled too."""
    n_x, h, sums = dae.x.numel(), ca.SX.sym("h"), ca.SX.sym("sums", integrands.numel())
    none = np.empty(0)
    stretched = Dae(
        x=ca.vertcat(dae.x, sums),
        z=dae.z,
        q=ca.vertcat(dae.q, h),
        f=h * ca.vertcat(dae.f, integrands),
        g=dae.g,
        h=ca.SX(0, 1),
        z_guess=dae.z_guess,
        z_low=none,
        z_high=none,
        home=none,
    )
    start, q, length = ca.MX.sym("start", n_x + dae.n_z), ca.MX.sym("q", dae.q.numel()), ca.MX.sym("h")
    x0 = ca.vertcat(start[:n_x], ca.DM.zeros(sums.numel()))
    end = stretched.stepper(_TOLERANCE)(x0=x0, z0=start[n_x:, 0], p=ca.vertcat(q, length))
    return ca.Function("shot", [start, q, length], [ca.vertcat(end["xf"][:n_x], ca.vec(end["zf"])), end["xf"][n_x:, 0]])


def outputs_at(dae: Dae, nodes: ca.MX, q: ca.MX) -> ca.MX:
    return ca.Function("outputs", [ca.vertcat(dae.x, dae.z), dae.q], [dae.h]).map(q.shape[1])(nodes, q)


def each_element(steps: ca.MX, elements: int) -> ca.MX:
    return steps[:, np.arange(steps.shape[1]).repeat(elements).tolist()]
