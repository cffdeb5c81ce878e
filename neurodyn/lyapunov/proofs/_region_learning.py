"""Learning a V whose sublevel set {V ≤ 1} holds as much of the basin as it can.

This is counterexample-guided synthesis, as in Chang, Roohi and Gao (2019), with a sum of squares in
place of their neural network. Simulation labels points as converging or not. The loss is a smoothed
volume of the converging points outside the set, plus a penalty on the points inside it that violate
a condition. Counterexamples, from a random search and from the prover, join the training points.
The loss and the sampling are our own heuristics.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._basin import CONVERGES, ESCAPES, fates
from ._squares import SumOfSquares
from ._system import SymbolicSystem
from ._training import (
    Features,
    Trainer,
    annealed,
    compiled_in_float64,
    default_degree,
    log_value_and_decrease,
)
from ._volume import random_directions

# The margin by which d(log V)/dt + rate must be negative, so that the proof needs no tiny boxes.
_DECREASE_MARGIN = 0.03
# The conditions are imposed up to this value of log V.
_LEVEL_MARGIN = 0.01
# The weight of the penalty, at the start and the end of training.
_PENALTIES = (30.0, 3000.0)
# The width in log V of the smoothed indicator of {V > 1}, at the start and the end.
_SMOOTHING = (0.3, 0.05)


def _violations(weights: Array, features: Features, excluded: Array) -> tuple[Array, Array]:
    """log V, and a score that is positive inside the set where V is too slow, or if `excluded`."""
    log_value, decrease = log_value_and_decrease(weights, features)
    # The margins grow with the dimension, since the points become sparser.
    factor = jnp.maximum(1, features.dimension - 1)
    depth = factor * _LEVEL_MARGIN - log_value
    too_slow = jnp.minimum(depth, decrease + factor * _DECREASE_MARGIN)
    return log_value, jnp.where(excluded | ~features.defined, depth, too_slow)


_compiled_violations = compiled_in_float64(_violations)


def _loss(
    weights: Array, progress: Array, features: Features, excluded: Array, volumes: Array
) -> Array:
    log_value, violations = _violations(weights, features, excluded)
    # s/(1 + s) has a gradient well outside the set, but saturates for far points.
    outside = jax.nn.relu(log_value / annealed(_SMOOTHING, progress) / 4 + 0.25)
    missed = volumes @ (outside / (1 + outside))
    return missed + annealed(_PENALTIES, progress) * jax.nn.relu(violations).mean()


class RegionLearner:
    """Proposes candidates. Radii are in units of the ellipsoid that is proved already.

    Args:
        start: The quadratic of that ellipsoid.
        level: Its proved level.
        modes: The eigenvalues of the Jacobian at the equilibrium.
    """

    simulated_points = 4096
    """The number of points that simulation labels."""
    least_radius = 0.2
    """Their least radius."""
    converged_radius = 0.03
    """The radius at which a simulation has converged."""
    face_points = 512
    """The number of training points on the box's faces, which the set must exclude."""
    inner_points = 512
    """The number close to the equilibrium, where the flow is almost linear."""
    inner_radius = 0.01
    """Their radius."""
    kept_counterexamples = 3072
    """The number of training points that counterexamples replace, oldest first."""
    search_points = 16_384
    """The number of points in each step of the random search."""
    search_starts = 512
    """The number of points that it moves."""
    search_steps = (0.1, 0.05, 0.02)
    """The lengths of its steps, as fractions of a point's radius."""

    def __init__(
        self,
        system: SymbolicSystem,
        start: SumOfSquares,
        level: float,
        modes: np.ndarray,
        rate: float,
    ) -> None:
        centre, axes = start.centre, start.axes / np.sqrt(level)
        self._system, self._centre, self._rng = system, centre, np.random.default_rng(0)
        self._axes, self._inverse_axes = axes, np.linalg.inv(axes)
        points, volumes = self._sample(self.simulated_points)
        radii = np.linalg.norm((points - centre) @ axes.T, axis=1)
        near = self.converged_radius * np.linalg.norm(self._inverse_axes, axis=1)
        fate, proved = fates(system, centre, modes, near, 0.0, points), radii <= 1
        volumes = volumes * ((fate == CONVERGES) | proved)
        volumes = volumes / volumes.sum()
        unlabelled = np.zeros(self.face_points + self.inner_points + self.kept_counterexamples)
        self._volumes = np.r_[volumes, unlabelled]
        self._escapes = np.r_[fate == ESCAPES, unlabelled > 0]
        on_faces = self._sample(self.face_points, on_faces=True)[0]
        some = slice(self.inner_points)
        inner = centre + (points[some] - centre) * (self.inner_radius / radii[some])[:, None]
        self._fixed = np.r_[points, on_faces, inner]
        self._counterexamples = self._sample(self.kept_counterexamples)[0]
        self._trainer = Trainer(
            system,
            SumOfSquares(centre=centre, axes=axes, weights=start.weights, degree=1),
            default_degree(len(modes)),
            rate_margin=2 * np.abs(np.real(modes)).min() - rate,
            rate=rate,
            points=points,
            masses=volumes + proved / (10 * self.simulated_points),
        )
        self._train()

    def _sample(self, count: int, on_faces: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Points on random rays, log-uniform in radius up to the faces; and importance weights."""
        system, n = self._system, len(self._centre)
        directions = random_directions(self._rng, count, n) @ self._inverse_axes.T
        faces = np.where(directions > 0, system.upper, system.lower)
        exits = (faces - self._centre) / directions
        span = np.log(exits.min(1) / self.least_radius)
        radii = self.least_radius * np.exp(span * (1 if on_faces else self._rng.random(count)))
        points = np.clip(self._centre + radii[:, None] * directions, system.lower, system.upper)
        if on_faces:
            points = np.where(np.arange(n) == exits.argmin(1)[:, None], faces, points)
        return points, (radii / radii.max()) ** n * np.abs(span)

    def _data(
        self, points: np.ndarray, escapes: np.ndarray | bool = False
    ) -> tuple[Features, np.ndarray]:
        """The points' features, and whether the set must exclude each."""
        return self._trainer.features(points), escapes | self._system.on_faces(points)

    def _train(self) -> None:
        data = self._data(np.r_[self._fixed, self._counterexamples], self._escapes)
        self._trainer.train(_loss, *data, self._volumes)

    def _random_search(self, known: np.ndarray) -> np.ndarray:
        """Counterexamples, by ascent from `known` and from new points: cheaper than a proof."""
        system, weights = self._system, self._trainer.weights
        total, starts = self.search_points, self.search_starts
        score = lambda points: _compiled_violations(weights, *self._data(points))[1]
        fresh = self._sample(total - total // 8)[0], self._sample(total // 8, on_faces=True)[0]
        points = np.concatenate([known, *fresh])[:total]
        points, best = points[np.argsort(-score(points))[: 2 * starts : 2]], np.zeros(starts)
        for length in self.search_steps:
            radii = np.linalg.norm((points - self._centre) @ self._axes.T, axis=1)[:, None]
            steps = self._rng.normal(size=(total // starts, *points.shape)) @ self._inverse_axes.T
            steps[0] = 0
            trials = np.clip(points + length * radii * steps, system.lower, system.upper)
            scores = score(trials.reshape(total, -1)).reshape(trials.shape[:2])
            points, best = trials[scores.argmax(0), np.arange(starts)], scores.max(0)
        return points[best > 0]

    def _add(self, counterexamples: np.ndarray) -> None:
        points = np.r_[counterexamples, self._counterexamples]
        self._counterexamples = points[: self.kept_counterexamples]

    def improved(self, counterexamples: np.ndarray) -> SumOfSquares:
        """The next candidate, given the prover's counterexamples to the last."""
        self._add(counterexamples[:: len(counterexamples) // 64 + 1])
        for _ in range(min(len(self._centre) - 1, 3) or 1):
            self._add(self._random_search(counterexamples[: self.search_starts : 8]))
            self._train()
        return self._trainer.candidate()
