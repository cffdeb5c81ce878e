"""Each of JAX's primitives as operations on a graph of scalars.

The interpreter runs on NumPy arrays of node numbers. Arithmetic adds nodes; indexing and reshaping
only move the numbers about, and so cost nothing when the graph runs.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ._graph import OPERATIONS, CannotLower
from ._interpreter import bind, callee, interpret, scan_counts
from ._node_arrays import REDUCTIONS, NodeArrays, kind_of
from ._primitive_parameters import unknown_parameter
from ._rearrange import REARRANGEMENTS

_UNCHANGED = {"copy", "stop_gradient", "pvary", "optimization_barrier"}
_LOGIC = {"and", "or", "not", "reduce_and", "reduce_or"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
# Each result is one of the operands, so it needs no rounding and cannot overflow.
_CHOICES = {"select_n", "max", "min", "clamp", "reduce_max", "reduce_min"}


class ScalarRules(NodeArrays):
    def call(self, closed: ClosedJaxpr, args: Sequence[np.ndarray]) -> list[np.ndarray]:
        return interpret(closed, args, self.rule, self.lift)

    def rule(self, eqn: JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        name = eqn.primitive.name
        avals: list[Any] = [v.aval for v in eqn.outvars]
        if any(not hasattr(aval, "dtype") or kind_of(aval) not in "biuf" for aval in avals):
            raise CannotLower(name)
        self.spend(sum(aval.size for aval in avals) // 4 + 1)
        try:
            results = self.dispatch(eqn, args)
        except (AttributeError, KeyError, TypeError, ValueError, StopIteration) as error:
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
            raise CannotLower(f"{name} of {target}" if name in OPERATIONS else name)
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
                return self.choose(args[0], args[1:], kind_of(_aval(eqn.invars[0])) == "b")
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
                    rows[i] = self.op(REDUCTIONS[name[3:]][0], rows[i - 1], rows[i])
                return np.moveaxis(rows[::step], 0, params["axis"])
        if name.startswith("reduce_") and name[7:] in REDUCTIONS:
            return self.reduce(name[7:], args[0], params["axes"])
        raise CannotLower(name)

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
