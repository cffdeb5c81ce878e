"""The augmented primal–dual gradient dynamics of Qu and Li (2019)."""

from typing import ClassVar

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


class AugmentedLagrangian(AbstractMultiplierNetwork):
    """A primal–dual flow on the augmented Lagrangian (Qu and Li).

        w = (u + ρg)⁺,    ẋ = −∇ₓL(x, λ + ρh, w),    λ̇ = κh,    u̇ = κ(w − u)/ρ

    It solves no linear system, so constraints may repeat. With ρ large enough, every strict local
    minimum attracts it. For a convex problem the augmented Lagrangian is convex in x and concave
    in (λ, u), so the energy ½‖x − x*‖² + ‖(λ, u) − (λ*, u*)‖²/(2κ) falls.

    Args:
        problem: Any smooth problem.
        rho: The penalty ρ.
        gain: κ.
    """

    rho: Array
    gain: Array
    integrator: ClassVar[str] = "rosenbrock"

    def __init__(self, problem: Problem, rho: ArrayLike = 10.0, gain: ArrayLike = 10.0) -> None:
        self.problem = problem
        self.rho, self.gain = scalar_gain(rho, "rho"), scalar_gain(gain, "gain")

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        point = at(self.problem, state.x)
        w = jnp.maximum(state.u + self.rho * point.g, 0)
        dx = point.flat.unravel(-point.slope(state.lam + self.rho * point.h, w))
        du = jnp.maximum(point.g, -state.u / self.rho)
        return State(dx, lam=self.gain * point.h, u=self.gain * du)

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        gap = difference(state, equilibrium)
        return half_square(gap.x) + half_square((gap.lam, gap.u)) / self.gain

    def lyapunov_applies(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return convex_between(Flat(self.problem, state.x), equilibrium.x)
