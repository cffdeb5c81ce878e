"""The order of the steps: Gauss–Newton ones where they apply, then an optax optimiser's."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..networks._base import AbstractNetwork
from ..numerics._arrays import float_type
from ._constraints import Knobs, confine
from ._descent import descend, optimiser
from ._gauss_newton import GaussNewton, is_worthwhile
from ._loss import Batch, Goal, mean_loss, with_paths

# Adam's first rate from the user's gains, and from Gauss–Newton's; and the share left at the end.
_RATE, _POLISH, _LAST_SHARE = 0.15, 0.05, 0.003
# For this share of its steps, Adam descends the mean square error when there is a matrix.
_FOCUSED = 0.8
# Losses that differ by less than this, a factor of e in the error, count as alike.
_ALIKE = 1.0
# Under noise, a score is the mean of so many estimates.
_DRAWS = 8


class Search:
    """`key` is None unless there is noise.

    Attributes:
        history: The loss before each step, and after the last.
        losses: The loss of the first gains, and of the best.
        finished: Whether the error reaches its floor as soon as any gains found could make it.
    """

    def __init__(
        self,
        network: AbstractNetwork,
        goal: Goal,
        batch: Batch,
        limits: dict,
        key: Array | None,
        bar: tqdm,
    ) -> None:
        self._network, self._goal, self._batch, self._limits = network, goal, batch, limits
        self._key, self._bar = key, bar
        self._newton: GaussNewton | None = None
        self._plain = goal.loss is None and goal.effort is None and key is None
        self.history: list[float] = []
        self.finished = False

    def run(self, knobs: Knobs, own: Any, steps: int) -> tuple[Knobs, Knobs]:
        """The first gains within the limits, and the best found."""
        first = best = confine(knobs, self._limits)
        goal = self._goal
        fits = own is None and goal.loss is None and goal.horizon.dt is not None
        if fits and is_worthwhile(first, self._batch):
            # BLAS's threads spin against XLA's, which on a busy machine costs thirtyfold.
            with threadpool_limits(1, "blas"):
                best = self._by_newton(first, steps // 2)
        if not self.finished:
            best = self._by_descent(best, own, steps, _RATE if best is first else _POLISH)
            if self._key is not None:
                self.losses = self.score(first, self._batch), self.score(best, self._batch)
        self.history += self.history[-1:] * (steps + 1 - len(self.history))
        return first, best

    def score(self, knobs: Knobs, batch: Batch) -> float:
        """The loss. Under noise it is always on the same paths, which no step descends."""
        if self._newton is not None and self._plain:
            return self._newton.runs.loss(knobs, batch)
        draws = range(1 if self._key is None else _DRAWS)
        given = knobs, self._network, self._goal
        return float(np.mean([mean_loss(*given, self._drawn(batch, draw)) for draw in draws]))

    def _drawn(self, batch: Batch, draw: int) -> Batch:
        return with_paths(batch, None if self._key is None else jax.random.fold_in(self._key, draw))

    def _note(self, loss: Any) -> None:
        self.history.append(float(loss))
        self._bar.set_postfix(loss=self.history[-1], refresh=False)
        self._bar.update()

    def _by_newton(self, first: Knobs, steps: int) -> Knobs:
        """Where the descent is to begin. Newton's steps see neither the effort nor the noise."""
        given = self._network, self._goal.horizon, first, self._limits, self._batch
        self._newton = newton = GaussNewton(*given)
        tried = [first]
        self._note(self.score(first, self._batch))
        for knobs in newton.iterates(first, steps):
            tried.append(knobs)
            self._note(self.score(knobs, self._batch))
        losses = np.array(self.history)
        # At the floor the loss is only rounding, and the latest gains get there soonest.
        latest = np.flatnonzero(losses <= losses.min() + _ALIKE)[-1]
        if self._plain and len(tried) > 1 and newton.at_floor(tried[latest]):
            self.finished, self.losses = True, (losses[0], losses[latest])
            return tried[latest]
        self._least = losses.min(), tried[losses.argmin()]
        # So little progress is the mark of a poor local minimum, or of runs that no gain can help.
        return self._least[1] if losses.min() < losses[0] - _ALIKE else first

    def _by_descent(self, knobs: Knobs, own: Any, steps: int, rate: float) -> Knobs:
        # The loss at these gains is found again, and takes the place of a step.
        left, start = steps - len(self.history), knobs
        least, best = self._least if self.history else (np.inf, knobs)
        matrices = own is None and self._plain and any(r is not None for _, r in knobs.values())
        memory = optimiser(own, rate).init(knobs)
        for step in range(left + 1):
            fall = (1 + math.cos(math.pi * step / max(left, 1))) / 2
            now = np.asarray(rate * (_LAST_SHARE + (1 - _LAST_SHARE) * fall), float_type())
            focus = np.asarray(2.0 * (matrices and step < _FOCUSED * left), float_type())
            given = self._network, self._goal, self._drawn(self._batch, _DRAWS + step), self._limits
            value, after, memory = descend(knobs, memory, *given, focus, own, now)
            self._note(value)
            # The least of many noisy estimates is only the luckiest.
            if self.history[-1] < least or self._key is not None:
                least, best = self.history[-1], knobs
            knobs = after
        self.losses = self.history[0], least
        if self._key is None:
            return best
        return min(best, start, key=lambda knobs: self.score(knobs, self._batch))
