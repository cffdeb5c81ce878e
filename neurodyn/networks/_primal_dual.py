"""The primal–dual network of Nazemi (2011)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    AbstractMultiplierNetwork,
    Flat,
    at,
    convex_between,
    difference,
    half_square,
    scalar_gain,
)
from ._base import State


class PrimalDual(AbstractMultiplierNetwork):
    """A primal–dual flow with projected multipliers (Nazemi, 2011).

        w = (u + g)⁺,    ẋ = −κ∇ₓL(x, λ, w),    λ̇ = κh,    u̇ = κ(w − u)

    For a convex problem the energy is ½‖y − y*‖².

    Args:
        problem: A convex problem.
        gain: κ.
    """

    gain: Array

    def __init__(self, problem: Problem, gain: ArrayLike = 1.0) -> None:
        self.problem = problem
        self.gain = scalar_gain(gain, "gain")

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        point, k = at(self.problem, state.x), self.gain
        w = jnp.maximum(state.u + point.g, 0)
        dx = point.flat.unravel(-k * point.slope(state.lam, w))
        return State(dx, lam=k * point.h, u=k * (w - state.u))

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return half_square(difference(state, equilibrium))

    def lyapunov_applies(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return convex_between(Flat(self.problem, state.x), equilibrium.x)
