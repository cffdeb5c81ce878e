"""The Lagrange programming network of Zhang and Constantinides (1992)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    Flat,
    Lifted,
    Multipliers,
    convex_between,
    difference,
    dot,
    half_square,
    scalar_gain,
)
from ._base import AbstractNetwork, State


class Lagrange(AbstractNetwork):
    """Descent in x and ascent in λ on the Lagrangian (Zhang and Constantinides).

        ẋ = −κ∇ₓL,    λ̇ = κh

    The energy ½‖y − y*‖² falls for a convex problem with equalities alone. The flow can orbit if
    f is not strictly convex, or once there are slacks.

    Args:
        problem: Inequalities and bounds get hidden slacks.
        gain: κ.
    """

    gain: Array

    def __init__(self, problem: Problem, gain: ArrayLike = 1.0) -> None:
        self.problem = problem
        self.gain = scalar_gain(gain, "gain")

    def init(self, x0: PyTree) -> State:
        start = Lifted.start(self.problem, x0)
        flat = Flat(self.problem, start.x)
        return State(start.x, start.s, jnp.zeros(flat.m + flat.p))

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        lifted = Lifted(self.problem, state)
        slope = jax.grad(lambda z: lifted.f(z) + dot(state.lam, lifted.h(z)))(lifted.z)
        return lifted.state(-self.gain * slope, self.gain * lifted.h(lifted.z))

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return half_square(difference(state, equilibrium))

    def lyapunov_applies(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return convex_between(Flat(self.problem, state.x), equilibrium.x) & (state.s is None)

    def multipliers(self, t: ArrayLike, state: State) -> Multipliers:
        return Lifted(self.problem, state).split(state.lam)

    def advice(self, status: str) -> str:
        orbits = status in ("max steps", "unfinished", "orbiting")
        return "Lagrange can orbit for ever; AugmentedLagrangian damps that." if orbits else ""
