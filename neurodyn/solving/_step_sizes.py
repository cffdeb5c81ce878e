"""A step α for each state of a splitting, which amounts to scaling its variables and its rows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..networks import Splitting
from ..numerics import largest, magnitude, norm, probe_direction, transposed
from ..problems import Vector
from ..problems.optimality import room

# Each of Ruiz's sweeps takes the root of the imbalance, so the first few even out any range of
# floats. They leave the rows' pull on x out, or x's steps could shrink while the multipliers' grew.
# The sizes are random estimates, which the later, weaker sweeps average.
_ALONE = 9
_POWERS = [0.5] * (_ALONE - 1) + [0.3, 0.3, 0.2, 0.15, 0.1, 0.1]
# αL, which leaves room for L to have been underestimated.
_SHARE = 0.8


def _or(values: Array, otherwise: Array | float) -> Array:
    return jnp.where((values > 0) & (values < jnp.inf), values, otherwise)


def step_sizes(split: Splitting, origin: Vector) -> Vector:
    """α = S²·share/‖SKS‖, where the diagonal S evens out K, the Jacobian of the operator.

    Where K is zero, as in a linear program, a step goes about as far as x has come.
    """
    flat, n = split.flat, split.flat.x.size
    term = flat.problem.regularizer
    linear = jax.linearize(split.operator, split.z)[1]
    K = lambda v: jnp.nan_to_num(linear(v), posinf=0, neginf=0)
    back = transposed(linear, split.z)
    alike = lambda v: v if term is None or term.separable else jnp.full_like(v, jnp.mean(v))

    come = jnp.abs(flat.x - origin)
    length = alike(jnp.maximum(room(flat), come))
    kink = jax.grad(flat.r)(flat.x + length * probe_direction(n))
    force = _or(jnp.abs(flat.gradient(flat.x)) + jnp.abs(kink), 0)
    pad = lambda v: jnp.concatenate([v, jnp.zeros_like(split.z[n:])])
    work = _or(largest((force + magnitude(K, pad(length))[:n]) * length), 1)
    scale = length / jnp.sqrt(work)
    scale = jnp.concatenate([scale, 1 / _or(magnitude(K, pad(scale))[n:], 1)])

    def sweep(turn: Array, scale: Vector) -> Vector:
        felt = jnp.where(turn < _ALONE, pad(scale[:n]), scale)
        sizes = scale * jnp.maximum(*(magnitude(side, felt, True, turn) for side in (K, back)))
        sizes = jnp.maximum(sizes, scale**2 * pad(force / length))
        sizes = _or(jnp.concatenate([alike(sizes[:n]), sizes[n:]]), 1)
        # A multiplier's row holds its scale once, and not twice.
        twice = (turn < _ALONE - 1) & (jnp.arange(scale.size) >= n)
        return scale / sizes ** jnp.where(twice, 1, jnp.array(_POWERS)[turn])

    scale = jax.lax.fori_loop(0, len(_POWERS), sweep, scale)
    steepest = norm(lambda v: scale * K(scale * v), split.z)
    return (
        _SHARE * scale**2 / _or(jnp.maximum(steepest, largest(scale**2 * pad(force / length))), 1)
    )
