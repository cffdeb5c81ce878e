"""Whether diverging iterates show that f is unbounded below.

Distance alone does not: f may be constant along the path, tend to a limit as 1/x does, or rise
again further on. So f is recorded at distances that grow geometrically. As in Cauchy's condensation
test, it has no limit if the decreases between those points do not shrink.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics import by_precision, largest, select
from ..problems.optimality import typical_size

# The fraction of a segment at which its last slope is measured, well clear of rounding.
_NEAR_THE_END = 0.9


class DistanceRecord(NamedTuple):
    """The last point at which f was recorded."""

    distance: Array
    """From the start, in length scales."""
    f: Array
    rate: Array
    """The decrease of f per unit of ln(distance), since the checkpoint before."""
    unbounded: Array
    """Whether the point is feasible, and that rate had not shrunk."""

    @staticmethod
    def first(f: Array, change: Array) -> "DistanceRecord":
        """At the start, where f changes by `change` over one length scale."""
        no = jnp.array(False)
        return DistanceRecord(distance=jnp.ones_like(f), f=f, rate=change, unbounded=no)


@dataclasses.dataclass(frozen=True)
class UnboundednessTest:
    spacing: tuple[float, float] = (1e3, 30)
    """The ratio of the distances of two checkpoints, in float64 and in float32."""
    kept_rate: float = 0.9
    """A rate that keeps this fraction of the last has not shrunk. That of −ln x keeps all of it."""
    feasibility: float = 1e-4
    """The scaled violation that counts as feasible. Diverging iterates take inexact steps."""

    def update(
        self,
        last: DistanceRecord,
        distance: Array,
        f: Array,
        rounding: Array,
        violation: Array,
    ) -> DistanceRecord:
        """The checkpoint after one more iterate, at which f is known to within `rounding`."""
        decrease, growth = last.f - f, distance / last.distance
        rate = decrease / jnp.log(growth)
        unbounded = (violation < self.feasibility) & (decrease > rounding)
        unbounded &= rate >= self.kept_rate * last.rate
        new = DistanceRecord(distance=distance, f=f, rate=rate, unbounded=unbounded)
        return select(growth >= by_precision(*self.spacing), new, last)

    def along_chord(self, f: Callable[[Array], Array], start: Array, end: Array) -> Array:
        """The test of f on the segment from `start` to `end`, for a run that kept no iterates.

        Variables that converged move along that segment too, and lower f as if it were linear. So
        f must have fallen by far more than its scale at the start. It must also still be falling
        at the end, or the run may have reached a distant minimum.
        """
        spacing = by_precision(*self.spacing)
        fractions = np.array([0, spacing**-2, 1 / spacing, _NEAR_THE_END, 1], end.dtype)
        values = jax.vmap(f)(start[None] + fractions[:, None] * (end - start)[None])
        rates = -jnp.diff(values[1:]) / np.diff(np.log(fractions[1:]))
        scale = largest(jnp.nan_to_num(jax.grad(f)(start)) * typical_size(start))
        kept = (rates[1:] >= self.kept_rate * rates[:-1]).all() | (values[-1] == -jnp.inf)
        return kept & (values[0] - values[-1] > spacing * scale)
