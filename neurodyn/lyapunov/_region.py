"""A box of times and states in which a Lyapunov claim is sampled."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..batching import chunk_size, flatten_rows, map_rows, take
from ..integrate import Status, first_state
from ..networks import AbstractNetwork
from ..numerics import largest
from ..problems import Bounds
from ._energy import Claim, Energy, Finding, Leap
from ._jumps import rise_between
from ._trajectories import Watched, energy_from

# A sample's step crosses this share of the box, and takes at most this share of the time.
_STEP = 0.02


class Region(eqx.Module):
    """A point of the unit cube stands for a time, its first coordinate, and a state."""

    network: AbstractNetwork
    claim: Claim
    lower: PyTree
    upper: PyTree
    horizon: Array
    equilibrium: PyTree
    error: Array

    @staticmethod
    def around(
        network: AbstractNetwork, claim: Claim, starts: PyTree, runs: Watched, x_box: Any
    ) -> "Region | None":
        """The box of the starts and limits, or None if no start is of any use."""
        begun = first_states(network, starts)
        usable = np.isfinite(flatten_rows(begun)).all(1)
        if not usable.any():
            return None
        solved = usable & (runs.status == Status.SOLVED)
        seen = jax.tree.map(lambda a, b: np.concatenate([a[usable], b[solved]]), begun, runs.state)
        lower, upper = (jax.tree.map(lambda a, f=f: f(a, 0), seen) for f in (np.min, np.max))
        if x_box is not None:
            x = network.output(lower)
            sides = Bounds.parse(x_box, "region").vectors(x)
            if not all(jnp.isfinite(side).all() for side in sides):
                raise ValueError("region must be a finite box.")
            low, high = (ravel_pytree(x)[1](side) for side in sides)
            lower, upper = _with_x(network, lower, low), _with_x(network, upper, high)
        best = np.where(usable, np.nan_to_num(runs.error, posinf=1e30), np.inf).argmin()
        limit, error = _limit(network, claim, take(begun, (best, ...)))
        horizon = np.median(runs.t[usable])
        return Region(network, claim, lower, upper, jnp.asarray(horizon), limit, error)

    @property
    def energy(self) -> Energy:
        return Energy(self.network, self.claim, self.equilibrium, self.error)

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.lower))

    def draw(self, key: Array, count: int) -> np.ndarray:
        return np.asarray(jax.random.uniform(key, (count, 1 + self.size)))

    def locate(self, point: Array) -> tuple[Array, PyTree]:
        (low, unravel), high = ravel_pytree(self.lower), ravel_pytree(self.upper)[0]
        state = unravel(low + point[1:] * (high - low))
        if self.claim.candidate is None:
            state = self.network.restrict(state)
        # The cube favours early times, when a guide or a smoothing changes most.
        return self.horizon * point[0] ** 3, state

    def check(self, points: np.ndarray, chunk: int | None = None) -> Finding:
        return map_rows(_look, (self,), points, chunk or chunk_size(len(points), 3 * self.size))

    def leaps(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, PyTree]:
        """`rise_between` each point and the one that a short step of the flow leads to."""
        return map_rows(_leap, (self,), points, chunk_size(len(points), 3 * self.size))


def _leap(region: Region, point: Array) -> tuple:
    t, state = region.locate(point)
    (y, unravel), field = ravel_pytree(state), ravel_pytree(region.network(t, state, None))[0]
    sides = ravel_pytree(region.upper)[0] - ravel_pytree(region.lower)[0]
    h = jnp.fmin(_STEP / largest(jnp.where(sides > 0, field / sides, 0)), _STEP * region.horizon)
    ahead = unravel(y + h * field)
    # The change in V over the whole box says what rounding may amount to.
    energy = region.energy.along(state, ahead)
    across = energy.value(t, state) - energy.value(t, region.locate((point + 0.5) % 1)[1])
    leap = Leap(
        0 * t, jnp.abs(jnp.nan_to_num(across, posinf=0, neginf=0)), (t, state), (t + h, ahead)
    )
    return rise_between(region.energy, leap)


def _look(region: Region, point: Array) -> Finding:
    t, state = region.locate(point)
    energy = region.energy
    sound = jnp.isfinite(ravel_pytree(region.network(t, state, None))[0]).all()
    applies = energy.applies(t, state) & sound
    change = jnp.where(applies, energy.change(t, state)[0], -jnp.inf)
    return Finding(change, energy.violated(t, state), t, state, applies, ~applies)


@eqx.filter_jit
def first_states(network: AbstractNetwork, starts: PyTree) -> PyTree:
    return jax.vmap(lambda x0: first_state(network, x0)[0])(starts)


@eqx.filter_jit
def _limit(network: AbstractNetwork, claim: Claim, state: PyTree) -> tuple[PyTree, Array]:
    energy = energy_from(network, claim, state)
    return energy.equilibrium, jnp.asarray(energy.error)


def _with_x(network: AbstractNetwork, state: PyTree, x: PyTree) -> PyTree:
    parts = jax.tree.leaves(network.output(state))
    swap = {id(old): new for old, new in zip(parts, jax.tree.leaves(x), strict=True)}
    if not set(swap) <= set(map(id, jax.tree.leaves(state))):
        raise ValueError("region needs a network whose output is a part of its state.")
    return jax.tree.map(lambda leaf: swap.get(id(leaf), leaf), state)
