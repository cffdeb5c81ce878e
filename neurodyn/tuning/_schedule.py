"""The order of the steps: Gauss–Newton ones where they apply, then an optax optimiser's."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..batching import count_rows
from ..networks import AbstractNetwork
from ..numerics import float_type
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
# A root mean square error under this share of the starts' shows that every run converges.
_CONVERGING = 0.01
# Under noise, a score is the mean of so many estimates, or of as many as hold so many runs.
_DRAWS, _RUNS = 8, 128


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
        self.losses, self.finished = (np.nan, np.nan), False

    def run(self, knobs: Knobs, own: Any, steps: int) -> tuple[Knobs, Knobs]:
        """The first gains within the limits, and the best found."""
        first = best = confine(knobs, self._limits)
        goal = self._goal
        fits = own is None and goal.loss is None and goal.horizon.dt is not None
        if fits and steps > 1 and is_worthwhile(first, self._batch):
            # BLAS's threads spin against XLA's, which on a busy machine costs thirtyfold.
            with threadpool_limits(1, "blas"):
                best = self._by_newton(first, steps // 2)
        if not self.finished:
            best = self._by_descent(first, best, own, steps)
        self.history += self.history[-1:] * (steps + 1 - len(self.history))
        return first, best

    def score(self, knobs: Knobs, batch: Batch) -> float:
        """The loss. Under noise it is always on the same paths, which no step descends."""
        if self._newton is not None and self._plain:
            return self._newton.runs.loss(knobs, batch)
        draws = range(1 if self._key is None else min(_DRAWS, math.ceil(_RUNS / count_rows(batch))))
        given = knobs, self._network, self._goal
        return float(np.mean([mean_loss(*given, self._drawn(batch, draw)) for draw in draws]))

    def _drawn(self, batch: Batch, draw: int) -> Batch:
        key = None if self._key is None else jax.random.fold_in(self._key, draw)
        return with_paths(batch, key, self._goal.horizon)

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
        if self._plain and newton.at_floor(tried[latest]):
            self.finished, self.losses = True, (losses[0], losses[latest])
            return tried[latest]
        self._least = losses.min(), tried[losses.argmin()]
        # Otherwise they are in a poor local minimum, or ruled by runs that no gain can help.
        good = losses.min() < losses[0] - _ALIKE and newton.level(tried[-1]) < np.log(_CONVERGING)
        return self._least[1] if good else first

    def _by_descent(self, first: Knobs, knobs: Knobs, own: Any, steps: int) -> Knobs:
        rate = _RATE if knobs is first else _POLISH
        noted, start = len(self.history), knobs
        left = steps - max(noted - 1, 0)
        least, best = self._least if noted else (np.inf, knobs)
        matrices = own is None and self._plain and any(r is not None for _, r in knobs.values())
        memory = optimiser(own, rate).init(knobs)
        for step in range(left + 1):
            fall = (1 + math.cos(math.pi * step / max(left, 1))) / 2
            now = np.asarray(rate * (_LAST_SHARE + (1 - _LAST_SHARE) * fall), float_type())
            focus = np.asarray(2.0 * (matrices and step < _FOCUSED * left), float_type())
            given = self._network, self._goal, self._drawn(self._batch, _DRAWS + step), self._limits
            value, after, memory = descend(knobs, memory, *given, focus, own, now)
            if step or not noted:
                self._note(value)
            # The least of many noisy estimates is only the luckiest.
            if value < least or self._key is not None:
                least, best = float(value), knobs
            knobs = after
        if self._key is not None:
            scored = ((self.score(knobs, self._batch), knobs) for knobs in (best, start))
            least, best = min(scored, key=lambda pair: pair[0])
        self.losses = (
            self.history[0] if self._key is None else self.score(first, self._batch),
            least,
        )
        return best
