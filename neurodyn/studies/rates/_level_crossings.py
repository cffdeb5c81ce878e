"""The upper envelope of a falling speed s(t), in constant memory.

The levels are equally spaced in log s. For each, the record holds the last time at which s fell
through it. That follows the peaks of an oscillation, and forgets all that came before a rise. The
times are kept in a circular buffer, so the lowest levels so far are the ones that remain.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics import by_precision, float_type, select

# The size of the buffer. It spans all the decades in which a speed stands clear of rounding.
LEVELS = 24
# A ratio of squared speeds is clipped to within this factor of 1, so that float32 can hold it.
_LARGEST_RATIO = 1e30
# `sample_gap` is forgotten over a further fall of this many times its size.
_GAP_MEMORY = 4


def level_spacing() -> float:
    """Δ, the step in log s between levels. The buffer spans 10 decades, or 5 in float32."""
    return by_precision(1.0, 0.5)


class LevelCrossings(NamedTuple):
    """Levels are values of log(s/s₀)/Δ, where s₀ is the first sample."""

    times: Array
    """The last downward crossing of each whole level k, at the index k mod `LEVELS`."""
    t: Array
    """The time of the last sample, or −1 before the first."""
    level: Array
    """That of the last sample."""
    top: Array
    """The highest level whose time is still in the buffer."""
    peak: Array
    """The highest level of any sample."""
    peak_t: Array
    sample_gap: Array
    """The largest recent fall between two samples, in levels. Crossings in it are interpolated."""


def no_crossings() -> LevelCrossings:
    times, zero = jnp.zeros(LEVELS, float_type()), jnp.zeros((), float_type())
    return LevelCrossings(
        times=times, t=zero - 1, level=zero, top=zero, peak=zero, peak_t=zero, sample_gap=zero
    )


def add_sample(last: LevelCrossings, t: Array, ratio: Array, valid: Array) -> LevelCrossings:
    """If `valid`, record that s² at t is `ratio` times that of the last sample."""
    # A logarithm is quicker in float32, and a level needs few digits.
    clipped = jnp.clip(ratio, 1 / _LARGEST_RATIO, _LARGEST_RATIO).astype(jnp.float32)
    log = jnp.log(clipped).astype(t.dtype)
    fall = jnp.where(valid & (last.t >= 0), -log / (2 * level_spacing()), 0)
    level = last.level - fall
    index, time_per_level = level - LEVELS * jnp.floor(level / LEVELS), (t - last.t) / fall
    above = np.arange(LEVELS, dtype=t.dtype) - index
    above = jnp.where(above < 0, above + LEVELS, above)
    times = jnp.where(above < fall, t - above * time_per_level, last.times)
    top = jnp.clip(last.top, level, level + LEVELS)
    peak, peak_t = select(valid & (level >= last.peak), (level, t), (last.peak, last.peak_t))
    gap = jnp.maximum(fall, last.sample_gap - jnp.abs(fall) / _GAP_MEMORY)
    t = jnp.where(valid, t, last.t)
    return LevelCrossings(
        times=times, t=t, level=level, top=top, peak=peak, peak_t=peak_t, sample_gap=gap
    )


class Envelope(NamedTuple):
    """The crossings in order, from the lowest level up, and so from the latest back."""

    times: Array
    depths: Array
    """D = log(s_peak / s) at each level."""
    speeds: Array
    first: Array
    """The index of the lowest level to use."""
    end: Array
    """The number of levels whose times are known."""

    @property
    def durations(self) -> Array:
        """τₖ, the time to fall from level k + 1 to level k, or 0 where that is not known."""
        return jnp.where(np.arange(1, LEVELS) < self.end, -jnp.diff(self.times), 0)


def envelope_of(crossings: LevelCrossings, last_speed: Array) -> Envelope:
    lowest, spacing = jnp.ceil(crossings.level), level_spacing()
    order = (lowest.astype(jnp.int32) + np.arange(LEVELS, dtype=np.int32)) % LEVELS
    index = np.arange(LEVELS, dtype=lowest.dtype)
    return Envelope(
        times=crossings.times[order],
        depths=(crossings.peak - lowest - index) * spacing,
        speeds=last_speed * jnp.exp((lowest - crossings.level) * spacing) * np.exp(index * spacing),
        first=jnp.zeros_like(lowest),
        end=jnp.clip(jnp.ceil(crossings.top) - lowest, 0, LEVELS),
    )
