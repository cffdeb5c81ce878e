"""Parts of Lyapunov functions, tests of the assumptions that they need, and gradient flow."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from ..numerics import dot, machine_eps
from ..problems import Flat, QuadraticProgram, Vector
from ._base import AbstractNetwork
from ._gains import amplify

# Tests of convexity and monotonicity allow this rounding error, in units in the last place.
_ULPS = 100


def descend(network: AbstractNetwork, gain: Array, t: ArrayLike, state: PyTree) -> PyTree:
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

    An energy that measures the distance to an equilibrium assumes no more than this. An operator
    must be monotone between them.
    """
    other = ravel_pytree(other)[0]
    if isinstance(flat.problem, QuadraticProgram):
        step, P = flat.x - other, flat.problem.P
        return dot(step, dot(P, step)) >= -1e-9 * dot(step**2, jnp.abs(jnp.diag(P)))
    convex = _above_tangents(flat, flat.x, other) & _above_tangents(flat, other, flat.x)
    if flat.problem.has_objective:
        return convex
    return convex & monotone_between(flat.gradient, flat.x, other)


def _above_tangents(flat: Flat, x: Vector, other: Vector) -> Array:
    """The first-order condition for convexity, from x to `other`, of f, g, h and −h."""
    f = lambda x: flat.f(x)[None] if flat.problem.has_objective else x[:0]
    rows = lambda x: jnp.concatenate([f(x), flat.g(x), flat.h(x), -flat.h(x)])
    value, pullback = jax.vjp(rows, x)
    rise = jax.linear_transpose(pullback, value)((other - x,))[0]
    there = rows(other)
    rounding = _ULPS * machine_eps() * (1 + jnp.abs(value) + jnp.abs(there) + jnp.abs(rise))
    return (there - value - rise >= -rounding).all()


def monotone_between(operator: Callable[[Vector], Vector], z: Vector, other: Vector) -> Array:
    """Whether (T(z) − T(other))ᵀ(z − other) ≥ 0, to rounding, for an operator T on vectors."""
    here, there = operator(z), operator(other)
    terms = dot(jnp.abs(here) + jnp.abs(there), jnp.abs(z - other))
    return dot(here - there, z - other) >= -_ULPS * machine_eps() * terms


def monotone_along(operator: Callable[[Vector], Vector], z: Vector, way: Vector) -> Array:
    """Whether wayᵀ(∂T/∂z)way ≥ 0 at z, to rounding."""
    change = jax.jvp(operator, (z,), (way,))[1]
    return dot(way, change) >= -_ULPS * machine_eps() * dot(jnp.abs(way), jnp.abs(change))


def gap_energy(step: Vector, move: Vector, away: PyTree) -> Array:
    """Fukushima's gap function, −αTᵀd − ½‖d‖², plus ½‖z − z*‖² (Xia and Wang).

    `step` is αT(z), `move` is d = Proj(z − αT(z)) − z, and `away` is z − z*. Within the set it
    falls along ż = d, for any α, if T is monotone.
    """
    return half_square(away) - dot(step, move) - half_square(move)
