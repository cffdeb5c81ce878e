"""Derivatives of an answer, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics._arrays import by_precision, largest
from ..numerics._krylov import Linear, least_squares, magnitude, transposed
from ..numerics._lapack import pseudo_inverse
from ..numerics._linalg import dot
from ..problems._flat import Flat, Multipliers, Vector
from ..problems._kkt import Report
from ..problems._subgradient import Foot, bound_share

# Each sweep takes the root of the imbalance, so these bring 1e100 down to under 3.
_SWEEPS = 8
# With no matrix, the equations are solved to this share, within this many iterations.
_SOLVED, _ITERATIONS = (1e-12, 1e-6), 50_000


def differentiable(
    flat: Flat, report: Report, active: Array, valid: Array
) -> tuple[Vector, Multipliers]:
    """`flat.x` and its multipliers, unchanged, but now functions of the problem's data.

    They are a root of the KKT equations with the `active` constraints held. Where `valid` is
    false there is no root, and the derivative is zero, so that a batch's gradient stays finite.
    """
    n, multipliers, foot = flat.x.size, report.multipliers, report.foot
    weights = multipliers.of_rows
    k = weights.size
    held, pinned = active[:k], active[k:]
    slope = jax.grad(lambda x, w: flat.f(x) + dot(w, flat.rows(x)))

    def equations(y: Vector) -> Vector:
        x, w = y[:n], y[n:]
        if foot is None:
            wall = jnp.where(multipliers.bound > 0, *flat.bounds()[::-1])
            free = jnp.where(pinned, x - jnp.where(pinned, wall, 0), slope(x, w))
        else:
            free = x - flat.prox(x - foot.step * slope(x, w), foot.step)
        return jnp.concatenate([free, jnp.where(held, flat.rows(x), w)])

    def tangent_solve(linear: Linear, rhs: Vector) -> Vector:
        if flat.probed:
            return _iterated(linear, jnp.where(valid, rhs, 0), valid)
        matrix = jax.jacfwd(linear)(jnp.zeros_like(y))
        inverse = _balanced_inverse(jnp.where(valid, matrix, 0))
        return dot(inverse, jnp.where(valid, rhs, 0))

    y = jnp.concatenate([flat.x, weights])
    root = jax.lax.custom_root(equations, y, lambda _, guess: guess, tangent_solve)
    # XLA's simplifier fails on an empty slice of a concatenation: see `_foreign_calls.py`.
    root = jax.lax.optimization_barrier(root)
    x, w = root[:n], root[n:]
    bound = -slope(x, w) if foot is None else bound_share(flat, Foot(x, -slope(x, w), foot.step))
    bound = jnp.where(pinned & valid, bound, multipliers.bound)
    return x, Multipliers(w[: flat.n_eq], w[flat.n_eq :], bound)


def _balance(rows: Callable, columns: Callable, like: Vector) -> tuple[Vector, Vector]:
    """Ruiz's factors for the rows and the columns. Poor scaling must not look like singularity.

    `rows(right)` gives the size of each row with the columns scaled, and `columns` the converse.
    """

    def sweep(_: int, factors: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        left, right = factors
        sizes = left * rows(right), right * columns(left)
        left, right = (
            f / jnp.sqrt(jnp.where(s > 0, s, 1)) for f, s in zip(factors, sizes, strict=True)
        )
        return left, right

    return jax.lax.stop_gradient(jax.lax.fori_loop(0, _SWEEPS, sweep, (jnp.ones_like(like),) * 2))


def _balanced_inverse(matrix: Array) -> Array:
    """Repeated constraints make it singular."""
    fixed = jax.lax.stop_gradient(matrix)
    rows = lambda right: largest(fixed * right[None, :], 1)
    left, right = _balance(rows, lambda left: largest(fixed * left[:, None], 0), fixed[0])
    balanced = left[:, None] * matrix * right[None, :]
    return right[:, None] * pseudo_inverse(balanced) * left[None, :]


def _iterated(linear: Linear, rhs: Vector, valid: Array) -> Vector:
    """With no matrix. It is NaN, and not a guess, if the iteration does not converge."""

    def solve(linear: Linear, b: Vector) -> Vector:
        back = transposed(linear, b)
        left, right = _balance(lambda v: magnitude(linear, v), lambda v: magnitude(back, v), b)
        forward, backward = lambda v: left * linear(right * v), lambda v: right * back(left * v)
        least = by_precision(*_SOLVED) * largest(backward(left * b))
        going = lambda fit: valid & (largest(fit.slope) > least)
        fit = least_squares(forward, backward, left * b, going, _ITERATIONS)
        return jnp.where(valid, jnp.where(going(fit), jnp.nan, right * fit.x), 0)

    return jax.lax.custom_linear_solve(linear, rhs, solve, solve)
