"""A Lyapunov function V of a network ẏ = F(t, y), and the test of its decrease at one state.

The derivative along the flow is V̇ = ∂V/∂t + ∇VᵀF, by automatic differentiation. The condition is
V̇ + rate·V ≤ 0 (Khalil, 2002, section 4.1 for rate = 0, and section 4.5 for exponential decay).
It counts as violated only if the left side exceeds an estimate of its own numerical error.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._types import Real
from ..compiler import reaches_output
from ..networks import AbstractNetwork
from ..numerics import by_precision, dot, machine_eps, probe_direction


class DecreaseCondition(eqx.Module):
    """The condition V̇ ≤ −rate·V.

    Attributes:
        candidate: The function V(t, state), or None for the network's own.
        rate: The exponential rate, or None for zero.
    """

    candidate: Callable[[Array, PyTree], Array] | None = None
    rate: Real | None = None


class Evaluation(NamedTuple):
    """V and its derivative at one state."""

    value: Array
    derivative: Array
    """V̇ + rate·V."""
    margin: Array
    """How far above zero the network allows the derivative to be."""
    applies: Array
    """Whether the condition is asserted at this state."""
    suspect: Array
    """Whether it fails by a cheap error estimate. `Energy.violated` makes the full test."""


class Increment(NamedTuple):
    """The increase of V between two points (t, state) of a trajectory."""

    rise: Array
    """V(after) − V(before), less what the network's margin allows."""
    scale: Array
    """A typical |ΔV|, against which rounding error is measured."""
    before: tuple[Array, PyTree]
    after: tuple[Array, PyTree]


class WorstCase(NamedTuple):
    """The state of a trajectory, or a sample, at which V̇ + rate·V is largest."""

    worst: Array
    """V̇ + rate·V at that state."""
    violated: Array
    t: Array
    state: PyTree
    checked: Array
    """The number of states at which the condition was tested."""
    skipped: Array
    """The number at which it is not asserted."""
    increment: Increment | None = None
    """For a trajectory, the largest increase of V between consecutive observations."""


def needs_equilibrium(
    network: AbstractNetwork, condition: DecreaseCondition, state: PyTree
) -> bool:
    """Whether V depends on the equilibrium, by a dependency analysis of its jaxpr."""
    if condition.candidate is not None:
        return False
    closed = jax.make_jaxpr(lambda y, limit: network.lyapunov(jnp.zeros(()), y, limit))(
        state, state
    )
    half = len(closed.in_avals) // 2
    return reaches_output(closed, [False] * half + [True] * half)


