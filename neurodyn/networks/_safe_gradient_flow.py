"""The safe gradient flow of Allibhoy and Cortés (2024)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    Flat,
    Multipliers,
    dot,
    jacobian,
    largest,
    least_multipliers,
    machine_eps,
    scalar_gain,
    setting,
    with_gains,
)
from ._base import AbstractNetwork


class SafeGradientFlow(AbstractNetwork):
    """Gradient descent, corrected so that it stays feasible (Allibhoy and Cortés).

        ẋ = κ argmin ½‖v + ∇f‖²  subject to  Jv = −αh,  (∂g/∂x)v ≤ −αg

    A feasible start stays feasible, so it can be stopped at any time. An infeasible one approaches
    the set as exp(−καt). The energy f + c(‖h‖₁ + ‖g⁺‖₁) falls when c exceeds the multipliers of
    that small QP; on the feasible set it is f.

    Args:
        problem: Any smooth problem.
        gain: κ.
        alpha: α, which limits how fast a constraint may be approached.
        c: The weight in the energy. By default it is taken from each trajectory.
    """

    gain: Array
    alpha: Array
    c: Array | None = setting()
    margin: ClassVar[float] = 1.01
    """Internal: the default c is this many times the largest multiplier, to allow for rounding."""

    def __init__(
        self,
        problem: Problem,
        gain: ArrayLike = 1.0,
        alpha: ArrayLike = 1.0,
        c: ArrayLike | None = None,
    ) -> None:
        self.problem = problem
        self.gain, self.alpha = scalar_gain(gain, "gain"), scalar_gain(alpha, "alpha")
        self.c = None if c is None else scalar_gain(c, "c")

    def _solve_qp(self, state: PyTree) -> tuple[Flat, Array, Array]:
        """The velocity at κ = 1, and the multipliers."""
        flat = Flat(self.problem, state)
        gradient = jax.grad(flat.f)(flat.x)
        c, C = jacobian(flat.constraints, flat.x)
        z = least_multipliers(C, self.alpha * c - dot(C, gradient), flat.m)
        return flat, -gradient - dot(z, C), z

    def __call__(self, t: ArrayLike, state: PyTree, args: PyTree = None) -> PyTree:
        flat, velocity, _ = self._solve_qp(state)
        return flat.unravel(self.gain * velocity)

    def _largest_multiplier(self, state: PyTree) -> Array:
        return largest(self._solve_qp(jax.lax.stop_gradient(state))[2])

    def lyapunov(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        flat = Flat(self.problem, state)
        violation = jnp.sum(jnp.abs(flat.breaches(flat.x)))
        c = self.margin * self._largest_multiplier(state) if self.c is None else self.c
        return flat.f(flat.x) + c * violation

    def lyapunov_applies(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        """Where the small QP has a solution, which it may not far outside a curved set."""
        flat, velocity, z = self._solve_qp(state)
        c, C = jacobian(flat.constraints, flat.x)
        residual = dot(C, velocity) + self.alpha * c
        residual = jnp.where(jnp.arange(c.size) < flat.m, jnp.abs(residual), residual)
        size = 1 + dot(jnp.abs(C), jnp.abs(velocity)) + jnp.abs(c)
        return (residual <= machine_eps() ** 0.5 * size).all() & (
            self.c is None or self.c >= largest(z)
        )

    def along(self, states: PyTree) -> AbstractNetwork:
        if self.c is not None:
            return self
        return with_gains(
            self, {"c": self.margin * jnp.nanmax(jax.vmap(self._largest_multiplier)(states))}
        )

    def multipliers(self, t: ArrayLike, state: PyTree) -> Multipliers:
        flat, _, z = self._solve_qp(state)
        return flat.split(z[: flat.m], z[flat.m :])
