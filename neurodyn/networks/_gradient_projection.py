"""The gradient projection flow of Barbarosou and Maratos (2008), for any start."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    GuidedGain,
    Lifted,
    Multipliers,
    by_precision,
    largest,
    metric_gain,
    scalar_gain,
    setting,
    with_gains,
)
from ._base import AbstractNetwork


class GradientProjection(AbstractNetwork):
    """Projected gradient flow from any start (Barbarosou and Maratos).

        ẋ = −μ Π ∇f − ρ(t) J⁺ h

    J is the Jacobian of h, J⁺ its pseudo-inverse and Π = I − J⁺J. Along every trajectory
    h(x(t)) = k(t) h(x₀). The energy f + c‖h‖₁ falls where c ≥ max|ψ|, with ψ = (JJᵀ)⁻¹J∇f. The
    rate is min(ρ, μ·a_min), or μ·a_min from a feasible start.

    Args:
        problem: Inequalities and bounds get hidden slacks.
        mu: The gain μ: a number, a vector or a positive definite matrix. Π and J⁺ are taken in
            its metric, which keeps the equilibria and the law for h.
        rho: The constant gain ρ; 1 by default.
        guide: In place of `rho`, a function k(t) that falls from 1 to 0. Then ρ = −k̇/k.
        c: The weight in the energy. By default it is taken from each trajectory.
    """

    mu: Array
    rho: Array | None
    guide: Callable | None
    c: Array | None = setting()
    feasible_within: ClassVar[tuple[float, float]] = (1e-9, 1e-5)
    """Internal: a start this near h = 0 has no normal mode to decay; in float64 and in float32."""
    margin: ClassVar[float] = 1.01
    """Internal: the default c is this many times the largest multiplier, to allow for rounding."""

    def __init__(
        self,
        problem: Problem,
        mu: ArrayLike | Sequence = 1.0,
        rho: ArrayLike | None = None,
        guide: Callable | None = None,
        c: ArrayLike | None = None,
    ) -> None:
        self.problem = problem
        self.mu = metric_gain(mu, "mu")
        self.rho, self.guide = GuidedGain.parse(rho, guide)
        self.c = None if c is None else scalar_gain(c, "c")

    def init(self, x0: PyTree) -> PyTree:
        return Lifted.start(self.problem, x0, bare=True)

    def __call__(self, t: ArrayLike, state: PyTree, args: PyTree = None) -> PyTree:
        lifted, rho = Lifted(self.problem, state), GuidedGain(self.rho, self.guide).at(t)
        return lifted.state(lifted.project(self.mu, rho)[0])

    def _psi(self, state: PyTree) -> Array:
        return largest(Lifted(self.problem, state).project(self.mu, 0.0)[1])

    def lyapunov(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        # ‖h‖₁ falls, so if dV/dt ≤ 0 with this state's own c, it is with any larger one too.
        c = self.margin * self._psi(jax.lax.stop_gradient(state)) if self.c is None else self.c
        lifted = Lifted(self.problem, state)
        return lifted.f(lifted.z) + c * jnp.sum(jnp.abs(lifted.h(lifted.z)))

    def lyapunov_applies(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        return jnp.array(True) if self.c is None else self.c >= self._psi(state)

    def along(self, states: PyTree) -> AbstractNetwork:
        if self.c is not None:
            return self
        return with_gains(self, {"c": self.margin * jnp.nanmax(jax.vmap(self._psi)(states))})

    def multipliers(self, t: ArrayLike, state: PyTree) -> Multipliers:
        lifted, rho = Lifted(self.problem, state), GuidedGain(self.rho, self.guide).at(t)
        return lifted.split(lifted.project(self.mu, rho)[1])

    def predicted_rate(self, t: ArrayLike, start: PyTree, end: PyTree) -> Array:
        tangent = Lifted(self.problem, end).tangent_rate(self.mu, jnp.asarray(t))
        normal = GuidedGain(self.rho, self.guide).rate(t)
        distance = Lifted(self.problem, start).infeasibility()
        feasible = distance <= by_precision(*self.feasible_within)
        both = jnp.where(jnp.isnan(tangent), normal, jnp.minimum(normal, tangent))
        return jnp.where(feasible, tangent, both)
