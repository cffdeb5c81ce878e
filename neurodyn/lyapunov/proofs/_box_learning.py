"""Learning a V that falls all over a box, for when the quadratic from the Jacobian does not."""

from collections.abc import Generator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._squares import SumOfSquares
from ._system import System
from ._training import Points, Trainer, compiled_in_float64, measures, scheduled, usual_degree

_POINTS, _TRIED, _RENEWED, _ROUNDS = 4096, 32_768, 256, 4
# How softly the worst point is picked out, from first to last.
_SOFTNESS = (0.3, 0.01)


def _changes(weights: Array, points: Points) -> Array:
    """Squashed, since a stiff flow makes some of them huge."""
    return jnp.where(points.known, jnp.arcsinh(measures(weights, points)[1]), -1.0)


_judged = compiled_in_float64(_changes)


def _loss(weights: Array, progress: Array, points: Points) -> Array:
    softness = scheduled(_SOFTNESS, progress)
    return softness * jax.nn.logsumexp(_changes(weights, points) / softness)


def _draw(system: System, centre: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
    """A third are on faces, edges and corners, and a third are drawn in towards the centre."""
    points, third = system.draw(rng, count), count // 3
    stretched = points[:third] + (points[:third] - system.lower - system.sides / 2)
    points[:third] = np.clip(stretched, system.lower, system.upper)
    points[-third:] = centre + (points[-third:] - centre) * 0.01 ** rng.random((third, 1))
    return points


def box_candidates(
    system: System, start: SumOfSquares, speed: float, rate: float
) -> Generator[SumOfSquares, np.ndarray, None]:
    """Each falls at every point that was tried. Send the prover's counterexample, for the next."""
    rng = np.random.default_rng(0)
    points = _draw(system, start.centre, rng, _POINTS)
    for degree in sorted({1, usual_degree(len(system.sides))}):
        trainer = Trainer(system, start, degree, speed, rate, (points, np.ones(_POINTS)))
        for _ in range(_ROUNDS):
            trainer.train(_loss, own := trainer.points(points))
            if np.max(_judged(trainer.weights, own)) >= 0:
                break
            tried = _draw(system, start.centre, rng, _TRIED)
            changes = _judged(trainer.weights, trainer.points(tried))
            worst = tried[np.argsort(-changes)[:_RENEWED]]
            if changes.max() < 0:
                worst[: _RENEWED // 8] = yield trainer.candidate()
            points = np.r_[points[_RENEWED:], worst]
