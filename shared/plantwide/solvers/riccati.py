"""The discrete Riccati equation, by doubling.

This is a standard method, known as the structure-preserving doubling algorithm. The stopping rules are our own.

SciPy's solver refuses modes on the unit circle that the cost or the inputs do not reach. Plants have those as a
matter of course: a level with no setpoint, or more MVs than CVs.
"""

import numpy as np

from plantwide.messages import Array

_MOST_DOUBLINGS = 45
_UNBOUNDED = 1e16  # times the largest weight: a P of this size has no limit
_TOLERANCE = 1e-12  # on the change of each diagonal entry of P, relative to that entry
_ROUNDING = 1e-16  # the same, relative to the largest


def riccati(A: Array, B: Array, Q: Array, r: Array) -> Array | None:
    """The least P, (n, n), that solves the equation below, or None if it grows without bound.

        P = Q + A'P A - A'P B (diag(r) + B'P B)^-1 B'P A

    A and Q are (n, n), B is (n, m), and r, (m,), is positive. Each iteration doubles the horizon whose cost P is.
    From P = Q and G = B diag(r)^-1 B', and with W = (I + G P)^-1, it replaces all three at once:

        P <- P + A'P W A        G <- G + A W G A'        A <- A W A
    """
    n = len(A)
    identity = np.eye(n)
    G = (B / r) @ B.T
    P = Q
    largest_weight = max(np.abs(Q).max(initial=0.0), r.max(initial=0.0))
    with np.errstate(all="ignore"):
        for _ in range(_MOST_DOUBLINGS):
            try:
                solved = np.linalg.solve(identity + G @ P, np.hstack([A, G]))
            except np.linalg.LinAlgError:
                return None
            WA, WG = solved[:, :n], solved[:, n:]
            change = A.T @ P @ WA
            P = P + (change + change.T) / 2
            G = G + A @ WG @ A.T
            A = A @ WA

            diagonal = np.diag(P)
            largest = diagonal.max(initial=0.0)
            if not np.isfinite(P).all() or largest > _UNBOUNDED * largest_weight:
                return None
            if (np.abs(np.diag(change)) <= _TOLERANCE * diagonal + _ROUNDING * largest).all():
                return P
    return None
