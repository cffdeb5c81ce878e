"""Telling kinds of decay apart, by how the local rate r changes with the depth D of the fall.

For a power law log r falls steadily with D. If r grows as D^γ, the whole fall takes the time ∫dD/r,
which is finite when γ > 1. A change of mode moves r once, and then leaves it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics import by_precision
from ._envelope import RUNGS, rung
from ._speed import Reading

# Saved studies hold these numbers, so only ever append.
DECAYS = (
    "exponential",
    "slower than exponential",
    "finite time",
    "not measured",
    "faster than exponential",
)
EXPONENTIAL, SLOWER, FINITE_TIME, UNMEASURED, FASTER = range(5)

# The fall is cut into enough parts to see a trend, and its change.
_PARTS = 4
# A repeated mode, t·exp(−rt), has a γ under the first once its fall is deep.
_TREND, _FINITE = 0.25, 1.3
# The early part of an exponential run often changes its rate by less than this factor.
_PLAIN = 2
# The speed last seen would cover this share of the whole way in the time that the run had taken.
_FULL_SPEED = 0.02
# After its last level an exponential goes on for speed/rate. A stop takes under the first share of
# that. Over the second, a slower mode or a swing lay under the noise.
_SHORT, _FURTHER = 0.02, 1.3
# A fall in the log of the speed that no handover between two modes lasts.
_LONG = 15
# A solved run that fell less than this has met the noise, and a handover may lie under it.
_OVER_NOISE = 10
# A fall that outlasts a transient, and the multiple of it after which the top part is forgotten.
_DEEP, _VERY_DEEP = (9.0, 6.0), 1.5
# Factors within which slopes agree, from the bottom up, for a trend and for a constant slope. A
# change of mode bends one part far more than the rest.
_STEADY, _CONSTANT = (2, 2.5, 4), (1.3, 1.15, 1.2)
# A fall whose last rung keeps less than this share of its slope is levelling off on a slower mode.
_LEVELLING = 0.6
# With r = D^γ the slope eases with depth. On its way into a trough, a slow swing's only grows.
_EASING, _EASING_LAST = 0.9, 1.2
# Past this q, the speed (T − t)^q cannot be told from an exponential.
_LARGEST_Q = 200
# After a fall this much deeper than `_FULL_SPEED`, so low a speed could be the integrator's own,
# and the second share is needed.
_DEEPER, _SURELY_FULL = 2, 0.5
# In a plunge this many last rungs each take less time than the one before, by this factor.
_PLUNGE_RUNGS, _PLUNGE = 4, 1.5
# An arrival is watched between these shares of the way to go, where a rounded field is still true.
_CLOSING, _CLOSED = 0.1, 0.01
# There each rung is shorter by the first factor, and the last by the second in all. An
# exponential's are equal.
_HASTENS, _HASTENED = 1.3, 5


class Rungs(NamedTuple):
    """A ladder from its lowest level up. Those from `first`, and before `end`, are believed."""

    times: Array
    depths: Array
    """The fall in the log of the speed since its peak."""
    speeds: Array
    first: Array
    end: Array


class _Trend(NamedTuple):
    """How the local rate r changes over the parts of a fall. Each array begins at the bottom."""

    slope: Array
    """Of log r against the depth D."""
    power: Array
    """γ, the slope of log r against log D."""
    last: Array
    """The slope on the lowest rungs, as a multiple of `slope[0]`."""
    change: Array
    """The last rate, as a multiple of the first."""
    deep: Array
    """The whole fall, as a multiple of one that outlasts a transient."""
    steady: Array
    tail: Array
    """The rate on the lowest rungs."""


def other_decay(rungs: Rungs, reading: Reading, solved: Array, straight: Array) -> Array:
    """The kind if it is not exponential, or UNMEASURED. `straight` says that a line fits well."""
    trend = _trend(rungs)
    abrupt = (_abrupt(rungs, reading) & ~straight) | _plunges(rungs, reading)
    ends = _ends_in_time(trend)
    finite = jnp.where(solved, ends | abrupt | _arrives(rungs), ends & (trend.deep >= 1))
    rebounds = overshoots(reading, trend.tail) & ~abrupt
    slower = _slows(trend, rungs, solved) & ~straight
    kinds = [finite & ~rebounds, _quickens(trend) & ~rebounds, slower]
    return jnp.select(kinds, [FINITE_TIME, FASTER, SLOWER], UNMEASURED)


def _trend(rungs: Rungs) -> _Trend:
    count = rungs.end - rungs.first - 1
    edges = rungs.first + jnp.round(np.linspace(0, 1, _PARTS + 1, dtype=count.dtype) * count)
    rates, depths = _local(rungs, edges)
    growth = -jnp.diff(jnp.log(rates))
    slope, power = growth / -jnp.diff(depths), growth / -jnp.diff(jnp.log(depths))
    # The trend must last to the very bottom.
    tail, at = _local(rungs, rungs.first + jnp.minimum(2, count // 2) * np.arange(3))
    last = jnp.log(tail[0] / tail[1]) / (at[0] - at[1]) / slope[0]
    deep = (rungs.depths[0] - rungs.first * rung()) / by_precision(*_DEEP)
    bottom, lower, upper = _alike(slope, last, _STEADY)
    steady = (count >= _PARTS) & bottom & lower & (upper | (deep > _VERY_DEEP))
    return _Trend(slope, power, last, rates[0] / rates[-1], deep, steady, tail[0])


def _alike(slope: Array, last: Array, factors: tuple[float, ...]) -> list[Array]:
    """Whether the lowest rungs, and then each part, have the next part's slope within a factor."""
    ratios = (last, slope[0] / slope[1], slope[1] / slope[2])
    return [(r > 1 / factor) & (r < factor) for r, factor in zip(ratios, factors, strict=True)]


