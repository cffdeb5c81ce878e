"""The KKT error that tuning minimises, as a differentiable vector of residuals.

The first-order conditions are those of Nocedal and Wright (2006, Theorem 12.1). With
L = f + λᵀh + uᵀg, the residuals are ∇ₓL, h and min(u, −g). For a problem with a regulariser, or one
that is too large for matrices, the natural residual prox(x − α∇ₓL) − x replaces ∇ₓL.

They are made dimensionless by scales that are taken at the start of the run, and held constant.
Scales taken at the state itself would grow with a diverging state, and cancel its gradient.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..integrate import smoothed_problem_at
from ..networks import AbstractNetwork
from ..numerics import detached, dot, largest, magnitude
from ..problems import Flat, Multipliers, local_scales
from ..problems.optimality import certificate, disagreement, natural_step, typical_size

# A step size α above this means that f is constant, as in basis pursuit, and sets no scale.
_LONGEST_STEP = 1e14


def kkt_residuals(network: AbstractNetwork, start: PyTree, t: Array, state: PyTree) -> list[Array]:
    """The signed residuals; and for a network of agents, a second vector of their disagreement."""
    first = smoothed_problem_at(network, jnp.zeros(()), jax.lax.stop_gradient(start))
    flat, guess = smoothed_problem_at(network, t, state), network.judged(t, state)[1]
    proximal = flat.matrix_free or flat.problem.regularizer is not None
    residuals = (_natural_residuals if proximal else _gradient_residuals)(first, flat, guess)
    if (copies := network.copies(state)) is None:
        return [residuals]
    return [residuals, disagreement(flat, copies) / typical_size(first.x)]


def kkt_error(residuals: list[Array]) -> Array:
    """The sum of the vectors' ∞-norms. A maximum would hide progress in the smaller one."""
    return sum(map(largest, residuals[1:]), largest(residuals[0]))


def _natural_residuals(first: Flat, flat: Flat, guess: Multipliers | None) -> Array:
    """The natural residual, then feasibility and complementarity. It forms no matrix."""
    x_scale = typical_size(first.x)
    step = natural_step(first, *jax.linearize(first.gradient, first.x), x_scale)
    row_scale = magnitude(jax.linearize(first.rows, first.x)[1], x_scale)
    step, row_scale = jax.lax.stop_gradient(
        (jnp.where(step < _LONGEST_STEP, step, 1), jnp.where(row_scale > 0, row_scale, 1))
    )
    c, pullback = jax.vjp(flat.rows, flat.x)
    if guess is None:  # The estimate is a loop, which has no reverse derivative.
        guess = detached(lambda: certificate(flat, None, jnp.abs(flat.x - first.x)))
    multipliers = guess.of_rows
    move = (
        flat.prox(flat.x - step * (flat.gradient(flat.x) + pullback(multipliers)[0]), step) - flat.x
    )
    complementarity = jnp.minimum(
        multipliers * row_scale * largest(step / x_scale**2), -c / row_scale
    )
    is_equality = jnp.arange(c.size) < flat.n_eq
    return jnp.append(move / x_scale, jnp.where(is_equality, c / row_scale, complementarity))


def _gradient_residuals(first: Flat, flat: Flat, guess: Multipliers | None) -> Array:
    """Stationarity, feasibility and complementarity."""
    scales = jax.lax.stop_gradient(local_scales(first))
    moved = jax.lax.stop_gradient(jnp.abs(flat.x - first.x))
    lam, u = flat.join(certificate(flat, guess, moved))
    gradient = jax.grad(lambda x: flat.f(x) + dot(lam, flat.h(x)) + dot(u, flat.g(x)))(flat.x)
    complementarity = jnp.minimum(scales.f * u / scales.g, -scales.g * flat.g(flat.x))
    return jnp.concatenate(
        [scales.f * scales.x * gradient, scales.h * flat.h(flat.x), complementarity]
    )
