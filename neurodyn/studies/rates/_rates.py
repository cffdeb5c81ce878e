"""The rate of convergence and its error, from the ladder of a run's speeds.

An exponential spends the same time on every rung. A line is fitted to the times over several
decades, and its bend and its scatter say how far to trust it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics import by_precision
from ._decay import EXPONENTIAL, UNMEASURED, Rungs, other_decay, overshoots
from ._envelope import RUNGS, rung, upwards
from ._speed import Reading

# The shares of the whole fall, from the bottom, that a fit may use. A short one leaves out the
# faster modes, and a long one averages an oscillation.
_WINDOWS = (0.4, 0.65, 0.9)
# The least fall in the log of the speed that a window spans, and that it may be cut to.
_SHORTEST, _CUT = 4, 3
# A window as short as that is for a slow mode that shows late. It counts only if the others fail
# and it is this straight, since a part of one swing can look straight too.
_STRAIGHT = 0.02
# Two bends can cancel in a window. So the lowest few rungs are fitted alone too, and a gap from any
# shorter fit, beyond this many of its wobbles, adds to the error.
_LOWEST, _WOBBLES = 5, 5
# A rate whose error is a larger share than this is not reported.
WORST = 0.15
# No fit claims less error than this share: a mode 1.5 times faster may still be fading.
_FLOOR = 0.005
# A mode made of the integrator's errors bends the rungs above it too.
_TAINTED = 3
# A rate this many times the mean since t = 0 is the tail of a field that was rounded to end it.
_SUDDEN = 5
# The lowest rungs, over which the usual time on one is averaged.
_AVERAGED = 10
# The largest exponent by which a mode is traced back to the peak, which keeps exp from overflowing.
_MOST_GROWTH = (200, 50)
# A fall deeper than this many rings would stretch every window over all of the ring.
_DEEPEST = 1.25
# The standard error of a parabola's drift over m points is 2√180 · scatter / m^1.5.
_DRIFT_ERROR = 27
# The rest were fitted to random linear networks, so that nine errors in ten are covered: the wobble
# for each scatter; the share of a bias that is corrected, and its limit; and the weights of the
# bias and the wobble in the error, and in the score that picks a window.
_WOBBLE, _CORRECTED, _MOST_BIAS = 2.5, 0.8, 0.2
_BIAS_ERROR, _WOBBLE_ERROR, _BIAS_SCORE, _WOBBLE_SCORE = 1.6, 1.4, 1.3, 5
# Between two looks the ladder is straight whatever the run did, so a fit must span more than one.
_LOOKS = 1.5


class Rate(NamedTuple):
    """The first two are NaN unless the decay is exponential."""

    value: Array
    error: Array
    decay: Array


class Tail(NamedTuple):
    """The last speed that was believed, as a share of the way come, and its time."""

    t: Array
    speed: Array
    sudden: Array
    """Whether the rate is too sudden to count against a theory of finite time."""


class _Lines(NamedTuple):
    """Fits over several windows of a ladder. A score is infinite where there is no fit."""

    rungs: Array
    rate: Array
    error: Array
    wobble: Array
    """The share of the rate that the scatter leaves in doubt."""
    score: Array
    straight: Array


def fit(reading: Reading, solved: Array) -> tuple[Rate, Tail]:
    rungs = _believed(reading)
    value, error = _best_line(_lines(rungs), reading.ladder.grain)
    good = (error <= WORST * value) & ~overshoots(reading, value)
    decay = other_decay(rungs, reading, solved, good)
    decay = jnp.where(good & (decay == UNMEASURED), EXPONENTIAL, decay)
    sudden = value * reading.ladder.t > _SUDDEN * rungs.depths[0]
    tail = Tail(reading.ladder.t, reading.speed, sudden)
    known = lambda figure: jnp.where(decay == EXPONENTIAL, figure, jnp.nan)
    return Rate(known(value), known(error), decay.astype(jnp.int8)), tail


def _believed(reading: Reading) -> Rungs:
    """All but a last trough, and any slow tail that is no larger than errors could have made."""
    ladder = reading.ladder
    times, lowest, count = upwards(ladder)
    index = np.arange(RUNGS, dtype=times.dtype)
    depths = (ladder.peak - lowest - index) * rung()
    speeds = reading.speed * jnp.exp((lowest - ladder.level) * rung()) * np.exp(index * rung())
    spans = jnp.where(index[1:] < count, -jnp.diff(times), 0)
    mean = spans[:_AVERAGED].sum() / jnp.clip(count - 1, 1, _AVERAGED)
    trough = (index < count) & (times > ladder.t - mean / 2)
    constants = spans / rung()
    growth = jnp.minimum((times[:-1] - ladder.peak_t) / constants, by_precision(*_MOST_GROWTH))
    stirred = (spans > 0) & (speeds[:-1] * constants * jnp.exp(growth) < reading.stirred)
    first = jnp.max(jnp.where(stirred, index[1:] + _TAINTED, 0))
    # A power law can fill the whole ring with such small errors, and then nothing else is known.
    first = jnp.where((count >= RUNGS - 1) & (count - first < 2 * _LOWEST), 0, first)
    return Rungs(times, depths, speeds, jnp.maximum(first, trough.sum()), count)


def _lines(rungs: Rungs) -> _Lines:
    """One for each window, then the shortest, then the lowest rungs."""
    index = np.arange(RUNGS, dtype=rungs.times.dtype)
    fall = jnp.minimum(rungs.depths[0] / rung() - rungs.first, _DEEPEST * RUNGS)
    shares = np.array([*_WINDOWS, 0, 0], index.dtype)
    least = np.array([1 + _SHORTEST / rung()] * (len(shares) - 1) + [_LOWEST], index.dtype)
    m = jnp.minimum(jnp.maximum(least, 1 + jnp.floor(shares * fall)), rungs.end - rungs.first)
    centre = rungs.first + (m - 1) / 2
    x = index - centre[:, None]
    inside = jnp.abs(x) < m[:, None] / 2
    # Over even steps a constant, x and q are orthogonal, so each is fitted alone.
    q = x**2 - ((m**2 - 1) / 12)[:, None]
    total = lambda values: jnp.where(inside, values, 0).sum(1)
    t = rungs.times - (total(rungs.times) / m)[:, None]
    span, bend = -total(x * t) / total(x * x), total(q * t) / total(q * q)
    left = (t + span[:, None] * x - bend[:, None] * q) / span[:, None]
    scatter = jnp.sqrt(total(left**2) / jnp.maximum(m - 3, 1))

    # The share by which the rate falls across the window, beyond what the scatter explains.
    drift, doubt = 2 * bend * m / span, _DRIFT_ERROR * scatter / m**1.5
    real = jnp.sign(drift) * jnp.maximum(jnp.abs(drift) - 2 * doubt, 0)
    # A drift that fades as 1/t, as that of t·exp(−rt) does, has this much still to go.
    bias = real * (rungs.depths[0] / rung() - centre) / m
    wobble = _WOBBLE * jnp.hypot(scatter, (drift - real) * m / _DRIFT_ERROR) / m
    lift = _CORRECTED * jnp.clip(-bias, 0, _MOST_BIAS)
    rate = (1 + lift) * rung() / span
    error = rate * (_BIAS_ERROR * jnp.abs(bias) - lift + _WOBBLE_ERROR * wobble + _FLOOR)
    score = _WOBBLE_SCORE * wobble + _BIAS_SCORE * jnp.abs(bias)
    score = jnp.where((span > 0) & (score < jnp.inf), score, jnp.inf)
    return _Lines(m, rate, error, wobble, score, jnp.abs(drift) + scatter < _STRAIGHT)


def _best_line(lines: _Lines, grain: Array) -> tuple[Array, Array]:
    """The rate and its error, which is NaN if no line will do."""
    shortest = len(_WINDOWS)
    seen = (lines.score < jnp.inf) & (lines.rungs - 1 > _LOOKS * grain)
    usable = (lines.score < jnp.inf) & (lines.rungs - 1 >= _CUT / rung())
    usable &= (np.arange(usable.size) < shortest) | (lines.straight & seen)
    best = jnp.argmin(jnp.where(usable, lines.score, jnp.inf)[:shortest])
    best = jnp.where(usable[best] & (lines.error[best] <= WORST * lines.rate[best]), best, shortest)
    rate = lines.rate[best]
    gaps = jnp.abs(lines.rate - rate) - _WOBBLES * lines.wobble * rate
    missed = jnp.max(gaps, where=seen & (lines.rungs < lines.rungs[best]), initial=0)
    return rate, jnp.where(usable[best], lines.error[best] + missed, jnp.nan)
