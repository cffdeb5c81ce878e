"""Closure conversion of users' functions: a trace, and the arrays that it captured as its inputs.

JAX caches compiled code by a function's identity, so it misses new data that the function reads.
Here each function is traced afresh, and compiled code is cached by the trace. Equal traces share
one `Program`, which goes in the static part of a pytree. The captured arrays are ordinary leaves.
"""

import contextlib
import contextvars
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

from ..compiler._closed_forms import in_wanted_form
from ..compiler._fingerprint import Fingerprint
from ..compiler._interpreter import index_constants
from ..numerics._arrays import is_traced
from ..numerics._jaxpr import ClosedJaxpr
from ..numerics._platform import full_precision

Call = tuple[Callable, tuple]
"""A function, and arguments of the shapes with which it will be called."""


class _Trace(NamedTuple):
    jaxpr: Jaxpr
    constants: list[int | np.ndarray]
    """For each value that it closes over, a position in `Captured.arrays`, or an index array."""
    structure: Any
    static_results: list
    """The leaves of the result, with None in place of each array."""


@dataclass(eq=False)
class Program:
    """The traces of some functions, by function and signature. It is compared by identity."""

    traces: dict[Hashable, _Trace] = field(default_factory=dict, repr=False)
    failures: dict[Hashable, str] = field(default_factory=dict, repr=False)
    """Why each of the other calls has no trace."""
    fingerprint: Fingerprint = field(default_factory=Fingerprint, repr=False)
    reusable: bool = True
    """False once compiled code may hold data of a function that was called without a trace."""

    def give_up_reuse(self, name: Hashable) -> None:
        self.reusable = False
        reason = self.failures.get(name, "it is called with other shapes than it was traced for")
        text = f"One of your functions is compiled again on every call, because: {reason}."
        warnings.warn(text, stacklevel=2)


_programs: "weakref.WeakValueDictionary[Hashable, Program]" = weakref.WeakValueDictionary()
_capturing = contextvars.ContextVar("capturing", default=False)


class Captured(eqx.Module):
    """A `Program`, and copies of the arrays that its functions read when they were traced."""

    arrays: tuple[Array, ...]
    program: Program = eqx.field(static=True)

    def has_trace(self, fn: Callable, *args: Any) -> bool:
        return signature(fn, args) in self.program.traces

    def __call__(self, fn: Callable, *args: Any) -> Any:
        """`fn(*args)` as it was when it was traced."""
        if (trace := self.program.traces.get(signature(fn, args))) is None:
            return self._call_directly(fn, args)
        constants = [self.arrays[c] if isinstance(c, int) else c for c in trace.constants]
        values = iter(jaxpr_as_fun(ClosedJaxpr(trace.jaxpr, constants))(*_inputs(args)))
        leaves = [next(values) if leaf is None else leaf for leaf in trace.static_results]
        return jax.tree.unflatten(trace.structure, leaves)

    def _call_directly(self, fn: Callable, args: tuple) -> Any:
        """This also raises the error of a function that cannot be traced, where it is explained."""
        with full_precision():
            result = fn(*args)
        # Inside another capture, the data become inputs of that trace.
        if not _capturing.get():
            self.program.give_up_reuse(signature(fn, args))
        return result


def capture(calls: Iterable[Call], compared: Iterable[Call] = ()) -> Captured:
    """Trace these calls. The `compared` ones are never replayed: any change to one recompiles."""
    program, arrays, key = Program(), [], []
    for fn, args, replayed in [(*c, True) for c in calls] + [(*c, False) for c in compared]:
        name = signature(fn, args)
        try:
            closed, results = _trace(fn, args)
            fixed = index_constants(closed) if replayed else range(len(closed.consts))
            values = {i: _copy(closed.consts[i]) for i in fixed}
            # From JAX 0.12 a jaxpr holds its constants, and would keep the user's arrays alive.
            jaxpr = ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr
            described = program.fingerprint.equations(jaxpr)
            key.append((name, described, program.fingerprint.of(list(values.items())), *results))
        except Exception as error:
            # It may never be called. If it is, `_call_directly` raises this again, or reports it.
            program.failures[name] = str(error).partition("\n")[0]
            if not replayed:
                program.give_up_reuse(name)
            continue
        for i, value in enumerate(closed.consts):
            if i not in values:
                values[i] = len(arrays)
                arrays.append(_on_device(_copy(value)))
        constants = [values[i] for i in range(len(values))]
        program.traces[name] = _Trace(jaxpr, constants, results[0], list(results[1]))
    known = _programs.get(tuple(key))
    if known is None or not (known.reusable and known.fingerprint.arrays_unchanged()):
        known = _programs[tuple(key)] = program
    return Captured(tuple(arrays), known)


def signature(fn: Callable, args: tuple) -> Hashable:
    leaves, structure = jax.tree.flatten(args)
    types = [jax.typeof(leaf) if _is_input(leaf) else None for leaf in leaves]
    pairs = zip(leaves, types, strict=True)
    return fn, structure, *((type(v), v) if t is None else (t.shape, t.dtype) for v, t in pairs)


def _is_input(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float)


def _inputs(args: tuple) -> list:
    return list(filter(_is_input, jax.tree.leaves(args)))


@contextlib.contextmanager
def _in_capture() -> Iterator[None]:
    token = _capturing.set(True)
    try:
        yield
    finally:
        _capturing.reset(token)


def _trace(fn: Callable, args: tuple) -> tuple[ClosedJaxpr, tuple]:
    """The jaxpr on the arrays among `args`; and the structure and other leaves of the result."""
    leaves, structure = jax.tree.flatten(args)
    layout = []

    def on_arrays(*inputs: Array) -> list[Array]:
        given = iter(inputs)
        result = fn(*structure.unflatten([next(given) if _is_input(v) else v for v in leaves]))
        outputs, tree = jax.tree.flatten(result)
        layout.extend([tree, tuple(None if eqx.is_array(v) else v for v in outputs)])
        return list(filter(eqx.is_array, outputs))

    with full_precision(), _in_capture():
        return in_wanted_form(jax.make_jaxpr(on_arrays)(*_inputs(args))), tuple(layout)


def _copy(value: Any) -> Any:
    """The user may write to a NumPy array later, and a JAX array may share the memory of one."""
    if is_traced(value) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
        return value
    return np.array(value)


def _on_device(value: Any) -> Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(value) if isinstance(value, np.ndarray) else value


def is_captured(node: Any) -> bool:
    return isinstance(node, Captured)


def is_replayable(tree: PyTree) -> bool:
    """Whether every call that was captured in this pytree has a trace."""
    nodes = filter(is_captured, jax.tree.leaves(tree, is_leaf=is_captured))
    return not any(node.program.failures for node in nodes)


def with_leaves(tree: PyTree, changes: dict[int, Any]) -> PyTree:
    """A copy with new leaves, by the positions that they had before any function was captured."""
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_captured)
    places = [i for i, node in enumerate(nodes) if not is_captured(node)]
    for position, leaf in changes.items():
        nodes[places[position]] = leaf
    return structure.unflatten(nodes)
