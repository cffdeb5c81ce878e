"""Telling a run that orbits from one that is slow.

The steps are cut into windows, each twice the last, and each state's range is kept for two of them.
A slow run covers new ground or swings less. An orbit does neither.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import select

# The first comparison that counts is of steps 375–750 with 750–1,500: a dozen turns or more.
_FIRST_WINDOW, _FIRST_VERDICT = 375, 1_500
# Steps miss the very top of a swing by about 1e-4 of it, so a smaller loss cannot be seen.
_KEPT = 0.9995
# With several frequencies the range of a window varies by this share.
_UNEVEN = 0.02
# A range of fewer step tolerances than this may be the integrator's own chatter.
_CHATTER = 100


class Swing(NamedTuple):
    now: tuple[Any, Any]
    """The least and the greatest value of each state in this window."""
    before: tuple[Any, Any]
    until: Array
    """The step at which the window ends."""


def first_swing(y: Any) -> Swing:
    return Swing((y, y), (y, y), jnp.int32(_FIRST_WINDOW))


def widen(swing: Swing, y: Any) -> Swing:
    low, high = swing.now
    return swing._replace(now=(jnp.minimum(low, y), jnp.maximum(high, y)))


def review(swing: Swing, y: Any, steps: Array, tolerance: Any) -> tuple[Swing, Array]:
    """Begin a new window if one is due, and say whether the two that are over show an orbit."""
    (low, high), (below, above) = swing.now, swing.before
    slack = _UNEVEN * (above - below) + _CHATTER * tolerance
    changed = (jnp.abs(low - below) > slack) | (jnp.abs(high - above) > slack)
    kept = (high - low >= _KEPT * (above - below)) & (above - below > _CHATTER * tolerance)
    orbits, due = ~changed.any() & kept.any(), steps >= swing.until
    fresh = Swing((y, y), swing.now, 2 * swing.until)
    return select(due, fresh, swing), due & orbits & (steps >= _FIRST_VERDICT)
