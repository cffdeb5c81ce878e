"""Each of JAX's primitives as operations on a graph of scalars.

The interpreter runs on NumPy arrays of node numbers. Arithmetic adds nodes; indexing and reshaping
only move the numbers about, and so cost nothing when the graph runs.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ._arrays import float_type, is_traced
from ._graph import OPERATIONS, CannotLower, Graph, Node
from ._interpreter import bind, callee, interpret, scan_counts
from ._parameters import unknown_parameter
from ._ranges import Ranges
from ._rearrange import REARRANGEMENTS
from ._strict import StrictGraph

_REDUCTIONS = {"sum": ("add", 0), "prod": ("mul", 1), "max": ("max", -np.inf)}
_REDUCTIONS |= {"min": ("min", np.inf), "and": ("and", True), "or": ("or", False)}
_UNCHANGED = {"copy", "stop_gradient", "pvary", "optimization_barrier"}
_LOGIC = {"and", "or", "not", "reduce_and", "reduce_or"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
# Each result is one of the operands, so it needs no rounding and cannot overflow.
_CHOICES = {"select_n", "max", "min", "clamp", "reduce_max", "reduce_min"}


class ScalarRules:
    """See `lower` for the meaning of `exact`."""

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
        if _kind(jax.typeof(value)) not in "biuf":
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

    def call(self, closed: ClosedJaxpr, args: Sequence[np.ndarray]) -> list[np.ndarray]:
        return interpret(closed, args, self.rule, self.lift)

    def rule(self, eqn: JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        name = eqn.primitive.name
        avals: list[Any] = [v.aval for v in eqn.outvars]
        if any(not hasattr(aval, "dtype") or _kind(aval) not in "biuf" for aval in avals):
            raise CannotLower(name)
        self.spend(sum(aval.size for aval in avals) // 4 + 1)
        try:
            results = self.dispatch(eqn, args)
        except (KeyError, TypeError, ValueError, StopIteration) as error:
            # Another release of JAX may give a known parameter another form.
            raise CannotLower(name) from error
        if (unknown := unknown_parameter(eqn)) is not None:
            raise CannotLower(f"{name}[{unknown}]")
        if [np.shape(result) for result in results] != [aval.shape for aval in avals]:
            raise CannotLower(name)
        return results

    def dispatch(self, eqn: JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        name, params = eqn.primitive.name, eqn.params
        if (body := callee(eqn)) is not None:
            return self.call(body, args)
        if name in _UNCHANGED:
            return args
        if name in REARRANGEMENTS:
            return [np.asarray(array) for array in REARRANGEMENTS[name](*args, **params)]
        if name == "scan":
            return self.scan(eqn, args)
        if name == "platform_index":
            return [self.lift(_platform_index(params["platforms"]))]
        if name == "cond" and (fixed := self.graph.value(int(args[0]))) is not None:
            return self.call(params["branches"][int(fixed)], args[1:])
        if name == "cond":
            branches = [self.call(branch, args[1:]) for branch in params["branches"]]
            return [self.choose(args[0], cases) for cases in zip(*branches, strict=True)]
        if name in ("gather", "dynamic_slice", "dynamic_update_slice") or "scatter" in name:
            return [self.indexed(eqn, args)]
        source, target = (_aval(v).dtype for v in ((eqn.invars or eqn.outvars)[0], eqn.outvars[0]))
        if name == "convert_element_type":
            return [self.convert(args[0], source, target)]
        if name in _CHOICES:
            return [self.arithmetic(name, args, params, eqn)]
        truth = name in _LOGIC or name in _COMPARISONS or name == "is_finite"
        if truth != (target.kind == "b") and not name.startswith("empty"):
            raise CannotLower(f"{name} of {target}")
        # Rounding keeps the order of two whole numbers if either is held exactly.
        whole = name in _COMPARISONS and source.kind in "iu"
        if whole and not any(self.fits(side, source) for side in args):
            raise CannotLower(f"{name} of large {source}")
        if name == "rem" and target.kind in "iu":
            args = [self.stored(side, target) for side in args]
        if name == "div" and target.kind in "iu":
            # The half keeps a rounded quotient on the right side of the whole number.
            half = self.op("mul", self.op("sign", args[0]), self.graph.const(0.5))
            quotient = self.op("div", self.op("add", self.stored(args[0], target), half), args[1])
            return [self.stored(self.truncate(quotient), target)]
        return [self.stored(self.arithmetic(name, args, params, eqn), target)]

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

    def arithmetic(self, name: str, args: list, params: dict, eqn: JaxprEqn) -> np.ndarray:
        graph, out = self.graph, _aval(eqn.outvars[0])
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
                return self.choose(args[0], args[1:], _kind(_aval(eqn.invars[0])) == "b")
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
            at = self.constants(args[i], "an index that is not constant")
            values[i] = np.clip(at, -(2**30), 2**30).astype(np.int32)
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
            return self.scatter(eqn, args[0], values[1], args[2])

    def scatter(self, eqn: JaxprEqn, into: np.ndarray, at: Any, updates: np.ndarray) -> np.ndarray:
        self.spend(into.size * updates.size // 16)

        def landing(one_hot: Any) -> Any:
            blank, numbers = jnp.zeros(into.shape, one_hot.dtype), eqn.params["dimension_numbers"]
            return jax.lax.scatter_add(blank, at, one_hot, numbers, mode=eqn.params["mode"])

        one_hots = np.eye(updates.size, dtype=np.float32).reshape(updates.size, *updates.shape)
        lands = np.asarray(jax.vmap(landing)(one_hots)).reshape(updates.size, into.size)
        result = into.flatten()
        # How an update joins the old value: add, min, the function of `.at[].apply`, or none.
        join = eqn.params["update_jaxpr"]
        if join is None and eqn.primitive.name != "scatter":
            raise CannotLower(eqn.primitive.name)
        for source, target in np.argwhere(lands):
            old, new = np.asarray(result[target]), np.asarray(updates.flat[source])
            if join is not None:
                new = self.call(ClosedJaxpr(join, eqn.params["update_consts"]), [old, new])[0]
            result[target] = new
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


def _aval(atom: Any) -> Any:
    return atom.aval


def _kind(typed: Any) -> str:
    """NumPy's letter for a type. Random keys have none."""
    return getattr(typed.dtype, "kind", "?")


def _platform_index(platforms: Sequence[Sequence[str] | None]) -> int:
    """The branch that JAX takes, which must be the same on each device that might run it."""
    backend = jax.default_backend()
    taken = {
        next(i for i, names in enumerate(platforms) if names is None or platform in names)
        for platform in ("cpu", *(("cuda", "rocm") if backend == "gpu" else (backend,)))
    }
    if len(taken) > 1:
        raise CannotLower("code that depends on the platform")
    return taken.pop()
