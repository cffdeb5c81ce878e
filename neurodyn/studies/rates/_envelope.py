"""The envelope of a falling speed, in constant memory.

For a ladder of levels it keeps the last time at which the speed was above each. That follows the
peaks of an oscillation, and forgets all that came before a rise. Levels are logarithms, counted in
rungs. The slots are a ring, so the lowest levels so far are the ones that are kept.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics import by_precision, float_type, select

# Enough levels for all the decades in which a speed can be believed.
RUNGS = 24
# A ratio of squared speeds is held within this factor of 1, which float32 can hold.
_RANGE = 1e30
# The grain is forgotten after a further fall of this many times its size.
_FORGOTTEN = 4


def rung() -> float:
    """The fall in the log of the speed from one level to the next: 10 decades in all, or 5."""
    return by_precision(1.0, 0.5)


class Ladder(NamedTuple):
    times: Array
    t: Array
    """When the speed was last seen, or −1 if it has not been."""
    level: Array
    top: Array
    """The highest level whose time is still in the ring."""
    peak: Array
    peak_t: Array
    grain: Array
    """The largest recent fall from one look to the next. Times within it are interpolated."""


def empty() -> Ladder:
    zero = jnp.zeros((), float_type())
    return Ladder(jnp.zeros(RUNGS, float_type()), zero - 1, *[zero] * 5)


def record(ladder: Ladder, t: Array, ratio: Array, seen: Array) -> Ladder:
    """If `seen`, note that the squared speed is `ratio` times what it was."""
    # A logarithm is quicker in float32, and a level needs few digits.
    log = jnp.log(jnp.clip(ratio, 1 / _RANGE, _RANGE).astype(jnp.float32)).astype(t.dtype)
    fall = jnp.where(seen & (ladder.t >= 0), -log / (2 * rung()), 0)
    level = ladder.level - fall
    slot, pace = level - RUNGS * jnp.floor(level / RUNGS), (t - ladder.t) / fall
    above = np.arange(RUNGS, dtype=t.dtype) - slot
    above = jnp.where(above < 0, above + RUNGS, above)
    times = jnp.where(above < fall, t - above * pace, ladder.times)
    top = jnp.clip(ladder.top, level, level + RUNGS)
    peak = select(seen & (level >= ladder.peak), (level, t), (ladder.peak, ladder.peak_t))
    grain = jnp.maximum(fall, ladder.grain - jnp.abs(fall) / _FORGOTTEN)
    return Ladder(times, jnp.where(seen, t, ladder.t), level, top, *peak, grain)


def upwards(ladder: Ladder) -> tuple[Array, Array, Array]:
    """The times from the lowest level up, that level, and how many of the times are known."""
    lowest = jnp.ceil(ladder.level)
    slots = (lowest.astype(jnp.int32) + np.arange(RUNGS, dtype=np.int32)) % RUNGS
    return ladder.times[slots], lowest, jnp.clip(jnp.ceil(ladder.top) - lowest, 0, RUNGS)
