"""Multipliers for a point: a network's own, or else fitted by least squares."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import (
    by_precision,
    dot,
    largest,
    least_squares,
    machine_eps,
    magnitude,
    ratio,
    solve_general,
    transposed,
)
from .._flat import Flat, Multipliers, Vector, jacobian

# A constraint this far away has no say in the fit, and its square is still finite in float32.
_OUT_OF_REACH = 1e8
# A ridge of this many roundings lets rows repeat. float32 has fewer digits to give.
_RIDGE_ULPS = (100, 10)
# Each refit drops one row of the wrong sign and costs a solve. Few corners need more.
_REFITS = 8
# Evening out may stretch a variable to this many times its travel, and no further.
_STRETCH = 100
# With no matrix, this many iterations fit the multipliers of a few rows.
_ITERATIONS = 50


def certificate(flat: Flat, guess: Multipliers | None, moved: Vector) -> Multipliers:
    """Multipliers of the right signs at `flat.x`. `moved` is how far each variable has come."""
    gradient = jax.grad(flat.f)(flat.x)
    if guess is None:
        guess = (_fit_probed if flat.probed else _fit)(flat, gradient, moved)
    guess = guess._replace(ineq=jnp.maximum(guess.ineq, 0))
    # Where ∇f is zero no multiplier is needed, and there is no scale to judge one by.
    pushed = (largest(gradient) > 0) | (flat.problem.regularizer is not None)
    usable = lambda weights: jnp.where(pushed & jnp.isfinite(weights), weights, 0)
    return jax.tree.map(usable, guess)


def _fit(flat: Flat, gradient: Vector, moved: Vector) -> Multipliers:
    """A constraint counts for less the further away it is."""
    x, (lower, upper) = flat.x, flat.bounds()
    c, C = jacobian(flat.rows, x)
    m, k = flat.n_eq, c.size
    unit = _column_scales(jax.lax.stop_gradient(jnp.concatenate([gradient[None], C])), moved)
    low, bounded = x - lower < upper - x, flat.problem.bounds is not None
    if bounded:
        c = jnp.concatenate([c, jnp.maximum(lower - x, x - upper)])
        C = jnp.concatenate([C, jnp.diag(jnp.where(low, -1, 1).astype(C.dtype))])
    C, count = C * unit[None, :], c.size
    norms = largest(C, 1)
    norms = jnp.where(norms > 0, norms, 1)
    C = C / norms[:, None]
    signed = jnp.arange(count) >= m
    signed = signed.at[k + flat.fixed].set(False) if flat.fixed.size else signed
    gram, rhs = dot(C, C.T), -dot(C, gradient * unit)
    away = jnp.clip(jax.lax.stop_gradient(-c / norms), 0, _OUT_OF_REACH)
    ridge = by_precision(*_RIDGE_ULPS) * machine_eps() + jnp.where(signed, away**2, 0)

    def fit(free: Array) -> Vector:
        pairs = free[:, None] & free[None, :]
        return solve_general(jnp.where(pairs, gram, 0) + jnp.diag(ridge), jnp.where(free, rhs, 0))

    def release(_: int, carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        weights = fit(carry[0])
        # At a degenerate corner least squares can pick a wrong sign; refit without that row.
        wrong = jnp.where(signed, weights, 0)
        return carry[0] & ~((wrong < 0) & (wrong == wrong.min())), weights

    free = jnp.ones(count, bool)
    if count == m:
        weights = fit(free)
    else:
        weights = jax.lax.fori_loop(0, min(count - m, _REFITS), release, (free, rhs))[1]
    weights = jnp.where(signed, jnp.maximum(weights, 0), weights) / norms
    bound = jnp.where(low, -weights[k:], weights[k:]) if bounded else jnp.zeros_like(gradient)
    return Multipliers(weights[:m], weights[m:k], bound)


def _fit_probed(flat: Flat, gradient: Vector, moved: Vector) -> Multipliers:
    """The same with no matrix. The bounds take what the rows leave."""
    x, (lower, upper), m = flat.x, flat.bounds(), flat.n_eq
    unit = jnp.where(moved > 0, moved, jnp.where(largest(moved) > 0, largest(moved), 1))
    low = x - lower < upper - x
    weak = 1 / (1 + (jnp.maximum(jnp.minimum(x - lower, upper - x), 0) / unit) ** 2)
    c, crossed = jax.linearize(flat.rows, x)
    pulled, weights = transposed(crossed, x), c
    if c.size:
        norms = magnitude(crossed, unit)
        norms = jnp.where(norms > 0, norms, 1)
        away = jnp.where(jnp.arange(c.size) < m, 0, jnp.clip(-c / norms, 0, _OUT_OF_REACH))
        free = jnp.sqrt(1 - weak) * unit
        matrix = lambda w: jnp.concatenate([free * pulled(w / norms), away * w])
        rhs = jnp.concatenate([-free * gradient, jnp.zeros_like(c)])
        going = lambda fit: largest(fit.slope) > machine_eps() * largest(fit.left)
        weights = least_squares(matrix, transposed(matrix, c), rhs, going, _ITERATIONS).x / norms
    left = -weak * (gradient + pulled(weights))
    bound = jnp.where((low == (left < 0)) | (lower == upper), left, 0)
    return Multipliers(weights[:m], weights[m:], bound)


def _column_scales(slopes: Array, moved: Vector) -> Vector:
    """Scales that even out the columns, but keep a slope that is on its way to zero small."""
    spans = largest(slopes * moved[None, :], 1)[:, None]
    share = largest(jnp.where(spans > 0, ratio(slopes, spans), 0), 0)
    even = 1 / jnp.where(share > 0, share, 1)
    return jnp.where(
        moved > 0, jnp.where(share > 0, jnp.minimum(even, _STRETCH * moved), moved), even
    )
