"""A step α for each entry of a splitting's state: a matrix-free diagonal preconditioner."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..networks import Splitting
from ..numerics import largest, magnitude, norm, positive_or, probe_direction, ruiz, transposed
from ..problems import Vector
from ..problems.optimality import bounded_size

# The first sweeps leave the constraints out of the norms of x's rows. Otherwise x's steps could
# shrink without limit while the multipliers' grew.
_UNCOUPLED_SWEEPS = 9
# The power in each sweep. The norms are random estimates, which the later, weaker sweeps average.
_EXPONENTS = [0.5] * (_UNCOUPLED_SWEEPS - 1) + [0.3, 0.3, 0.2, 0.15, 0.1, 0.1]
# The product αL. It leaves a margin for L to have been underestimated.
_ALPHA_L = 0.8


def step_sizes(split: Splitting, origin: Vector) -> Vector:
    """α = 0.8·S²/‖SKS‖, where K is the operator's Jacobian and S is its diagonal Ruiz scaling.

    Where K is zero, as in a linear program, a step goes about as far as x has come from `origin`.
    """
    flat, n = split.flat, split.flat.x.size
    term = flat.problem.regularizer
    linear = jax.linearize(split.operator, split.z)[1]
    K = lambda v: jnp.nan_to_num(linear(v), posinf=0, neginf=0)
    adjoint = transposed(linear, split.z)
    # The proximal map of a regulariser that is not separable takes one step for all variables.
    pooled = lambda v: v if term is None or term.separable else jnp.full_like(v, jnp.mean(v))
    padded = lambda v: jnp.concatenate([v, jnp.zeros_like(split.z[n:])])

    length = pooled(jnp.maximum(bounded_size(flat), jnp.abs(flat.x - origin)))
    subgradient = jax.grad(flat.r)(flat.x + length * probe_direction(n))
    gradient = positive_or(jnp.abs(flat.gradient(flat.x)) + jnp.abs(subgradient), 0)
    # This curvature would give a step of one length.
    secant = padded(gradient / length)
    change = positive_or(largest((gradient + magnitude(K, padded(length))[:n]) * length), 1)
    first = length / jnp.sqrt(change)
    first = jnp.concatenate([first, 1 / positive_or(magnitude(K, padded(first))[n:], 1)])

    def norms(scale: Vector, sweep: Array) -> Vector:
        columns = jnp.where(sweep < _UNCOUPLED_SWEEPS, padded(scale[:n]), scale)
        sizes = jnp.maximum(*(magnitude(side, columns, True, sweep) for side in (K, adjoint)))
        sizes = jnp.maximum(scale * sizes, scale**2 * secant)
        return jnp.concatenate([pooled(sizes[:n]), sizes[n:]])

    def exponent(sweep: Array) -> Vector:
        """A multiplier's row holds its own factor once and not twice, so it needs no root."""
        whole = (sweep < _UNCOUPLED_SWEEPS - 1) & (jnp.arange(first.size) >= n)
        return jnp.where(whole, 1, jnp.array(_EXPONENTS)[sweep])

    scale = ruiz(norms, first, len(_EXPONENTS), exponent)
    lipschitz = norm(lambda v: scale * K(scale * v), split.z)
    return _ALPHA_L * scale**2 / positive_or(jnp.maximum(lipschitz, largest(scale**2 * secant)), 1)
