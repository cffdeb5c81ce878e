from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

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

# The energy's weight must exceed the multipliers, and rounding must not undo that.
_ABOVE = 1.01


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

    def __init__(self, problem: Problem, gain: Any = 1.0, alpha: Any = 1.0, c: Any = None) -> None:
        self.problem = problem
        self.gain, self.alpha = scalar_gain(gain, "gain"), scalar_gain(alpha, "alpha")
        self.c = None if c is None else scalar_gain(c, "c")

    def _filter(self, state: PyTree) -> tuple[Flat, Array, Array]:
        """The velocity at κ = 1, and the multipliers."""
        flat = Flat(self.problem, state)
        gradient = jax.grad(flat.f)(flat.x)
        c, C = jacobian(flat.constraints, flat.x)
        z = least_multipliers(C, self.alpha * c - dot(C, gradient), flat.m)
        return flat, -gradient - dot(z, C), z

    def __call__(self, t: Any, state: PyTree, args: Any = None) -> PyTree:
        flat, velocity, _ = self._filter(state)
        return flat.unravel(self.gain * velocity)

    def _pressure(self, state: PyTree) -> Array:
        return largest(self._filter(jax.lax.stop_gradient(state))[2])

    def lyapunov(self, t: Any, state: PyTree, equilibrium: PyTree = None) -> Array:
        flat = Flat(self.problem, state)
        breach = jnp.sum(jnp.abs(flat.breaches(flat.x)))
        return (
            flat.f(flat.x) + (_ABOVE * self._pressure(state) if self.c is None else self.c) * breach
        )

    def lyapunov_applies(self, t: Any, state: PyTree, equilibrium: PyTree = None) -> Array:
        """Where the small QP has a solution, which it may not far outside a curved set."""
        flat, velocity, z = self._filter(state)
        c, C = jacobian(flat.constraints, flat.x)
        left = dot(C, velocity) + self.alpha * c
        left = jnp.where(jnp.arange(c.size) < flat.m, jnp.abs(left), left)
        size = 1 + dot(jnp.abs(C), jnp.abs(velocity)) + jnp.abs(c)
        return (left <= machine_eps() ** 0.5 * size).all() & (
            self.c is None or self.c >= largest(z)
        )

    def along(self, states: PyTree) -> AbstractNetwork:
        if self.c is not None:
            return self
        return with_gains(self, {"c": _ABOVE * jnp.nanmax(jax.vmap(self._pressure)(states))})

    def multipliers(self, t: Any, state: PyTree) -> Multipliers:
        flat, _, z = self._filter(state)
        return flat.split(z[: flat.m], z[flat.m :])
