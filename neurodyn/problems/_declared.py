"""Replacing the user's traced functions by declarations, for `compiler/linking/`."""

import functools
import operator
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
from jax.core import ShapedArray
from jaxtyping import Array, PyTree

from ..compiler import shaped
from ..compiler.linking import Assumptions, Declared, Definition, Definitions, call_external
from ._captured import Captured, Program, Trace, as_one_equation, is_captured


class Linkage(NamedTuple):
    """A pytree without the user's code and captured data, and what it takes to put them back."""

    tree: PyTree
    assumptions: Assumptions
    definitions: Definitions
    data: list[list[Array]]
    """The values of each definition's data."""


@dataclass(frozen=True)
class _Body:
    """A trace, as the function of a `Definition`."""

    trace: Trace
    shared: bool
    """As for a call of `Captured`."""

    def __call__(self, data: Sequence[Array], args: Sequence[Array]) -> list[Array]:
        captured, nested = data[: len(self.trace.inputs)], iter(data[len(self.trace.inputs) :])
        given = iter(args)
        inputs = [next(nested if flag else given) for flag in self.trace.nested]
        return (as_one_equation(self.trace) if self.shared else self.trace.evaluate)(
            captured, inputs
        )


class _Variant(NamedTuple):
    """The declarations for all functions that have given shapes, and meet these assumptions."""

    assumptions: Assumptions
    programs: list[Program]


@functools.lru_cache(maxsize=32)
def _variants(interface: Hashable) -> list[_Variant]:
    return []


def _inner_programs(name: tuple) -> list[Program]:
    return [part for part in name if isinstance(part, Program)]


def _renamed(name: tuple, programs: Sequence[Program | None]) -> tuple:
    """A `signature`, with these in place of the programs among its arguments."""
    others = iter(programs)
    return tuple(next(others) if isinstance(part, Program) else part for part in name)


def _types(trace: Trace) -> tuple[tuple[ShapedArray, ...], tuple[ShapedArray, ...]]:
    passed = (var for var, flag in zip(trace.jaxpr.invars, trace.nested, strict=True) if not flag)
    arguments = tuple(ShapedArray(shaped(var.aval).shape, shaped(var.aval).dtype) for var in passed)
    return arguments, tuple(shaped(var.aval) for var in trace.jaxpr.outvars)


def _interface(program: Program) -> Hashable:
    """All that a driver can see of a program."""
    anonymous = lambda name: _renamed(name, [None] * len(name))
    return program.compared, *(
        (anonymous(n), _types(t), t.layout) for n, t in program.traces.items()
    )


def _declarations(programs: Sequence[Program]) -> list[Program]:
    """Programs with the same signatures, whose traces only call external functions."""
    declared: list[Program] = []
    number = 0
    for program in programs:
        traces = {}
        for name, trace in program.traces.items():
            arguments, _ = types = _types(trace)
            call = functools.partial(call_external, Declared(number, *types))
            inner = declared[len(declared) - len(_inner_programs(name)) :]
            traces[_renamed(name, inner)] = replace(
                trace,
                jaxpr=jax.make_jaxpr(call)(arguments).jaxpr,
                inputs={},
                fixed={},
                nested=(False,) * len(arguments),
            )
            number += 1
        declared.append(Program(traces, failures={}, is_declaration=True))
    return declared


def declared(tree: PyTree) -> Linkage | None:
    """None if the pytree has none of the user's functions, or one that cannot be declared."""
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_captured)
    found: list[Captured] = list(filter(is_captured, nodes))
    if not found or not all(node.program.reusable for node in found):
        return None
    definitions, data = [], []
    for i, node in enumerate(found):
        for name, trace in node.program.traces.items():
            # A method's `self` holds the functions that come just before its own in the pytree.
            inner = found[:i][i - len(_inner_programs(name)) :]
            if [other.program for other in inner] != _inner_programs(name):
                return None
            arrays = [node.arrays[place] for place in trace.inputs.values()]
            data.append(arrays + [array for other in inner for array in other.arrays])
            types = tuple(shaped(jax.typeof(array)) for array in data[-1])
            definitions.append(Definition(_Body(trace, shared=name[0] is operator.call), types))
    definitions, programs = tuple(definitions), [node.program for node in found]
    variants = _variants(tuple(map(_interface, programs)))
    variant = next((v for v in variants if v.assumptions.hold_for(definitions)), None)
    if variant is None:
        variants.append(variant := _Variant(Assumptions(), _declarations(programs)))
    declarations = (Captured((), program) for program in variant.programs)
    tree = structure.unflatten(
        [next(declarations) if is_captured(node) else node for node in nodes]
    )
    return Linkage(tree, variant.assumptions, definitions, data)
