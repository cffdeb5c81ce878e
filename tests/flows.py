"""Flows whose Lyapunov functions and basins are known."""

import jax.numpy as jnp
import numpy as np

P = np.array([[1.5, -0.5], [-0.5, 1]])
BOX = np.array([[-2.5, -3.5], [2.5, 3.5]])
# The least yᵀPy at which it stops falling, and the area inside Van der Pol's cycle.
LIMIT, BASIN = 2.30447757, 13.7222
SQUARE = ([-1, -1], [1, 1])


def van_der_pol(t, y, args):
    return jnp.array([-y[1], y[0] + (y[0] ** 2 - 1) * y[1]])


def quadratic(t, y):
    return y @ P @ y


def squares(t, y):
    return jnp.sum(y**2)


def flow(fn):
    return lambda t, y, args: fn(y)
