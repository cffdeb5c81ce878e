"""A problem with a regulariser."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..networks import ProximalFlow
from ..numerics import dot
from ..problems import L1, Problem
from ._example import example


def _misfit(x: Array, A: Array, b: Array) -> Array:
    return jnp.sum((dot(A, x) - b) ** 2) / 2


def lasso() -> Callable:
    A = np.array([[1.0, 2, 0, -1, 1], [0, 1, 3, 1, -2], [2, 0, 1, 1, 1]])
    problem = Problem(_misfit, args=(A, np.array([3.0, 1, 2])), regularizer=L1(0.5))
    summary = "least squares in five variables, with a 1-norm that makes three of them zero"
    x = [13 / 14, 13 / 14, 0, 0, 0]
    return example(summary, ProximalFlow(problem, alpha=0.1), None, [0] * 5, x, 27 / 28, (-2, 2))
