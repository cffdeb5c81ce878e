"""Telling a decay that is not exponential, from the times at which the speed crossed each level.

Let s(t) be the envelope of the speed, D = log(s_peak / s) the depth of its fall, and r = dD/dt the
local rate. Each kind of decay has its own relation between r and D:

    decay                      speed               local rate
    exponential                exp(−rt)            constant
    slower than exponential    t^−q                log r = −D/q + constant
    faster than exponential    exp(−t^p), p > 1    r ∝ D^γ, with γ = 1 − 1/p < 1
    finite time                (T − t)^q           log r = D/q + constant

The rest of the fall takes the time ∫dD/r, which is finite if γ > 1. So the fall is cut into four
parts of equal depth, and differences of their mean rates give the slope κ = d(log r)/dD and the
exponent γ = d(log r)/d(log D). A sum of exponentials changes r too, when a slower mode takes over,
but only once. So each test asks for about the same κ all the way down.

A fall that ends too quickly to be cut into parts is left to the tests in `_finite_time.py`.
All these tests are our own heuristics. Where none holds, the decay is "not measured".
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics import by_precision
from ._finite_time import AbruptStop, QuickeningApproach, SteepEnd
from ._level_crossings import LEVELS, Envelope, level_spacing
from ._speed import SpeedHistory

# Saved studies hold these numbers, so only ever append.
DECAYS = (
    "exponential",
    "slower than exponential",
    "finite time",
    "not measured",
    "faster than exponential",
)
EXPONENTIAL, SLOWER, FINITE_TIME, UNMEASURED, FASTER = range(5)

# Four rates give three slopes: enough to see a trend, and whether it changes.
_PARTS = 4


class _Trend(NamedTuple):
    """How r changes between neighbouring parts. Each array begins at the bottom of the fall."""

    slope: Array
    """κ."""
    exponent: Array
    """γ, between the lowest three parts."""
    slope_ratios: Array
    """κ on the lowest few levels over `slope[0]`, and then each slope over the next."""
    speedup: Array
    """The rate of the last part over that of the first."""
    final_rate: Array
    """r on the lowest levels."""
    depth: Array
    """D at the lowest level that is used."""


@dataclass(frozen=True)
class DecayClassifier:
    """The thresholds of the tests. A pair of values is for float64 and for float32."""

    slope_factor: float = 2
    """For any trend, neighbouring values of κ must agree within this factor."""
    top_slope_factor: float = 4
    """The same at the top of the fall, which a transient distorts."""
    constant_slope_factor: float = 1.15
    """Values of κ that agree within this factor count as equal."""
    min_exponent: float = 0.25
    """The least |γ| of a trend. A repeated mode, t·exp(−rt), has less once its fall is deep."""
    min_slowdown: float = 2
    """The least factor by which r falls in a slower decay. Close modes change it by less."""
    min_speedup: float = 2**0.5
    """The least factor by which r rises in a faster decay."""
    transient_depth: tuple[float, float] = (9.0, 6.0)
    """In a shallower fall, a rising r may be a transient or part of a slow oscillation."""
    constant_slope_depth: tuple[float, float] = (13.5, 9.0)
    """The least D over which a constant κ shows a finite time."""
    max_order: float = 200
    """Past this q, the speed (T − t)^q cannot be told from an exponential."""
    min_final_slope: float = 0.6
    """If κ ends under this fraction of its value above, r is levelling off at a slower mode."""
    crossover_depth: float = 15
    """No change from one mode to the next lasts for this D, so `min_final_slope` is waived."""
    min_solved_depth: float = 10
    """A solved run that fell by less has met rounding, which may hide a slower mode."""
    max_overshoot: float = 1.3
    """After the last sample an exponential travels s/r. The limit on that, as a multiple."""

    def classify(self, envelope: Envelope, history: SpeedHistory, solved: Array) -> Array:
        """FINITE_TIME, FASTER or SLOWER, or else UNMEASURED."""
        trend = _trend(envelope)
        factors = np.array([self.slope_factor] * 2 + [self.top_slope_factor], trend.slope.dtype)
        steady = (envelope.end - envelope.first > _PARTS) & _near_one(trend.slope_ratios, factors)
        deep = trend.depth >= by_precision(*self.transient_depth)

        stopped = AbruptStop().holds(envelope, history) | SteepEnd().holds(envelope, history)
        finite = steady & (solved | deep) & self._has_finite_time(trend)
        finite |= solved & (stopped | QuickeningApproach().holds(envelope))
        faster = steady & deep & self._is_faster(trend)
        slower = steady & self._is_slower(trend, envelope, solved)
        # r also rises on the way into a trough of an oscillation, but then the run moves on.
        final = stopped | ~self.overshoots(history, trend.final_rate)
        kinds = [finite & final, faster & final, slower]
        return jnp.select(kinds, [FINITE_TIME, FASTER, SLOWER], UNMEASURED)

    def overshoots(self, history: SpeedHistory, rate: Array) -> Array:
        """Whether the run went further after its last sample than a decay at this rate would."""
        distance = history.distance_after - history.noise
        return distance * rate > self.max_overshoot * history.speed

    def _has_finite_time(self, trend: _Trend) -> Array:
        """γ > 1, or κ is a positive constant 1/q."""
        constant = _near_one(trend.slope_ratios, self.constant_slope_factor)
        constant &= trend.depth > by_precision(*self.constant_slope_depth)
        return (trend.exponent > 1).all() | (constant & (trend.slope[0] > 1 / self.max_order))

    def _is_faster(self, trend: _Trend) -> Array:
        """γ > 0, and κ = γ/D falls with depth. On the way into a trough, κ grows."""
        rises = (trend.exponent > self.min_exponent).all() & (trend.speedup > self.min_speedup)
        at_the_end, below, _ = trend.slope_ratios
        factor = self.constant_slope_factor
        return rises & (below < 1 / factor) & (at_the_end < factor)

    def _is_slower(self, trend: _Trend, envelope: Envelope, solved: Array) -> Array:
        """γ < 0, and r is still falling on the lowest three levels."""
        falls = (trend.exponent < -self.min_exponent).all()
        falls &= trend.speedup < 1 / self.min_slowdown
        rates, _ = _mean_rates(envelope, envelope.first + np.arange(3))
        final_slope, depth = jnp.log(rates[0] / rates[1]) / level_spacing(), envelope.depths[0]
        lasts = (final_slope < self.min_final_slope * trend.slope[0]) | (
            depth > self.crossover_depth
        )
        return falls & lasts & (~solved | (depth > self.min_solved_depth))


def _trend(envelope: Envelope) -> _Trend:
    first, count = envelope.first, envelope.end - envelope.first - 1
    edges = first + jnp.round(np.linspace(0, 1, _PARTS + 1, dtype=count.dtype) * count)
    rates, depths = _mean_rates(envelope, edges)
    change = jnp.diff(jnp.log(rates))
    slope = change / jnp.diff(depths)
    # The same over two parts of two levels each, at the very bottom.
    final, at = _mean_rates(envelope, first + jnp.minimum(2, count // 2) * np.arange(3))
    final_slope = jnp.log(final[0] / final[1]) / (at[0] - at[1])
    return _Trend(
        slope=slope,
        exponent=(change / jnp.diff(jnp.log(depths)))[:2],
        slope_ratios=jnp.append(final_slope, slope[:-1]) / slope,
        speedup=rates[0] / rates[-1],
        final_rate=final[0],
        # At the lowest level that is clear of the noise, and not at the lowest that was recorded.
        depth=envelope.depths[0] - first * level_spacing(),
    )


def _mean_rates(envelope: Envelope, edges: Array) -> tuple[Array, Array]:
    """The mean of r, and the middle value of D, between each of these levels and the next."""
    times = envelope.times[jnp.clip(edges, 0, LEVELS - 1).astype(jnp.int32)]
    spacing, middles = level_spacing(), (edges[1:] + edges[:-1]) / 2
    return spacing * jnp.diff(edges) / -jnp.diff(times), envelope.depths[0] - spacing * middles


def _near_one(ratios: Array, factor: float | np.ndarray) -> Array:
    return ((ratios > 1 / factor) & (ratios < factor)).all()
