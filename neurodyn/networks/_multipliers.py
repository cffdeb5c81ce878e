"""The Lagrangian, the smoothed KKT equations and a base class, for networks with multipliers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..numerics import machine_eps, solve_general
from ..problems import Flat, Multipliers, Problem, Vector
from ._base import AbstractNetwork, State, as_start


class Point(NamedTuple):
    """The problem at a state: its constraints' values, and ∇ₓL for any multipliers."""

    flat: Flat
    h: Vector
    g: Vector
    pullback: Callable[[tuple[Array, Vector, Vector]], tuple[Vector]]
    """The vector-Jacobian product of (f, h, g)."""

    def slope(self, lam: Vector, u: Vector) -> Vector:
        return self.pullback((jnp.ones((), self.h.dtype), lam, u))[0]


def at(problem: Problem, x: PyTree, t: ArrayLike = 0.0) -> Point:
    """The problem at x and time t, evaluated once.

    The result has `flat`, the `Flat` problem; `h` and `g`, the constraints' values; and
    `slope(lam, u)`, which is ∇ₓL for L = f + λᵀh + uᵀg, as a flat vector.
    """
    flat = Flat(problem, x, t)
    (_, h, g), pullback = jax.vjp(lambda x: (flat.f(x), flat.h(x), flat.g(x)), flat.x)
    return Point(flat=flat, h=h, g=g, pullback=pullback)


def fischer_burmeister(a: Array, b: Array, epsilon: ArrayLike) -> Array:
    """a + b − √(a² + b² + ε): zero exactly when a > 0, b > 0 and ab = ε/2."""
    root, both = jnp.sqrt(a**2 + b**2 + epsilon), a + b
    # Where a + b > 0 the difference cancels, and the quotient does not.
    return jnp.where(both > 0, (2 * a * b - epsilon) / (jnp.abs(both) + root), both - root)


def kkt_residual(problem: Problem, state: State, epsilon: ArrayLike, t: ArrayLike = 0.0) -> Vector:
    """Ψ = (∇ₓL, h, φ_ε(u, −g)) at (x, λ, u), as one vector. φ_ε is `fischer_burmeister`."""
    point = at(problem, state.x, t)
    smooth = fischer_burmeister(state.u, -point.g, epsilon)
    return jnp.concatenate([point.slope(state.lam, state.u), point.h, smooth])


class AbstractMultiplierNetwork(AbstractNetwork):
    """A network whose state is `State(x, lam=, u=)`, with both multipliers starting at zero.

    A subclass defines `__call__` and `lyapunov`.
    """

    def init(self, x0: PyTree) -> State:
        x0 = as_start(x0)
        flat = Flat(self.problem, x0)
        return State(x0, lam=jnp.zeros(flat.m), u=jnp.zeros(flat.p))

    def multipliers(self, t: ArrayLike, state: State) -> Multipliers:
        return Flat(self.problem, state.x, t).split(state.lam, state.u)


def newton_direction(residual: Callable[[State], Vector], state: State, rhs: Vector) -> State:
    """Solve (∂Ψ/∂y) d = rhs, where Ψ = `residual(state)` and the state y is (x, λ, u).

    `rhs` is flat, as Ψ is, and d is a `State`. A ridge at the level of rounding lets constraints
    repeat.
    """
    y, unravel = ravel_pytree(state)
    matrix = jax.jacfwd(lambda y: residual(unravel(y)))(y)
    sizes = (y.size - state.lam.size - state.u.size, state.lam.size, state.u.size)
    signs = np.diag(np.repeat([1, -1, 1], sizes)).astype(y.dtype)
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(matrix), axis=1, keepdims=True))
    ridge = 10 * machine_eps() * jnp.where(size > 0, size, 1)
    return unravel(solve_general(matrix + ridge * signs, rhs))
