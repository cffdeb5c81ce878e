"""A graph in which zero times infinity or NaN is still NaN, though the product is folded away.

Folding 0·u is what makes a Jacobian sparse. So the product becomes a zero that is *tainted* by the
few nodes at which u can first stop being finite, such as a logarithm or a parameter. Arithmetic
hands the taint on, and drops it once its result depends on those nodes anyway. Any that is left at
a comparison, a choice or an output is paid for there, by adding zero times each such node.
A node whose NaN reaches some output anyway costs nothing: the result as a whole is not finite.

Inputs are taken to be finite, and sums and products not to overflow. A set of nodes is a bit mask.
"""

import functools
import math
import operator
from collections.abc import Iterable
from typing import Any

from ._graph import Graph, Node

_LOGIC = {"lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not", "is_finite"}
# The result is finite if the operands are: exactly then, or at least then.
_EXACTLY = {"add", "sub", "mul", "neg", "abs", "floor", "ceil", "sin", "cos", "cbrt", "asinh"}
_AT_LEAST = {"where", "max", "min", "sign", "tanh", "logistic", "erf", "atan", "atan2"}
# These turn an infinite operand into a finite result, or ignore it.
_FORGIVING = _LOGIC | _AT_LEAST | {"div", "rem", "pow", "exp", "exp2", "expm1"}


def _union(masks: Iterable[int]) -> int:
    return functools.reduce(operator.or_, masks, 0)


class StrictGraph(Graph):
    def __init__(self, limit: int, dtype: Any) -> None:
        super().__init__(limit, dtype)
        # A node is not finite exactly when one of its risks is not.
        self._risks: list[int] = []

    def add(self, node: Node) -> int:
        index = super().add(node)
        if index == len(self._risks):
            self._risks.append(self._risks_of(node, 1 << index))
        return index

    def _risks_of(self, node: Node, itself: int) -> int:
        inherited = _union(self._risks[arg] for arg in node.args)
        if node.op == "const":
            return 0 if math.isfinite(node.value) else itself
        if node.op == "input" or node.op in _LOGIC:
            return 0
        if node.op in _EXACTLY or node.op == "tainted":
            return inherited
        if node.op in _AT_LEAST:
            return itself if inherited else 0
        if node.op == "div":
            return itself | self._risks[node.args[0]]
        return itself if node.op in _FORGIVING else itself | inherited

    def _parts(self, index: int) -> tuple[int, int]:
        node = self.nodes[index]
        return (node.args[0], node.value) if node.op == "tainted" else (index, 0)

    def apply(self, op: str, *operands: Any) -> int:
        parts = [self._parts(int(operand)) for operand in operands]
        if op == "where" and (choice := self.value(parts[0][0])) is not None:
            return int(operands[1 if choice else 2])
        if op in _LOGIC or op in ("where", "pow"):
            return super().apply(op, *map(self._settled, operands))
        args, taint = [part[0] for part in parts], _union(part[1] for part in parts)
        result, inner = self._parts(super().apply(op, *args))
        if self.value(result) == 0 and any(self.value(arg) is None for arg in args):
            if op == "div":
                taint |= self._risks[self.add(Node(op, tuple(args)))]
            else:
                taint |= _union(self._risks[arg] for arg in args)
        taint |= inner
        if self.value(result) is None:
            taint &= ~self._risks[result]
        return self.add(Node("tainted", (result,), taint)) if taint else result

    def _settled(self, node: Any) -> int:
        node, taint = self._parts(int(node))
        due = []
        while taint:
            due.append(taint.bit_length() - 1)
            taint &= ~self._risks[due[-1]]
        # Parameters come first, so that their part of the sum is computed only once.
        zeros = [self.add(Node("times_zero", (risk,))) for risk in reversed(due)]
        return functools.reduce(lambda a, b: self.add(Node("add", (a, b))), [*zeros, node])

    def finish(self, outputs: Iterable[Any]) -> list[int]:
        results = [self._settled(output) for output in outputs]
        needed, new = self.needed(results), {}
        shown = self._shown(needed, results)
        for index in needed:
            op, args, value = self.nodes[index]
            args = tuple(new[arg] for arg in args)
            if op == "times_zero" and shown >> self.nodes[index].args[0] & 1:
                new[index] = self.const(0)
            elif op == "add" and 0 in map(self.value, args):
                new[index] = args[self.value(args[0]) == 0]
            else:
                new[index] = self.add(Node(op, args, value))
        return [new[result] for result in results]

    def _shown(self, needed: list[int], outputs: list[int]) -> int:
        """The nodes whose NaN would show in an output."""
        reach: dict[int, int] = {}
        for index in needed:
            op, args, _ = self.nodes[index]
            if op == "where":
                nan = [math.isnan(self.value(arg) or 0) for arg in args[1:]]
                yes, no = (-1 if n else reach[a] for n, a in zip(nan, args[1:], strict=True))
                passed = yes & no
            else:
                stops = op in _LOGIC or op in ("times_zero", "pow", "max", "min")
                passed = 0 if stops else _union(reach[arg] for arg in args)
            reach[index] = passed | 1 << index
        # 0/b is NaN only where b is zero or NaN, and then any other a/b is not finite either.
        fatal = _union(self._risks[output] for output in outputs)
        quotients = [(i, *self.nodes[i].args) for i in needed if self.nodes[i].op == "div"]
        divisors = {b for i, a, b in quotients if fatal >> i & 1 and self.value(a) != 0}
        implied = (1 << i for i, a, b in quotients if self.value(a) == 0 and b in divisors)
        return _union(reach[output] for output in outputs) | _union(implied)
