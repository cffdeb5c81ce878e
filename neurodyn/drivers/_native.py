"""Kernels for the CPU: compiled as a whole, or once for each shape and linked after each edit."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from ..compiler.native import Link, NativeKernel, compile_kernel
from ..compiler.scalars import CannotLower
from ._links import cached_driver, find_driver, links_for
from ._saved import saved
from ._signature import Compiled, Signature, compile_or_explain, program_for, split_shared, traced


class BoundKernel(NamedTuple):
    """A kernel, with the values of its shared arguments and its external functions."""

    compiled: Compiled[NativeKernel]
    shared: list
    links: Sequence[Link] = ()

    def __call__(self, rows: PyTree, threads: int = 1, advance: Callable | None = None) -> PyTree:
        kernel, structure = self.compiled
        results = kernel(self.shared, jax.tree.leaves(rows), threads, advance, self.links)
        return jax.tree.unflatten(structure, results)


def whole_kernel(fn: Callable, shared: tuple, rows: PyTree, alone: bool) -> BoundKernel | str:
    """The kernel for `fn(*shared, row)` with everything inlined, or what could not be lowered."""
    static, dynamic = split_shared(shared)
    found = _whole(program_for(fn, static, dynamic, rows), alone)
    return found if isinstance(found, str) else BoundKernel(found, jax.tree.leaves(dynamic))


@functools.lru_cache(maxsize=64)
def _whole(program: Signature, alone: bool) -> Compiled[NativeKernel] | str:
    make = lambda: compile_or_explain(program, functools.partial(compile_kernel, alone=alone))
    if isinstance(found := saved(make, "kernel", program, alone), str):
        return found
    try:
        return Compiled(NativeKernel(found.kernel), found.structure)
    except CannotLower as error:
        return str(error)


def linked_kernel(fn: Callable, shared: tuple, rows: PyTree, alone: bool) -> BoundKernel | None:
    """The same with calls of the user's functions, or None if it must be compiled as a whole."""
    if (found := find_driver(lambda program: _driver(program, alone), fn, shared, rows)) is None:
        return None
    driver, arrays, linkage = found
    links = links_for(driver.kernel.image.externals, linkage, driver.kernel.image.convention)
    return None if links is None else BoundKernel(driver, arrays, links)


@cached_driver
def _driver(program: Signature, alone: bool) -> Compiled[NativeKernel]:
    closed, shapes = traced(program)
    kernel = NativeKernel.of(closed, program.shared_count, alone=alone)
    return Compiled(kernel, jax.tree.structure(shapes))
