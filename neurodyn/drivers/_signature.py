"""The signature of a function of shared arguments and one row, by which its code is cached."""

import functools
from collections.abc import Callable, Hashable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..compiler.scalars import CannotLower
from ..numerics import ClosedJaxpr, float_type
from ._notice import compiling
from ._saved import saved


class SharedStructure(NamedTuple):
    """The part of the shared arguments that is not arrays."""

    structure: Hashable
    leaves: tuple
    """The leaves that are not arrays, with None in place of each array."""


class Signature(NamedTuple):
    """All that the program for one row depends on. It is the key of the caches of code."""

    fn: Callable
    static: SharedStructure
    structure: Hashable
    """The tree structure of the pair of the shared arrays and one row."""
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    double: bool
    """Whether JAX is set to float64."""

    def arguments(self) -> tuple[list, PyTree]:
        """The shapes of the shared arrays, and of one row."""
        return jax.tree.unflatten(self.structure, self.shapes)

    @property
    def shared_count(self) -> int:
        """The number of shared arrays."""
        return len(jax.tree.leaves(self.arguments()[0]))


T = TypeVar("T")
K = TypeVar("K", covariant=True)


class Compiled(NamedTuple, Generic[K]):
    """A kernel, and the tree structure of its results."""

    kernel: K
    structure: Hashable


def split_shared(shared: tuple) -> tuple[SharedStructure, list]:
    """The shared arguments as a hashable part, and a list of their arrays."""
    leaves, structure = jax.tree.flatten(shared)
    dynamic, fixed = eqx.partition(leaves, eqx.is_array)
    return SharedStructure(structure=structure, leaves=tuple(fixed)), dynamic


def program_for(fn: Callable, static: SharedStructure, dynamic: list, rows: PyTree) -> Signature:
    """The signature of `fn` on the shared arguments and one of these rows."""
    leaves, structure = jax.tree.flatten((dynamic, jax.tree.map(lambda leaf: leaf[0, ...], rows)))
    shapes = tuple(jax.ShapeDtypeStruct(a.shape, jax.typeof(a).dtype) for a in leaves)
    double = float_type() == np.float64
    return Signature(fn=fn, static=static, structure=structure, shapes=shapes, double=double)


def join_shared(static: SharedStructure, dynamic: list) -> tuple:
    return jax.tree.unflatten(static.structure, eqx.combine(dynamic, list(static.leaves)))


@functools.lru_cache(maxsize=4)
def traced(program: Signature) -> tuple[ClosedJaxpr, PyTree]:
    """The jaxpr of the function on the shared arrays and one row, and the shapes of its result."""
    one = lambda shared, row: program.fn(*join_shared(program.static, shared), row)
    return jax.make_jaxpr(one, return_shape=True)(*program.arguments())


def static_result(fn: Callable[..., T]) -> Callable[..., T]:
    """Decorate a function whose result depends only on its arguments' shapes and static parts.

    It is traced once for each of those, and never compiled. Arrays in its result become shapes.
    """

    @functools.lru_cache(maxsize=32)
    def cached(program: Signature) -> T:
        one = lambda shared: fn(*join_shared(program.static, shared))
        return saved(lambda: eqx.filter_eval_shape(one, program.arguments()[0]), "static", program)

    @functools.wraps(fn)
    def decorated(*args: PyTree) -> T:
        return cached(program_for(decorated, *split_shared(args), None))

    return decorated


@compiling()
def compile_or_explain(
    program: Signature, make: Callable[[ClosedJaxpr, int], K]
) -> Compiled[K] | str:
    """The kernel, or else the name of what could not be lowered."""
    closed, shapes = traced(program)
    try:
        return Compiled(
            kernel=make(closed, program.shared_count), structure=jax.tree.structure(shapes)
        )
    except CannotLower as error:
        return str(error)
