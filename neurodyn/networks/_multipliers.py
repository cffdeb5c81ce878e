"""What the networks that carry multipliers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..numerics._arrays import machine_eps
from ..numerics._linalg import dot, solve_general
from ..problems._flat import Flat, Multipliers, Vector
from ..problems._problem import Problem
from ..problems._quadratic import QuadraticProgram
from ._base import AbstractNetwork, State, as_start
from ._gains import amplify


class Point(NamedTuple):
    """The problem at a state: its constraints' values, and ∇ₓL for any multipliers."""

    flat: Flat
    h: Vector
    g: Vector
    pull: Any

    def slope(self, lam: Vector, u: Vector) -> Vector:
        return self.pull((jnp.ones((), self.h.dtype), lam, u))[0]


def at(problem: Problem, x: PyTree, t: Any = 0.0) -> Point:
    flat = Flat(problem, x, t)
    (_, h, g), pull = jax.vjp(lambda x: (flat.f(x), flat.h(x), flat.g(x)), flat.x)
    return Point(flat, h, g, pull)


def fischer_burmeister(a: Array, b: Array, epsilon: Any) -> Array:
    """a + b − √(a² + b² + ε): zero exactly when a > 0, b > 0 and ab = ε/2."""
    root, both = jnp.sqrt(a**2 + b**2 + epsilon), a + b
    # Where a + b > 0 the difference cancels, and the quotient does not.
    return jnp.where(both > 0, (2 * a * b - epsilon) / (jnp.abs(both) + root), both - root)


def kkt_residual(problem: Problem, state: State, epsilon: Any, t: Any = 0.0) -> Vector:
    """Ψ = (∇ₓL, h, φ_ε(u, −g))."""
    point = at(problem, state.x, t)
    smooth = fischer_burmeister(state.u, -point.g, epsilon)
    return jnp.concatenate([point.slope(state.lam, state.u), point.h, smooth])


def descend(network: AbstractNetwork, gain: Array, t: Any, state: PyTree) -> PyTree:
    """−gain·∇V: the field of a gradient network."""
    y, unravel = ravel_pytree(state)
    return unravel(-amplify(gain, jax.grad(lambda y: network.lyapunov(t, unravel(y)))(y), "gain"))


def half_square(vector: Vector) -> Array:
    return dot(vector, vector) / 2


def difference(a: PyTree, b: PyTree) -> Vector:
    return ravel_pytree(a)[0] - ravel_pytree(require(b))[0]


def require(equilibrium: Any) -> Any:
    if equilibrium is None:
        raise ValueError("This energy is measured from an equilibrium: pass that state.")
    return equilibrium


class AbstractMultiplierNetwork(AbstractNetwork):
    """A network whose state is (x, λ, u)."""

    def init(self, x0: PyTree) -> State:
        x0 = as_start(x0)
        flat = Flat(self.problem, x0)
        return State(x0, lam=jnp.zeros(flat.m), u=jnp.zeros(flat.p))

    def multipliers(self, t: Any, state: State) -> Multipliers:
        return Flat(self.problem, state.x, t).split(state.lam, state.u)


def convex_between(problem: Problem, state: State, equilibrium: State) -> Array:
    """Whether f, g and h relate these two points as a convex program's would.

    The energies that measure a distance to the equilibrium assume no more than this.
    """
    if isinstance(problem, QuadraticProgram):
        step = state.x - equilibrium.x
        return dot(step, dot(problem.P, step)) >= -1e-9 * dot(step**2, jnp.abs(jnp.diag(problem.P)))
    flat, other = Flat(problem, state.x), ravel_pytree(equilibrium.x)[0]
    return above_tangents(flat, flat.x, other) & above_tangents(flat, other, flat.x)


def above_tangents(flat: Flat, x: Vector, other: Vector) -> Array:
    rows = lambda x: jnp.concatenate([flat.f(x)[None], flat.g(x), flat.h(x), -flat.h(x)])
    value, pull = jax.vjp(rows, x)
    rise = jax.linear_transpose(pull, value)((other - x,))[0]
    there = rows(other)
    rounding = 100 * machine_eps() * (1 + jnp.abs(value) + jnp.abs(there) + jnp.abs(rise))
    return (there - value - rise >= -rounding).all()


def newton_direction(residual: Callable[[State], Vector], state: State, rhs: Vector) -> State:
    """Solve (∂Ψ/∂y) d = rhs. A ridge at the level of rounding lets constraints repeat."""
    y, unravel = ravel_pytree(state)
    matrix = jax.jacfwd(lambda y: residual(unravel(y)))(y)
    sizes = (y.size - state.lam.size - state.u.size, state.lam.size, state.u.size)
    signs = np.diag(np.repeat([1, -1, 1], sizes)).astype(y.dtype)
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1, keepdims=True))
    ridge = 10 * machine_eps() * jnp.where(size > 0, size, 1)
    return unravel(solve_general(matrix + ridge * signs, rhs))
