"""The dynamics of a run: a network's field on a flat state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..networks import AbstractNetwork

Time = float | np.ndarray | Array
"""A time, as diffrax passes it."""


class Flow:
    """`field(t, y)`, the first y, and `state(y)`, which gives y its structure back."""

    def __init__(self, network: AbstractNetwork, state: PyTree) -> None:
        self.start, self.state = ravel_pytree(state)
        self.size = self.start.size

        def field(t: Array, y: Array) -> Array:
            state = self.state(y)
            derivative = network(t, state, None)
            have, want = (jax.tree.map(jnp.shape, tree) for tree in (derivative, state))
            if have != want:
                name = type(network).__name__
                raise ValueError(f"{name} returns shape {have} for a state of shape {want}.")
            return ravel_pytree(derivative)[0].astype(y.dtype)

        self.field = jax.jit(field)


def total(fn: Callable[[Array], Array], tree: PyTree) -> Array:
    """The sum of `fn` over every element of a pytree."""
    return jnp.sum(fn(ravel_pytree(tree)[0]))
