"""A problem that varies in time."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..networks import Zeroing
from ..problems import Problem
from ._example import example

_LINKS, _REST = np.array([1.0, 0.8, 0.6, 0.4]), np.array([-0.3, 0.7, 0.7, 0.7])


def _strain(angles: Array, t: Array) -> Array:
    return jnp.sum((angles - _REST) ** 2) / 2


def _miss(angles: Array, t: Array) -> list[Array]:
    headings = jnp.cumsum(angles)
    tip = jnp.cos(headings) @ _LINKS, jnp.sin(headings) @ _LINKS
    return [tip[0] - 1.6 - 0.4 * jnp.cos(t), tip[1] - 0.9 - 0.3 * jnp.sin(2 * t)]


def arm() -> Callable:
    network = Zeroing(Problem(_strain, eq=_miss, time_varying=True), gain=10.0)
    summary = "a planar arm of four joints stays near its rest pose while its tip draws a figure 8"
    return example(summary, network, 2 * np.pi, _REST, None, None, (_REST - 0.2, _REST + 0.2))
