"""Smooth examples, from Barbarosou and Maratos."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..networks import GradientProjection, ProjectionNetwork
from ..numerics import floats
from ..problems import Problem
from ._example import example

_CUBIC_X, _CUBIC_F = (-0.5159686241, 0.8566074824), -9.8089092626


def _cubic(x: Array) -> Array:
    return x[0] ** 3 + (x[0] - 2 * x[1]) ** 3 + jnp.exp(x[0] + x[1])


def _sphere(x: Array) -> Array:
    return x @ x - 1


def _affine(x: Array, A: Array, b: Array) -> Array:
    return A @ x - b


def cubic_sphere() -> Callable:
    network = GradientProjection(Problem(_cubic, eq=_sphere), mu=2.0, rho=2.0)
    summary = "a cubic on the unit sphere, with a minimum and a saddle"
    box = ([-2, -2, 0], [2, 2, 0])
    return example(summary, network, 9.0, [2, 2, 0], [*_CUBIC_X, 0], _CUBIC_F, box)


def cubic_disc() -> Callable:
    network = ProjectionNetwork(Problem(_cubic, ineq=_sphere), gain=2.0, ball=(0.0, 1.0))
    summary = "the same cubic on the unit disc"
    return example(summary, network, 12.0, [2, 2], _CUBIC_X, _CUBIC_F, (-2, 2))


def _trig(x: Array) -> Array:
    return (x[0] * jnp.cos(x[1]) - x[1] * jnp.sin(x[0])) ** 2


def _circles(x: Array) -> Array:
    return x[:2] ** 2 + x[2:] ** 2 - 1


def trig_box() -> Callable:
    network = GradientProjection(Problem(_trig, eq=_circles), mu=10.0, rho=10.0)
    summary = "a box written with two slacks; its minimisers form curves"
    return example(summary, network, 6.0, [2, 2, 2, 2], None, 0.0, (-2, 2))


def _hs50(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + (x[1] - x[2]) ** 2 + (x[2] - x[3]) ** 4 + (x[3] - x[4]) ** 2


def _hs50_rows(x: Array) -> Array:
    return x[:3] + 2 * x[1:4] + 3 * x[2:] - 6


def hs50() -> Callable:
    network = GradientProjection(Problem(_hs50, eq=_hs50_rows), mu=1e5, rho=1e5)
    summary = "Hock and Schittkowski's problem 50, with gains of 100,000"
    return example(summary, network, 2e-4, [4, -5, 4, 1, 0], np.ones(5), 0.0, (-5, 5))


def _spiral(x: Array) -> Array:
    r = jnp.sqrt(x[2])
    w = 1 / jnp.where(r == 1, 1, r - 1)
    return (r - 1) ** 4 * (1 - (x[1] * jnp.cos(w) + x[0] * jnp.sin(w)) / (2 * r))


def _paraboloid(x: Array) -> Array:
    return x[0] ** 2 + x[1] ** 2 - x[2]


def spiral() -> Callable:
    network = GradientProjection(Problem(_spiral, eq=_paraboloid), mu=1e5, rho=1e5)
    summary = "trajectories wind towards a circle, with no limit point and no rate"
    return example(summary, network, 50.0, [0.5, 0.5, 0.5], None, 0.0, (0.3, 0.7))


def _volume(x: Array) -> Array:
    return -x[0] * x[1] * x[2]


def box_volume() -> Callable:
    network = GradientProjection(Problem(_volume, eq=_sphere), mu=10.0, rho=10.0)
    summary = "the largest box in a sphere, with four minima and four maxima"
    return example(summary, network, 3.0, [1, 2, 3], np.full(3, 3**-0.5), -(3**-1.5), (-10, 10))


def _norm_squared(x: Array, A: Array, b: Array) -> Array:
    return x @ x


def least_norm() -> Callable:
    A = floats([[2, -1, 4, 0, 3, 1], [5, 1, -3, 1, 2, 0], [1, -2, 1, -5, -1, 4]], "A")
    problem = Problem(_norm_squared, eq=_affine, args=(A, floats([2, 1, -4], "b")))
    x = [0.08824674, 0.10828344, 0.27326648, 0.50466164, 0.38281033, -0.30970696]
    network = GradientProjection(problem, mu=10.0, rho=10.0)
    summary = "the shortest solution of three linear equations"
    return example(summary, network, 2.0, np.ones(6), x, 0.5913328761, (-2, 2))
