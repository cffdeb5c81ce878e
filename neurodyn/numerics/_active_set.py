"""The multipliers of a least-norm correction that satisfies linear constraints.

That is a mixed linear complementarity problem, which block principal pivoting solves (Júdice and
Pires, 1994). When the number of violations does not fall, only the first is flipped, which is
Murty's least-index rule.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._arrays import largest, machine_eps
from ._linalg import dot, solve_gram, solve_ridged

# A row violated by fewer roundings than this holds. Otherwise a degenerate one would flip for ever.
_ULPS = 100
# The most pivots for each row. A few in all are usual, so this only stops a cycle.
_PIVOTS = 10


class _Pivoting(NamedTuple):
    active: Array
    """The active set to try next."""
    fewest: Array
    """The fewest violations so far."""
    iterations: Array
    violated: Array
    """Whether the last active set was wrong."""
    last_active: Array
    z: Array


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

    def pivot(s: _Pivoting) -> _Pivoting:
        z = _solve(fixed_C, fixed_need, s.active)
        correction = dot(z, fixed_C)
        rounding = _ULPS * machine_eps() * (jnp.abs(fixed_need) + norms * largest(correction))
        wrong = jnp.where(s.active, z < 0, dot(fixed_C, correction) - fixed_need < -rounding)
        wrong = signed & wrong
        many = wrong.sum(dtype=jnp.int32)
        flip = jnp.where(many < s.fewest, wrong, wrong & (jnp.arange(k) == jnp.argmax(wrong)))
        return _Pivoting(
            active=s.active ^ flip,
            fewest=jnp.minimum(s.fewest, many),
            iterations=s.iterations + 1,
            violated=wrong.any(),
            last_active=s.active,
            z=z,
        )

    guess = ~signed | (fixed_need > 0)
    first = _Pivoting(
        active=guess,
        fewest=signed.sum(dtype=jnp.int32) + 1,
        iterations=jnp.int32(0),
        violated=jnp.array(True),
        last_active=guess,
        z=fixed_need,
    )
    last = jax.lax.while_loop(
        lambda s: s.violated & (s.iterations < _PIVOTS * (1 + k)), pivot, first
    )
    return _solved(C, need, last.last_active, last.z)


def _solve(C: Array, need: Array, active: Array) -> Array:
    gram = jnp.where(active[:, None] & active[None, :], dot(C, C.T), 0)
    return solve_ridged(gram, jnp.where(active, need, 0))


@jax.custom_jvp
def _solved(C: Array, need: Array, active: Array, z: Array) -> Array:
    """`_solve`, whose answer is known to be z. It is repeated only for a derivative."""
    return z


@_solved.defjvp
def _solved_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return jax.jvp(lambda C, need: _solve(C, need, primals[2]), primals[:2], tangents[:2])
