"""Learning a V that decreases on the whole box, where the linearisation's quadratic does not.

Training minimises a smooth maximum (log-sum-exp) of d(log V)/dt + rate over sampled points. The
worst of a larger sample, and the prover's counterexamples, then replace the oldest points.
"""

from collections.abc import Generator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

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

# The number of training points.
_POINTS = 4096
# The number of new points on which a trained V is tested.
_TEST_POINTS = 32_768
# The worst this many of those join the training points.
_REPLACED = 256
# The most rounds of training for each degree.
_ROUNDS = 4
# The temperature of the smooth maximum, at the start and the end of training.
_TEMPERATURES = (0.3, 0.01)


def _decreases(weights: Array, features: Features) -> Array:
    """asinh(d(log V)/dt + rate). The asinh tames the very large values of a stiff flow."""
    decrease = log_value_and_decrease(weights, features)[1]
    return jnp.where(features.defined, jnp.arcsinh(decrease), -1.0)


_compiled_decreases = compiled_in_float64(_decreases)


def _loss(weights: Array, progress: Array, features: Features) -> Array:
    temperature = annealed(_TEMPERATURES, progress)
    return temperature * jax.nn.logsumexp(_decreases(weights, features) / temperature)


def _sample(
    system: SymbolicSystem, centre: np.ndarray, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Random points: a third pushed out to the boundary, and a third contracted to the centre."""
    points, third = system.sample(rng, count), count // 3
    stretched = points[:third] + (points[:third] - system.lower - system.sides / 2)
    points[:third] = np.clip(stretched, system.lower, system.upper)
    points[-third:] = centre + (points[-third:] - centre) * 0.01 ** rng.random((third, 1))
    return points


def box_candidates(
    system: SymbolicSystem, start: SumOfSquares, rate_margin: float, rate: float
) -> Generator[SumOfSquares, np.ndarray, None]:
    """Yield candidates that decrease at every sampled point. Send each one's counterexample."""
    rng = np.random.default_rng(0)
    points = _sample(system, start.centre, rng, _POINTS)
    for degree in sorted({1, default_degree(len(system.sides))}):
        trainer = Trainer(
            system,
            start,
            degree,
            rate_margin=rate_margin,
            rate=rate,
            points=points,
            masses=np.ones(_POINTS),
        )
        for _ in range(_ROUNDS):
            trainer.train(_loss, features := trainer.features(points))
            if np.max(_compiled_decreases(trainer.weights, features)) >= 0:
                break
            tried = _sample(system, start.centre, rng, _TEST_POINTS)
            decreases = _compiled_decreases(trainer.weights, trainer.features(tried))
            worst = tried[np.argsort(-decreases)[:_REPLACED]]
            if decreases.max() < 0:
                worst[: _REPLACED // 8] = yield trainer.candidate()
            points = np.r_[points[_REPLACED:], worst]
