"""A linear controller's constraints: relations such as `u1 + u2 <= 1.2`, linear in its tags."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from plantwide.application.application import Application
from plantwide.application.controllers import Controller
from plantwide.application.faults import Place, Problem, quote, suggestion
from plantwide.application.grammar import CONSTANTS, NAME, RELATIONS, Call, GrammarError, Node, parse_relation
from plantwide.application.models import Equations

_CONSTANT = ""  # among the terms of a sum, where no tag can have this name
Terms = dict[str, float]


@dataclass(frozen=True)
class LinearConstraint:
    """low <= the sum of coefficient times tag <= high, in engineering units. That sum is the text's left less right."""

    text: str
    coefficients: Terms
    low: float
    high: float


def linear_constraints(app: Application, controller: Controller) -> list[LinearConstraint]:
    """Of a controller that has been checked. A nonlinear controller has none: its constraints are formulas."""
    if controller.type == "nonlinear" and isinstance(app.models[controller.model], Equations):
        return []
    return [_read(app, controller, text) for text in dict.fromkeys(controller.constraints)]


def linear_constraint_problems(app: Application, controller: Controller, place: Place) -> Iterator[Problem]:
    if controller.constraints and controller.formulation == "lqr":
        yield Problem((*place, "constraints"), "the lqr formulation cannot hold constraints; leave formulation out")
    for i, text in enumerate(controller.constraints):
        try:
            _read(app, controller, text)
        except GrammarError as error:
            yield Problem((*place, "constraints", i), f"{quote(text)}: {error}")


def _read(app: Application, controller: Controller, text: str) -> LinearConstraint:
    plain, tags = _with_plain_names(app, text)
    relation = parse_relation(plain, RELATIONS)
    if relation.operation not in RELATIONS:
        raise GrammarError("a linear controller's constraint takes no loop; write each one out")
    terms = {tags.get(name, name): value for name, value in _terms(Call("+-", relation.arguments), app).items()}
    limit = -terms.pop(_CONSTANT, 0.0)
    if not all(map(math.isfinite, [limit, *terms.values()])):
        raise GrammarError("its numbers are too large")
    for name in terms:
        _check_tag(app, controller, name)
    terms = {name: value for name, value in terms.items() if value}
    if terms.keys().isdisjoint([*controller.mvs, *controller.shadow_mvs, *controller.cvs]):
        raise GrammarError("it has no MV or CV of this controller, so no move could hold it")
    low = -math.inf if relation.operation == "<=" else limit
    return LinearConstraint(text, terms, low, math.inf if relation.operation == ">=" else limit)


def _with_plain_names(app: Application, text: str) -> tuple[str, dict[str, str]]:
    """The text with a stand-in for each tag such as FIC-101.SP, which would read as a sum; and the tag of each."""
    awkward = [tag for tag in app.tags if tag in text and not NAME.fullmatch(tag) and NAME.search(tag)]
    tags = {f"_tag_{i}_": tag for i, tag in enumerate(sorted(awkward, key=len, reverse=True))}
    for stand_in, tag in tags.items():
        text = re.sub(rf"(?<![\w.]){re.escape(tag)}(?![\w.])", stand_in, text)
    return text, tags


def _check_tag(app: Application, controller: Controller, name: str) -> None:
    if name not in app.tags:
        raise GrammarError(f"{quote(name)} is not a tag{suggestion(name, app.tags)}")
    if name in app.cvs and name not in controller.cvs:
        raise GrammarError(f"{quote(name)} is not a CV of this controller")
    if name in app.dvs and not app.dvs[name].measured:
        raise GrammarError(f"the DV {quote(name)} is not measured")
    if app.tags[name].transform:
        raise GrammarError(f"{quote(name)} has a transform, so the constraint is not linear in the model's variables")


def _terms(node: Node, app: Application) -> Terms:
    """The coefficient of each name, and the constant. Raises GrammarError for what is not linear."""
    if isinstance(node, float):
        return {_CONSTANT: node}
    if isinstance(node, str):
        return {_CONSTANT: CONSTANTS[node]} if node in CONSTANTS and node not in app.tags else {node: 1.0}
    if set(node.operation) <= {"+", "-"}:
        total: Terms = {}
        for sign, argument in zip(node.operation, node.arguments, strict=True):
            for name, value in _terms(argument, app).items():
                total[name] = total.get(name, 0.0) + (value if sign == "+" else -value)
        return total
    if set(node.operation) <= {"*", "/"}:
        product = {_CONSTANT: 1.0}
        for operator, argument in zip(node.operation, node.arguments, strict=True):
            product = _product(product, operator, _terms(argument, app))
        return product
    raise _not_linear({"^": "a power", "[]": "an index"}.get(node.operation, f"{node.operation}()"))


def _product(left: Terms, operator: str, right: Terms) -> Terms:
    if right.keys() != {_CONSTANT}:
        if operator == "/":
            raise _not_linear("a division by a tag")
        if left.keys() != {_CONSTANT}:
            raise _not_linear("a product of tags")
        left, right = right, left
    factor = right[_CONSTANT]
    if operator == "/" and not factor:
        raise GrammarError("it divides by zero")
    return {name: value * factor if operator == "*" else value / factor for name, value in left.items()}


def _not_linear(what: str) -> GrammarError:
    return GrammarError(
        f"it has {what}, and a linear controller takes only sums of tags times numbers; "
        "multiply it out, or use a nonlinear controller"
    )
