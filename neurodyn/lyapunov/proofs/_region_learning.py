"""Learning a V whose level 1 holds as much of the basin as it can.

Simulation says which points to take in, and the prover's counterexamples join those at which V must
fall: the loop of Chang, Roohi and Gao (2019), here on a sum of squares.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._basin import ARRIVES, MISSES, fates
from ._squares import SumOfSquares
from ._system import System
from ._training import Points, Trainer, compiled_in_float64, measures, scheduled, usual_degree

_SIMULATED, _ON_FACES, _ADDED, _TRIED = 4096, 512, 3072, 16_384
# Each round replaces up to this many of the added points with counterexamples of each kind.
_RENEWED = 512
# The steps of a climb towards a breach, as shares of the distance from the equilibrium.
_STRIDES = (0.1, 0.05, 0.02)
# V must fall by this share of its best rate, or the proof would need tiny boxes.
_MARGIN = 0.03
# It must do so up to this far above log V = 0. Both grow with the states, as points grow sparse.
_OVERLAP = 0.01
# The weight of the breaches, and the softness of the count of points outside, from first to last.
_PENALTIES, _SOFTNESS = (30.0, 3000.0), (0.3, 0.05)
# As shares of the first region's radius: the nearest point, and where a simulated one has arrived.
_NEAREST, _ARRIVED = 0.2, 0.03
# So many points lie this much closer still, where the flow is all but linear.
_CLOSE, _CLOSEST = 512, 0.01


def _breaches(weights: Array, points: Points, barred: Array) -> tuple[Array, Array]:
    """log V, and by how much each point is both inside, and barred or too slow."""
    height, change = measures(weights, points)
    caution = jnp.maximum(1, points.states - 1)
    depth = caution * _OVERLAP - height
    slow = jnp.where(barred | ~points.known, depth, jnp.minimum(depth, change + caution * _MARGIN))
    return height, slow


_judged = compiled_in_float64(_breaches)


def _loss(weights: Array, progress: Array, points: Points, barred: Array, worth: Array) -> Array:
    height, breaches = _breaches(weights, points, barred)
    # It pulls on points that are well outside, and lets go of those that are hopelessly so.
    outside = jax.nn.relu(height / scheduled(_SOFTNESS, progress) / 4 + 0.25)
    return (
        worth @ (outside / (1 + outside))
        + scheduled(_PENALTIES, progress) * jax.nn.relu(breaches).mean()
    )


class RegionLearner:
    """It starts from a quadratic, of which `level` is proved. `modes` are the flow's at y*."""

    def __init__(
        self, system: System, start: SumOfSquares, level: float, modes: np.ndarray, rate: float
    ) -> None:
        start = SumOfSquares(start.centre, start.axes / np.sqrt(level), start.weights, 1)
        self._system, self._centre, self._out = system, start.centre, np.linalg.inv(start.axes)
        self._in = start.axes
        self._rng, none = np.random.default_rng(0), np.zeros(_ON_FACES + _CLOSE + _ADDED)
        points, volumes = self._rays(_SIMULATED)
        z = (points - self._centre) @ start.axes.T
        inside = np.linalg.norm(z, axis=1) <= 1
        near = _ARRIVED * np.linalg.norm(self._out, axis=1)
        fate = fates(system, self._centre, modes, near, 0.0, points)
        worth = volumes * ((fate == ARRIVES) | inside)
        self._worth, self._missed = (
            np.r_[worth / worth.sum(), none],
            np.r_[fate == MISSES, none > 0],
        )
        walls = self._rays(_ON_FACES, ends=True)[0]
        close = (
            self._centre
            + (points[:_CLOSE] - self._centre)
            * (_CLOSEST / np.linalg.norm(z[:_CLOSE], axis=1))[:, None]
        )
        self._fixed = np.r_[points, walls, close]
        self._added = self._rays(_ADDED)[0]
        speed, degree = 2 * np.abs(np.real(modes)).min() - rate, usual_degree(len(modes))
        sample = points, worth / worth.sum() + inside / (10 * _SIMULATED)
        self._trainer = Trainer(system, start, degree, speed, rate, sample)
        self._train()

    def _rays(self, count: int, ends: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Points from well inside the first region to the box's faces, and each one's volume."""
        system, n = self._system, len(self._centre)
        ways = self._rng.normal(size=(count, n))
        ways = ways / np.linalg.norm(ways, axis=1, keepdims=True) @ self._out.T
        walls = np.where(ways > 0, system.upper, system.lower)
        room = (walls - self._centre) / ways
        span = np.log(room.min(1) / _NEAREST)
        radii = _NEAREST * np.exp(span * (1 if ends else self._rng.random(count)))
        points = np.clip(self._centre + radii[:, None] * ways, system.lower, system.upper)
        if ends:
            points = np.where(np.arange(n) == room.argmin(1)[:, None], walls, points)
        return points, (radii / radii.max()) ** n * np.abs(span)

    def _data(self, points: np.ndarray, missed: Any = False) -> tuple[Points, np.ndarray]:
        return self._trainer.points(points), missed | self._system.on_faces(points)

    def _train(self) -> None:
        data = self._data(np.r_[self._fixed, self._added], self._missed)
        self._trainer.train(_loss, *data, self._worth)

    def _climbed(self, flaws: np.ndarray) -> np.ndarray:
        """Breaches, by a random climb from many points. They cost far less than the prover's."""
        system, weights = self._system, self._trainer.weights
        score = lambda points: _judged(weights, *self._data(points))[1]
        fresh = self._rays(_TRIED - _TRIED // 8)[0], self._rays(_TRIED // 8, ends=True)[0]
        points = np.concatenate([flaws, *fresh])[:_TRIED]
        points = points[np.argsort(-score(points))[: 2 * _RENEWED : 2]]
        for stride in _STRIDES:
            radii = np.linalg.norm((points - self._centre) @ self._in.T, axis=1)[:, None]
            steps = self._rng.normal(size=(_TRIED // _RENEWED, *points.shape)) @ self._out.T
            steps[0] = 0
            trials = np.clip(points + stride * radii * steps, system.lower, system.upper)
            scores = score(trials.reshape(_TRIED, -1)).reshape(trials.shape[:2])
            points = trials[scores.argmax(0), np.arange(_RENEWED)]
        return points[scores.max(0) > 0]  # pyright: ignore[reportPossiblyUnboundVariable]

    def improved(self, flaws: np.ndarray) -> SumOfSquares:
        """The next candidate, given the prover's counterexamples to the last."""
        self._added = np.r_[flaws[:: len(flaws) // 64 + 1], self._added][:_ADDED]
        for _ in range(min(len(self._centre) - 1, 3) or 1):
            self._added = np.r_[self._climbed(flaws[:_RENEWED:8]), self._added][:_ADDED]
            self._train()
        return self._trainer.candidate()
