"""Particle swarm optimisation, whose particles are the starts of a network's runs."""

import numpy as np

from ..numerics import DEFAULT_R, square_map

# The inertia weight, from the constriction of Clerc and Kennedy (2002).
_INERTIA = 0.73
# The acceleration coefficient towards each best point, likewise.
_ACCELERATION = 1.5


class Swarm:
    """`personal_best` is the best end of each particle, and `chaos` its orbit in [0, 1]."""

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, particles: int, rng: np.random.Generator
    ) -> None:
        self.rng, self.chaos = rng, rng.random((particles, lower.size))
        self.starts, self.velocity = lower + (upper - lower) * self.chaos, 0 * self.chaos
        self.personal_best, self.personal_value = self.starts.copy(), np.full(particles, np.inf)

    @property
    def best(self) -> np.ndarray:
        return self.personal_best[self.personal_value.argmin()]

    def advance(self, ends: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Move the starts towards their own and the group's best ends. Returns which improved."""
        better = values < self.personal_value
        self.personal_best[better], self.personal_value[better] = ends[better], values[better]
        weights = _ACCELERATION * self.rng.random((2, *self.starts.shape))
        self.velocity = (
            _INERTIA * self.velocity
            + weights[0] * (self.personal_best - self.starts)
            + weights[1] * (self.best - self.starts)
        )
        self.starts, self.chaos = self.starts + self.velocity, square_map(self.chaos, DEFAULT_R)
        return better

    def scatter(self, crowded: np.ndarray | int, starts: np.ndarray) -> None:
        self.starts[crowded], self.velocity[crowded] = starts, 0
