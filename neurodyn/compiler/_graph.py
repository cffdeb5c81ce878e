"""A graph of scalar operations that shares subexpressions and folds constants as it is built."""

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import lax

from . import _trig


class CannotLower(Exception):
    """The function is too large for scalars, or holds an operation that has no scalar form."""


class Node(NamedTuple):
    """`value` is the number of a "const", and the position of an "input" or a "param"."""

    op: str
    args: tuple[int, ...] = ()
    value: Any = None


_SAME_NAME = "abs sign floor ceil sqrt exp exp2 expm1 log log1p tan sinh cosh tanh cbrt"
_ARC = "sin cos tan sinh cosh tanh tan2"
_OPERATORS = "add sub mul neg lt le gt ge eq ne"

# Each operation as NumPy folds it, and as JAX runs it.
OPERATIONS: dict[str, tuple[Callable, Callable]] = {
    **{name: (getattr(np, name), getattr(jnp, name)) for name in _SAME_NAME.split()},
    **{f"a{name}": (getattr(np, f"arc{name}"), getattr(lax, f"a{name}")) for name in _ARC.split()},
    **{name: (getattr(operator, name),) * 2 for name in _OPERATORS.split()},
    "sin": (np.sin, _trig.sin),
    "cos": (np.cos, _trig.cos),
    "div": (np.divide, operator.truediv),
    "rem": (np.fmod, jnp.fmod),
    "pow": (np.float_power, jnp.power),
    "max": (np.maximum, jnp.maximum),
    "min": (np.minimum, jnp.minimum),
    "and": (np.logical_and, jnp.logical_and),
    "or": (np.logical_or, jnp.logical_or),
    "not": (np.logical_not, jnp.logical_not),
    "is_finite": (np.isfinite, jnp.isfinite),
    "logistic": (scipy.special.expit, lax.logistic),
    "erf": (scipy.special.erf, jax.scipy.special.erf),
    "where": (np.where, jnp.where),
    "times_zero": (lambda u: u * 0.0, lambda u: u * 0.0),
}
_COMMUTATIVE = {"add", "mul", "max", "min", "and", "or", "eq", "ne"}


class Graph:
    """Nodes in an order in which they can be evaluated. A node is named by its position.

    Every number has the type `dtype`. Folding takes each value to be finite, so that 0·u is 0.
    """

    def __init__(self, limit: int, dtype: Any) -> None:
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

    def const(self, value: Any) -> int:
        value = np.asarray(value).item()
        if not isinstance(value, bool):
            with np.errstate(over="ignore"):
                value = float(self.dtype.type(value))
        return self.add(Node("const", value=value))

    def value(self, index: int) -> Any:
        """The number that a node holds, or None if it is not constant."""
        node = self.nodes[index]
        return node.value if node.op == "const" else None

    def apply(self, op: str, *operands: Any) -> int:
        args = tuple(map(int, sorted(operands) if op in _COMMUTATIVE else operands))
        values = [self.value(arg) for arg in args]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.const(OPERATIONS[op][0](*values))
        simpler = self._simplify(op, args, values)
        return self.add(Node(op, args)) if simpler is None else simpler

    def finish(self, outputs: Iterable[Any]) -> list[int]:
        """The nodes that hold the outputs, once nothing more will be built on them."""
        return list(map(int, outputs))

    def _simplify(self, op: str, args: tuple[int, ...], values: list[Any]) -> int | None:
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

    def evaluate(
        self, nodes: Sequence[int], inputs: Sequence[Any], param: Callable[[int], Any] = int
    ) -> dict[int, Any]:
        """The values of these nodes, and of all that they depend on, by NumPy."""
        env: dict[int, Any] = {}
        for index in self.needed(nodes):
            op, args, value = self.nodes[index]
            if args:
                with np.errstate(all="ignore"):
                    value = OPERATIONS[op][0](*(env[arg] for arg in args))
            elif op != "const":
                value = inputs[value] if op == "input" else param(value)
            value = np.asarray(value)
            env[index] = value if value.dtype == bool else value.astype(self.dtype)
        return env

    def function(
        self, outputs: Sequence[int], param: Callable[[int], Any]
    ) -> tuple[Callable[[dict, Sequence[Any]], tuple], dict]:
        """The outputs as `run(fixed, inputs)` in JAX, and `fixed`: what no input affects."""
        known: dict[int, Any] = {}
        moving: list[int] = []
        for index in self.needed(outputs):
            op, args, value = self.nodes[index]
            if op == "const":
                known[index] = (np.bool_ if isinstance(value, bool) else self.dtype.type)(value)
            elif op == "param":
                known[index] = param(value)
            elif op != "input" and all(arg in known for arg in args):
                known[index] = OPERATIONS[op][1](*(known[arg] for arg in args))
            else:
                moving.append(index)

        def run(fixed: dict, inputs: Sequence[Any]) -> tuple:
            env = known | fixed
            for index in moving:
                op, args, value = self.nodes[index]
                operands = (env[arg] for arg in args)
                env[index] = inputs[value] if op == "input" else OPERATIONS[op][1](*operands)
            return tuple(jnp.asarray(env[index]) for index in outputs)

        read = {*outputs, *(arg for index in moving for arg in self.nodes[index].args)}
        return run, {i: v for i, v in known.items() if i in read and self.value(i) is None}
