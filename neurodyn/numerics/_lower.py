"""Lowering a traced function to a graph of scalars.

The interpreter runs on NumPy arrays of node numbers. Arithmetic adds nodes; indexing and reshaping
only move the numbers about, and so cost nothing when the graph runs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ._arrays import float_type, is_traced
from ._graph import OPERATIONS, CannotLower, Graph, Node
from ._interpreter import bind, callee, interpret, scan_counts
from ._rearrange import REARRANGEMENTS

_REDUCTIONS = {"sum": ("add", 0), "prod": ("mul", 1), "max": ("max", -np.inf)}
_REDUCTIONS |= {"min": ("min", np.inf), "and": ("and", True), "or": ("or", False)}
_UNCHANGED = {"copy", "copy_p", "stop_gradient", "real", "conj", "pvary", "optimization_barrier"}


@dataclass(frozen=True)
class Lowered:
    """A function as a graph. `params` are the traced arrays that it closed over."""

    graph: Graph
    outputs: tuple[int, ...]
    params: tuple[tuple[Any, int], ...]

    @property
    def size(self) -> int:
        return sum(bool(self.graph.nodes[i].args) for i in self.graph.needed(self.outputs))

    def function(self) -> Callable[[Sequence[Any]], tuple]:
        """From every scalar of the arguments, in order, to every scalar of the result."""

        def param(position: int) -> Any:
            array, index = self.params[position]
            value = jnp.ravel(array)[index]
            return value if value.dtype == bool else value.astype(float_type())

        return self.graph.function(self.outputs, param, float_type())


def lower(fn: Callable, *examples: Any, limit: int = 20_000) -> Lowered:
    """Lower `fn` for arguments shaped like `examples`, or raise `CannotLower`."""
    closed = jax.make_jaxpr(fn)(*examples)
    lowering = _Lowering(limit)
    inputs, count = [], 0
    for aval in closed.in_avals:
        shape = aval.shape  # pyright: ignore[reportAttributeAccessIssue]
        inputs.append(lowering.leaves("input", count, shape))
        count += inputs[-1].size
    outputs = [int(node) for array in lowering.call(closed, inputs) for node in array.ravel()]
    return Lowered(lowering.graph, tuple(outputs), tuple(lowering.params))


class _Lowering:
    def __init__(self, limit: int) -> None:
        self.graph = Graph(limit)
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
        if jnp.result_type(value).kind not in "biuf":
            raise CannotLower(f"values of type {jnp.result_type(value)}")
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

    def call(self, closed: ClosedJaxpr, args: Sequence[np.ndarray]) -> list[np.ndarray]:
        return interpret(closed, args, self.rule, self.lift)

    def rule(self, eqn: JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        name, params = eqn.primitive.name, eqn.params
        avals: list[Any] = [v.aval for v in eqn.outvars]
        self.spend(sum(aval.size for aval in avals) // 4 + 1)
        if any(getattr(aval.dtype, "kind", "?") not in "biuf" for aval in avals):
            raise CannotLower(name)
        if (body := callee(eqn)) is not None:
            return self.call(body, args)
        if name in _UNCHANGED:
            return args
        if name in REARRANGEMENTS:
            return [np.asarray(array) for array in REARRANGEMENTS[name](*args, **params)]
        if name == "scan":
            return self.scan(eqn, args)
        if name == "platform_index":
            return [
                self.lift(len(params["platforms"]) - 1)
            ]  # The branches agree; the last is general.
        if name == "cond" and (fixed := self.graph.value(int(args[0]))) is not None:
            return self.call(params["branches"][int(fixed)], args[1:])
        if name == "cond":
            branches = [self.call(branch, args[1:]) for branch in params["branches"]]
            return [self.choose(args[0], cases) for cases in zip(*branches, strict=True)]
        if name in ("gather", "dynamic_slice", "dynamic_update_slice") or "scatter" in name:
            return [self.indexed(eqn, args)]
        return [self.arithmetic(name, args, params, eqn)]

    def arithmetic(self, name: str, args: list, params: dict, eqn: JaxprEqn) -> np.ndarray:
        graph = self.graph
        out: Any = eqn.outvars[0].aval
        if name == "convert_element_type":
            source: Any = eqn.invars[0].aval
            return self.convert(args[0], source.dtype.kind, out.dtype.kind)
        if out.dtype.kind in "iu" and name in ("and", "or", "not", "div"):
            if name != "div":
                raise CannotLower(f"bitwise {name}")
            return self.convert(self.op("div", *args), "f", "i")
        if name in OPERATIONS:
            return self.op(name, *args)
        match name:
            case "add_any":
                return self.op("add", *args)
            case "integer_pow" | "square":
                return self.each(lambda node: graph.power(node, params.get("y", 2)), args[0])
            case "one_minus_square":
                one = graph.const(1)
                return self.op("mul", self.op("sub", one, args[0]), self.op("add", one, args[0]))
            case "rsqrt":
                return self.op("div", graph.const(1), self.op("sqrt", args[0]))
            case "clamp":
                return self.op("min", self.op("max", args[1], args[0]), args[2])
            case "select_n":
                return self.choose(args[0], args[1:], eqn.invars[0].aval.dtype == bool)  # pyright: ignore
            case "empty" | "empty2":
                return self.lift(np.zeros(out.shape, out.dtype))
            case "iota":
                return self.lift(np.indices(params["shape"])[params["dimension"]])
            case "dot_general":
                return self.product(args[0], args[1], params["dimension_numbers"])
            case "cumsum" | "cumprod":
                step = -1 if params["reverse"] else 1
                rows = np.moveaxis(args[0], params["axis"], 0)[::step].copy()
                for i in range(1, len(rows)):
                    rows[i] = self.op(_REDUCTIONS[name[3:]][0], rows[i - 1], rows[i])
                return np.moveaxis(rows[::step], 0, params["axis"])
        if name.startswith("reduce_") and name[7:] in _REDUCTIONS:
            return self.reduce(name[7:], args[0], params["axes"])
        raise CannotLower(name)

    def convert(self, nodes: np.ndarray, source: str, target: str) -> np.ndarray:
        zero, one = self.graph.const(0), self.graph.const(1)
        if target == "b":
            return nodes if source == "b" else self.op("ne", nodes, zero)
        if source == "b":
            return self.op("where", nodes, one, zero)
        if source == "f" and target in "iu":
            negative = self.op("lt", nodes, zero)
            return self.op("where", negative, self.op("ceil", nodes), self.op("floor", nodes))
        return nodes

    def choose(self, which: np.ndarray, cases: Sequence, boolean: bool = False) -> np.ndarray:
        result = cases[0]
        for number, case in enumerate(cases[1:], 1):
            chosen = which if boolean else self.op("eq", which, self.graph.const(number))
            result = self.op("where", chosen, case, result)
        return result

    def reduce(self, kind: str, nodes: np.ndarray, axes: Sequence[int]) -> np.ndarray:
        op, neutral = _REDUCTIONS[kind]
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

    def indexed(self, eqn: JaxprEqn, args: list[np.ndarray]) -> np.ndarray:
        """Let JAX apply its own indexing rules to the node numbers."""
        name = eqn.primitive.name
        first = 2 if name == "dynamic_update_slice" else 1
        places = range(first, len(args)) if name.startswith("dynamic") else [1]
        values = list(args)
        for i in places:
            values[i] = self.constants(args[i], "an index that is not constant").astype(np.int32)
        if name.startswith("dynamic"):
            shape = eqn.params.get("slice_sizes", args[1].shape)
            room = np.subtract(args[0].shape, shape)
            starts = np.clip(values[first:], 0, room)
            window = tuple(slice(s, s + n) for s, n in zip(starts, shape, strict=True))
            if name == "dynamic_slice":
                return args[0][window]
            result = args[0].copy()
            result[window] = args[1]
            return result
        with jax.ensure_compile_time_eval():
            if name == "gather":
                params = {**eqn.params, "fill_value": self.graph.const(np.nan)}
                if eqn.params["fill_value"] is not None:
                    params["fill_value"] = self.graph.const(eqn.params["fill_value"])
                return np.asarray(bind(eqn.replace(params=params), values)[0], int)
            if name not in ("scatter", "scatter-add", "scatter_add"):
                raise CannotLower(name)
            return self.scatter(eqn, args[0], values[1], args[2])

    def scatter(self, eqn: JaxprEqn, into: np.ndarray, at: Any, updates: np.ndarray) -> np.ndarray:
        self.spend(into.size * updates.size // 16)

        def landing(one_hot: Any) -> Any:
            blank, numbers = jnp.zeros(into.shape, one_hot.dtype), eqn.params["dimension_numbers"]
            return jax.lax.scatter_add(blank, at, one_hot, numbers, mode=eqn.params["mode"])

        one_hots = np.eye(updates.size, dtype=np.float32).reshape(updates.size, *updates.shape)
        lands = np.asarray(jax.vmap(landing)(one_hots)).reshape(updates.size, into.size)
        result = into.flatten()
        for source, target in np.argwhere(lands):
            node = updates.flat[source]
            adds = eqn.primitive.name != "scatter"
            result[target] = self.graph.apply("add", result[target], node) if adds else node
        return result.reshape(into.shape)

    def scan(self, eqn: JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        (fixed, carried), params, length = scan_counts(eqn), eqn.params, eqn.params["length"]
        if length == 0:
            raise CannotLower("an empty scan")
        carry, rows = args[fixed : fixed + carried], {}
        for i in range(length)[:: -1 if params["reverse"] else 1]:
            items = [np.asarray(xs[i]) for xs in args[fixed + carried :]]
            out = self.call(params["jaxpr"], args[:fixed] + carry + items)
            carry, rows[i] = out[:carried], out[carried:]
        return carry + [np.stack(ys) for ys in zip(*(rows[i] for i in range(length)), strict=True)]
