"""The least correction that satisfies linear constraints."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arrays import largest, machine_eps
from ._linalg import dot, solve_gram, solve_ridged

# A row short by fewer roundings than this is met. Otherwise a degenerate one would flip for ever.
_ULPS = 100
# Pivoting takes a few passes as a rule. This many for each row only stops a cycle.
_PIVOTS = 10


def least_multipliers(
    C: Float[Array, "k n"], need: Float[Array, " k"], m: int
) -> Float[Array, " k"]:
    """The z with CCᵀz = need in the first m rows, and 0 ≤ z ⟂ CCᵀz − need ≥ 0 in the rest.

    Block pivoting finds the active rows, with Murty's rule when it stalls. Only the last solve is
    differentiated, which is exact wherever the active set does not change.
    """
    k = need.size
    signed = jnp.arange(k) >= m
    if k == m:
        return solve_gram(C, need)
    fixed_C, fixed_need = jax.lax.stop_gradient((C, need))
    norms = jnp.sqrt(jnp.sum(fixed_C**2, axis=1))

    def pivot(carry: tuple) -> tuple:
        active, fewest, count = carry[:3]
        z = _solve(fixed_C, fixed_need, active)
        push = dot(z, fixed_C)
        rounding = _ULPS * machine_eps() * (jnp.abs(fixed_need) + norms * largest(push))
        wrong = signed & jnp.where(active, z < 0, dot(fixed_C, push) - fixed_need < -rounding)
        many = wrong.sum(dtype=jnp.int32)
        flip = jnp.where(many < fewest, wrong, wrong & (jnp.arange(k) == jnp.argmax(wrong)))
        return active ^ flip, jnp.minimum(fewest, many), count + 1, wrong.any(), active, z

    going = lambda carry: carry[3] & (carry[2] < _PIVOTS * (1 + k))
    guess = ~signed | (fixed_need > 0)
    start = (
        guess,
        signed.sum(dtype=jnp.int32) + 1,
        jnp.int32(0),
        jnp.array(True),
        guess,
        fixed_need,
    )
    return _solved(C, need, *jax.lax.while_loop(going, pivot, start)[4:])


def _solve(C: Array, need: Array, active: Array) -> Array:
    gram = jnp.where(active[:, None] & active[None, :], dot(C, C.T), 0)
    return solve_ridged(gram, jnp.where(active, need, 0))


@jax.custom_jvp
def _solved(C: Array, need: Array, active: Array, z: Array) -> Array:
    """`_solve`, whose answer is known to be z. It is repeated only for a derivative."""
    return z


@_solved.defjvp
def _solved_jvp(primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(lambda C, need: _solve(C, need, primals[2]), primals[:2], tangents[:2])
