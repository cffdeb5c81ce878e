"""Lengths for a run that began at its answer, on a constraint or a kink, and came back.

It has come nowhere, so its travel is no length. The forces that hold it there give one: the
distance over which they stay as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import dot, probe_direction, select
from .._flat import Flat, Vector
from ._expansion import Expansion
from ._lengths import FARTHEST, Start, ordinary

# Rung 0 lies right beside the start. Rung 1 clears the travel and a kink's rounding, and each
# later one is `_RISE` times the last.
_FIRST_RUNG, _RUNGS, _RISE = 30, 30, 10
# A force changed somewhere between two rungs, and this is about their geometric middle.
_BETWEEN = 3
# A force that does less than this share of the greatest work does not matter.
_MATTERS = 1e-3
# The share of its apex's place that a cone gets as a length: small, since it is only a guess.
_CONE = 0.03


class _Rung(NamedTuple):
    number: Array
    step: Vector
    """Zero for a variable whose force has changed."""
    slopes: Array
    apex: Array
    """Which forces were the same on rungs 0 and 1."""
    reach: Vector
    """Infinite for a force that never changed."""
    force: Vector


def held(
    e: Expansion, exact: Flat, start: Start, length: Vector, gap: Array, tol: Array, needed: Array
) -> tuple[Vector, Array]:
    """How far each force that matters is steady, and the most work that one does on the way.

    `gap` is what the constraints and kinks that x has not quite met are worth. Unless `needed`,
    it costs nothing and gives zeros.
    """
    lower, upper = exact.bounds()
    lagrangian = jax.grad(lambda x: exact.f(x) + dot(e.weights, exact.rows(x)))
    first = _FIRST_RUNG * length * probe_direction(length.size)
    # Meeting a constraint that was clear of the start marks a length too.
    clear = ~e.equal & (start.c < -e.spans(first))
    room = jnp.stack([start.x - lower, upper - start.x])
    at_apex = e.worth(start.c, e.slack(start.x)) <= tol * gap

    def climb(r: _Rung) -> _Rung:
        step = jnp.where(r.number == 0, _RISE * tol * first, r.step)
        points = jnp.stack([start.x + step, start.x - step])
        slopes, rows = jax.vmap(lambda x: (lagrangian(x), exact.rows(x)))(points)
        force = jnp.sum(jnp.abs(r.slopes), 0) / 2 + jnp.abs(e.gradient)
        steady = jnp.sum(jnp.abs(slopes - r.slopes), 0) < force
        met = (clear[None] & (rows > 0)).any() | ((room > first[None]) & (room < step[None])).any()
        apex = jnp.where(r.number == 1, steady, r.apex)
        changed = (r.number > 1) & (met | ~steady)
        beyond = (r.number > 1) & (step > FARTHEST * ordinary(e.x))
        # A force counts once it has been steady from one rung to the next.
        counts = (r.number > 2) & (step > 0) & (changed | (beyond & apex & at_apex))
        counts &= jnp.isfinite(force)
        reach = jnp.where(changed, jnp.minimum(step / _BETWEEN, ordinary(e.x)), jnp.inf)
        reach, force = select(counts, (reach, force), (r.reach, r.force))
        after = jnp.where(changed | beyond, 0, jnp.where(r.number == 0, 1, _RISE) * r.step)
        return _Rung(r.number + 1, after, slopes, apex, reach, force)

    going = lambda r: needed & (r.number < _RUNGS) & (r.step > 0).any()
    zero = jnp.zeros_like(first)
    rung = _Rung(jnp.int32(0), first, jnp.stack([zero, zero]), first < 0, zero, zero)
    top = jax.lax.while_loop(going, climb, rung)
    reach = _without_infinity(top.reach, start.x)
    work = top.force * reach
    return jnp.where(work > _MATTERS * work.max(), reach, 0), work.max()


def _without_infinity(reach: Vector, apex: Vector) -> Vector:
    """A cone has no length. A share of where its apex lies serves, or else the user's unit."""
    endless, placed = reach == jnp.inf, apex != 0
    unit = jnp.where(((reach > 0) & (placed | ~endless)).any(), 0, 1)
    return jnp.where(endless, jnp.where(placed, jnp.minimum(_CONE * jnp.abs(apex), 1), unit), reach)
