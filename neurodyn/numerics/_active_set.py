"""The least correction that satisfies linear constraints."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arrays import largest, machine_eps
from ._linalg import dot, solve_gram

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

    def solve(C: Array, need: Array, active: Array) -> Array:
        return solve_gram(jnp.where(active[:, None], C, 0), jnp.where(active, need, 0))

    if k == m:
        return solve_gram(C, need)
    fixed_C, fixed_need = jax.lax.stop_gradient((C, need))
    norms = jnp.sqrt(jnp.sum(fixed_C**2, axis=1))

    def pivot(carry: tuple) -> tuple:
        active, fewest, count, _ = carry
        z = solve(fixed_C, fixed_need, active)
        push = dot(z, fixed_C)
        rounding = _ULPS * machine_eps() * (jnp.abs(fixed_need) + norms * largest(push))
        wrong = signed & jnp.where(active, z < 0, dot(fixed_C, push) - fixed_need < -rounding)
        flip = jnp.where(wrong.sum() < fewest, wrong, wrong & (jnp.arange(k) == jnp.argmax(wrong)))
        return active ^ flip, jnp.minimum(fewest, wrong.sum()), count + 1, wrong.any()

    going = lambda carry: carry[3] & (carry[2] < _PIVOTS * (1 + k))
    start = (~signed | (fixed_need > 0), signed.sum() + 1, 0, jnp.array(True))
    return solve(C, need, jax.lax.while_loop(going, pivot, start)[0])
