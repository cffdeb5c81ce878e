"""Closure conversion of users' functions: a trace, and the arrays that it captured as its inputs.

JAX caches compiled code by a function's identity, so it misses new data that the function reads.
Here each function is traced afresh, and compiled code is cached by the trace. Equal traces share
one `Program`, which goes in the static part of a pytree. The captured arrays are ordinary leaves.
"""

import contextlib
import contextvars
import functools
import warnings
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

from ..compiler import (
    Fingerprint,
    copied_array,
    index_constants,
    jaxpr_with_copied_constants,
    rerolled,
    with_closed_forms,
)
from ..numerics import ClosedJaxpr, full_precision

Call = tuple[Callable, tuple]
"""A function, and arguments of the shapes with which it will be called."""


class _Layout(NamedTuple):
    """How to make a function's result from the arrays that its jaxpr returns."""

    structure: Any
    """A `PyTreeDef`, which JAX does not export in a form that pyright accepts."""
    leaves: tuple
    """The leaves that are not arrays, with None in place of each that is."""


@dataclass(eq=False, frozen=True)
class Trace:
    jaxpr: Jaxpr
    inputs: dict[int, int]
    """For a closed-over value that may change, its position in `Captured.arrays`."""
    fixed: dict[int, np.ndarray]
    """The others. Indices stay constant, so that their bounds can be checked."""
    layout: _Layout
    nested: tuple[bool, ...]
    """Which of the jaxpr's inputs belong to another `Captured`, among the arguments."""

    def evaluate(self, captured: Sequence[Array], args: Sequence[Array]) -> list[Array]:
        """`captured` has a value for each of `inputs`."""
        constants = self.fixed | dict(zip(self.inputs, captured, strict=True))
        closed = ClosedJaxpr(self.jaxpr, [constants[i] for i in range(len(constants))])
        return jaxpr_as_fun(closed)(*args)


@functools.lru_cache(maxsize=64)
def as_one_equation(trace: Trace) -> Callable[[Sequence[Array], Sequence[Array]], list[Array]]:
    """`trace.evaluate`, rerolled, as a nested `jit`. A solve calls each function dozens of times.

    Each trace has a `jit` of its own, so that JAX's caches let go of it when this one does.
    """
    return jax.jit(lambda captured, args: rerolled(lambda: trace.evaluate(captured, args)))


@dataclass(eq=False)
class Program:
    """The traces of some functions, by `signature`. It is compared by identity."""

    traces: dict[tuple, Trace] = field(repr=False)
    failures: dict[Hashable, str] = field(repr=False)
    """Why each of the other calls has no trace."""
    reusable: bool = True
    """Whether a later capture may share it. A function that has no trace is called directly, which
    puts its data into the compiled code, where a change would go unseen."""
    compared: tuple = field(default=(), repr=False)
    """The fingerprints of the functions that are run directly. See `capture`."""
    key: tuple | None = field(default=None, repr=False)
    """The fingerprints of all its functions."""
    is_declaration: bool = False
    """Whether its traces are only calls of external functions. See `_declared.py`."""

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

    def __call__(self, fn: Callable, *args: PyTree, as_jit: bool = False) -> PyTree:
        """`fn(*args)` as it was when it was traced. With `as_jit`, see `as_one_equation`."""
        if (trace := self.program.traces.get(signature(fn, args))) is None:
            return self._call_directly(fn, args)
        captured = [self.arrays[place] for place in trace.inputs.values()]
        values = iter(
            (as_one_equation(trace) if as_jit else trace.evaluate)(captured, _inputs(args))
        )
        leaves = [next(values) if leaf is None else leaf for leaf in trace.layout.leaves]
        return jax.tree.unflatten(trace.layout.structure, leaves)

    def _call_directly(self, fn: Callable, args: tuple) -> PyTree:
        """For a call with no trace. A faulty function raises its own error here."""
        if self.program.is_declaration:
            raise NotImplementedError("a function is called with shapes that were not declared")
        with full_precision():
            result = fn(*args)
        # An enclosing capture records what the function reads, so reuse stays safe.
        if not _capturing.get():
            self.program.give_up_reuse(signature(fn, args))
        return result


