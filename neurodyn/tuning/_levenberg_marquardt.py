"""Vector and matrix gains by Levenberg and Marquardt's method, on the KKT residuals.

The loss is set by the slowest mode, but its gradient by the fast ones, which a small error in the
gain stirs up. So it has a long, narrow valley, which a first-order method only crosses. The
residuals' Jacobian holds every mode apart, and a step moves them all.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from ..batching import count_rows, join, take
from ..integrate import Horizon
from ..networks import AbstractNetwork, signed_gains
from ..numerics import by_precision, numpy_generator
from ._chart import aligned, blocked, dimension, least_share, moved
from ._constraints import Knobs, confine
from ._loss import Batch, floor
from ._residuals import Runs, entries

# The normal equations of more coordinates than this, a 71 × 71 gain, take too long to form.
_MOST_COORDINATES = 2_600
# More runs than these, or than fill a Jacobian of this size, say little more about the gains.
_MOST_RUNS, _MOST_ENTRIES = 256, 2**25
# Entries times Euler steps: about a second's work for one Jacobian, and ten seconds' for all.
_WORK_EACH, _WORK = 5e7, 5e8
# The most steps at a horizon of one Euler step, and the Euler steps of the next horizon.
_FIRST_STEPS, _FIRST_COUNT = 8, 32
# An error that stands still under this is held up by rounding. A larger one may be a slow mode.
_ROUNDING = (1e-10, 1e-5)
# Whatever the work, so many Euler steps tell a slow mode from a fast, and so many steps are taken.
_LEAST_COUNT, _LEAST_STEPS = 4, 16
# A nudged start is this share of its size away: far above rounding, and too near to outvote any.
_NUDGE = 1e-2
# A horizon is done when a step lowers the log of the error by less than this.
_STALLED = 3e-3
# As shares of the largest curvature. The error is far from convex in them, so all are tried.
_DAMPINGS = (0.0, *10.0 ** np.arange(-24, 4))
# A damped step leaves this share of a gain. One that fell to nothing would be slow to come back.
_LEAST_SHARE = 0.5
# So many tenfold cuts are tried on gains that overflow.
_CUTS = 30


class _Point(NamedTuple):
    knobs: Knobs
    residuals: np.ndarray
    level: float
    """The log of the root mean square residual, or infinity."""


def is_worthwhile(knobs: Knobs, batch: Batch) -> bool:
    """Whether some gain is more than a number, and the Jacobian is of a size to be formed."""
    several = any(root is not None or log.size > 1 for log, root in knobs.values())
    return several and dimension(knobs) <= _MOST_COORDINATES and _room(knobs, batch) > _rows(knobs)


def _room(knobs: Knobs, batch: Batch) -> int:
    return _MOST_ENTRIES // entries(knobs, take(batch, slice(1)))


def _rows(knobs: Knobs) -> int:
    return max((len(root) for _, root in knobs.values() if root is not None), default=0)


class GaussNewton:
    def __init__(
        self,
        network: AbstractNetwork,
        horizon: Horizon,
        knobs: Knobs,
        limits: Mapping,
        batch: Batch,
    ) -> None:
        self._batch, self._limits = _sample(batch, knobs), limits
        self.runs, self._signed = Runs(network, horizon, knobs, self._batch), signed_gains(network)
        self._sound = self.runs.ends(knobs, 0, self._batch).sound
        ends = lambda knobs: self.runs.ends(knobs, _LEAST_COUNT, self._batch).residuals
        other = lambda name: knobs | {name: (knobs[name][0] - 1, knobs[name][1])}
        self._idle = {name for name in knobs if np.array_equal(ends(knobs), ends(other(name)))}

    def iterates(self, knobs: Knobs, steps: int) -> Iterator[Knobs]:
        """At most `steps` gains, each better than the last after the Euler steps then in hand.

        That horizon is halved whenever the error is at its floor, under which the loss is blind.
        Until then it doubles whenever the steps stall, since they cost less while it is short.
        """
        size, work = entries(knobs, self._batch), _WORK
        longest = min(self.runs.horizon.max_steps, max(_LEAST_COUNT, int(_WORK_EACH / size)))
        count = min(longest, _FIRST_COUNT)
        point = self._first_point(knobs, count)
        for _ in range(steps):
            while count > 1 and self.at_floor(point.knobs, count):
                longest = count = count // 2
                point = self._point(point.knobs, count)
            last, point = point, self._step(point, count)
            yield point.knobs
            if (work := work - min(size * count, _WORK / _LEAST_STEPS)) <= 0:
                return
            if not last.level - point.level >= _STALLED:
                if count == longest:
                    return
                count = min(2 * count, longest)
                point = self._calmed(point.knobs, count)

    def _first_point(self, knobs: Knobs, count: int) -> _Point:
        """The best gains for one Euler step, after which the residuals are linear in them.

        They may give up a slow mode to suit the fast ones. The given gains are then kept.
        """
        point = self._calmed(knobs, 1)
        for _ in range(_FIRST_STEPS):
            last, point = point, self._step(point, 1)
            if not last.level - point.level >= _STALLED:
                break
        given, quick = self._calmed(knobs, count), self._point(point.knobs, count)
        falls = self._point(point.knobs, 2 * count).level < quick.level - 1
        good = quick.level < given.level and (falls or self.at_floor(point.knobs, count))
        return quick if good else given

    def level(self, knobs: Knobs) -> float:
        """The log of the root mean square residual at t1."""
        return self._point(knobs, self.runs.horizon.max_steps).level

    def at_floor(self, knobs: Knobs, count: int | None = None) -> bool:
        """Whether the error is tiny after so many Euler steps, and as many again would not help."""
        count = count or self.runs.horizon.max_steps
        level = self._point(knobs, count).level
        if not level < np.log(by_precision(*_ROUNDING)):
            return False
        least = np.log(floor(self.runs.horizon))
        return level < least or abs(self._point(knobs, 2 * count).level - level) < 1

    def _point(self, knobs: Knobs, count: int) -> _Point:
        knobs = jax.device_get(confine(knobs, self._limits))
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(knobs)):
            return _Point(knobs, np.zeros(()), np.inf)
        knobs = aligned(knobs)
        residuals = self.runs.ends(knobs, count, self._batch).residuals
        residuals = np.where(self._sound[:, None], residuals, 0).astype(np.float64)
        with np.errstate(all="ignore"):
            level = np.log(np.mean(residuals**2) + np.finfo(float).tiny) / 2
        return _Point(knobs, residuals, float(level) if level < np.inf else np.inf)

    def _calmed(self, knobs: Knobs, count: int) -> _Point:
        """If the error grows, lower each gain that acts, while that helps or a run overflows."""
        cut = lambda name, log: log / 2 if name in self._signed else log - float(np.log(10))
        point, still = self._point(knobs, count), self._point(knobs, 0).level
        for _ in range(_CUTS):
            if point.level <= still:
                break
            knobs = {name: (cut(name, log), root) for name, (log, root) in point.knobs.items()}
            lower = self._point(knobs | {name: point.knobs[name] for name in self._idle}, count)
            if point.level < np.inf and lower.level > point.level - 1:
                break
            point = lower
        return point

    def _step(self, point: _Point, count: int) -> _Point:
        """A better point, or this one. A trial costs far less than the Jacobian."""
        if not np.log(floor(self.runs.horizon)) < point.level < np.inf:
            return point
        weights = self._sound * np.exp(-point.level)
        try:
            gram, slope = self.runs.normal_equations(
                point.knobs, count, self._batch, point.residuals, weights
            )
        except (TypeError, NotImplementedError):  # A `custom_vjp` has no forward derivative.
            return point
        free = ~blocked(point.knobs, self._limits, slope) & (np.diag(gram) > 0)
        if not (free.any() and np.isfinite(gram).all()):
            return point
        gram = gram[np.ix_(free, free)]

        def along(step: np.ndarray, least: float) -> _Point:
            if not np.isfinite(step).all():
                return point
            if (share := least_share(point.knobs, step, self._signed)) < least:
                step = step * (1 - _LEAST_SHARE) / (1 - share)
            with np.errstate(over="ignore"):
                return self._point(moved(point.knobs, step, self._signed), count)

        best, chosen = point, None
        for damping in _DAMPINGS:
            step, least = np.zeros_like(slope), _LEAST_SHARE if damping else _LEAST_SHARE**20
            step[free] = -_damped_solve(gram, slope[free], damping)
            if (trial := along(step, least)).level < best.level:
                best, chosen = trial, (step, least)
        if chosen is not None:
            # After k Euler steps an error is a kth power, so Newton's step goes a kth of the way.
            step, least = chosen
            while (further := along(step := 2 * step, least)).level < best.level:
                best = further
        return best


def _damped_solve(gram: np.ndarray, slope: np.ndarray, damping: float) -> np.ndarray:
    """NaN if rounding has left the matrix indefinite."""
    damped = gram.copy()
    damped[np.diag_indices_from(damped)] += damping * np.diag(gram).max()
    try:
        factor = scipy.linalg.cho_factor(damped.T, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return np.full_like(slope, np.nan)
    return scipy.linalg.cho_solve(factor, slope, check_finite=False)


def _sample(batch: Batch, knobs: Knobs) -> Batch:
    """Runs from all through the batch, and as many nudged ones as a matrix has rows.

    If the starts leave a direction out, the matrix could otherwise be unstable along it.
    """
    count, rows = count_rows(batch), _rows(knobs)
    kept = min(count, _MOST_RUNS, _room(knobs, batch) - rows)
    batch = take(batch, np.linspace(0, count - 1, kept).round().astype(int))
    copies, rng = take(batch, np.arange(rows) % kept), numpy_generator(0)

    def nudged(leaf: Any) -> Any:
        size = _NUDGE * np.where(leaf == 0, 1, np.abs(leaf))
        return (leaf + size * rng.normal(size=leaf.shape)).astype(leaf.dtype)

    return join([batch, copies._replace(starts=jax.tree.map(nudged, copies.starts))])
