"""The axes that `vmap` has given one of our own primitives, which it keeps as a parameter."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Axis(NamedTuple):
    """A leading axis from `vmap`. Every result has it, and so do the `mapped` operands."""

    size: int
    mapped: tuple[bool, ...]


Axes = tuple[Axis, ...]
"""The outermost comes first."""


def with_new_axis(args: Sequence[Array], dims: Sequence[int | None]) -> tuple[list[Array], Axis]:
    """For a batching rule: the operands with the new axis first, and that axis."""
    moved = [a if d is None else jnp.moveaxis(a, d, 0) for a, d in zip(args, dims, strict=True)]
    mapped = tuple(dim is not None for dim in dims)
    return moved, Axis(len(moved[mapped.index(True)]), mapped)


def over_axes(fn: Callable, axes: Axes) -> Callable:
    """A function of one row, under `vmap` for each axis."""
    for axis in reversed(axes):
        fn = jax.vmap(fn, tuple(0 if mapped else None for mapped in axis.mapped))
    return fn
