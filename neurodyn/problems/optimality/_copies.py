"""What the verdict needs in order to judge agents who each hold a copy of x."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ...numerics import largest, magnitude
from .._agents import SumProblem
from .._flat import Flat, Vector
from ._lengths import room

# The share of the way to the agents' own minima that counts as a length: small, to be strict.
_WISHED = 0.01


def as_rows(copies: PyTree) -> Array:
    return jax.vmap(lambda x: ravel_pytree(x)[0])(copies)


def disagreement(flat: Flat, copies: PyTree) -> Vector:
    """For each entry of `flat.x`, how far from it the furthest agent is."""
    return largest(as_rows(copies) - flat.x[None, :], 0)


def own_wishes(flat: Flat) -> Vector:
    """A length for agents whose mean never moves: they part, each towards their own minimum."""
    if not isinstance(problem := flat.problem, SumProblem):
        return jnp.zeros_like(flat.x)
    same = jax.tree.map(lambda x: jnp.broadcast_to(x, (problem.agents, *x.shape)), flat.like)
    forces = jnp.sum(jnp.abs(as_rows(problem.gradients(same))), 0)
    curvature = magnitude(jax.linearize(flat.gradient, flat.x)[1], jnp.ones_like(flat.x))
    return _WISHED * jnp.where(forces > 0, jnp.fmin(forces / curvature, room(flat)), 0)
