"""Testing the decrease condition at points sampled from a box of times and states."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..batching import RunRecord, chunk_size, flatten_rows, map_rows, take
from ..integrate import Status, first_state
from ..networks import AbstractNetwork
from ..numerics import largest
from ..problems import Bounds
from ._energy import DecreaseCondition, Energy, Increment, WorstCase
from ._jumps import confirmed_jump
from ._trajectories import energy_from


class SamplingBox(eqx.Module):
    """A box [0, horizon] × [lower, upper], parametrised by the unit cube.

    A point's first coordinate gives the time, and the others give the state.

    Attributes:
        equilibrium: The equilibrium that V refers to, or None if it needs none.
        error: The relative error of that equilibrium.
        step_fraction: The Euler step of the jump test crosses at most this fraction of each side.
    """

    network: AbstractNetwork
    condition: DecreaseCondition
    lower: PyTree
    upper: PyTree
    horizon: Array
    equilibrium: PyTree
    error: Array
    step_fraction: float = eqx.field(static=True, default=0.02)

    @staticmethod
    def around(
        network: AbstractNetwork,
        condition: DecreaseCondition,
        starts: PyTree,
        runs: RunRecord,
        x_box: PyTree,
    ) -> "SamplingBox | None":
        """The smallest box that holds the starts and their limits, or None if no start is finite.

        `x_box`, if given, replaces its sides in x.
        """
        initial = first_states(network, starts)
        usable = np.isfinite(flatten_rows(initial)).all(1)
        if not usable.any():
            return None
        solved = usable & (runs.status == Status.SOLVED)
        seen = jax.tree.map(
            lambda a, b: np.concatenate([a[usable], b[solved]]), initial, runs.state
        )
        lower, upper = (jax.tree.map(lambda a, f=f: f(a, 0), seen) for f in (np.min, np.max))
        if x_box is not None:
            x = network.output(lower)
            sides = Bounds.parse(x_box, "region").vectors(x)
            if not all(jnp.isfinite(side).all() for side in sides):
                raise ValueError("region must be a finite box.")
            low, high = (ravel_pytree(x)[1](side) for side in sides)
            lower, upper = _with_x(network, lower, low), _with_x(network, upper, high)
        best = np.where(usable, np.nan_to_num(runs.error, posinf=1e30), np.inf).argmin()
        limit, error = _equilibrium_from(network, condition, take(initial, (best, ...)))
        horizon = np.median(runs.t[usable])
        return SamplingBox(
            network=network,
            condition=condition,
            lower=lower,
            upper=upper,
            horizon=jnp.asarray(horizon),
            equilibrium=limit,
            error=error,
        )

    @property
    def energy(self) -> Energy:
        return Energy(self.network, self.condition, self.equilibrium, self.error)

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.lower))

    def chunk(self, count: int) -> int:
        """How many of `count` points to evaluate at once. Each holds a state, ∇V and F."""
        return chunk_size(count, 3 * self.size)

    def draw(self, key: Array, count: int) -> np.ndarray:
        return np.asarray(jax.random.uniform(key, (count, 1 + self.size)))

    def locate(self, point: Array) -> tuple[Array, PyTree]:
        """The time and the state at a point of the unit cube."""
        (low, unravel), high = ravel_pytree(self.lower), ravel_pytree(self.upper)[0]
        state = unravel(low + point[1:] * (high - low))
        if self.condition.candidate is None:
            state = self.network.restrict(state)
        # The third power favours early times, when time-dependent terms change most.
        return self.horizon * point[0] ** 3, state

    def check(self, points: np.ndarray, chunk: int | None = None) -> WorstCase:
        """The decrease condition at each point."""
        return map_rows(_check_at, (self,), points, chunk or self.chunk(len(points)))

    def jumps(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, PyTree]:
        """The jump test over one short Euler step from each point: jumps, times and states."""
        return map_rows(_jump_at, (self,), points, self.chunk(len(points)))


def _jump_at(box: SamplingBox, point: Array) -> tuple[Array, Array, PyTree]:
    t, state = box.locate(point)
    (y, unravel), field = ravel_pytree(state), box.energy.field(t, state)
    sides = ravel_pytree(box.upper)[0] - ravel_pytree(box.lower)[0]
    speed = largest(jnp.where(sides > 0, field / sides, 0))
    h = jnp.fmin(box.step_fraction / speed, box.step_fraction * box.horizon)
    ahead = unravel(y + h * field)
    # The change of V across the box is the scale for rounding error.
    energy = box.energy.along(state, ahead)
    across = energy.value(t, state) - energy.value(t, box.locate((point + 0.5) % 1)[1])
    increment = Increment(
        rise=0 * t,
        scale=jnp.abs(jnp.nan_to_num(across, posinf=0, neginf=0)),
        before=(t, state),
        after=(t + h, ahead),
    )
    return confirmed_jump(box.energy, increment)


def _check_at(box: SamplingBox, point: Array) -> WorstCase:
    t, state = box.locate(point)
    energy = box.energy
    finite = jnp.isfinite(box.energy.field(t, state)).all()
    applies = energy.applies(t, state) & finite
    derivative = jnp.where(applies, energy.derivative(t, state)[0], -jnp.inf)
    return WorstCase(
        worst=derivative,
        violated=energy.violated(t, state),
        t=t,
        state=state,
        checked=applies,
        skipped=~applies,
    )


@eqx.filter_jit
def first_states(network: AbstractNetwork, starts: PyTree) -> PyTree:
    return jax.vmap(lambda x0: first_state(network, x0)[0])(starts)


@eqx.filter_jit
def _equilibrium_from(
    network: AbstractNetwork, condition: DecreaseCondition, state: PyTree
) -> tuple[PyTree, Array]:
    energy = energy_from(network, condition, state)
    return energy.equilibrium, jnp.asarray(energy.error)


def _with_x(network: AbstractNetwork, state: PyTree, x: PyTree) -> PyTree:
    """`state`, with the leaves that are the network's output replaced by those of x."""
    parts = jax.tree.leaves(network.output(state))
    swap = {id(old): new for old, new in zip(parts, jax.tree.leaves(x), strict=True)}
    if not set(swap) <= set(map(id, jax.tree.leaves(state))):
        raise ValueError("region needs a network whose output is a part of its state.")
    return jax.tree.map(lambda leaf: swap.get(id(leaf), leaf), state)
