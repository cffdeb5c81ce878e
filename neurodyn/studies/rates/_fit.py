"""The rate of convergence and its error, by least squares on the times of the level crossings.

A speed exp(−rt) crosses levels that are Δ apart in log s at equal intervals τ = Δ/r. Over a window
of the lowest m levels, with x the level less the window's middle, the times are fitted by

    t = t̄ − τx + b·(x² − (m² − 1)/12),

whose three terms are orthogonal. Then r = Δ/τ. The curvature b gives the bias that a faster or a
repeated mode leaves in r, and the residuals give its random error. Of several windows, the one with
the least of both is used. The model of the error is our own: its weights were fitted on random
linear networks, so that the error covers the true rate nine times in ten.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._decay import EXPONENTIAL, UNMEASURED, DecayClassifier
from ._level_crossings import LEVELS, Envelope, envelope_of, level_spacing
from ._speed import SpeedHistory

# The standard error of 2bm/τ is 2√180 / m^1.5 times the residuals' standard deviation over τ.
_DRIFT_STANDARD_ERROR = 27


class Rate(NamedTuple):
    """`value` and `error` are NaN unless the decay is exponential."""

    value: Array
    error: Array
    decay: Array
    """An index into `DECAYS`."""


class Tail(NamedTuple):
    """The last sample of the speed, for a later comparison with the predicted rate."""

    t: Array
    speed: Array
    sudden: Array
    """Whether the rate is so far above the run's mean that it may come from a smoothed field."""


class _WindowFits(NamedTuple):
    """One entry for each window."""

    levels: Array
    """m."""
    rate: Array
    error: Array
    random_error: Array
    """As a fraction of the rate."""
    score: Array
    """Lower is better. It is infinite where there is no fit."""
    misfit: Array
    """The relative change of the rate across the window, plus the residuals' scatter."""


