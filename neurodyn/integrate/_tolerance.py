"""Step tolerances that follow the units and the origin of each variable.

`atol + rtol·|x|` means nothing for a variable that lives within 1e-9 of 0, or within 1 of 1e6. In a
batch, the spread of the starts shows how finely each one must be followed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..networks import AbstractNetwork
from ..numerics import by_precision, machine_eps
from ._flow import Flow

# An error estimate is a sum of several terms, so it cannot be held under this many roundings.
ROUNDINGS = 20
# Starts that lie around the origin, or a little way from it, keep the tolerance as it was given.
_SPREADS = 3
# A solver hovers at its own tolerance, which must stay this far under the `tol` of the answer.
HOVER = 1e-2
# Starts that differ by fewer roundings than this are one start, computed in different ways.
_SAME_ULPS = (100, 10)


def spread_of(starts: np.ndarray) -> np.ndarray:
    """The range of each column, or infinity where the starts differ only by rounding."""
    columns = np.ascontiguousarray(starts.T)
    columns = np.where(np.isfinite(columns), columns, np.nan)
    low, high = np.fmin.reduce(columns, 1), np.fmax.reduce(columns, 1)
    with np.errstate(over="ignore"):
        spread = np.nan_to_num(high - low)
    size = np.fmax(np.abs(low), np.abs(high)) + min(1, spread.max())
    return np.where(spread > by_precision(*_SAME_ULPS) * machine_eps() * size, spread, np.inf)


class ToleranceCeiling:
    """The most that the tolerance of each state may be, given `spread` for each entry of x."""

    def __init__(
        self, network: AbstractNetwork, flow: Flow, spread: Array, rtol: Array, atol: Array
    ) -> None:
        self.start, self.rtol = flow.start, rtol
        self.spread = _on_state(network, flow.state(flow.start), spread)
        # At 0 a state has no rounding of its own, but its field still has that of the others.
        unit = jnp.minimum(jnp.max(spread, where=jnp.isfinite(spread), initial=0), 1)
        self.least = ROUNDINGS * machine_eps() * atol / rtol * jnp.where(unit > 0, unit, 1)

    def at(self, y: Array, asked: Array | None = None) -> Array:
        """`asked` is a further ceiling. Neither goes under the rounding of y."""
        own = _SPREADS * self.rtol * jnp.maximum(self.spread, jnp.abs(y - self.start))
        rounding = ROUNDINGS * machine_eps() * jnp.abs(y) + self.least
        return jnp.maximum(own if asked is None else jnp.minimum(own, asked), rounding)


def _on_state(network: AbstractNetwork, state: PyTree, spread: Array) -> Array:
    """The spread of each state that is a part of x, and infinity for the rest."""
    parts, leaves = jax.tree.leaves(network.output(state)), jax.tree.leaves(state)
    sizes = [part.size for part in parts]
    if sum(sizes) != spread.size:
        return jnp.full(sum(leaf.size for leaf in leaves), jnp.inf)
    own = dict(zip(map(id, parts), jnp.split(spread, np.cumsum(sizes)[:-1]), strict=True))
    if not set(own) <= set(map(id, leaves)) and sizes == [leaf.size for leaf in leaves]:
        return spread
    return ravel_pytree([own.get(id(leaf), jnp.full(leaf.size, jnp.inf)) for leaf in leaves])[0]
