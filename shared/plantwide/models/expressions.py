"""From the grammar's trees to CasADi expressions."""

import math
import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from plantwide.application.formulas import TIME
from plantwide.application.grammar import FUNCTIONS, Node
from plantwide.messages import Array

SHARP = 1e-10  # the width over which a root is rounded off at zero, where its true slope has no bound
_WELL_BELOW_ZERO = -1e-6
_WIDTH = 1e-3  # of the smooth functions, unless the equation gives one

Root = Callable[[ca.SX], ca.SX]


def signed_sqrt(x: ca.SX, width: ca.SX | float = _WIDTH) -> ca.SX:
    """sign(x) sqrt(|x|), rounded off within `width` of zero."""
    return x / ca.sqrt(ca.sqrt(x * x + width * width))


def strict_root(x: ca.SX) -> ca.SX:
    """A tank that runs empty has a level of zero, give or take rounding. Well below zero there is no root."""
    return signed_sqrt(x, SHARP) + ca.if_else(x < _WELL_BELOW_ZERO, math.nan, 0.0)


def _smooth_abs(x: ca.SX, width: ca.SX | float = _WIDTH) -> ca.SX:
    return ca.sqrt(x * x + width * width)


_NOT_IN_CASADI: dict[str, Callable[..., ca.SX]] = {
    "ln": ca.log,
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
    "^": operator.pow,
    "signed_sqrt": signed_sqrt,
    "smooth_abs": _smooth_abs,
    "smooth_max": lambda a, b, *width: (a + b + _smooth_abs(a - b, *width)) / 2,
    "smooth_min": lambda a, b, *width: (a + b - _smooth_abs(a - b, *width)) / 2,
}
_FUNCTIONS: dict[str, Callable[..., ca.SX]] = {
    name: _NOT_IN_CASADI.get(name) or getattr(ca, name) for name in [*FUNCTIONS, "^"]
}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def build(node: Node, lookup: Callable[[str], ca.SX], root: Root = strict_root) -> ca.SX:
    """`lookup` gives each name its expression, and `root` stands in for every square root."""
    if isinstance(node, float):
        return ca.DM(node)
    if isinstance(node, str):
        return lookup(node)
    arguments = [build(argument, lookup, root) for argument in node.arguments]
    if node.operation == "sqrt" or (node.operation == "^" and node.arguments[1] == 0.5):
        return root(arguments[0])
    if node.operation in _FUNCTIONS:
        return _FUNCTIONS[node.operation](*arguments)
    # What is left is a sum or a product, with one operator for each argument.
    value = -arguments[0] if node.operation[0] == "-" else arguments[0]
    for sign, argument in zip(node.operation[1:], arguments[1:], strict=True):
        value = _OPERATORS[sign](value, argument)
    return value


def column(items: list[ca.SX]) -> ca.SX:
    return ca.vertcat(*items) if items else ca.SX(0, 1)


def from_terms(formula: Node, time: Any, **terms: Any) -> Any:
    """A formula in the names of `Formulas`' terms, from their `value`, `integral` and `final` in CasADi."""

    def lookup(name: str) -> Any:
        kind, _, index = name.partition(" ")
        return time if name == TIME else terms[kind][int(index)]

    return build(formula, lookup)


def reach_of(formula: Node, values: Array, sizes: Array, time: float) -> float:
    """How far a formula moves when its terms move by `sizes` from `values`, and stay there for `time`."""
    change, t = ca.SX.sym("change", len(values)), ca.SX.sym("t")
    terms = ca.DM(values) + change * ca.DM(sizes)
    value = ca.SX(from_terms(formula, time * t, value=terms, integral=terms * time))
    slopes = ca.Function("slopes", [change, t], [ca.gradient(value, ca.vertcat(change, t))])
    for offset in (0.0, 0.5):  # a ratio or a square may have no slope, or no value, at the start
        size = float(np.abs(slopes(offset, 1).full()).max())
        if 0 < size < math.inf:
            return size
    return 1.0
