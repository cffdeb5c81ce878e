"""Making a derivative NaN where it is unknown, in forward mode and in reverse mode.

A product with NaN would spoil a reverse derivative that does not read those entries, since
0·NaN is NaN. The solves of `custom_linear_solve` may look at their right side, so these use them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def inspected(
    tangent: Array,
    forward: Callable[[Array], Array],
    reverse: Callable[[Array], Array] = lambda c: c,
) -> Array:
    """The identity, but `forward` maps a tangent as it passes, and `reverse` a cotangent."""
    return jax.lax.custom_linear_solve(
        lambda v: v, tangent, lambda _, v: forward(v), lambda _, v: reverse(v)
    )


def undefined_where(unknown: Array, tangent: Array) -> Array:
    """The tangent, with NaN in these entries, and in any gradient that reads one of them."""
    forward = lambda v: jnp.where(unknown, jnp.nan, v)
    return inspected(tangent, forward, lambda c: jnp.where(unknown & (c != 0), jnp.nan, c))
