"""The heavy ball of Polyak (1964), with vanishing or Hessian-driven damping."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import Flat, dot, half_square, optional, scalar_gain
from ._base import AbstractNetwork, State


class Inertial(AbstractNetwork):
    """A ball with friction (Polyak; Su, Boyd and Candès; Alvarez, Attouch, Bolte and Redont).

        ẍ + γẋ + β∇²f·ẋ + ∇f = 0

    The state is `State(x, v=ẋ)`, and starts at rest. The energy f + ½‖ẋ‖² falls wherever γ + β∇²f
    is not negative along ẋ. On f = ½ax², a constant γ ≤ 2√a gives the rate γ/2, and γ = r/(1 + t)
    makes the error fall as t^(−r/2).

    Args:
        problem: A smooth objective with no constraints.
        damping: γ; by default 1. With `vanishing` it is r, and by default 3, as for Nesterov's
            method.
        vanishing: Whether γ = damping/(1 + t).
        hessian: β, which damps the steep directions most. It forms no matrix.
    """

    damping: Array
    vanishing: bool = eqx.field(static=True)
    hessian: Array = optional()
    needs_objective: ClassVar[bool] = True
    matrix_free: ClassVar[bool] = True

    def __init__(
        self,
        problem: Problem,
        damping: ArrayLike | None = None,
        vanishing: bool = False,
        hessian: ArrayLike = 0.0,
    ) -> None:
        self.problem, self.vanishing = problem, bool(vanishing)
        damping = (3.0 if vanishing else 1.0) if damping is None else damping
        self.damping = scalar_gain(damping, "damping", or_zero=True)
        self.hessian = scalar_gain(hessian, "hessian", or_zero=True)

    def __check_init__(self) -> None:
        if any(
            part is not None for part in (self.problem.eq, self.problem.ineq, self.problem.bounds)
        ):
            raise ValueError(
                "Inertial takes no constraints or bounds. Use ProjectionNetwork for bounds, "
                "AugmentedLagrangian for any constraint, or solve(problem)."
            )

    def init(self, x0: PyTree) -> State:
        x0 = super().init(x0)
        return State(x0, v=jax.tree.map(jnp.zeros_like, x0))

    def _gradient_and_friction(self, t: ArrayLike, state: State) -> tuple[Flat, Array, Array]:
        flat, v = Flat(self.problem, state.x), ravel_pytree(state.v)[0]
        gradient, Hv = jax.jvp(flat.gradient, (flat.x,), (v,))
        gamma = self.damping / (1 + t) if self.vanishing else self.damping
        return flat, gradient, gamma * v + jnp.where(self.hessian > 0, self.hessian * Hv, 0)

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        flat, gradient, friction = self._gradient_and_friction(t, state)
        return State(state.v, v=flat.unravel(-gradient - friction))

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        flat = Flat(self.problem, state.x)
        return flat.f(flat.x) + half_square(state.v)

    def lyapunov_applies(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        _, _, friction = self._gradient_and_friction(t, state)
        return dot(friction, ravel_pytree(state.v)[0]) >= 0

    def advice(self, status: str) -> str:
        if status not in ("max steps", "unfinished", "orbiting"):
            return ""
        if self.vanishing:
            return (
                "Vanishing damping converges only as a power of t. Raise damping, or add hessian."
            )
        return "Inertial oscillates for long if its damping is low. Raise damping, or add hessian."
