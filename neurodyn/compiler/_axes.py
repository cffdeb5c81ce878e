"""The axes that `vmap` has given one of our own primitives, which it keeps as a parameter."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import batching


class Axis(NamedTuple):
    """A leading axis from `vmap`. Every result has it, and so do the `mapped` operands."""

    size: int
    mapped: tuple[bool, ...]


Axes = tuple[Axis, ...]
"""The outermost comes first."""


def with_axes(types: Iterable[ShapedArray], axes: Axes) -> list[ShapedArray]:
    """The types of a primitive's results, from those for one row."""
    sizes = tuple(axis.size for axis in axes)
    return [aval.update(shape=sizes + aval.shape) for aval in types]


def define_batching(primitive: Primitive) -> None:
    """Under `vmap` the primitive is bound again, with the new axis first in `axes`."""

    def rule(args: Sequence, dims: Sequence, *, axes: Axes, **params: object) -> tuple:
        moved = [a if d is None else jnp.moveaxis(a, d, 0) for a, d in zip(args, dims, strict=True)]
        mapped = tuple(dim is not None for dim in dims)
        axis = Axis(len(moved[mapped.index(True)]), mapped)
        results = primitive.bind(*moved, axes=(axis, *axes), **params)
        return results, [0] * len(results)

    batching.primitive_batchers[primitive] = rule


def over_axes(fn: Callable, axes: Axes) -> Callable:
    """A function of one row, under `vmap` for each axis."""
    for axis in reversed(axes):
        fn = jax.vmap(fn, tuple(0 if mapped else None for mapped in axis.mapped))
    return fn
