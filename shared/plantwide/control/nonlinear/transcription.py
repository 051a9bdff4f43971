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
_INTEGRATOR_TOLERANCE = 1e-10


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
    """dx/dt = f and 0 = g as equations in finitely many variables, by one of three methods.

        collocation        the variables are all nodes, and a polynomial through them meets the DAE at each
        multiple shooting  the variables are the elements' ends, and an integrator must reach each from the last
        sequential         no variables and no equations: one integration runs through all elements

    `start` is a node whose z is only a guess. `q` and `lengths` have a column an element. The `integrands` are
    integrated over time along the way.
    """
    n = start.numel()
    count = q.shape[1]
    times = times_of(how, dae)
    if n * len(times) * count > MAX_VARIABLES:
        raise ModelError(f"its problem has more than the limit of {MAX_VARIABLES} variables; take fewer steps")
    if how.method == "sequential" and not _collocates(how, dae):
        ends, integrals = _shooting_element(dae, integrands).mapaccum(count)(start, q, lengths)
        return Transcribed(ca.MX(0, count), ca.MX(0, count), ends, ca.sum2(integrals), symbolic=False)
    nodes = ca.MX.sym("nodes", n * len(times), count)
    ends = nodes[n * (len(times) - 1) :, :]
    starts = ca.horzcat(start, ends[:, : count - 1])
    if _collocates(how, dae):
        residuals, integrals = _collocation_element(dae, integrands, times).map(count)(starts, nodes, q, lengths)
        return Transcribed(nodes, residuals, ends, ca.sum2(integrals), symbolic=True)
    reached, integrals = _shooting_element(dae, integrands).map(count)(starts, q, lengths)
    return Transcribed(nodes, reached - ends, ends, ca.sum2(integrals), symbolic=False)


def _collocation_element(dae: Dae, integrands: ca.SX, times: Array) -> ca.Function:
    """(start, nodes, q, length h) to (residuals, integrals), for an element with m nodes.

    With N the integration matrix, the residuals at the nodes are  inv(N) (x - x_start) - h f  and  g.
    """
    n_x, m = dae.x.numel(), len(times)
    N = integration_matrix(times)
    start = ca.SX.sym("start", n_x + dae.n_z)
    nodes = ca.SX.sym("nodes", n_x + dae.n_z, m)
    h = ca.SX.sym("h")
    sides = ca.Function("sides", [ca.vertcat(dae.x, dae.z), dae.q], [dae.f, dae.g, integrands])
    at_nodes = [sides(nodes[:, j], dae.q) for j in range(m)]
    f, g, rates = (ca.horzcat(*columns) for columns in zip(*at_nodes, strict=True))
    slopes = ca.mtimes(nodes[:n_x, :] - ca.repmat(start[:n_x, 0], 1, m), np.linalg.inv(N).T)
    residuals = ca.vec(ca.vertcat(slopes - h * f, g))
    integrals = h * ca.mtimes(rates, N[-1])
    return ca.Function("element", [start, ca.vec(nodes), dae.q, h], [residuals, integrals], {"cse": True})


def _shooting_element(dae: Dae, integrands: ca.SX) -> ca.Function:
    """(start, q, length) to ([x; z] at the end, integrals), by an integrator.

    The integrals are further states, so that their error is controlled too.
    """
    n_x = dae.x.numel()
    h = ca.SX.sym("h")
    sums = ca.SX.sym("sums", integrands.numel())
    none = np.empty(0)
    in_unit_time = Dae(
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
    start = ca.MX.sym("start", n_x + dae.n_z)
    q = ca.MX.sym("q", dae.q.numel())
    length = ca.MX.sym("h")
    x0 = ca.vertcat(start[:n_x], ca.DM.zeros(sums.numel()))
    end = in_unit_time.integrator(_INTEGRATOR_TOLERANCE)(x0=x0, z0=start[n_x:, 0], p=ca.vertcat(q, length))
    end_node = ca.vertcat(end["xf"][:n_x], ca.vec(end["zf"]))
    integrals = end["xf"][n_x:, 0]
    return ca.Function("shot", [start, q, length], [end_node, integrals])


def outputs_at(dae: Dae, nodes: ca.MX, q: ca.MX) -> ca.MX:
    """h for each column of `nodes` and `q`."""
    return ca.Function("outputs", [ca.vertcat(dae.x, dae.z), dae.q], [dae.h]).map(q.shape[1])(nodes, q)


def each_element(steps: ca.MX, elements: int) -> ca.MX:
    """From a column a step to a column an element."""
    return steps[:, np.arange(steps.shape[1]).repeat(elements).tolist()]
