"""The size of f for a run that began at its answer, on a constraint or a kink, and came back.

It has come nowhere, so its travel is no length. The forces that hold it there give one: the
distance over which they stay as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics._arrays import largest, probe_direction
from ..numerics._linalg import dot
from ._expansion import Expansion
from ._flat import Flat, Vector
from ._lengths import Start, ordinary

# The first rung clears the travel, and a kink's rounding. Each later one is ten times the last.
_FIRST_RUNG, _RUNGS = 30, 30


class _Rung(NamedTuple):
    number: Array
    step: Vector
    """Zero for a variable whose force has changed."""
    slopes: Array
    apex: Array
    """Which forces were the same on the first rung as right beside the start."""
    work: Array


def held_work(
    e: Expansion, exact: Flat, start: Start, length: Vector, gap: Array, tol: Array, needed: Array
) -> Array:
    """The work of the steady forces up to where they change, or 0. It costs nothing unless `needed`.

    `gap` is what the constraints and kinks that x has not quite met are worth.
    """
    lower, upper = exact.bounds()
    lagrangian = jax.grad(lambda x: exact.f(x) + dot(e.weights, exact.rows(x)))
    reactions, far = e.reactions, 100 * ordinary(e.x)
    first = _FIRST_RUNG * length * probe_direction(length.size)
    # Meeting a constraint that holds nothing marks a length too.
    idle = ~e.equal & (start.c < -e.row_noise)
    idle &= dot(jnp.abs(e.C), first) < -start.c
    room = jnp.stack([start.x - lower, upper - start.x])
    # On a cone with the start at its apex there is no length at all, and the user's unit serves.
    at_apex = e.worth(start.c, e.slack(start.x)) <= tol * gap

    def climb(r: _Rung) -> _Rung:
        step = jnp.where(r.number == 0, 10 * tol * first, r.step)
        points = jnp.stack([start.x + step, start.x - step])
        slopes, rows = jax.vmap(lambda x: (lagrangian(x), exact.rows(x)))(points)
        force = jnp.sum(jnp.abs(r.slopes), 0) / 2 + reactions
        steady = jnp.sum(jnp.abs(slopes - r.slopes), 0) < force
        met = (idle[None] & (rows > 0)).any() | ((room > first[None]) & (room < step[None])).any()
        apex = jnp.where(r.number == 1, steady, r.apex)
        changed = (r.number > 1) & (met | ~steady)
        beyond = (r.number > 1) & (step > far)
        # A force counts once it has been steady over a whole rung.
        counts = (r.number > 2) & (changed | (beyond & apex & at_apex))
        found = jnp.where(counts, force * jnp.minimum(step / 3, ordinary(e.x)), 0)
        after = jnp.where(changed | beyond, 0, jnp.where(r.number == 0, 1, 10) * r.step)
        work = jnp.maximum(r.work, largest(jnp.where(jnp.isfinite(found), found, 0)))
        return _Rung(r.number + 1, after, slopes, apex, work)

    going = lambda r: needed & (r.number < _RUNGS) & (r.step > 0).any()
    blank = jnp.zeros((2, first.size), first.dtype)
    rung = _Rung(jnp.int32(0), first, blank, first < 0, jnp.zeros_like(gap))
    return jax.lax.while_loop(going, climb, rung).work
