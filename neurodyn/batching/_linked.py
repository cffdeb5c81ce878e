"""Kernels that are compiled once for each shape, and call the user's functions through a table."""

import functools
import logging
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from ..compiler.linking import Definitions, ExternalFunction, defined, restricted
from ..compiler.native import Convention, Link, NativeFunction, NativeKernel
from ..problems import Linkage, declared
from ._signature import Compiled, Signature, program_for, split_shared, traced

_log = logging.getLogger("neurodyn")
# Assumptions must not change between their check and the trace that relies on them.
_tracing = threading.RLock()


class BoundKernel(NamedTuple):
    """A kernel for the CPU, with the values of its shared arguments and its external functions."""

    compiled: Compiled[NativeKernel]
    shared: list
    links: Sequence[Link] = ()

    def __call__(self, rows: PyTree, threads: int = 1, advance: Callable | None = None) -> PyTree:
        kernel, structure = self.compiled
        results = kernel(self.shared, jax.tree.leaves(rows), threads, advance, self.links)
        return jax.tree.unflatten(structure, results)


def linked_kernel(fn: Callable, shared: tuple, rows: PyTree, alone: bool) -> BoundKernel | None:
    """The kernel for `fn(*shared, row)`, or None if it must be compiled as a whole.

    An error here is only logged. If the user's code is at fault, the whole program raises it again.
    """
    with _tracing:
        if (linkage := declared(shared)) is None:
            return None
        static, dynamic = split_shared(linkage.tree)
        with linkage.assumptions.recorded_from(linkage.definitions):
            driver = _driver(program_for(fn, static, dynamic, rows), alone)
    if driver is None:
        return None
    links = [_link(f, linkage, driver.kernel.program.convention) for f in driver.kernel.externals]
    if None in links:
        return None
    return BoundKernel(driver, jax.tree.leaves(dynamic), [link for link in links if link])


def _report(what: str, error: Exception) -> None:
    _log.info("The kernel is compiled again after each edit, because %s raised %r.", what, error)


@functools.lru_cache(maxsize=64)
def _driver(program: Signature, alone: bool) -> Compiled[NativeKernel] | None:
    try:
        closed, shapes = traced(program)
        kernel = NativeKernel(closed, program.shared_count, alone=alone)
    except Exception as error:
        return _report(f"compiling {getattr(program.fn, '__name__', 'it')} alone", error)
    return Compiled(kernel, jax.tree.structure(shapes))


def _link(function: ExternalFunction, linkage: Linkage, convention: Convention) -> Link | None:
    compiled = _function(function, restricted(linkage.definitions, function), convention)
    data = [array for number in function.numbers for array in linkage.data[number]]
    return None if compiled is None else Link(compiled, compiled.constants(data))


@functools.lru_cache(maxsize=256)
def _function(
    function: ExternalFunction, definitions: Definitions, convention: Convention
) -> NativeFunction | None:
    try:
        closed = defined(function, definitions)
        return NativeFunction(closed, len(closed.in_avals) - len(function.types[0]), convention)
    except Exception as error:
        return _report("compiling one of your functions alone", error)
