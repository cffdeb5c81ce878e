"""The local error that each state is allowed in a step.

It starts from the usual sc = atol + rtol·max(|y₀|, |y₁|) (Hairer, Nørsett and Wanner, 1993, section
II.4). That means nothing for a variable that lives within 1e-9 of 0, or within 1 of 1e6, so it is
tightened to follow the units and the origin of each variable.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._types import Real
from ..networks import AbstractNetwork
from ..numerics import by_precision, float_type, machine_eps
from ._flow import Flow

# An error estimate is a sum of several terms, so it cannot be held under this many roundings.
ROUNDINGS = 20
# Near an equilibrium an explicit solver oscillates within its own tolerance, which must therefore
# be this fraction of the `tol` of the answer.
RTOL_PER_TOL = 1e-2
# The shortest step. It is still a normal number in float32, as is its reciprocal.
SHORTEST = 1e-30
# Starts that differ by fewer roundings than this, in float64 and in float32, are one start.
_SAME_ULPS = (100, 10)


def root_mean_square(y: Array) -> Array:
    return jnp.sqrt(jnp.mean(y**2))


def mean_square(error: Array, tolerance: Array) -> Array:
    """The square of the usual error norm."""
    return jnp.sum((error / tolerance) ** 2) / error.size


def spread_of(starts: np.ndarray) -> np.ndarray:
    """The range of each column, or infinity where the starts differ only by rounding."""
    columns = np.ascontiguousarray(starts.T)
    columns = np.where(np.isfinite(columns), columns, np.nan)
    low, high = np.fmin.reduce(columns, 1), np.fmax.reduce(columns, 1)
    with np.errstate(over="ignore"):
        spread = np.nan_to_num(high - low)
    size = np.fmax(np.abs(low), np.abs(high)) + min(1, spread.max())
    return np.where(spread > by_precision(*_SAME_ULPS) * machine_eps() * size, spread, np.inf)


@dataclass(frozen=True)
class ToleranceCeiling:
    """In a batch, the range of the starts shows how finely each variable must be followed.

    ceiling = margin · rtol · max(spread, |y − y(0)|), and no less than the rounding of y.
    """

    spread: Array
    """The range of each state over the starts, or infinity if that is not known."""
    rtol: Real
    margin: float = 3
    """With this, starts that lie around the origin keep the tolerance as it was given."""

    @staticmethod
    def of(
        network: AbstractNetwork, state: PyTree, spread: np.ndarray | Array, rtol: Real
    ) -> "ToleranceCeiling":
        """`spread` has the range of each entry of x."""
        return ToleranceCeiling(_on_state(network, state, jnp.asarray(spread)), rtol)

    def at(self, y: Array, start: Array, asked: Array | None = None) -> Array:
        """`asked` is a further ceiling, which also stops at the rounding of y."""
        own = self.margin * self.rtol * jnp.maximum(self.spread, jnp.abs(y - start))
        rounding = ROUNDINGS * machine_eps() * jnp.abs(y)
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


@dataclass(frozen=True)
class StepTolerance:
    """sc = (atol + rtol·max(|y₀|, |y₁|)) / strictness, under any ceiling."""

    rtol: Real
    atol: Real
    tol: Real
    """The relative accuracy that the end point must have."""
    kink_width: Callable[[Array], Array | None]
    """The width over which the field rounds its kinks at time t, if it does."""
    ceiling: ToleranceCeiling | None = None
    step_fraction: Real | None = None
    """If only the limit matters, a step may also err by this fraction of its own length. `rtol` is
    then also relative to ‖y − y(0)‖, or a small orbit would be damped to rest."""
    to_limit: Array | None = None
    """For an explicit solver, the `squared_distance_to_limit`."""
    margin: float = 10
    """The tolerance is this many times finer than any distance that the run has to resolve."""

    def of_step(
        self,
        flow: Flow,
        y0: Array,
        y1: Array,
        strictness: Array | float = 1.0,
        ceiling: Array | None = None,
    ) -> Array:
        atol, rtol = self.atol / strictness, self.rtol / strictness
        own = jnp.maximum(jnp.abs(y0), jnp.abs(y1)) * rtol + atol
        if self.step_fraction is not None:
            rounding = ROUNDINGS * machine_eps() * jnp.maximum(jnp.abs(y1), root_mean_square(y1))
            travelled = rtol * root_mean_square(y1 - flow.start)
            own = jnp.minimum(own, jnp.maximum(travelled, rounding + SHORTEST))
        return own if ceiling is None else jnp.minimum(own, ceiling)

    def ceiling_at(self, flow: Flow, y: Array, asked: Array | None = None) -> Array | None:
        return None if self.ceiling is None else self.ceiling.at(y, flow.start, asked)

    def squared_distance(self, flow: Flow, y0: Array, y1: Array) -> Array:
        """Between two states, in the error norm."""
        return mean_square(y1 - y0, self.of_step(flow, y0, y1))

    @property
    def strictest(self) -> Array:
        """The strictness that brings the tolerance down to rounding."""
        return jnp.maximum(self.rtol / (ROUNDINGS * machine_eps()), 1)

    def strictness(self, flow: Flow, t: Array, y: Array, asked: Array | float) -> Array | float:
        """`asked`, or more if the run could not otherwise converge."""
        if self.to_limit is not None:
            # An explicit solver ends up oscillating within its tolerance, which must therefore be
            # under `tol` times the distance from the start to the limit.
            travelled = self.squared_distance(flow, flow.start, y)
            needed = self.margin / (self.tol * jnp.sqrt(jnp.maximum(self.to_limit, travelled)))
            asked = jnp.maximum(asked, jnp.minimum(needed, self.strictest))
        if (width := self.kink_width(t)) is not None:
            # With an error wider than a rounded kink, the steps would chatter across it.
            resolved = jnp.maximum(width / self.margin, ROUNDINGS * machine_eps())
            asked = jnp.maximum(asked, self.rtol / resolved)
        return asked


def squared_distance_to_limit(flow: Flow, rtol: Real, atol: Real, probe: float = 10) -> Array:
    """(‖F‖/L)², in tolerances: for a linear field, about how far the start is from its limit.

    L is a secant of F along the flow, over `probe` tolerances so that it is clear of rounding.
    """
    y, zero = flow.start, jnp.zeros((), float_type())
    norm = lambda v: jnp.sqrt(jnp.sum(v**2))
    slope, move = flow.field(zero, y), probe * (atol + rtol * norm(y))
    change = norm(flow.field(zero, y + move * slope / norm(slope)) - slope)
    return jnp.nan_to_num((probe * norm(slope) / change) ** 2)
