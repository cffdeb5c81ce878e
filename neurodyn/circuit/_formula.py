"""A formula in real numbers, which shares its parts and folds its constants as it is built."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike
from numpy.typing import DTypeLike

from ..compiler.scalars import CannotLower


class Node(NamedTuple):
    """`value` is the number of a "const", and the position of an "input"."""

    op: str
    args: tuple[int, ...] = ()
    value: Any = None


_SAME_NAME = "abs sign floor ceil sqrt exp expm1 log log1p sin cos tan sinh cosh tanh cbrt"
_ARC = "sin cos tan sinh cosh tanh tan2"
_OPERATORS = "add sub mul neg lt le gt ge eq ne"

OPERATIONS: dict[str, Callable] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _ARC.split()},
    **{name: getattr(operator, name) for name in _OPERATORS.split()},
    "div": np.divide,
    "rem": np.fmod,
    "pow": np.float_power,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "is_finite": np.isfinite,
    "logistic": lambda u: 1 / (1 + np.exp(-u)),
    "where": np.where,
}
_COMMUTATIVE = {"add", "mul", "max", "min", "and", "or", "eq", "ne"}


class CircuitFormula:
    """Nodes in an order in which they can be evaluated. A node is named by its position.

    Every number has the type `dtype`. Folding takes each value to be finite, so that 0·u is 0.
    """

    def __init__(self, limit: int, dtype: DTypeLike) -> None:
        self.nodes: list[Node] = []
        self.dtype = np.dtype(dtype)
        self._limit = limit
        self._known: dict[tuple, int] = {}

    def add(self, node: Node) -> int:
        # repr tells True from 1.0, and makes NaN equal to itself.
        key = (node.op, node.args, repr(node.value))
        if key not in self._known:
            if len(self.nodes) >= self._limit:
                raise CannotLower(f"more than {self._limit:,} scalar operations")
            self._known[key] = len(self.nodes)
            self.nodes.append(node)
        return self._known[key]

    def const(self, value: float | np.generic | np.ndarray) -> int:
        number = np.asarray(value).item()
        if not isinstance(number, bool):
            with np.errstate(over="ignore"):
                number = float(self.dtype.type(number))
        return self.add(Node("const", value=number))

    def value(self, index: int) -> Any:
        """The number that a node holds, or None if it is not constant."""
        node = self.nodes[index]
        return node.value if node.op == "const" else None

    def apply(self, op: str, *operands: int | np.integer) -> int:
        args = tuple(map(int, sorted(operands) if op in _COMMUTATIVE else operands))
        values = [self.value(arg) for arg in args]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.const(OPERATIONS[op](*values))
        simpler = self._simplify(op, args, values)
        return self.add(Node(op, args)) if simpler is None else simpler

    def _simplify(self, op: str, args: tuple[int, ...], values: list[float | None]) -> int | None:
        if op == "where":
            if values[0] is not None or args[1] == args[2]:
                return args[1] if values[0] else args[2]
        elif op == "neg":
            if self.nodes[args[0]].op == "neg":
                return self.nodes[args[0]].args[0]
        elif op in ("add", "mul", "and", "or"):
            neutral = 0 if op in ("add", "or") else 1
            for value, own, other in zip(values, args, args[::-1], strict=True):
                if value == neutral:
                    return other
                if op != "add" and value == 1 - neutral:
                    return own
        elif op == "sub" and 0 in values:
            return args[0] if values[1] == 0 else self.apply("neg", args[1])
        elif op == "div" and (values[0] == 0 or values[1] == 1):
            return args[0]
        elif op == "div" and values[1] is not None and 1e-30 < abs(values[1]) < 1e30:
            return self.apply("mul", args[0], self.const(1 / values[1]))
        elif op == "pow" and values[1] is not None and values[1] in range(-16, 17):
            return self.power(args[0], int(values[1]))
        return None

    def power(self, base: int, exponent: int) -> int:
        """A whole power as products, which are fast and keep the sign of a negative base."""
        if exponent <= 0:
            one = self.const(1)
            return self.apply("div", one, self.power(base, -exponent)) if exponent else one
        if exponent == 1:
            return int(base)
        half = self.power(base, exponent // 2)
        square = self.apply("mul", half, half)
        return self.apply("mul", square, base) if exponent % 2 else square

    def needed(self, outputs: Iterable[int]) -> list[int]:
        """The nodes that the outputs depend on, in order."""
        live = set(outputs)
        for index in reversed(range(len(self.nodes))):
            if index in live:
                live.update(self.nodes[index].args)
        return sorted(live)

    def evaluate(self, nodes: Sequence[int], inputs: Sequence[ArrayLike]) -> dict[int, np.ndarray]:
        """The values of these nodes, and of all that they depend on, by NumPy."""
        env: dict[int, np.ndarray] = {}
        for index in self.needed(nodes):
            op, args, value = self.nodes[index]
            if args:
                with np.errstate(all="ignore"):
                    value = OPERATIONS[op](*(env[arg] for arg in args))
            elif op != "const":
                value = inputs[value]
            value = np.asarray(value)
            env[index] = value if value.dtype == bool else value.astype(self.dtype)
        return env
