"""Three tests that a run arrived in finite time, for a fall of too few levels to show a trend.

Here s is the last sampled speed, t its time, Δ the spacing of the levels in log s, and τₖ the time
to fall from level k + 1 to level k, with k = 0 the lowest. An exponential of the rate r has
τₖ = Δ/r for every k, and travels a further s/r. The whole run has a length of about 1. The tests
and their thresholds are our own heuristics.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._level_crossings import LEVELS, Envelope, level_spacing
from ._speed import SpeedHistory


@dataclass(frozen=True)
class AbruptStop:
    """The run stopped from full speed, as ẋ = −sign(x) does."""

    min_speed: float = 0.02
    """The least s·t, which is s as a fraction of the run's mean speed."""
    deep_fall: float = 5.9
    """After this fall in log s, so low a speed could be the integrator's own error."""
    min_speed_after_deep_fall: float = 0.5
    """The least s·t then."""
    max_distance: float = 0.02
    """The most that the run may then travel, as a fraction of an exponential's s/r."""

    def holds(self, envelope: Envelope, history: SpeedHistory) -> Array:
        t, times = history.crossings.t, envelope.times
        duration = jnp.maximum(t - times[0], jnp.where(envelope.end > 1, times[0] - times[1], t))
        time_constant = jnp.where(envelope.end > 0, duration / level_spacing(), t)
        shallow = envelope.depths[0] < self.deep_fall
        least = jnp.where(shallow, self.min_speed, self.min_speed_after_deep_fall)
        short = history.distance_after < self.max_distance * history.speed * time_constant
        return history.stopped & (history.speed * t > least) & short


@dataclass(frozen=True)
class SteepEnd:
    """The last τₖ shrink geometrically, and the run then travels less than an exponential would.

    A trough of an oscillation has such τₖ too, but the run moves on after it.
    """

    count: int = 4
    """How many τₖ are compared."""
    min_ratio: float = 1.5
    """The least τₖ₊₁/τₖ."""

    def holds(self, envelope: Envelope, history: SpeedHistory) -> Array:
        durations = envelope.durations[: self.count]
        steep = (durations[1:] > self.min_ratio * durations[:-1]).all()
        short = history.distance_after * level_spacing() < history.speed * durations[0]
        return history.stopped & steep & short


@dataclass(frozen=True)
class QuickeningApproach:
    """The τₖ shrink geometrically while the distance to go falls from `far` to `near`.

    Below that they need only stay short. This allows the exponential tail of a field that was
    smoothed at its zero, such as −x/√(|x| + ε).
    """

    far: float = 0.1
    """The distance to go at which the test begins."""
    near: float = 0.01
    """The distance to which it must hold."""
    min_ratio: float = 1.3
    """The least τₖ₊₁/τₖ between the two."""
    min_total_ratio: float = 5
    """The least ratio of the longest τₖ within `far` to every τₖ at the end."""
    max_pause: float = 2
    """A τₖ over this multiple of the one before it is a trough of an oscillation, or noise."""

    def holds(self, envelope: Envelope) -> Array:
        known, durations = np.arange(1, LEVELS) < envelope.end, envelope.durations
        later, earlier = durations[:-1], durations[1:]
        to_go = jnp.cumsum(durations * envelope.speeds[1:])[:-1]
        within = known[1:] & (to_go < self.far)
        paused = jnp.append(known[2:] & (self.max_pause * durations[2:] < earlier[:-1]), False)
        fails = within & (paused | (earlier < self.min_ratio * later))
        unbroken = jnp.cumsum(fails[::-1])[::-1] == 0
        longest = jnp.max(earlier, where=within, initial=0)
        short = jax.lax.cummax(later) < longest / self.min_total_ratio
        return jnp.any(within & (to_go < self.near) & unbroken & short)
