"""The disagreement between agents who each hold a copy of x."""

import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ...numerics import largest
from .._flat import Flat, Vector


def as_rows(copies: PyTree) -> Array:
    """A matrix with each agent's flattened x as a row."""
    return jax.vmap(lambda x: ravel_pytree(x)[0])(copies)


def disagreement(flat: Flat, copies: PyTree) -> Vector:
    """For each entry of `flat.x`, how far from it the furthest agent is."""
    return largest(as_rows(copies) - flat.x[None, :], 0)
