"""A network's field on a flat state: one array, or a tuple of scalars.

Under `vmap` each scalar is one contiguous vector, so all the arithmetic runs across the batch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..compiler._graph import CannotLower
from ..compiler._lower import lower
from ..networks._base import AbstractNetwork

# Compile time grows with the graph, and the solver repeats the graph six times.
_MAX_STATES = 16
_MAX_OPERATIONS = 1_200
# Many of the nodes that lowering makes are never used, so it may make this many times more.
_SCAFFOLDING = 8


class Flow:
    """`field(t, y)` and the first y. With `scalars`, it lowers the field if it can."""

    def __init__(self, network: AbstractNetwork, state: PyTree, scalars: bool) -> None:
        self._vector, self._unravel = ravel_pytree(state)
        self.size = self._vector.size

        def field(t: Array, state: PyTree) -> Array:
            derivative = network(t, state, None)
            have, want = (jax.tree.map(jnp.shape, tree) for tree in (derivative, state))
            if have != want:
                name = type(network).__name__
                raise ValueError(f"{name} returns shape {have} for a state of shape {want}.")
            return ravel_pytree(derivative)[0].astype(self._vector.dtype)

        lowered = self._lower(field) if scalars and self.size <= _MAX_STATES else None
        self.scalars = lowered is not None
        self.field = lowered or jax.jit(lambda t, y: field(t, self._unravel(y)))
        self.start = self.form(self._vector)

    def form(self, vector: Array) -> Any:
        return tuple(vector) if self.scalars else vector

    def state(self, y: Any) -> PyTree:
        return self._unravel(jnp.stack(y) if self.scalars else y)

    def adapt(self, fn: Callable[[Array, PyTree], tuple]) -> Callable[[Array, Any], tuple]:
        """`fn(t, state)`, which returns a tuple of scalars, as a function of `(t, y)`."""
        lowered = self._lower(fn) if self.scalars else None
        return lowered or (lambda t, y: fn(t, self.state(y)))

    def _lower(self, fn: Callable) -> Callable | None:
        on_vector = lambda t, y: fn(t, self._unravel(y))
        examples, most = (self._vector[0], self._vector), _MAX_OPERATIONS
        try:
            lowered = lower(on_vector, *examples, limit=_SCAFFOLDING * most, most=most)
        except CannotLower:
            return None
        run = lowered.function()
        return jax.jit(lambda t, y: run((t, *y)))


def total(fn: Callable[..., Array], *trees: Any) -> Array:
    """The sum of `fn` over every element of flat states, in either form."""
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(jax.tree.map(fn, *trees)))  # pyright: ignore
