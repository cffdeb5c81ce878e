"""Functions with many minima, for the global searches."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..networks import ProjectionNetwork
from ..problems import Problem
from ._example import example


def _boxed(
    summary: str, f: Callable, half: float, x: np.ndarray, least: float, alpha: float
) -> Callable:
    problem = Problem(f, bounds=(np.full(x.size, -half), np.full(x.size, half)))
    return example(
        summary, ProjectionNetwork(problem, alpha=alpha), None, x + 0.3, x, least, (-half, half)
    )


def _rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))


def rastrigin(n: int = 2) -> Callable:
    return _boxed(
        "a bowl with a lattice of local minima", _rastrigin, 5.12, np.zeros(n), 0.0, 0.002
    )


def _schwefel(x: Array) -> Array:
    # The product is smooth at 0, but the root alone has no derivative there.
    return -jnp.sum(x * jnp.sin((x**2 + 1e-30) ** 0.25))


def schwefel(n: int = 2) -> Callable:
    summary = "the best minimum lies in a corner, far from the next best"
    return _boxed(summary, _schwefel, 500.0, np.full(n, 420.9687464), -418.9828873 * n, 1.0)


def _easom(x: Array) -> Array:
    return -jnp.cos(x[0]) * jnp.cos(x[1]) * jnp.exp(-jnp.sum((x - jnp.pi) ** 2))


def easom(n: int = 2) -> Callable:
    if n != 2:
        raise ValueError("easom is defined in two dimensions only.")
    return _boxed("one narrow well in a flat plain", _easom, 100.0, np.full(2, np.pi), -1.0, 0.3)
