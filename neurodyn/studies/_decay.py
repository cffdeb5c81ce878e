"""Telling kinds of decay apart, by how the local rate r changes with the depth D of the fall.

For a power law log r falls steadily with D. If r grows as D^γ, the whole fall takes the time ∫dD/r,
which is finite when γ > 1. A change of mode moves r once, and then leaves it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics._arrays import by_precision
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


def _deep() -> float:
    """A fall in the log of the speed that outlasts a transient."""
    return by_precision(9.0, 6.0)


class Rungs(NamedTuple):
    """A ladder from its lowest level up. Those from `first`, and before `end`, are believed."""

    times: Array
    depths: Array
    """The fall in the log of the speed since its peak."""
    speeds: Array
    first: Array
    end: Array


def other_decay(rungs: Rungs, reading: Reading, solved: Array, straight: Array) -> Array:
    """The kind if it is not exponential, or UNMEASURED. `straight` says that a line fits well."""
    count = rungs.end - rungs.first - 1
    edges = rungs.first + jnp.round(np.linspace(0, 1, _PARTS + 1, dtype=count.dtype) * count)
    rates, depths = _local(rungs, edges)
    growth = -jnp.diff(jnp.log(rates))
    slope, power = growth / -jnp.diff(depths), growth / -jnp.diff(jnp.log(depths))
    # The trend must last to the very bottom.
    tail, at = _local(rungs, rungs.first + jnp.minimum(2, count // 2) * np.arange(3))
    last = jnp.log(tail[0] / tail[1]) / (at[0] - at[1]) / slope[0]
    near = lambda a, b, factor: (a / b > 1 / factor) & (a / b < factor)
    steady = (count >= _PARTS) & near(slope[0], slope[1], 2.5) & near(last, 1, 2)
    deep, change = (rungs.depths[0] - rungs.first * rung()) / _deep(), rates[0] / rates[-1]
    steady &= near(slope[1], slope[2], 4) | (deep > 1.5)

    slower = steady & (power[:2] < -_TREND).all() & ~straight & (change < 1 / _PLAIN)
    # A shallow fall that levels off on its last rung is a handover to a slower mode.
    lowest = _local(rungs, rungs.first + np.arange(3))[0]
    falling = jnp.log(lowest[0] / lowest[1]) / rung() < 0.6 * slope[0]
    slower &= falling | (rungs.depths[0] > _LONG)
    # A run that is solved after a shallow fall has met the noise, and a handover may lie under it.
    slower &= ~solved | (rungs.depths[0] > _LONG * 2 / 3)
    faster = steady & (power[:2] > _TREND).all() & (deep >= 1) & (change > _PLAIN**0.5)
    # On its way into a trough, a slow swing gains speed ever more quickly.
    faster &= (slope[0] < 0.9 * slope[1]) & (last < 1.2)
    # The speed (T − t)^q has log r = D/q, however large q is.
    geometric = near(slope[0], slope[1], 1.15) & near(slope[1], slope[2], 1.2) & near(last, 1, 1.3)
    finite = (power[0] > _FINITE) & (power[1] > 1) & (change > _PLAIN)
    finite = steady & (finite | (geometric & (slope[0] > 0.005) & (deep > 1.5)))
    abrupt = (_abrupt(rungs, reading) & ~straight) | _plunges(rungs, reading)
    arrives = finite | abrupt | _arrives(rungs)
    finite = jnp.where(solved, arrives, finite & (deep >= 1))
    rebounds = overshoots(reading, tail[0]) & ~abrupt
    finite, faster = finite & ~rebounds, faster & ~rebounds
    return jnp.select([finite, faster, slower], [FINITE_TIME, FASTER, SLOWER], UNMEASURED)


def overshoots(reading: Reading, rate: Array) -> Array:
    """Whether the run went further after its last level than this rate would take it."""
    return (reading.coasted - reading.stirred) * rate > _FURTHER * reading.speed


def _abrupt(rungs: Rungs, reading: Reading) -> Array:
    """Whether it stopped from full speed. A speed that is only lost in the noise coasts on."""
    t, times = reading.ladder.t, rungs.times
    lately = jnp.maximum(t - times[0], jnp.where(rungs.end > 1, times[0] - times[1], t))
    constant = jnp.where(rungs.end > 0, lately / rung(), t)
    # After a deep fall, a speed as low as that could be the integrator's own.
    least = jnp.where(rungs.depths[0] < -np.log(_FULL_SPEED) + 2, _FULL_SPEED, 0.5)
    full = reading.stopped & (reading.speed * t > least)
    return full & (reading.coasted < _SHORT * reading.speed * constant)


def _plunges(rungs: Rungs, reading: Reading) -> Array:
    """Whether it ends in what would be a steep trough, but that nothing comes after it."""
    spans = -jnp.diff(rungs.times[:5])
    steep = (rungs.end > 4) & (spans[1:] > 1.5 * spans[:-1]).all()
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
    closing = known[1:] & (to_go < 0.1)
    # One long rung after short ones is a trough of a swing, or a spell of noise.
    paused = jnp.append(known[2:] & (2 * spans[2:] < spans[1:-1]), False)
    faltered = jnp.cumsum((closing & (paused | (spans[1:] < 1.3 * spans[:-1])))[::-1])[::-1] > 0
    before, since = jnp.max(spans[1:], where=closing, initial=0), jax.lax.cummax(spans[:-1])
    return jnp.any(closing & (to_go < 0.01) & ~faltered & (since < before / 5))
