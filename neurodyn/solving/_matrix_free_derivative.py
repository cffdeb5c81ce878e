"""The derivative of an answer with no matrix: Krylov solves, each checked by its true residual."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import (
    Linear,
    by_precision,
    equilibrate,
    largest,
    least_squares,
    magnitude,
    probes,
    select,
    transposed,
)
from ..problems import Vector
from ._kkt_equations import KKTEquations, Point
from ._polish import MOST_ERROR, MOST_ROUNDS, jacobian_at, next_active_set

# The iteration aims at this relative residual.
_AIM = (1e-12, 1e-6)
# Rounding leaves a true residual of about eps times the condition number. Past this, so large an
# error may be left in the solution.
_MOST_RESIDUAL = 1e-3
_ITERATIONS = 50_000


def _scales(linear: Linear, like: Vector) -> tuple[Vector, Vector]:
    back = transposed(linear, like)
    return equilibrate(lambda v: magnitude(linear, v), lambda v: magnitude(back, v), like)


def _least_squares(linear: Linear, b: Vector, needed: Array) -> tuple[Vector, Array]:
    """The solution, and its relative residual in the equilibrated equations."""
    back, (left, right) = transposed(linear, b), _scales(linear, b)
    forward, backward = lambda v: left * linear(right * v), lambda v: right * back(left * v)
    aim, size = by_precision(*_AIM), largest(left * b)
    # The second test ends the search if the equations have no solution.
    going = lambda fit: (
        needed
        & (largest(fit.residual) > aim * size)
        & (largest(fit.normal_residual) > aim * largest(fit.residual))
    )
    x = least_squares(forward, backward, left * b, going, _ITERATIONS).x
    return right * x, largest(left * b - forward(x)) / jnp.where(size > 0, size, 1)


def polish_without_matrix(
    equations: KKTEquations, first: Point, needed: Array
) -> tuple[Point, Array]:
    """The point after a Newton step on the right active set, and what is unknown there."""

    def body(carry: tuple) -> tuple:
        at, _, drops, count, _ = carry
        residual, linear = jacobian_at(equations, at)
        after = at._replace(y=at.y - _least_squares(linear, residual, needed)[0])
        held, drops = next_active_set(equations, after, drops)
        return at._replace(held=held), after, drops, count + 1, (held != at.held).any()

    start = first, first, 0 * first.held, jnp.int32(0), needed
    going = lambda carry: carry[-1] & (carry[3] < MOST_ROUNDS)
    before, at, _, _, unsettled = jax.lax.while_loop(going, body, start)

    # A random force on x can be balanced only if x is isolated, and after the step too only if
    # the root is simple.
    linear, n = jacobian_at(equations, before)[1], equations.n
    left = _scales(linear, at.y)[0]
    force = jnp.where(equations.unused(at), 0, probes(at.y.size)[-1]).at[n:].set(0)
    response = _least_squares(linear, force / left, needed)[0]
    error = left * jacobian_at(equations, at)[1](response) - force
    unknown = unsettled | ~(largest(error) <= MOST_ERROR)
    return select(needed, at, first), jnp.broadcast_to(unknown, at.y.shape)


def iterative_root(equations: KKTEquations, at: Point, needed: Array) -> Vector:
    """`at.y`, with the derivatives of a root. They are NaN unless their equations were solved."""

    def solve(linear: Linear, b: Vector) -> Vector:
        x, residual = _least_squares(linear, b, needed)
        return jnp.where(residual <= _MOST_RESIDUAL, x, jnp.nan)

    tangent_solve = lambda linear, b: jax.lax.custom_linear_solve(linear, b, solve, solve)
    root = jax.lax.custom_root(
        lambda y: equations(at._replace(y=y)), at.y, lambda _, y: y, tangent_solve
    )
    # XLA's simplifier fails on an empty slice of a concatenation: see `_foreign_calls.py`.
    return jax.lax.optimization_barrier(root)
