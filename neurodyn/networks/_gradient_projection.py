from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..numerics._arrays import by_precision, largest
from ..problems._flat import Multipliers
from ..problems._problem import Problem
from ._base import AbstractNetwork
from ._gains import metric_gain, scalar_gain, setting, with_weight
from ._guides import guide_gain, guide_rate, parse_guide
from ._slacks import Lifted, plain, slack_start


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

    def __init__(
        self,
        problem: Problem,
        mu: Any = 1.0,
        rho: Any = None,
        guide: Callable | None = None,
        c: Any = None,
    ) -> None:
        self.problem = problem
        self.mu = metric_gain(mu, "mu")
        self.rho, self.guide = parse_guide(rho, guide)
        self.c = None if c is None else scalar_gain(c, "c")

    def init(self, x0: PyTree) -> PyTree:
        return plain(slack_start(self.problem, x0))

    def __call__(self, t: Any, state: PyTree, args: Any = None) -> PyTree:
        lifted = Lifted(self.problem, state)
        return lifted.state(lifted.project(self.mu, guide_gain(self.rho, self.guide, t))[0])

    def _psi(self, state: PyTree) -> Array:
        return largest(Lifted(self.problem, state).project(self.mu, 0.0)[1])

    def lyapunov(self, t: Any, state: PyTree, equilibrium: PyTree = None) -> Array:
        # ‖h‖₁ falls, so if dV/dt ≤ 0 with this state's own c, it is with any larger one too.
        c = 1.01 * self._psi(jax.lax.stop_gradient(state)) if self.c is None else self.c
        lifted = Lifted(self.problem, state)
        return lifted.f(lifted.z) + c * jnp.sum(jnp.abs(lifted.h(lifted.z)))

    def lyapunov_applies(self, t: Any, state: PyTree, equilibrium: PyTree = None) -> Array:
        return jnp.array(True) if self.c is None else self.c >= self._psi(state)

    def along(self, states: PyTree) -> AbstractNetwork:
        return self if self.c is not None else with_weight(self, jax.vmap(self._psi)(states))

    def multipliers(self, t: Any, state: PyTree) -> Multipliers:
        lifted = Lifted(self.problem, state)
        return lifted.split(lifted.project(self.mu, 0.0)[1])

    def predicted_rate(self, t: Any, start: PyTree, end: PyTree) -> Array:
        tangent = Lifted(self.problem, end).tangent_rate(self.mu, t)
        normal = guide_rate(self.rho, self.guide, t)
        feasible = Lifted(self.problem, start).infeasibility() <= by_precision(1e-9, 1e-5)
        both = jnp.where(jnp.isnan(tangent), normal, jnp.minimum(normal, tangent))
        return jnp.where(feasible, tangent, both)
