"""dV/dt by autodiff, and the verdict on it at one state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..compiler import reaches_output
from ..networks import AbstractNetwork
from ..numerics import by_precision, dot, machine_eps, probe_direction

# The terms of dV/dt cancel to this share of their size, after a linear solve in the field.
_CANCELLING = (1e-9, 1e-4)
# The state is moved by this many roundings, to see how much noise there is in dV/dt.
_NUDGE_ULPS = 200


class Claim(eqx.Module):
    """dV/dt ≤ −rate·V, for the user's candidate or else the network's own function."""

    candidate: Callable | None = None
    rate: Any = None


class Glance(NamedTuple):
    """A cheap look at one state."""

    change: Array
    applies: Array
    suspect: Array
    value: Array
    margin: Array


class Leap(NamedTuple):
    """The two looks, each a time and a state, between which V rose the most."""

    rise: Array
    span: Array
    """The greatest change in V, up or down, from one look to the next."""
    before: tuple[Array, PyTree]
    after: tuple[Array, PyTree]


class Finding(NamedTuple):
    """The worst state of one trajectory or sample, and how many states were looked at."""

    worst: Array
    violated: Array
    t: Array
    state: PyTree
    checked: Array
    left_out: Array
    leap: Any = None


def needs_equilibrium(network: AbstractNetwork, claim: Claim, state: PyTree) -> bool:
    """Read from the traced energy, so that a user's network need declare nothing."""
    if claim.candidate is not None:
        return False
    closed = jax.make_jaxpr(lambda y, limit: network.lyapunov(jnp.zeros(()), y, limit))(
        state, state
    )
    half = len(closed.in_avals) // 2
    return reaches_output(closed, [False] * half + [True] * half)


class Energy:
    """A claim about one network. `error` is how far `equilibrium` may be from the true one."""

    def __init__(
        self, network: AbstractNetwork, claim: Claim, equilibrium: PyTree = None, error: Any = 0.0
    ) -> None:
        self.network, self.claim = network, claim
        self.equilibrium, self.error = equilibrium, error

    def about(self, equilibrium: PyTree, error: Any) -> "Energy":
        return Energy(self.network, self.claim, equilibrium, error)

    def along(self, *states: PyTree) -> "Energy":
        """With any constant in V fitted to these states, so that its values there compare."""
        if self.claim.candidate is not None:
            return self
        fitted = self.network.along(jax.tree.map(lambda *leaves: jnp.stack(leaves), *states))
        same = fitted is self.network
        return self if same else Energy(fitted, self.claim, self.equilibrium, self.error)

    def value(self, t: Array, state: PyTree) -> Array:
        if self.claim.candidate is None:
            return jnp.reshape(self.network.lyapunov(t, state, self.equilibrium), ())
        return jnp.reshape(self.claim.candidate(t, state), ()).astype(t.dtype)

    def applies(self, t: Array, state: PyTree) -> Array:
        if self.claim.candidate is not None:
            return jnp.array(True)
        claimed = self.network.lyapunov_applies(t, state, self.equilibrium)
        if not self.network.problem.has_objective:
            # An energy that is made of f has a slope here, but no value.
            claimed &= ~jnp.isnan(self.value(t, state))
        return claimed & jnp.isfinite(self.error)

    def parts(self, t: Array, state: PyTree) -> tuple[Array, Array, Array]:
        """∂V/∂t with the claimed rate, ∇V, and the field."""
        value, (drift, slope) = jax.value_and_grad(self.value, argnums=(0, 1))(t, state)
        if self.claim.rate is not None:
            drift = drift + self.claim.rate * value
        return drift, ravel_pytree(slope)[0], ravel_pytree(self.network(t, state, None))[0]

    def change(self, t: Array, state: PyTree) -> tuple[Array, Array]:
        """dV/dt, and the sum of the sizes of its terms."""
        drift, slope, field = self.parts(t, state)
        return drift + dot(slope, field), jnp.abs(drift) + dot(jnp.abs(slope), jnp.abs(field))

    def glance(self, t: Array, state: PyTree) -> Glance:
        (change, size), margin = self.change(t, state), self.margin(t, state)
        suspect = ~(change <= by_precision(*_CANCELLING) * size + margin)
        return Glance(change, self.applies(t, state), suspect, self.value(t, state), margin)

    def margin(self, t: Array, state: PyTree) -> Array:
        if self.claim.candidate is not None:
            return jnp.zeros_like(t)
        return jnp.asarray(self.network.lyapunov_margin(t, state, self.equilibrium), t.dtype)

    def excess(self, t: Array, state: PyTree) -> tuple[Array, Array]:
        """dV/dt less all that rounding and an inexact equilibrium can explain, and its scale."""
        y, unravel = ravel_pytree(state)
        nudge = probe_direction(y.size) * jnp.maximum(1, jnp.abs(y))
        points = jnp.stack([y, y + _NUDGE_ULPS * machine_eps() * nudge])
        drift, slope, field = jax.vmap(lambda y: self.parts(t, unravel(y)))(points)
        change = drift[0] + dot(slope[0], field[0])
        size = jnp.abs(drift[0]) + dot(jnp.abs(slope[0]), jnp.abs(field[0]))
        noise = jnp.abs(drift[1] - drift[0]) + by_precision(*_CANCELLING) * size
        noise += jnp.sum(jnp.abs(slope[0])) * jnp.max(jnp.abs(field[1] - field[0]))
        noise += jnp.sum(jnp.abs(field[0])) * jnp.max(jnp.abs(slope[1] - slope[0]))
        if self.equilibrium is not None:
            moved = lambda limit: self.about(limit, 0.0).change(t, state)[0]
            pull = ravel_pytree(jax.grad(moved)(self.equilibrium))[0]
            reach = self.error * jnp.maximum(1, jnp.abs(ravel_pytree(self.equilibrium)[0]))
            noise += dot(jnp.abs(jnp.nan_to_num(pull)), reach)
        return change - jnp.nan_to_num(noise) - self.margin(t, state), size

    def violated(self, t: Array, state: PyTree) -> Array:
        """A NaN in dV/dt where the field is finite is a violation too: V is no function there."""
        sound = jnp.isfinite(ravel_pytree(self.network(t, state, None))[0]).all()
        return self.applies(t, state) & sound & ~(self.excess(t, state)[0] <= 0)