def capture(calls: Iterable[Call], compared: Iterable[Call] = ()) -> Captured:
    """Trace these calls, and share the `Program` of any earlier capture whose traces are equal.

    The `compared` calls are for functions that must be run directly, such as one that returns text.
    They are traced only so that a change to them, or to their data, makes a new `Program`.
    """
    traces, failures, arrays, key, direct = {}, {}, [], [], []
    fingerprint, compared = Fingerprint(), list(compared)
    for fn, args, replayed in [(*c, True) for c in calls] + [(*c, False) for c in compared]:
        name = signature(fn, args)
        try:
            closed, layout = _trace(fn, args)
            values = list(map(copied_array, closed.consts))
            positions = index_constants(closed) if replayed else range(len(values))
            fixed = {i: values[i] for i in positions}
            # From JAX 0.12 even an open jaxpr carries the constants, so they are blanked out.
            jaxpr = ClosedJaxpr(closed.jaxpr, [None] * len(values)).jaxpr
            key.append(
                (name, fingerprint.equations(jaxpr), fingerprint.of([*fixed.items()]), layout)
            )
        except Exception as error:
            # It may never be called. If it is, `_call_directly` raises this again, or reports it.
            failures[name] = str(error).partition("\n")[0]
            continue
        if not replayed:
            nested = {var for var, flag in zip(jaxpr.invars, _nested(args), strict=True) if flag}
            direct.append((Fingerprint(nested).equations(jaxpr), *key[-1][2:]))
            continue
        varying = [i for i in range(len(values)) if i not in fixed]
        inputs = {i: len(arrays) + offset for offset, i in enumerate(varying)}
        traces[name] = Trace(
            jaxpr=jaxpr, inputs=inputs, fixed=fixed, layout=layout, nested=_nested(args)
        )
        arrays += [_on_device(values[i]) for i in varying]
    program = _programs.get(tuple(key))
    if program is None or not program.reusable:
        kept = {
            n: replace(t, jaxpr=jaxpr_with_copied_constants(t.jaxpr)) for n, t in traces.items()
        }
        program = _programs[tuple(key)] = Program(
            kept, failures, compared=tuple(direct), key=tuple(key)
        )
    for fn, args in compared:
        if (name := signature(fn, args)) in failures:
            program.give_up_reuse(name)
    return Captured(tuple(arrays), program)


def signature(fn: Callable, args: tuple) -> tuple:
    """The key of a call: the function, the shape and type of each array, and every other leaf.

    A `Captured` among the arguments is described by its program.
    """

    def described(leaf: object) -> Hashable:
        if isinstance(leaf, Captured):
            return leaf.program
        return ((t := jax.typeof(leaf)).shape, t.dtype) if _is_input(leaf) else (type(leaf), leaf)

    leaves, structure = jax.tree.flatten(args, is_leaf=is_captured)
    return fn, structure, *map(described, leaves)


def _nested(args: tuple) -> tuple[bool, ...]:
    nodes = jax.tree.leaves(args, is_leaf=is_captured)
    return tuple(is_captured(node) for node in nodes for _ in _inputs((node,)))


def _is_input(leaf: object) -> bool:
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


def _trace(fn: Callable, args: tuple) -> tuple[ClosedJaxpr, _Layout]:
    """The jaxpr from the arrays among `args` to the arrays in the result."""
    leaves, structure = jax.tree.flatten(args)
    layout = []

    def on_arrays(*inputs: Array) -> list[Array]:
        given = iter(inputs)
        result = fn(*structure.unflatten([next(given) if _is_input(v) else v for v in leaves]))
        outputs, tree = jax.tree.flatten(result)
        others = tuple(None if eqx.is_array(v) else v for v in outputs)
        layout.append(_Layout(structure=tree, leaves=others))
        return list(filter(eqx.is_array, outputs))

    with full_precision(), _in_capture():
        return with_closed_forms(jax.make_jaxpr(on_arrays)(*_inputs(args))), layout[0]


def _on_device(value: np.ndarray | Array) -> Array:
    # Under the user's `jit` the result would be a tracer, whose values could not be checked.
    with jax.ensure_compile_time_eval():
        return jax.device_put(value) if isinstance(value, np.ndarray) else value


def is_captured(node: object) -> bool:
    return isinstance(node, Captured)


def is_replayable(tree: PyTree) -> bool:
    """Whether every call that was captured in this pytree has a trace."""
    nodes = filter(is_captured, jax.tree.leaves(tree, is_leaf=is_captured))
    return not any(node.program.failures for node in nodes)


def with_leaves(tree: PyTree, changes: Mapping[int, object]) -> PyTree:
    """A copy with new leaves. Positions skip the captured arrays, so they match the user's tree."""
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_captured)
    places = [i for i, node in enumerate(nodes) if not is_captured(node)]
    for position, leaf in changes.items():
        nodes[places[position]] = leaf
    return structure.unflatten(nodes)
