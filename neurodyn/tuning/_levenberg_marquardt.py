"""Vector and matrix gains by Levenberg–Marquardt (Nocedal and Wright, 2006, section 10.3).

The error at t1 is dominated by the slowest mode, but its gradient by the fast modes, which a small
error in the gain excites. So the loss is badly conditioned, and first-order methods stall. A step
here solves (JᵀJ + λI)p = −Jᵀr for the KKT residuals r, whose Jacobian J resolves every mode.

Two parts are our own heuristics. λ is chosen by trying a whole grid, since a trial costs far less
than J. And the residuals are taken after a number of Euler steps that varies, as in a continuation
method: they are linear in the gains after one step, and more nonlinear and costly after many.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy

from ..batching import count_rows, join, take
from ..integrate import Horizon
from ..networks import AbstractNetwork, signed_gains
from ..numerics import by_precision, numpy_generator
from ._coordinates import active_bounds, aligned, dimension, least_factor, moved
from ._least_squares import LeastSquares, jacobian_size
from ._loss import Batch, error_floor
from ._parameters import Limits, Parameters, project


class _Iterate(NamedTuple):
    params: Parameters
    residuals: np.ndarray
    log_rms: float
    """The logarithm of the root mean square residual, or infinity."""


class LevenbergMarquardt:
    """The method, on a sample of the batch. `count` always means a number of Euler steps."""

    max_coordinates = 2_600
    """With more than this, as for a 72 × 72 gain, the normal equations take too long to form."""
    max_runs = 256
    """The most runs in the sample."""
    max_jacobian_size = 2**25
    """The most entries of J, which limits the sample too."""
    perturbation = 1e-2
    """The relative distance of the sample's added starts: far above rounding, and yet small."""
    step_work = 5e7
    """A limit on entries of J times `count`, for one step. It is about a second's work."""
    total_work = 5e8
    """The same for all steps together."""
    least_count = 4
    """`count` may reach this whatever the work, so that slow modes differ from fast ones."""
    least_steps = 16
    """This many steps are allowed whatever the work."""
    linear_steps = 8
    """The most steps with `count` = 1, which give the first iterate."""
    first_count = 32
    """The `count` that follows those."""
    least_decrease = 3e-3
    """A step that lowers `log_rms` by less than this has stalled."""
    rounding = (1e-10, 1e-5)
    """A constant error under this is rounding (float64, float32). Above, it may be a slow mode."""
    dampings = (0.0, *10.0 ** np.arange(-24, 4))
    """The values of λ, relative to the largest diagonal entry of JᵀJ."""
    boundary_fraction = 0.5
    """The fraction-to-the-boundary rule: a step that is cut back leaves this fraction of a gain."""
    max_reductions = 30
    """How often gains that make the error grow are divided by ten."""

    def __init__(
        self,
        network: AbstractNetwork,
        horizon: Horizon,
        params: Parameters,
        limits: Limits,
        batch: Batch,
    ) -> None:
        self._batch, self._limits = self._sample(batch, params), limits
        self._horizon, self._signed = horizon, signed_gains(network)
        self.least_squares = LeastSquares(network, horizon, params, self._batch)
        after = lambda params, count: self.least_squares.after(params, count, self._batch)
        self._valid = np.asarray(after(params, 0).valid)
        residuals = after(params, self.least_count).residuals
        # The gains that have no effect on these runs.
        self._idle = {
            name
            for name, (log, root) in params.items()
            if np.array_equal(
                residuals, after(params | {name: (log - 1, root)}, self.least_count).residuals
            )
        }

    @classmethod
    def applies(cls, params: Parameters, batch: Batch) -> bool:
        """Whether some gain is a vector or a matrix, and J is small enough to form."""
        several = any(root is not None or log.size > 1 for log, root in params.values())
        small = dimension(params) <= cls.max_coordinates
        return several and small and cls._runs_that_fit(params, batch) > _matrix_order(params)

    @classmethod
    def _runs_that_fit(cls, params: Parameters, batch: Batch) -> int:
        return cls.max_jacobian_size // jacobian_size(params, take(batch, slice(1)))

    def _sample(self, batch: Batch, params: Parameters) -> Batch:
        """Evenly spaced runs of the batch, and as many perturbed copies as a matrix gain has rows.

        If the starts lay in a subspace, the matrix could otherwise be unstable outside it.
        """
        count, order = count_rows(batch), _matrix_order(params)
        kept = min(count, self.max_runs, self._runs_that_fit(params, batch) - order)
        batch = take(batch, np.linspace(0, count - 1, kept).round().astype(int))
        copies, rng = take(batch, np.arange(order) % kept), numpy_generator(0)

        def perturbed(leaf: np.ndarray) -> np.ndarray:
            size = self.perturbation * np.where(leaf == 0, 1, np.abs(leaf))
            return (leaf + size * rng.normal(size=leaf.shape)).astype(leaf.dtype)

        return join([batch, copies._replace(starts=jax.tree.map(perturbed, copies.starts))])

    def iterates(self, params: Parameters, steps: int) -> Iterator[Parameters]:
        """Up to `steps` iterates, each no worse than the last at the `count` then in use.

        `count` is halved whenever the error is at its floor, where it no longer ranks the gains.
        Until then it doubles whenever the steps stall.
        """
        size, work = jacobian_size(params, self._batch), self.total_work
        longest = min(self._horizon.max_steps, max(self.least_count, int(self.step_work / size)))
        count = min(longest, self.first_count)
        point = self._first_iterate(params, count)
        for _ in range(steps):
            while count > 1 and self.at_floor(point.params, count):
                longest = count = count // 2
                point = self._evaluate(point.params, count)
            last, point = point, self._step(point, count)
            yield point.params
            if (work := work - min(size * count, self.total_work / self.least_steps)) <= 0:
                return
            if self._stalled(last, point):
                if count == longest:
                    return
                count = min(2 * count, longest)
                point = self._stabilised(point.params, count)

    def _stalled(self, last: _Iterate, point: _Iterate) -> bool:
        return not last.log_rms - point.log_rms >= self.least_decrease

    def _first_iterate(self, params: Parameters, count: int) -> _Iterate:
        """The best gains for one Euler step, which are found by linear least squares.

        They may neglect a slow mode. So they replace the given gains only if they are better at
        `count`, and the error is then still falling or is at its floor.
        """
        point = self._stabilised(params, 1)
        for _ in range(self.linear_steps):
            last, point = point, self._step(point, 1)
            if self._stalled(last, point):
                break
        given, fitted = self._stabilised(params, count), self._evaluate(point.params, count)
        falling = self._evaluate(point.params, 2 * count).log_rms < fitted.log_rms - 1
        better = fitted.log_rms < given.log_rms and (falling or self.at_floor(point.params, count))
        return fitted if better else given

    def final_log_rms(self, params: Parameters) -> float:
        """The logarithm of the root mean square residual at t1."""
        return self._evaluate(params, self._horizon.max_steps).log_rms

    def at_floor(self, params: Parameters, count: int | None = None) -> bool:
        """Whether the error at `count`, by default at t1, is as small as rounding allows."""
        count = count or self._horizon.max_steps
        log_rms = self._evaluate(params, count).log_rms
        if not log_rms < np.log(by_precision(*self.rounding)):
            return False
        if log_rms < np.log(error_floor(self._horizon)):
            return True
        return abs(self._evaluate(params, 2 * count).log_rms - log_rms) < 1

    def _evaluate(self, params: Parameters, count: int) -> _Iterate:
        params = jax.device_get(project(params, self._limits))
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(params)):
            return _Iterate(params=params, residuals=np.zeros(()), log_rms=np.inf)
        params = aligned(params)
        residuals = self.least_squares.after(params, count, self._batch).residuals
        residuals = np.where(self._valid[:, None], residuals, 0).astype(np.float64)
        with np.errstate(all="ignore"):
            log_rms = np.log(np.mean(residuals**2) + np.finfo(float).tiny) / 2
        log_rms = float(log_rms) if log_rms < np.inf else np.inf
        return _Iterate(params=params, residuals=residuals, log_rms=log_rms)

    def _stabilised(self, params: Parameters, count: int) -> _Iterate:
        """If the error grows, lower the gains for as long as that helps, or a run overflows."""
        reduced = lambda name, log: log / 2 if name in self._signed else log - float(np.log(10))
        point, initial = self._evaluate(params, count), self._evaluate(params, 0).log_rms
        for _ in range(self.max_reductions):
            if point.log_rms <= initial:
                break
            params = {
                name: (log if name in self._idle else reduced(name, log), root)
                for name, (log, root) in point.params.items()
            }
            lower = self._evaluate(params, count)
            if point.log_rms < np.inf and lower.log_rms > point.log_rms - 1:
                break
            point = lower
        return point

    def _step(self, point: _Iterate, count: int) -> _Iterate:
        """The best trial over all λ, or `point` itself if none is better."""
        if not np.log(error_floor(self._horizon)) < point.log_rms < np.inf:
            return point
        weights = self._valid * np.exp(-point.log_rms)
        try:
            gram, gradient = self.least_squares.normal_equations(
                point.params, count, self._batch, point.residuals, weights
            )
        except (TypeError, NotImplementedError):  # A `custom_vjp` has no forward derivative.
            return point
        free = ~active_bounds(point.params, self._limits, gradient) & (np.diag(gram) > 0)
        if not (free.any() and np.isfinite(gram).all()):
            return point
        gram = gram[np.ix_(free, free)]

        def along(step: np.ndarray, least: float) -> _Iterate:
            """The step is cut back if it would multiply a gain by less than `least`."""
            if not np.isfinite(step).all():
                return point
            if (factor := least_factor(point.params, step, self._signed)) < least:
                step = step * (1 - self.boundary_fraction) / (1 - factor)
            with np.errstate(over="ignore"):
                return self._evaluate(moved(point.params, step, self._signed), count)

        best, chosen = point, None
        for damping in self.dampings:
            # The undamped step may be exact, so it may go much nearer to the boundary.
            least = self.boundary_fraction if damping else self.boundary_fraction**20
            step = np.zeros_like(gradient)
            step[free] = -_damped_solve(gram, gradient[free], damping)
            if (trial := along(step, least)).log_rms < best.log_rms:
                best, chosen = trial, (step, least)
        if chosen is not None:
            # After k Euler steps a mode's error has a root of multiplicity k, where Newton's step
            # is k times too short. So the step is doubled while that helps.
            step, least = chosen
            while (further := along(step := 2 * step, least)).log_rms < best.log_rms:
                best = further
        return best


def _matrix_order(params: Parameters) -> int:
    """The number of rows of the largest matrix gain, or zero."""
    return max((len(root) for _, root in params.values() if root is not None), default=0)


def _damped_solve(gram: np.ndarray, gradient: np.ndarray, damping: float) -> np.ndarray:
    """(JᵀJ + λI)⁻¹Jᵀr, or NaN if rounding has left the matrix indefinite."""
    damped = gram.copy()
    damped[np.diag_indices_from(damped)] += damping * np.diag(gram).max()
    try:
        factor = scipy.linalg.cho_factor(damped.T, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return np.full_like(gradient, np.nan)
    return scipy.linalg.cho_solve(factor, gradient, check_finite=False)
