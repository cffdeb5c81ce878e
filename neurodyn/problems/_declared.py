"""Replacing the user's traced functions by declarations, for `compiler/linking/`.

A pytree has some `Captured` nodes. Each has a `Program`, which has a `Trace` for each signature.
Every trace becomes one declared function, and they are numbered in that order.

The signature of a method of the user's own network includes `self`, and so the programs of the
network's problem. These *inner* programs are the nodes just before the method's own, since a
snapshot adds that as the network's last field. A driver does not see their arrays, so the method's
definition takes them as further data.
"""

import functools
import operator
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import count, repeat
from typing import NamedTuple

import jax
from jax.core import ShapedArray
from jaxtyping import Array, PyTree

from ..compiler import merged, selected, shaped
from ..compiler.linking import Assumptions, Declared, Definition, Definitions, call_external
from ._captured import Captured, Program, Trace, as_one_equation, is_captured


class Linkage(NamedTuple):
    """A pytree without the user's code and captured data, and what it takes to put them back."""

    tree: PyTree
    assumptions: Assumptions
    definitions: Definitions
    data: list[list[Array]]
    """The values of each definition's data."""


def declared(tree: PyTree) -> Linkage | None:
    """None if the pytree has none of the user's functions, or one that has warned of no reuse."""
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_captured)
    captured: list[Captured] = list(filter(is_captured, nodes))
    programs = [node.program for node in captured]
    if not programs or not all(program.reusable for program in programs):
        return None
    definitions, data = _definitions(captured)
    variants = _variants_of(tuple(map(_interface, programs)))
    variant = next((v for v in variants if v.assumptions.hold_for(definitions)), None)
    if variant is None:
        variants.append(variant := _Variant(Assumptions(), _declarations(programs)))
    stand_ins = (Captured((), program) for program in variant.programs)
    tree = structure.unflatten([next(stand_ins) if is_captured(node) else node for node in nodes])
    return Linkage(tree, variant.assumptions, definitions, data)


class _Variant(NamedTuple):
    """The declarations for all functions that have one interface, and meet these assumptions."""

    assumptions: Assumptions
    programs: list[Program]


@functools.lru_cache(maxsize=32)
def _variants_of(interface: Hashable) -> list[_Variant]:
    """The registry's entry for this interface. The caller adds to it."""
    return []


def _interface(program: Program) -> Hashable:
    """All that a driver can see: the types of the traces, and any code that it runs directly."""
    traces = program.traces.items()
    return program.compared, *(
        (_with_inner(s, repeat(None)), _types(t), t.layout) for s, t in traces
    )


def _inner_programs(signature: tuple) -> list[Program]:
    return [part for part in signature if isinstance(part, Program)]


def _with_inner(signature: tuple, programs: Iterable[Program | None]) -> tuple:
    others = iter(programs)
    return tuple(next(others) if isinstance(part, Program) else part for part in signature)


def _types(trace: Trace) -> tuple[tuple[ShapedArray, ...], tuple[ShapedArray, ...]]:
    """Those of the arguments that a driver passes, and of the results."""
    passed = (shaped(var.aval) for var in selected(trace.jaxpr.invars, trace.nested, False))
    arguments = tuple(ShapedArray(aval.shape, aval.dtype) for aval in passed)
    return arguments, tuple(shaped(var.aval) for var in trace.jaxpr.outvars)


def _declarations(programs: Sequence[Program]) -> list[Program]:
    """Programs with the same signatures, whose traces only call external functions."""
    declarations: list[Program] = []
    numbers = count()
    for position, program in enumerate(programs):
        traces = {}
        for signature, trace in program.traces.items():
            arguments, results = _types(trace)
            call = functools.partial(call_external, Declared(next(numbers), arguments, results))
            inner = declarations[position - len(_inner_programs(signature)) :]
            traces[_with_inner(signature, inner)] = replace(
                trace,
                jaxpr=jax.make_jaxpr(call)(arguments).jaxpr,
                inputs={},
                fixed={},
                nested=(False,) * len(arguments),
            )
        declarations.append(Program(traces, failures={}, is_declaration=True))
    return declarations


@dataclass(frozen=True)
class _Body:
    """A trace as a `Definition`'s function. Its data are its own arrays, then the inner ones."""

    trace: Trace
    is_method: bool
    """A method is evaluated as it stands, and a plain function as `call` evaluates it."""

    def __call__(self, data: Sequence[Array], args: Sequence[Array]) -> list[Array]:
        own, inner = data[: len(self.trace.inputs)], data[len(self.trace.inputs) :]
        evaluate = self.trace.evaluate if self.is_method else as_one_equation(self.trace)
        return evaluate(own, merged(self.trace.nested, inner, args))


def _definitions(captured: Sequence[Captured]) -> tuple[Definitions, list[list[Array]]]:
    """The definition and the data of each trace."""
    definitions, data = [], []
    for position, node in enumerate(captured):
        for signature, trace in node.program.traces.items():
            inner = captured[position - len(_inner_programs(signature)) : position]
            if [other.program for other in inner] != _inner_programs(signature):
                raise NotImplementedError("a method was traced for a network with other functions")
            own = [node.arrays[place] for place in trace.inputs.values()]
            data.append(own + [array for other in inner for array in other.arrays])
            types = tuple(shaped(jax.typeof(array)) for array in data[-1])
            body = _Body(trace, is_method=signature[0] is not operator.call)
            definitions.append(Definition(body, types))
    return tuple(definitions), data
