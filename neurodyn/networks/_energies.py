"""The parts that energies are made of, and the flow down one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..numerics._arrays import machine_eps
from ..numerics._linalg import dot
from ..problems._flat import Flat, Vector
from ..problems._quadratic import QuadraticProgram
from ._base import AbstractNetwork
from ._gains import amplify


def descend(network: AbstractNetwork, gain: Array, t: Any, state: PyTree) -> PyTree:
    """−gain·∇V, where V is the network's own energy: the field of a gradient network."""
    y, unravel = ravel_pytree(state)
    return unravel(-amplify(gain, jax.grad(lambda y: network.lyapunov(t, unravel(y)))(y), "gain"))


def half_square(tree: PyTree) -> Array:
    """½‖·‖², of an array or of all the arrays in a pytree."""
    vector = ravel_pytree(tree)[0]
    return dot(vector, vector) / 2


def difference(state: PyTree, equilibrium: PyTree) -> PyTree:
    """state − equilibrium, shaped like the state. It raises if no equilibrium was passed."""
    if equilibrium is None:
        raise ValueError("This energy is measured from an equilibrium: pass that state.")
    y, unravel = ravel_pytree(state)
    return unravel(y - ravel_pytree(equilibrium)[0])


def convex_between(flat: Flat, other: PyTree) -> Array:
    """Whether f, g and h relate `flat.x` and another x as a convex program's would.

    An energy that measures the distance to an equilibrium assumes no more than this.
    """
    other = ravel_pytree(other)[0]
    if isinstance(flat.problem, QuadraticProgram):
        step, P = flat.x - other, flat.problem.P
        return dot(step, dot(P, step)) >= -1e-9 * dot(step**2, jnp.abs(jnp.diag(P)))
    return _above_tangents(flat, flat.x, other) & _above_tangents(flat, other, flat.x)


def _above_tangents(flat: Flat, x: Vector, other: Vector) -> Array:
    rows = lambda x: jnp.concatenate([flat.f(x)[None], flat.g(x), flat.h(x), -flat.h(x)])
    value, pull = jax.vjp(rows, x)
    rise = jax.linear_transpose(pull, value)((other - x,))[0]
    there = rows(other)
    rounding = 100 * machine_eps() * (1 + jnp.abs(value) + jnp.abs(there) + jnp.abs(rise))
    return (there - value - rise >= -rounding).all()
