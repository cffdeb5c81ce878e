"""Continuous Newton's method on the smoothed Fischer–Burmeister equations."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..problems import Problem
from ..toolkit import (
    AbstractMultiplierNetwork,
    half_square,
    kkt_residual,
    machine_eps,
    newton_direction,
    scalar_gain,
    setting,
)
from ._base import State


class ComplementarityNewton(AbstractMultiplierNetwork):
    """Continuous Newton's method on the smoothed KKT equations, for inequalities too.

        Ψ = (∇ₓL, h, φ_ε(u, −g)),    (∂Ψ/∂y)ẏ + (∂Ψ/∂ε)ε̇ = −ρΨ,    √ε = √ε₀ exp(−ρt)

    So ‖Ψ‖ falls as exp(−ρt) whatever the conditioning, and the energy is ½‖Ψ‖². ∂Ψ/∂y is regular
    for a strictly convex problem; otherwise the flow can break down, or find a maximum. The
    smoothing is Kanzow's (1996), and following it to zero is due to Burke and Xu (1998).

    Args:
        problem: A smooth problem, best a convex one.
        rho: ρ.
        epsilon: The first smoothing, ε₀.
    """

    rho: Array
    epsilon: Array = setting()

    def __init__(self, problem: Problem, rho: ArrayLike = 1.0, epsilon: ArrayLike = 1.0) -> None:
        self.problem = problem
        self.rho, self.epsilon = scalar_gain(rho, "rho"), scalar_gain(epsilon, "epsilon")

    def _residual(self, t: ArrayLike, state: State) -> Array:
        epsilon = self.epsilon * jnp.exp(-2 * self.rho * t) + (100 * machine_eps()) ** 2
        return kkt_residual(self.problem, state, epsilon)

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        t = jnp.asarray(t, float)
        psi, drift = jax.jvp(lambda t: self._residual(t, state), (t,), (jnp.ones_like(t),))
        return newton_direction(lambda y: self._residual(t, y), state, -self.rho * psi - drift)

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return half_square(self._residual(t, state))

    def predicted_rate(self, t: ArrayLike, start: State, end: State) -> Array:
        return self.rho
