"""A named problem with its known answer."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Array

from .._types import Numbers, Seed
from ..networks import AbstractNetwork
from ..numerics import host_floats, is_traced, random_key, whole
from ..problems import Problem

_SHORTEST_DRAW, _LONGER = 2**15, 8


@dataclass(frozen=True)
class Example:
    """A problem from the literature, ready to run.

    Attributes:
        name: Its name for `examples.load` and the command.
        summary: What it is, in a line.
        problem: The problem.
        network: The network that it is usually run with, with its gains.
        t1: The usual horizon, or None to run until each start settles.
        x0: One start.
        x: A known minimiser or equilibrium, or None if there is no single one to name.
        objective: The known least value, or None.
    """

    name: str
    summary: str
    problem: Problem
    network: AbstractNetwork
    t1: float | None
    x0: np.ndarray
    x: np.ndarray | None
    objective: float | None
    _draw: Callable[[Array, int], Array]

    def starts(self, key: Seed | None, count: int) -> Array:
        """`count` random starts."""
        return self._draw(random_key(key), whole(count, "count"))

    def __repr__(self) -> str:
        return f"Example({self.name}: {self.summary})"


def _uniform(key: Array, count: int) -> np.ndarray:
    """A longer draw begins with the shorter one, so a few lengths serve, and few are compiled."""
    length = _SHORTEST_DRAW if count % _SHORTEST_DRAW else count
    while length < count:
        length *= _LONGER
    return np.asarray(jax.random.uniform(key, (length,)))[:count]


def example(
    summary: str,
    network: AbstractNetwork,
    t1: float | None,
    x0: Numbers,
    x: Numbers | None,
    objective: float | None,
    box: tuple[Numbers, Numbers] | Callable,
) -> Callable[[str], Example]:
    """An example that still lacks its name. `box` is where starts are drawn, or draws them."""
    x0 = np.asarray(x0, float)
    x = None if x is None else np.asarray(x, float)

    def draw(key: Array, count: int) -> Array:
        if callable(box):
            return box(key, count)
        low, high = (host_floats(side, "box") * np.ones((1, x0.size), np.float32) for side in box)
        if is_traced(key) or not jax.config.values["jax_threefry_partitionable"]:
            return low + (high - low) * jax.random.uniform(key, (count, x0.size))
        # NumPy is slow to broadcast along short rows.
        flat = _uniform(key, count * x0.size) * np.tile((high - low)[0], count)
        flat += np.tile(low[0], count)
        return jax.device_put(flat.reshape(count, -1))

    return lambda name: Example(name, summary, network.problem, network, t1, x0, x, objective, draw)