@dataclass(frozen=True)
class RateEstimator:
    """The windows, the levels that are left out, and the model of the error."""

    max_error: float = 0.15
    """A rate with a larger relative error is not reported."""
    windows: tuple[float, ...] = (0.4, 0.65, 0.9)
    """Fractions of the fall. A short one leaves out fast modes; a long one averages oscillation."""
    min_window: float = 4
    """The least fall in log s that a window asks for."""
    min_fall: float = 3
    """The least that it may be given, if the run fell no further."""
    max_late_misfit: float = 0.02
    """A slow mode that starts small shows only in a window of `min_window`. That one is used if the
    others fail, and only if it fits this well, since a part of an oscillation can look straight."""
    check_levels: int = 5
    """Opposite curvatures can cancel in a window, so this many lowest levels are fitted alone."""
    check_tolerance: float = 5
    """A gap from any shorter fit, beyond this many of its random errors, is added to the error."""
    min_samples: float = 1.5
    """A shorter fit must span this many gaps between samples, since a gap is always straight."""

    trough_levels: int = 10
    """The lowest levels, whose mean τ tells a final trough from the envelope."""
    noise_margin: int = 3
    """A mode that is made of the integrator's errors bends this many levels above it too."""
    sudden_ratio: float = 5
    """The multiple of the mean rate since t = 0 above which a rate is `Tail.sudden`."""

    scatter_weight: float = 2.5
    """The random error is this multiple of the residuals' standard deviation, over mτ."""
    bias_correction: float = 0.8
    """The fraction of the estimated bias by which a rate that is still rising is raised."""
    max_bias: float = 0.2
    """The largest relative bias that is so corrected."""
    bias_in_error: float = 1.6
    """The weight of the bias in the error."""
    random_in_error: float = 1.4
    """The weight of the random error in the error."""
    min_error: float = 0.005
    """The least relative error, since a mode 1.5 times faster may still be dying out."""
    bias_in_score: float = 1.3
    """The weight of the bias in the choice of a window."""
    random_in_score: float = 5
    """The weight of the random error in that choice."""

    def estimate(self, history: SpeedHistory, solved: Array) -> tuple[Rate, Tail]:
        envelope, classifier = self._trimmed_envelope(history), DecayClassifier()
        value, error = self._best(self._fit_windows(envelope), history.crossings.sample_gap)
        fits = (error <= self.max_error * value) & ~classifier.overshoots(history, value)
        decay = classifier.classify(envelope, history, solved)
        decay = jnp.where(fits & (decay == UNMEASURED), EXPONENTIAL, decay).astype(jnp.int8)
        t = history.crossings.t
        sudden = value * t > self.sudden_ratio * envelope.depths[0]
        value, error = (jnp.where(decay == EXPONENTIAL, x, jnp.nan) for x in (value, error))
        rate = Rate(value=value, error=error, decay=decay)
        return rate, Tail(t=t, speed=history.speed, sudden=sudden)

    def _trimmed_envelope(self, history: SpeedHistory) -> Envelope:
        """Without a final trough, or a slow tail that the integrator's errors could have made."""
        crossings = history.crossings
        envelope = envelope_of(crossings, history.speed)
        times, durations, count = envelope.times, envelope.durations, envelope.end
        index = np.arange(LEVELS, dtype=times.dtype)
        mean = durations[: self.trough_levels].sum() / jnp.clip(count - 1, 1, self.trough_levels)
        in_trough = (index < count) & (times > crossings.t - mean / 2)

        # A mode with the speed s and the rate r had the amplitude (s/r)·exp(r(t − t_peak)).
        time_constants = durations / level_spacing()
        decayed = jnp.exp((crossings.peak_t - times[:-1]) / time_constants)
        noise = (durations > 0) & (envelope.speeds[:-1] * time_constants < history.noise * decayed)
        first = jnp.max(jnp.where(noise, index[1:] + self.noise_margin, 0))
        # The tail of a power law can fill the buffer with such levels, and is then all there is.
        first = jnp.where((count >= LEVELS - 1) & (count - first < 2 * self.check_levels), 0, first)
        return envelope._replace(first=jnp.maximum(first, in_trough.sum()))

    def _fit_windows(self, envelope: Envelope) -> _WindowFits:
        """A fit for each of `windows`, then for `min_window`, and last for the `check_levels`."""
        spacing, index = level_spacing(), np.arange(LEVELS, dtype=envelope.times.dtype)
        depth = envelope.depths[0] / spacing
        fall = jnp.minimum(depth - envelope.first, LEVELS)
        m = 1 + jnp.floor(np.array([*self.windows, 0], index.dtype) * fall)
        m = jnp.append(jnp.maximum(m, 1 + self.min_window / spacing), index[self.check_levels])
        m = jnp.minimum(m, envelope.end - envelope.first)
        middle = envelope.first + (m - 1) / 2
        x = index - middle[:, None]
        q, inside = x**2 - ((m**2 - 1) / 12)[:, None], jnp.abs(x) < m[:, None] / 2
        total = lambda values: jnp.where(inside, values, 0).sum(1)
        t = envelope.times - (total(envelope.times) / m)[:, None]
        tau, b = -total(x * t) / total(x * x), total(q * t) / total(q * q)
        residuals = (t + tau[:, None] * x - b[:, None] * q) / tau[:, None]
        scatter = jnp.sqrt(total(residuals**2) / jnp.maximum(m - 3, 1))

        # The relative fall of the rate across the window, soft-thresholded at two standard errors.
        drift, standard_error = 2 * b * m / tau, _DRIFT_STANDARD_ERROR * scatter / m**1.5
        significant = jnp.sign(drift) * jnp.maximum(jnp.abs(drift) - 2 * standard_error, 0)
        # A rate that converges as 1/t, as that of t·exp(−rt) does, has this much still to go.
        bias = significant * (depth - middle) / m
        unexplained = (drift - significant) * m / _DRIFT_STANDARD_ERROR
        random = self.scatter_weight * jnp.hypot(scatter, unexplained) / m
        correction = self.bias_correction * jnp.clip(-bias, 0, self.max_bias)
        rate = (1 + correction) * spacing / tau
        error = self.bias_in_error * jnp.abs(bias) - correction + self.random_in_error * random
        score = self.random_in_score * random + self.bias_in_score * jnp.abs(bias)
        return _WindowFits(
            levels=m,
            rate=rate,
            error=rate * (error + self.min_error),
            random_error=random,
            score=jnp.where((tau > 0) & (score < jnp.inf), score, jnp.inf),
            misfit=jnp.abs(drift) + scatter,
        )

    def _best(self, fits: _WindowFits, sample_gap: Array) -> tuple[Array, Array]:
        """The rate and its error, which is NaN if no window is usable."""
        fitted = fits.score < jnp.inf
        usable = fitted & (fits.levels - 1 >= self.min_fall / level_spacing())
        sampled, late = (
            fitted & (fits.levels - 1 > self.min_samples * sample_gap),
            len(self.windows),
        )
        usable &= (np.arange(usable.size) < late) | (sampled & (fits.misfit < self.max_late_misfit))
        best = jnp.argmin(jnp.where(usable, fits.score, jnp.inf)[:late])
        accurate = usable[best] & (fits.error[best] <= self.max_error * fits.rate[best])
        best = jnp.where(accurate, best, late)
        rate, shorter = fits.rate[best], sampled & (fits.levels < fits.levels[best])
        gaps = jnp.abs(fits.rate - rate) - self.check_tolerance * fits.random_error * rate
        error = fits.error[best] + jnp.max(gaps, where=shorter, initial=0)
        return rate, jnp.where(usable[best], error, jnp.nan)


def fit_rate(history: SpeedHistory, solved: Array) -> tuple[Rate, Tail]:
    """The rate and the kind of decay of one run. `solved` says whether it reached an answer."""
    return RateEstimator().estimate(history, solved)
