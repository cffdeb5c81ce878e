"""Equilibration of a matrix by diagonal scaling (Ruiz, 2001)."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._arrays import positive_or
from ._krylov import Linear

Factors = TypeVar("Factors")

# Each sweep takes the square root of the imbalance, so ten are enough for any range of floats.
_SWEEPS = 10
# Before a linear solve fewer are enough: these bring an imbalance of 1e100 down to under 3.
_SOLVE_SWEEPS = 8


def ruiz(
    norms: Callable[[Factors, Array], Factors],
    first: Factors,
    sweeps: int = _SWEEPS,
    exponent: Callable[[Array], Array] | None = None,
) -> Factors:
    """Scale factors that bring the norms of a matrix's rows and columns close to 1.

    Each sweep divides every factor by the square root of the norm of its row or column. A factor
    whose norm is zero or not finite stays as it is.

    Args:
        norms: `norms(factors, sweep)` gives the norms in the matrix as the factors scale it.
        first: The first factors, as any pytree of vectors. The norms have the same structure.
        sweeps: How many sweeps to make.
        exponent: `exponent(sweep)` replaces the power ½.
    """

    def sweep(number: Array, factors: Factors) -> Factors:
        power = None if exponent is None else exponent(number)
        root = lambda norm: jnp.sqrt(norm) if power is None else norm**power
        scaled = lambda factor, norm: factor / root(positive_or(norm, 1))
        return jax.tree.map(scaled, factors, norms(factors, number))

    return jax.lax.fori_loop(0, sweeps, sweep, first)


def equilibrate(row_norms: Linear, column_norms: Linear, like: Array) -> tuple[Array, Array]:
    """The factors for the rows and for the columns of a square matrix. They have no derivative.

    `row_norms(right)` gives the norm of each row with the columns scaled by `right`, and
    `column_norms(left)` the converse.
    """

    def norms(factors: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        left, right = factors
        return left * row_norms(right), right * column_norms(left)

    ones = jnp.ones_like(like)
    return jax.lax.stop_gradient(ruiz(norms, (ones, ones), _SOLVE_SWEEPS))
