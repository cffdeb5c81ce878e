"""Examples with kinks, from Ebadi, Hosseini and Jafari."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..networks import SubgradientInclusion
from ..problems import Problem
from ._example import example

_T1, _BOX = 40.0, (-5, 5)


def _exp(x: Array) -> Array:
    squares = x[0] ** 2 + 2 * x[1] ** 2 + x[2] ** 2
    return jnp.exp(jnp.abs(x[0] + 1)) + 3 * jnp.exp(x[1]) + squares + jnp.abs(x[3]) + jnp.exp(x[4])


def _exp_limits(x: Array) -> list[Array]:
    return [x[1] - x[0] - 2, x[0] - 2 * x[2] - 3, 2 * x[3] ** 2 - 3 * x[4], jnp.abs(x).sum() - 10]


def _sums_to_one(x: Array) -> Array:
    return x.sum() - 1


def nonsmooth_exp() -> Callable:
    network = SubgradientInclusion(Problem(_exp, _sums_to_one, _exp_limits))
    x = [-0.3565886, -0.2732378, 0.5948923, 0.7042699, 0.3306641]
    summary = "exponentials and absolute values, with four inequalities"
    return example(summary, network, _T1, np.ones(5), x, 6.9122293, _BOX)


def _cos(x: Array) -> Array:
    kinks = (
        2 * jnp.abs(x[0] - x[1] + 2) + jnp.abs(x[1] - x[2] + 2 * x[3]) + jnp.abs(x[2] + x[3] - 4)
    )
    return kinks - jnp.cos(0.2 * (x[0] - x[3]))


def _cos_limits(x: Array) -> list[Array]:
    return [
        jnp.abs(2 * x[0] - x[1]) + x[2] ** 2 - 4,
        -x[1] - x[2] - jnp.abs(x[3] + 2) - 2,
        jnp.abs(x[0] - x[3]) - 5,
    ]


def _cos_rows(x: Array) -> list[Array]:
    return [x[0] + 2 * x[1] - 2, x[3] - 2 * x[2] + 2]


def nonsmooth_cos() -> Callable:
    network = SubgradientInclusion(Problem(_cos, _cos_rows, _cos_limits))
    summary = "three absolute values and a cosine; the answer lies on two kinks"
    return example(
        summary, network, _T1, np.ones(4), [-2 / 3, 4 / 3, 8 / 9, -2 / 9], 2.3372814, _BOX
    )


def _deviation(x: Array) -> Array:
    C = jnp.array([[1, 0, 3.5], [0, 2, 1.6], [1, 1, 1]])
    return jnp.linalg.norm(C @ x - jnp.array([1.5, 3.8, -6.2]), 1)


def _deviation_limit(x: Array) -> Array:
    return x[0] ** 2 - x[1] + x[2]


def _deviation_rows(x: Array) -> list[Array]:
    return [x.sum(), 2 * x[1] + x[2] - 2]


def least_deviation() -> Callable:
    network = SubgradientInclusion(Problem(_deviation, _deviation_rows, _deviation_limit))
    summary = "a 1-norm fit whose multiplier, 1.44, defeats the published weight of 1"
    return example(summary, network, _T1, np.ones(3), [-1, 1, 0], 10.5, _BOX)
