"""Whether iterates that run off show f to be unbounded below.

Distance alone does not: f may be level along the way, tend to a limit as 1/x does, or turn up
again further on. So f is noted at distances that grow geometrically. As in Cauchy's condensation
test, it has no limit if its falls between them do not shrink.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import by_precision, select

# Past this many lengths, the rounding of x can hide a slope.
FAR = (1e13, 1e6)
# A runaway is followed for this many lengths, in case f turns up or a constraint is met.
HORIZON = (1e40, 1e14)
# f is noted each time that the distance has grown by this factor.
SPACING = (1e3, 30)
# Falls that keep this fraction of their rate do not shrink. Those of −ln x keep all of it.
_UNDIMINISHED = 0.9


class Trend(NamedTuple):
    distance: Array
    """Where f was last noted, in lengths from the start."""
    x: Array
    f: Array
    rate: Array
    """The fall of f per unit of ln(distance), on the way there."""
    unbounded: Array

    @staticmethod
    def first(x: Array, f: Array, change: Array) -> "Trend":
        """At the start, where f changes by `change` over one length."""
        return Trend(jnp.ones_like(f), x, f, change, jnp.array(False))

    def after(
        self, distance: Array, x: Array, f: Array, rounding: Array, feasible: Array
    ) -> "Trend":
        """With one more point, at which f is known to within `rounding`."""
        fall, growth = self.f - f, distance / self.distance
        rate = fall / jnp.log(growth)
        unbounded = feasible & (fall > rounding) & (rate >= _UNDIMINISHED * self.rate)
        return select(
            growth >= by_precision(*SPACING), Trend(distance, x, f, rate, unbounded), self
        )


def falls_without_limit(f: Callable[[Array], Array], start: Array, end: Array) -> Array:
    """The same test along the chord, for a run whose points were not kept."""
    fractions = jnp.asarray(by_precision(*SPACING), end.dtype) ** jnp.arange(-2, 1)
    near, middle, far = jax.vmap(f)(start[None] + fractions[:, None] * (end - start)[None])
    return (middle > far) & (middle - far >= _UNDIMINISHED * (near - middle))