class Energy:
    """The function V of a network, with the condition that it must satisfy.

    Args:
        equilibrium: The equilibrium y* that V refers to, if it needs one.
        error: A bound on the error in y*, relative to max(1, |y*|).
    """

    cancellation = (1e-9, 1e-4)
    """Rounding error of V̇ relative to the sum of its terms' magnitudes, in float64 and float32.
    It allows for a linear solve in the field."""
    perturbation_ulps = 200
    """The perturbation of the state, in machine epsilons, that estimates the noise in V̇."""

    def __init__(
        self,
        network: AbstractNetwork,
        condition: DecreaseCondition,
        equilibrium: PyTree = None,
        error: Real = 0.0,
    ) -> None:
        self.network, self.condition = network, condition
        self.equilibrium, self.error = equilibrium, error

    def about(self, equilibrium: PyTree, error: Real) -> "Energy":
        """The same function, about another equilibrium."""
        return Energy(self.network, self.condition, equilibrium, error)

    def along(self, *states: PyTree) -> "Energy":
        """The same function, with any free constant fitted so that values at `states` compare."""
        if self.condition.candidate is not None:
            return self
        fitted = self.network.along(jax.tree.map(lambda *leaves: jnp.stack(leaves), *states))
        same = fitted is self.network
        return self if same else Energy(fitted, self.condition, self.equilibrium, self.error)

    def value(self, t: Array, state: PyTree) -> Array:
        if self.condition.candidate is None:
            return jnp.reshape(self.network.lyapunov(t, state, self.equilibrium), ())
        return jnp.reshape(self.condition.candidate(t, state), ()).astype(t.dtype)

    def applies(self, t: Array, state: PyTree) -> Array:
        """Whether the condition is asserted here. A user's candidate must satisfy it everywhere."""
        if self.condition.candidate is not None:
            return jnp.array(True)
        asserted = self.network.lyapunov_applies(t, state, self.equilibrium)
        if not self.network.problem.has_objective:
            # A function of the objective has a gradient here, but no value.
            asserted &= ~jnp.isnan(self.value(t, state))
        return asserted & jnp.isfinite(self.error)

    def field(self, t: Array, state: PyTree) -> Array:
        """F, as a flat vector."""
        return ravel_pytree(self.network(t, state, None))[0]

    def parts(self, t: Array, state: PyTree) -> tuple[Array, Array, Array]:
        """The terms (∂V/∂t + rate·V, ∇V, F), as flat vectors."""
        value, (partial, gradient) = jax.value_and_grad(self.value, argnums=(0, 1))(t, state)
        if self.condition.rate is not None:
            partial = partial + self.condition.rate * value
        return partial, ravel_pytree(gradient)[0], self.field(t, state)

    def derivative(self, t: Array, state: PyTree) -> tuple[Array, Array]:
        """V̇ + rate·V, and the sum of the magnitudes of its terms."""
        partial, gradient, field = self.parts(t, state)
        derivative = partial + dot(gradient, field)
        return derivative, jnp.abs(partial) + dot(jnp.abs(gradient), jnp.abs(field))

    def evaluate(self, t: Array, state: PyTree) -> Evaluation:
        (derivative, size), margin = self.derivative(t, state), self.margin(t, state)
        return Evaluation(
            derivative=derivative,
            suspect=~(derivative <= by_precision(*self.cancellation) * size + margin),
            applies=self.applies(t, state),
            value=self.value(t, state),
            margin=margin,
        )

    def margin(self, t: Array, state: PyTree) -> Array:
        """How far above zero the network allows V̇ to be."""
        if self.condition.candidate is not None:
            return jnp.zeros_like(t)
        return jnp.asarray(self.network.lyapunov_margin(t, state, self.equilibrium), t.dtype)

    def excess(self, t: Array, state: PyTree) -> Array:
        """V̇ + rate·V, less the margin and an estimate of the numerical error.

        The estimate adds cancellation, the response to a perturbation of the state of the size of
        rounding, and the first-order effect of the error in the equilibrium.
        """
        y, unravel = ravel_pytree(state)
        direction = probe_direction(y.size) * jnp.maximum(1, jnp.abs(y))
        points = jnp.stack([y, y + self.perturbation_ulps * machine_eps() * direction])
        partial, gradient, field = jax.vmap(lambda y: self.parts(t, unravel(y)))(points)
        derivative = partial[0] + dot(gradient[0], field[0])
        size = jnp.abs(partial[0]) + dot(jnp.abs(gradient[0]), jnp.abs(field[0]))
        noise = jnp.abs(partial[1] - partial[0]) + by_precision(*self.cancellation) * size
        noise += jnp.sum(jnp.abs(gradient[0])) * jnp.max(jnp.abs(field[1] - field[0]))
        noise += jnp.sum(jnp.abs(field[0])) * jnp.max(jnp.abs(gradient[1] - gradient[0]))
        if self.equilibrium is not None:
            derivative_about = lambda limit: self.about(limit, 0.0).derivative(t, state)[0]
            sensitivity = ravel_pytree(jax.grad(derivative_about)(self.equilibrium))[0]
            uncertainty = jnp.maximum(1, jnp.abs(ravel_pytree(self.equilibrium)[0])) * self.error
            noise += dot(jnp.abs(jnp.nan_to_num(sensitivity)), uncertainty)
        return derivative - jnp.nan_to_num(noise) - self.margin(t, state)

    def violated(self, t: Array, state: PyTree) -> Array:
        """Whether the condition fails. V̇ = NaN at a state where F is finite is a failure too."""
        finite = jnp.isfinite(self.field(t, state)).all()
        return self.applies(t, state) & finite & ~(self.excess(t, state) <= 0)
