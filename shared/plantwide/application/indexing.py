"""Writes out indices, ranges and sums, so that what follows sees plain names such as x[3]."""

import operator
from collections.abc import Iterator

from plantwide.application.faults import quote
from plantwide.application.grammar import Call, GrammarError, Node, derivative
from plantwide.application.models import Equations

MAX_TERMS = 400_000  # names, numbers and operations of one model, written out
_MAX_INDEX = 100_000
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}

Counters = dict[str, float]


class Indexer:
    def __init__(self, model: Equations) -> None:
        self._parameters = model.parameters
        self._left = MAX_TERMS
        self.sizes: set[str] = set()

    @property
    def exhausted(self) -> bool:
        return self._left < 0

    def each(self, relation: Call) -> Iterator[Call]:
        """The relation, or one for each value of its counter."""
        body, turns = (
            (relation.arguments[0], self._turns(relation, {})) if relation.operation == "for" else (relation, [{}])
        )
        for counters in turns:
            written = self.written_out(body, counters)
            assert isinstance(written, Call)
            yield written

    def written_out(self, node: Node, counters: Counters) -> Node:
        self._left -= 1
        if self.exhausted:
            raise GrammarError(f"written out, the equations have more than the limit of {MAX_TERMS} terms")
        if not isinstance(node, Call):
            return counters.get(node, node) if isinstance(node, str) else node
        if node.operation == "[]":
            return f"{node.arguments[0]}[{self._whole(node.arguments[1], counters)}]"
        if node.operation == "sum":
            terms = tuple(self.written_out(node.arguments[0], turn) for turn in self._turns(node, counters))
            return Call("+" * len(terms), terms) if terms else 0.0
        arguments = tuple(self.written_out(argument, counters) for argument in node.arguments)
        return derivative(str(arguments[0])) if node.operation == "der" else Call(node.operation, arguments)

    def _turns(self, loop: Call, counters: Counters) -> Iterator[Counters]:
        _, counter, first, last = loop.arguments
        for i in range(self._whole(first, counters), self._whole(last, counters) + 1):
            yield counters | {str(counter): float(i)}

    def _whole(self, node: Node, counters: Counters) -> int:
        try:
            value = self._value(node, counters)
        except ZeroDivisionError:
            raise GrammarError("an index divides by zero") from None
        if not (0 <= value <= _MAX_INDEX and value.is_integer()):
            raise GrammarError(f"an index must be a whole number from 0 to {_MAX_INDEX}, but one comes to {value:g}")
        return int(value)

    def _value(self, node: Node, counters: Counters) -> float:
        self._left -= 1
        if isinstance(node, float):
            return node
        if isinstance(node, str):
            if node in counters:
                return counters[node]
            if node not in self._parameters or self._parameters[node].fit:
                raise GrammarError(f"{quote(node)} in an index is not a counter or a fixed parameter")
            self.sizes.add(node)
            return self._parameters[node].value
        if node.operation[0] not in _ARITHMETIC:
            raise GrammarError("an index takes only + - * and /")
        value = 0.0 if node.operation[0] in "+-" else 1.0
        for sign, argument in zip(node.operation, node.arguments, strict=True):
            value = _ARITHMETIC[sign](value, self._value(argument, counters))
        return value
