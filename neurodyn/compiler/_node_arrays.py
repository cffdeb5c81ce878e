"""Arithmetic on NumPy arrays of node numbers, which adds nodes to a graph of scalars."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..numerics._arrays import float_type, is_traced
from ._graph import CannotLower, Graph, Node
from ._nan_graph import StrictGraph
from ._ranges import Ranges

REDUCTIONS = {"sum": ("add", 0), "prod": ("mul", 1), "max": ("max", -np.inf)}
REDUCTIONS |= {"min": ("min", np.inf), "and": ("and", True), "or": ("or", False)}


def kind_of(typed: Any) -> str:
    """NumPy's letter for a type. Random keys have none."""
    return getattr(typed.dtype, "kind", "?")


class NodeArrays:
    """See `lower` for the meaning of `limit` and `exact`."""

    def __init__(self, limit: int, exact: bool) -> None:
        self.exact = exact
        self.graph = (StrictGraph if exact else Graph)(limit, float_type())
        self.ranges = Ranges(self.graph)
        self.params: list[tuple[Any, int]] = []
        # Folded work adds no node, so it is bounded separately.
        self.budget = 20 * limit

    def spend(self, amount: int) -> None:
        self.budget -= amount
        if self.budget < 0:
            raise CannotLower("arrays too large for scalars")

    def leaves(self, op: str, first: int, shape: tuple[int, ...]) -> np.ndarray:
        nodes = [self.graph.add(Node(op, value=first + i)) for i in range(math.prod(shape))]
        return np.array(nodes, int).reshape(shape)

    def lift(self, value: Any) -> np.ndarray:
        if kind_of(jax.typeof(value)) not in "biuf":
            raise CannotLower(f"values of type {jax.typeof(value).dtype}")
        if not is_traced(value):
            return self.each(self.graph.const, np.asarray(value))
        nodes = self.leaves("param", len(self.params), value.shape)
        self.params += [(value, index) for index in range(value.size)]
        return nodes

    def each(self, fn: Callable[..., int], *arrays: Any) -> np.ndarray:
        together = np.broadcast(*arrays)
        self.spend(together.size)
        return np.array([fn(*items) for items in together], int).reshape(together.shape)

    def op(self, name: str, *arrays: Any) -> np.ndarray:
        return self.each(functools.partial(self.graph.apply, name), *arrays)

    def constants(self, nodes: np.ndarray, what: str) -> np.ndarray:
        values = [self.graph.value(node) for node in nodes.ravel()]
        if None in values:
            raise CannotLower(what)
        return np.array(values).reshape(nodes.shape)

    def fits(self, nodes: np.ndarray, dtype: np.dtype) -> bool:
        """Whether whole numbers cannot overflow, nor outgrow the digits of a float."""
        if not self.exact and dtype.kind == "i" and dtype.itemsize >= 4:
            return True
        digits, limits = 2 ** (np.finfo(self.graph.dtype).nmant - 2), np.iinfo(dtype)
        low, high = max(limits.min, -digits), min(limits.max, digits)
        return all(low <= a and b <= high for a, b in (self.ranges[n] for n in nodes.flat))

    def stored(self, nodes: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The nodes as an array of this type would hold them, though the graph has one type."""
        if dtype.kind in "iu" and not self.fits(nodes, dtype):
            raise CannotLower(f"{dtype} that may overflow")
        if dtype.kind != "f" or dtype.itemsize >= (self.graph.dtype.itemsize if self.exact else 4):
            return nodes
        with np.errstate(over="ignore"):
            return self.lift(self.constants(nodes, f"rounding to {dtype}").astype(dtype))

    def convert(self, nodes: np.ndarray, source: np.dtype, target: np.dtype) -> np.ndarray:
        zero, one = self.graph.const(0), self.graph.const(1)
        if target.kind == "b":
            return nodes if source.kind == "b" else self.op("ne", nodes, zero)
        if source.kind == "b":
            return self.op("where", nodes, one, zero)
        if source.kind == "f" and target.kind in "iu":
            if not self.exact:
                return self.stored(self.truncate(nodes), target)
            # XLA saturates, and turns NaN into zero.
            low, high = map(self.graph.const, (np.iinfo(target).min, np.iinfo(target).max))
            held = self.op("min", self.op("max", nodes, low), high)
            return self.op("where", self.op("eq", nodes, nodes), self.truncate(held), zero)
        return nodes if np.can_cast(source, target) else self.stored(nodes, target)

    def truncate(self, nodes: np.ndarray) -> np.ndarray:
        negative = self.op("lt", nodes, self.graph.const(0))
        return self.op("where", negative, self.op("ceil", nodes), self.op("floor", nodes))

    def choose(self, which: np.ndarray, cases: Sequence, boolean: bool = False) -> np.ndarray:
        result = cases[0]
        for number, case in enumerate(cases[1:], 1):
            chosen = which if boolean else self.op("eq", which, self.graph.const(number))
            result = self.op("where", chosen, case, result)
        return result

    def reduce(self, kind: str, nodes: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        op, neutral = REDUCTIONS[kind]
        nodes = np.moveaxis(nodes, tuple(axes), tuple(range(len(axes))))
        shape = nodes.shape[len(axes) :]
        rows = nodes.reshape(math.prod(nodes.shape[: len(axes)]), *shape)
        if len(rows) == 0:
            return np.full(shape, self.graph.const(neutral))
        return np.asarray(functools.reduce(functools.partial(self.op, op), rows))

    def product(self, a: np.ndarray, b: np.ndarray, dimensions: Any) -> np.ndarray:
        def arrange(nodes: np.ndarray, side: int) -> np.ndarray:
            first = (*dimensions[0][side], *dimensions[1][side])
            return np.moveaxis(nodes, first, tuple(range(len(first))))

        summed, shared = len(dimensions[0][0]), len(dimensions[0][0]) + len(dimensions[1][0])
        a, b = arrange(a, 0), arrange(b, 1)
        free_a, free_b = a.ndim - shared, b.ndim - shared
        a = a.reshape(a.shape + (1,) * free_b)
        b = b.reshape(b.shape[:shared] + (1,) * free_a + b.shape[shared:])
        return self.reduce("sum", self.op("mul", a, b), range(summed))