def _slows(trend: _Trend, rungs: Rungs, solved: Array) -> Array:
    slower = trend.steady & (trend.power[:2] < -_TREND).all() & (trend.change < 1 / _PLAIN)
    lowest = _local(rungs, rungs.first + np.arange(3))[0]
    falling = jnp.log(lowest[0] / lowest[1]) / rung() < _LEVELLING * trend.slope[0]
    depth = rungs.depths[0]
    return slower & (falling | (depth > _LONG)) & (~solved | (depth > _OVER_NOISE))


def _quickens(trend: _Trend) -> Array:
    rising = (trend.power[:2] > _TREND).all() & (trend.change > _PLAIN**0.5)
    easing = (trend.slope[0] < _EASING * trend.slope[1]) & (trend.last < _EASING_LAST)
    return trend.steady & (trend.deep >= 1) & rising & easing


def _ends_in_time(trend: _Trend) -> Array:
    by_power = (trend.power[0] > _FINITE) & (trend.power[1] > 1) & (trend.change > _PLAIN)
    # The speed (T − t)^q has log r = D/q, however large q is.
    geometric = jnp.stack(_alike(trend.slope, trend.last, _CONSTANT)).all()
    geometric &= (trend.slope[0] > 1 / _LARGEST_Q) & (trend.deep > _VERY_DEEP)
    return trend.steady & (by_power | geometric)


def overshoots(reading: Reading, rate: Array) -> Array:
    """Whether the run went further after its last level than this rate would take it."""
    return (reading.coasted - reading.stirred) * rate > _FURTHER * reading.speed


def _abrupt(rungs: Rungs, reading: Reading) -> Array:
    """Whether it stopped from full speed. A speed that is only lost in the noise coasts on."""
    t, times = reading.ladder.t, rungs.times
    lately = jnp.maximum(t - times[0], jnp.where(rungs.end > 1, times[0] - times[1], t))
    constant = jnp.where(rungs.end > 0, lately / rung(), t)
    least = jnp.where(rungs.depths[0] < -np.log(_FULL_SPEED) + _DEEPER, _FULL_SPEED, _SURELY_FULL)
    full = reading.stopped & (reading.speed * t > least)
    return full & (reading.coasted < _SHORT * reading.speed * constant)


def _plunges(rungs: Rungs, reading: Reading) -> Array:
    """Whether it ends in what would be a steep trough, but that nothing comes after it."""
    spans = -jnp.diff(rungs.times[: _PLUNGE_RUNGS + 1])
    steep = (rungs.end > _PLUNGE_RUNGS) & (spans[1:] > _PLUNGE * spans[:-1]).all()
    return reading.stopped & steep & (reading.coasted * rung() < reading.speed * spans[0])


def _local(rungs: Rungs, edges: Array) -> tuple[Array, Array]:
    """The mean rate and the middle depth between each of these rungs and the next."""
    times = rungs.times[jnp.clip(edges, 0, RUNGS - 1).astype(jnp.int32)]
    middles = (edges[1:] + edges[:-1]) / 2
    return rung() * jnp.diff(edges) / -jnp.diff(times), rungs.depths[0] - rung() * middles


def _arrives(rungs: Rungs) -> Array:
    """Whether each rung took far less time than the last, from a tenth of the way to a hundredth.

    That needs few rungs, and allows the exponential tail of a rounded field like −x/√(|x| + ε).
    """
    known = np.arange(1, RUNGS) < rungs.end
    spans = jnp.where(known, -jnp.diff(rungs.times), 0)
    to_go = jnp.cumsum(spans * rungs.speeds[1:])[:-1]
    closing = known[1:] & (to_go < _CLOSING)
    # One long rung after short ones is a trough of a swing, or a spell of noise.
    paused = jnp.append(known[2:] & (2 * spans[2:] < spans[1:-1]), False)
    lagging = closing & (paused | (spans[1:] < _HASTENS * spans[:-1]))
    faltered = jnp.cumsum(lagging[::-1])[::-1] > 0
    before, since = jnp.max(spans[1:], where=closing, initial=0), jax.lax.cummax(spans[:-1])
    return jnp.any(closing & (to_go < _CLOSED) & ~faltered & (since < before / _HASTENED))
