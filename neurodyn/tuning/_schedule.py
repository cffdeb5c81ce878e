"""The schedule of a tuning run: Levenberg–Marquardt steps where they apply, then optax steps.

The default learning rate follows a cosine decay (Loshchilov and Hutter, 2017).
"""

import math

import jax
import numpy as np
from jaxtyping import Array
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..batching import count_rows
from ..networks import AbstractNetwork
from ..numerics import float_type
from ._descent import UserOptimiser, descend, initial_state
from ._levenberg_marquardt import LevenbergMarquardt
from ._loss import Batch, LossSpec, mean_loss, with_paths
from ._parameters import Limits, Parameters, project


class Tuner:
    """Minimises the loss over a training batch. `key` is None unless there is noise.

    Attributes:
        history: The loss before each step, and after the last.
        losses: The loss of the first gains, and of the best.
        finished: Whether Levenberg–Marquardt took the error to its floor, so that Adam was not run.
    """

    learning_rate = 0.15
    """Adam's first learning rate, when it starts from the user's gains."""
    refining_rate = 0.05
    """The same, when it starts from those of Levenberg–Marquardt."""
    final_fraction = 0.003
    """The last learning rate, as a fraction of the first."""
    mean_square_fraction = 0.8
    """With a matrix gain, this fraction of Adam's steps descend the root mean square error."""
    loss_tolerance = 1.0
    """Losses that differ by less than this, a factor of e in the error, count as equal."""
    converging_error = 0.01
    """A scaled root mean square error under this shows that every run converges."""
    score_draws = 8
    """Under noise, a score is the mean over at most this many draws of the paths."""
    score_runs = 128
    """It takes only as many draws as give this many runs."""

    def __init__(
        self,
        network: AbstractNetwork,
        spec: LossSpec,
        batch: Batch,
        limits: Limits,
        key: Array | None,
        bar: tqdm,
    ) -> None:
        self._network, self._spec, self._batch, self._limits = network, spec, batch, limits
        self._key, self._bar = key, bar
        self._method: LevenbergMarquardt | None = None
        self._error_only = spec.loss is None and spec.effort is None and key is None
        self.history: list[float] = []
        self.losses, self.finished = (np.nan, np.nan), False

    def run(
        self, params: Parameters, user: UserOptimiser | None, steps: int
    ) -> tuple[Parameters, Parameters]:
        """The given parameters, projected onto the bounds; and the best that were found."""
        first = best = project(params, self._limits)
        is_least_squares = (
            user is None and self._spec.loss is None and self._spec.horizon.dt is not None
        )
        if is_least_squares and steps > 1 and LevenbergMarquardt.applies(first, self._batch):
            # BLAS's threads contend with XLA's, which on a busy machine is thirty times slower.
            with threadpool_limits(1, "blas"):
                best = self._levenberg_marquardt(first, steps // 2)
        if not self.finished:
            best = self._descent(first, best, user, steps)
        self.history += self.history[-1:] * (steps + 1 - len(self.history))
        return first, best

    def score(self, params: Parameters, batch: Batch) -> float:
        """The loss. Under noise it uses common random numbers, which no step is trained on."""
        if self._method is not None and self._error_only:
            return self._method.least_squares.loss(params, batch)
        draws = 1
        if self._key is not None:
            draws = min(self.score_draws, math.ceil(self.score_runs / count_rows(batch)))
        batches = (self._with_paths(batch, draw) for draw in range(draws))
        return float(np.mean([mean_loss(params, self._network, self._spec, b) for b in batches]))

    def _with_paths(self, batch: Batch, draw: int) -> Batch:
        key = None if self._key is None else jax.random.fold_in(self._key, draw)
        return with_paths(batch, key, self._spec.horizon)

    def _record(self, loss: Array | float) -> None:
        self.history.append(float(loss))
        self._bar.set_postfix(loss=self.history[-1], refresh=False)
        self._bar.update()

    def _levenberg_marquardt(self, first: Parameters, steps: int) -> Parameters:
        """The parameters that descent starts from. These steps ignore the effort and the noise."""
        method = LevenbergMarquardt(
            self._network, self._spec.horizon, first, self._limits, self._batch
        )
        self._method, tried = method, [first]
        self._record(self.score(first, self._batch))
        for params in method.iterates(first, steps):
            tried.append(params)
            self._record(self.score(params, self._batch))
        losses = np.array(self.history)
        # At the floor the loss is only rounding error, and the latest gains get there soonest.
        latest = np.flatnonzero(losses <= losses.min() + self.loss_tolerance)[-1]
        if self._error_only and method.at_floor(tried[latest]):
            self.finished, self.losses = True, (losses[0], losses[latest])
            return tried[latest]
        best = tried[losses.argmin()]
        self._incumbent = losses.min(), best
        # If either test fails, it is at a poor local minimum, or some runs cannot converge at all.
        improved = losses.min() < losses[0] - self.loss_tolerance
        if improved and method.final_log_rms(tried[-1]) < np.log(self.converging_error):
            return best
        return first

    def _descent(
        self, first: Parameters, start: Parameters, user: UserOptimiser | None, steps: int
    ) -> Parameters:
        """The best parameters, after spending the rest of the steps on the optax optimiser."""
        first_rate = self.learning_rate if start is first else self.refining_rate
        recorded, params, noisy = len(self.history), start, self._key is not None
        left = steps - max(recorded - 1, 0)
        least, best = self._incumbent if recorded else (np.inf, start)
        has_matrix = any(root is not None for _, root in start.values())
        mean_square = has_matrix and user is None and self._error_only
        state = initial_state(start, user)
        for step in range(left + 1):
            cosine = (1 + math.cos(math.pi * step / max(left, 1))) / 2
            rate = first_rate * (self.final_fraction + (1 - self.final_fraction) * cosine)
            power = 2.0 * (mean_square and step < self.mean_square_fraction * left)
            value, following, state = descend(
                params,
                state,
                self._network,
                self._spec,
                self._with_paths(self._batch, self.score_draws + step),
                limits=self._limits,
                power=np.asarray(power, float_type()),
                user=user,
                learning_rate=np.asarray(rate, float_type()),
            )
            if step or not recorded:
                self._record(value)
            # The least of many noisy estimates is biased, so under noise the last iterate is kept.
            if value < least or noisy:
                least, best = float(value), params
            params = following
        if noisy:
            scored = ((self.score(params, self._batch), params) for params in (best, start))
            least, best = min(scored, key=lambda pair: pair[0])
        self.losses = self.score(first, self._batch) if noisy else self.history[0], least
        return best
