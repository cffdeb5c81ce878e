"""Games and a complementarity problem."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..networks import Extragradient, ProjectionNetwork
from ..problems import Game, VariationalInequality
from ._example import example


def _product(x: Array) -> Array:
    return x[0] * x[1]


def _minus_product(x: Array) -> Array:
    return -x[0] * x[1]


def bilinear() -> Callable:
    network = Extragradient(Game([_product, _minus_product]), gain=1.0, alpha=0.5)
    summary = "a zero-sum game, x₁x₂, on which projection orbits and the extragradient converges"
    return example(summary, network, None, [1, 1], [0, 0], None, (-2, 2))


def _firm(i: int, q: Array, c: Array, beta: Array) -> Array:
    b, price = beta[i], (5000 / jnp.sum(q)) ** (1 / 1.1)
    return c[i] * q[i] + b / (b + 1) * 5 ** (-1 / b) * q[i] ** ((b + 1) / b) - q[i] * price


_FIRMS = [partial(_firm, i) for i in range(5)]


def cournot() -> Callable:
    data = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])
    network = Extragradient(Game(_FIRMS, bounds=(0, None), args=data), alpha=0.2)
    x = [36.93251082, 41.81814166, 43.70657852, 42.65923974, 39.17895252]
    summary = "five firms choose their outputs (Murphy, Sherali and Soyster)"
    return example(summary, network, None, [10] * 5, x, None, (10, 70))


def _polluter(i: int, x: Array, a: Array, b: Array, emissions: Array, limits: Array) -> Array:
    return (a[i] + b[i] * x[i] - 3 + 0.01 * jnp.sum(x)) * x[i]


def _pollution(x: Array, a: Array, b: Array, emissions: Array, limits: Array) -> Array:
    return jnp.sum(emissions * x[None, :], 1) - limits


_POLLUTERS = [partial(_polluter, i) for i in range(3)]


def river_basin() -> Callable:
    emissions = np.array([[6.5, 5, 5.5], [4.583, 6.25, 3.75]]) * np.array([0.5, 0.25, 0.75])
    data = np.array([0.1, 0.12, 0.15]), np.array([0.01, 0.05, 0.01]), emissions, np.full(2, 100.0)
    network = Extragradient(Game(_POLLUTERS, ineq=_pollution, bounds=(0, None), args=data))
    summary = "three plants share two limits on pollution (Krawczyk and Uryasev)"
    x = [21.14479602, 16.02785345, 2.72596270]
    return example(summary, network, None, [0, 0, 0], x, None, (0, 30))


def _kojima_shindo(x: Array) -> Array:
    a, b, c, d = x
    return jnp.stack(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


def kojima_shindo() -> Callable:
    problem = VariationalInequality(_kojima_shindo, bounds=(0, None))
    summary = "a complementarity problem with two answers, (1, 0, 3, 0) and (√6/2, 0, 0, ½)"
    network = ProjectionNetwork(problem, alpha=0.1)
    return example(summary, network, None, [1, 1, 2, 0], [1, 0, 3, 0], None, (0, 3))
