"""A named problem with its known answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..networks._base import AbstractNetwork
from ..numerics._arrays import floats, random_key, whole
from ..problems._problem import Problem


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
        x: A known minimiser, or None if there is no single one to name.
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

    def starts(self, key: Any, count: int) -> Array:
        """`count` random starts."""
        return self._draw(random_key(key), whole(count, "count"))

    def __repr__(self) -> str:
        return f"Example({self.name}: {self.summary})"


def example(
    summary: str,
    network: AbstractNetwork,
    t1: float | None,
    x0: Any,
    x: Any,
    objective: float | None,
    box: tuple[Any, Any] | Callable,
) -> Callable[[str], Example]:
    """An example that still lacks its name. `box` is where starts are drawn, or draws them."""
    x0 = np.asarray(x0, float)
    x = None if x is None else np.asarray(x, float)

    def draw(key: Array, count: int) -> Array:
        if callable(box):
            return box(key, count)
        low, high = (floats(side, "box") * np.ones((1, x0.size), np.float32) for side in box)
        return low + (high - low) * jax.random.uniform(key, (count, x0.size))

    return lambda name: Example(name, summary, network.problem, network, t1, x0, x, objective, draw)
