"""Telling a run that orbits from one that converges slowly.

The steps are divided into windows, each twice as long as the last, and the range of each state is
kept for the latest two. In a slow run the ranges move or shrink. On an orbit they do neither.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import select


class Ranges(NamedTuple):
    now: tuple[Array, Array]
    """The least and the greatest value of each state in this window."""
    before: tuple[Array, Array]
    """The same for the window before."""
    until: Array
    """The step at which this window ends."""

    def including(self, y: Array) -> "Ranges":
        low, high = self.now
        return self._replace(now=(jnp.minimum(low, y), jnp.maximum(high, y)))


@dataclass(frozen=True)
class OrbitTest:
    first_window: int = 375
    """In steps. The first test compares steps 375–750 with 750–1,500: a dozen turns or more."""
    least_ratio: float = 0.9995
    """An amplitude that keeps this fraction is constant. Steps miss a peak by about 1e-4 of it."""
    variation: float = 0.02
    """The fraction by which the range of a window may vary, as it does with several frequencies."""
    noise: float = 100
    """A range of fewer step tolerances than this may be the integrator's own error."""

    def init(self, y: Array) -> Ranges:
        return Ranges(now=(y, y), before=(y, y), until=jnp.int32(self.first_window))

    def update(
        self, ranges: Ranges, y: Array, steps: Array, tolerance: Array
    ) -> tuple[Ranges, Array]:
        """Begin a new window if one is due, and say whether the last two show an orbit."""
        (low, high), (below, above) = ranges.now, ranges.before
        width, noise = above - below, self.noise * tolerance
        slack = self.variation * width + noise
        changed = (jnp.abs(low - below) > slack) | (jnp.abs(high - above) > slack)
        sustained = (high - low >= self.least_ratio * width) & (width > noise)
        orbits, due = ~changed.any() & sustained.any(), steps >= ranges.until
        fresh = Ranges(now=(y, y), before=ranges.now, until=2 * ranges.until)
        return select(due, fresh, ranges), due & orbits & (steps >= 4 * self.first_window)
