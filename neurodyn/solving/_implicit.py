"""Derivatives of an answer, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics._arrays import largest
from ..numerics._lapack import pseudo_inverse
from ..numerics._linalg import dot
from ..problems._flat import Flat, Multipliers, Vector

# Each sweep takes the root of the imbalance, so these bring 1e100 down to under 3.
_SWEEPS = 8


def differentiable(
    flat: Flat, multipliers: Multipliers, active: Array, valid: Array
) -> tuple[Vector, Multipliers]:
    """`flat.x` and its multipliers, unchanged, but now functions of the problem's data.

    They are a root of the KKT equations with the `active` constraints held. Where `valid` is
    false there is no root, and the derivative is zero, so that a batch's gradient stays finite.
    """
    n = flat.x.size
    weights = multipliers.of_rows
    k = weights.size
    held, pinned = active[:k], active[k:]
    slope = jax.grad(lambda x, w: flat.f(x) + dot(w, flat.rows(x)))

    def equations(y: Vector) -> Vector:
        x, w = y[:n], y[n:]
        wall = jnp.where(multipliers.bound > 0, *flat.bounds()[::-1])
        free = jnp.where(pinned, x - jnp.where(pinned, wall, 0), slope(x, w))
        return jnp.concatenate([free, jnp.where(held, flat.rows(x), w)])

    def tangent_solve(linear: Callable[[Vector], Vector], rhs: Vector) -> Vector:
        matrix = jax.jacfwd(linear)(jnp.zeros_like(y))
        inverse = _balanced_inverse(jnp.where(valid, matrix, 0))
        return dot(inverse, jnp.where(valid, rhs, 0))

    y = jnp.concatenate([flat.x, weights])
    root = jax.lax.custom_root(equations, y, lambda _, guess: guess, tangent_solve)
    # XLA's simplifier fails on an empty slice of a concatenation: see `_foreign_calls.py`.
    root = jax.lax.optimization_barrier(root)
    x, w = root[:n], root[n:]
    bound = jnp.where(pinned & valid, -slope(x, w), multipliers.bound)
    return x, Multipliers(w[: flat.n_eq], w[flat.n_eq :], bound)


def _balanced_inverse(matrix: Array) -> Array:
    """Repeated constraints make it singular. Balancing stops poor scaling from looking so."""
    left = right = jnp.ones(matrix.shape[0], matrix.dtype)
    fixed = jax.lax.stop_gradient(matrix)
    for _ in range(_SWEEPS):
        scaled = left[:, None] * fixed * right[None, :]
        rows, columns = largest(scaled, 1), largest(scaled, 0)
        left = left / jnp.sqrt(jnp.where(rows > 0, rows, 1))
        right = right / jnp.sqrt(jnp.where(columns > 0, columns, 1))
    balanced = left[:, None] * matrix * right[None, :]
    return right[:, None] * pseudo_inverse(balanced) * left[None, :]
