"""A length for each variable and a size for f, taken from the run and not from the units.

A quadratic has no length of its own, so the start must supply one: a variable's length is how far
it has come. One that began near its answer borrows the length over which it would do as much work
as the others did. Both follow any change of unit or origin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import by_precision, largest, machine_eps, probe_direction, ratio
from .._flat import Flat, Vector
from ._expansion import ULPS, Expansion

# A far start may stretch a length to this many times max(1, |x|) or the bounds' width; less
# under a loose tolerance.
FARTHEST = 100
# Stands for zero, for a start of 0 at an answer of 0, and survives a few products.
_TINY = (1e-200, 1e-30)
# A variable that has moved by more than this share of itself did not start at its answer.
_STILL = 0.1


class Start(NamedTuple):
    """The problem where the run began, or at another far point."""

    x: Vector
    f: Array
    gradient: Vector
    c: Vector


def ordinary(x: Vector) -> Vector:
    """The length that the user's units suggest. It only ever makes the test stricter."""
    return jnp.maximum(1, jnp.abs(x))


def resolution(x: Vector, tol: Array) -> Vector:
    """The least length of which `tol` is still more than the rounding of x."""
    return jnp.minimum(ULPS * machine_eps() / tol, 1) * jnp.abs(x)


def room(flat: Flat) -> Vector:
    """The ordinary length, or the width of the bounds if that is less."""
    lower, upper = flat.bounds()
    return jnp.minimum(ordinary(flat.x), jnp.where(upper > lower, upper - lower, jnp.inf))


def travel(flat: Flat, start: Vector, tol: Array) -> Vector:
    way = jnp.minimum(
        jnp.abs(flat.x - start), jnp.clip(1 / jnp.cbrt(tol), 1, FARTHEST) * room(flat)
    )
    return jnp.maximum(way, flat.pooled(resolution(flat.x, tol)))


def beside_the_way(e: Expansion, origin: Vector, moved: Vector) -> Vector:
    """A point off the line back to the start, since f may be level along that line.

    It lies as far as the constraints pushed x, or else nearby: a runaway has earned no length.
    """
    c, (lower, upper) = e.flat.rows(origin), e.flat.bounds()
    rows = ratio(jnp.where(e.equal, c, jnp.maximum(c, 0)), e.spans(moved))
    walls = ratio(jnp.maximum(jnp.maximum(lower - origin, origin - upper), 0), moved)
    pushed = jnp.minimum(jnp.nan_to_num(largest(jnp.concatenate([rows, walls]))), 1)
    reach = jnp.maximum(pushed * moved, jnp.minimum(moved, by_precision(1, 0)))
    return e.x + jnp.sign(origin - e.x) * reach * probe_direction(moved.size)


def work(e: Expansion, start: Start, beside: Start, moved: Vector, tol: Array) -> Array:
    """How much f changes over the way that any one variable came."""
    step = moved * probe_direction(moved.size)
    bend = jnp.abs(jax.jvp(jax.grad(e.flat.f), (e.x,), (step,))[1])
    bend = jnp.where(jnp.isfinite(bend), bend, 0) * moved
    # Curvature counts as far as the way back bears it out: at a kink or a barrier it is huge.
    aside = (beside.gradient - e.gradient) * (beside.x - e.x)
    back = jnp.append((start.gradient - e.gradient) * moved, start.f - e.f)
    seen = jnp.abs(jnp.concatenate([back, aside]))
    seen = jnp.max(jnp.where(jnp.isfinite(seen), seen, 0))
    # A start within rounding of the answer has no way back. A runaway has, however long its ulp.
    still = (jnp.abs(e.x - start.x) <= _STILL * jnp.abs(e.x)) & (moved > 0)
    finest = e.flat.pooled(resolution(e.x, tol))
    rounding = jnp.where(still, bend * (finest / jnp.where(still, moved, 1)) ** 2, 0)
    # Smooth or not, a function is no better known than sqrt(|f| / f'') times the rounding.
    least = jnp.minimum(ULPS * machine_eps() / tol, 1) ** 2 * jnp.abs(e.f)
    # A constant in f must not raise it past what f really changes by.
    unit = room(e.flat)
    least = jnp.minimum(least, largest((e.own + e.bending(unit)) * unit))
    gained = largest(e.own * moved) + jnp.minimum(bend.max(), seen)
    return jnp.maximum(jnp.maximum(gained, rounding.max()), least + by_precision(*_TINY))


def lengths(e: Expansion, moved: Vector, work: Array) -> Vector:
    """The longer of a variable's own travel and the length over which it would do `work`."""
    over = lambda force: jnp.maximum(
        jnp.clip(work / force, by_precision(*_TINY), room(e.flat)), moved
    )
    force = e.forces + e.bending(moved)
    return over(force + jnp.sqrt(work) * jnp.sqrt(e.diagonal(over(force))))
