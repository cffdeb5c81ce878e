"""Problems for agents on a graph."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..networks import Allocation, Consensus
from ..problems import ResourceProblem, SumProblem
from ._example import example


def _pull(x: Array, row: Array) -> Array:
    return row[0] * jnp.sum((x - row[1]) ** 2) / 2


def ring() -> Callable:
    data = np.array([[1.0, 2, 3, 4, 5, 6], [3, -1, 4, 1, -5, 9]]).T
    onward = np.roll(np.eye(6), 1, axis=1)
    network = Consensus(SumProblem(_pull, data), onward + onward.T)
    summary = "six agents in a ring agree on a weighted mean"
    return example(summary, network, None, [0], [46 / 21], 6019 / 21, (-10, 10))


def _fuel(power: Array, row: Array) -> Array:
    return (row[0] * power + row[1]) * power


def dispatch() -> Callable:
    data = np.array([[0.001562, 0.00194, 0.00482], [7.92, 7.85, 7.97]]).T
    limits = np.array([150.0, 100, 50]), np.array([600.0, 400, 200])
    path = np.eye(3, k=1) + np.eye(3, k=-1)
    network = Allocation(ResourceProblem(_fuel, data, 850, limits), path)
    summary = "three generators in a line share a load of 850 MW (Wood and Wollenberg)"
    x = np.array([393.16983695, 334.60375531, 122.22640774])
    cost = float(np.sum(_fuel(x, data.T)))  # pyright: ignore[reportArgumentType]
    return example(summary, network, None, [300, 300, 100], x, cost, limits)
