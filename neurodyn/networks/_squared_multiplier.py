"""The primal–dual network of Nazemi (2012), with squared multipliers."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    AbstractMultiplierNetwork,
    Flat,
    Multipliers,
    at,
    convex_between,
    difference,
    half_square,
    scalar_gain,
)
from ._base import State


class SquaredMultiplier(AbstractMultiplierNetwork):
    """A primal–dual flow whose inequality multipliers are ½u² (Nazemi, 2012).

        ẋ = −κ∇ₓL(x, λ, ½u²),    λ̇ = κh,    u̇ = κ u∘g

    For a convex problem the energy is ½‖x − x*‖² + ½‖λ − λ*‖² + Σ(u²/4 − (u*²/2) ln u), less its
    value at the equilibrium.

    Args:
        problem: A convex problem.
        gain: κ.
    """

    gain: Array

    def __init__(self, problem: Problem, gain: ArrayLike = 1.0) -> None:
        self.problem = problem
        self.gain = scalar_gain(gain, "gain")

    def init(self, x0: PyTree) -> State:
        start = super().init(x0)
        return State(start.x, lam=start.lam, u=start.u + 1)

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        point, k = at(self.problem, state.x), self.gain
        dx = point.flat.unravel(-k * point.slope(state.lam, state.u**2 / 2))
        return State(dx, lam=k * point.h, u=k * state.u * point.g)

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        gap, limit = difference(state, equilibrium), equilibrium
        # The flow is even in u, and a multiplier that has died away can round to either side of 0.
        log = lambda u: jnp.log(jnp.maximum(u**2, jnp.finfo(u.dtype).tiny ** 0.5))
        barrier = state.u**2 - limit.u**2 - limit.u**2 * (log(state.u) - log(limit.u))
        return half_square((gap.x, gap.lam)) + barrier.sum() / 4

    def lyapunov_applies(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return convex_between(Flat(self.problem, state.x), equilibrium.x)

    def multipliers(self, t: ArrayLike, state: State) -> Multipliers:
        return Flat(self.problem, state.x).split(state.lam, state.u**2 / 2)
