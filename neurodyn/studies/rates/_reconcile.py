"""Comparing a measured decay with the rate that theory predicts, and correcting either.

The functions take a batch of NumPy records, or the traced record of one run.
"""

import functools
import operator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array

from ...batching import RunRecord
from ...integrate import Status
from ._decay import EXPONENTIAL, FINITE_TIME, UNMEASURED
from ._fit import Rate

Values = Array | np.ndarray

# A run that ends in one of these has no decay to measure.
_FAILURES = (
    Status.DIVERGED,
    Status.SINGULAR,
    Status.NOT_FINITE,
    Status.ORBITING,
    Status.STEP_TOO_LONG,
)


@dataclass(frozen=True)
class TheoryCheck:
    """A predicted mode that is slower than the measured one may be absent, or only hidden.

    A mode with the rate r and the amplitude a has the speed a·r·exp(−rt). It is hidden if that is
    under the last sampled speed: when rounding cuts the fall short, or under a fast oscillation,
    whose speed is large for its amplitude.

    Attributes:
        min_amplitude: A mode with a smaller a, as a fraction of the whole run, counts as absent.
        max_gap: If a hidden mode is slower by more than this fraction, no rate is reported.
    """

    min_amplitude: float = 0.01
    max_gap: float = 0.2

    def reconcile(self, runs: RunRecord, predicted: Values) -> RunRecord:
        """The runs with `predicted_rate`, and with errors that reach any hidden mode's rate."""
        (value, error, decay), xp = runs.rate, predicted.__array_namespace__()
        # An infinite prediction means finite time, unless the run shows a plain exponential.
        finite = (predicted == np.inf) & (runs.status == Status.SOLVED.value)
        decay = xp.where(finite & ((decay != EXPONENTIAL) | runs.tail.sudden), FINITE_TIME, decay)
        failed = functools.reduce(operator.or_, (runs.status == s.value for s in _FAILURES))
        decay = xp.where(failed, UNMEASURED, decay).astype(np.int8)
        error = xp.fmax(error, self._hidden_gap(runs, predicted)).astype(error.dtype)
        value, error = (xp.where(decay == EXPONENTIAL, x, np.nan) for x in (value, error))
        # In a decay of another kind, a linearisation depends on where the run happened to stop.
        other = (decay != EXPONENTIAL) & (decay != UNMEASURED) & (predicted < np.inf)
        rate = Rate(value=value, error=error, decay=decay)
        return runs._replace(rate=rate, predicted_rate=xp.where(other, np.nan, predicted))

    def finalise(self, runs: RunRecord, predicted: Values) -> RunRecord:
        """`reconcile`, and then drop the rates that are a faster mode's, and the tail."""
        runs, xp = self.reconcile(runs, predicted), predicted.__array_namespace__()
        value, error, decay = runs.rate
        hidden = self._hidden_gap(runs, runs.predicted_rate) > self.max_gap * value
        value, error = (xp.where(hidden, np.nan, x) for x in (value, error))
        decay = xp.where(hidden, np.int8(UNMEASURED), decay)
        return runs._replace(rate=Rate(value=value, error=error, decay=decay), tail=None)

    def _hidden_gap(self, runs: RunRecord, predicted: Values) -> Values:
        """The measured rate less the predicted, where that mode could be hidden; otherwise NaN."""
        xp, tail = predicted.__array_namespace__(), runs.tail
        with np.errstate(all="ignore"):
            hidden = self.min_amplitude * predicted * xp.exp(-predicted * tail.t) < tail.speed
            return xp.where(hidden, runs.rate.value - predicted, np.nan)
