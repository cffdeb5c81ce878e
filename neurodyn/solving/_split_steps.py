"""Long Euler steps along a splitting's flow: implicit ones, or explicit ones with no matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..integrate import further
from ..networks import Splitting
from ..numerics import by_precision, dot, lu_solver, machine_eps, select
from ..problems import Vector

# A step is taken if one more Newton iteration on its equation would change it by under this share.
_CORRECTION = 0.3
# It then grows by the first factor, and otherwise shrinks by the second.
_GROWTH, _CUT = 3.0, 0.25
# Along a set of answers rounding moves x by this many times itself in each step.
_LONGEST = (1e10, 1e4)
# Under this, a step has met the edge of a function's domain, or a jump in the field.
SHORTEST = 1e-12
# A move of under this many roundings of the state is none.
_STILL_ULPS = 8
# What is left of α each time that it proves too long.
_SHORTER = 0.6


class Flow(NamedTuple):
    split: Callable[[Vector], Splitting]
    field: Callable[[Vector, Vector], Vector]
    """At a state, with a step α for each of its entries."""
    corrected: bool
    """Whether it is the extragradient's, which needs αL < 1."""


class Walk(NamedTuple):
    z: Vector
    t: Array
    h: Array
    steps: Array
    rested: Array
    """Whether the last step was negligible."""
    furthest: Vector

    def to(self, z: Vector, start: Vector) -> "Walk":
        return self._replace(z=z, furthest=further(self.furthest, z, start))


class Orders(NamedTuple):
    alpha: Vector
    start: Vector
    aim: Array
    """A step is negligible under this share of the way from `start`."""
    downhill: Array
    """Whether to refuse a step against the flow, by which a long one is drawn to a saddle."""
    until: Array


def _size(v: Vector, alpha: Vector) -> Array:
    return jnp.sqrt(dot(v, v / alpha))


def _is_negligible(move: Vector, z: Vector, o: Orders, ulps: float) -> Array:
    rounding = ulps * machine_eps() * _size(z, o.alpha)
    return _size(move, o.alpha) <= jnp.maximum(o.aim * _size(z - o.start, o.alpha), rounding)


def _goes_on(walk: Walk, o: Orders) -> Array:
    return ~walk.rested & (walk.steps < o.until) & (walk.h > SHORTEST)


def implicit(flow: Flow, walk: Walk, o: Orders) -> Walk:
    """Linearly implicit steps, which become Newton's as they grow (Kelley and Keyes).

    Their length is set by Deuflhard's test, which asks only that each solve its own equation.
    """

    def step(carry: tuple[Walk, Vector]) -> tuple[Walk, Vector]:
        (z, t, h, steps, _, furthest), alpha = carry
        root, here = jnp.sqrt(alpha), flow.split(z)
        slopes, speed = jax.jacfwd(lambda z: (flow.field(z, alpha),) * 2, has_aux=True)(z)
        slopes = jnp.where(jnp.isfinite(slopes), slopes, 0) * root[None, :] / root[:, None]
        solve = lu_solver(jnp.eye(z.size, dtype=z.dtype) / h - slopes)
        after = here.inside(z + root * solve(speed / root))
        move = after - z
        correction = root * solve((flow.field(after, alpha) - move / h) / root)
        noise = _STILL_ULPS * machine_eps() * _size(z, alpha)
        still = _size(speed, alpha) <= noise
        good = _size(correction, alpha) <= _CORRECTION * _size(move, alpha) + noise
        good &= ~o.downhill | (dot(move, speed / alpha) >= 0)
        long = flow.corrected and here.overshoots(alpha)
        good &= ~jnp.asarray(long)
        later = jnp.where(good, jnp.minimum(_GROWTH * h, by_precision(*_LONGEST)), _CUT * h)
        # A short step says nothing about the way that is left, unless Newton's would be as short.
        newton = (h >= by_precision(*_LONGEST)) | (
            _size(speed, alpha) * h > 10 * _size(move, alpha)
        )
        rested = still | (good & newton & _is_negligible(move, z, o, _STILL_ULPS))
        z, t = select(good, (after, t + h), (z, t))
        walk = Walk(z, t, jnp.where(long, h, later), steps + 1, rested, furthest).to(z, o.start)
        return walk, jnp.where(long, _SHORTER * alpha, alpha)

    return jax.lax.while_loop(lambda c: _goes_on(c[0], o), step, (walk, o.alpha))[0]


class _Stride(NamedTuple):
    walk: Walk
    ahead: Vector
    """Where the field is taken next."""
    last: tuple[Vector, Vector]
    """The last such point that was sound, and the operator there."""
    share: Array
    run: Array
    """How many steps the momentum has been building for."""


def explicit(flow: Flow, walk: Walk, o: Orders) -> Walk:
    """Steps of length 1. Down an objective they gather momentum (Nesterov; Beck and Teboulle),
    which is dropped when it points uphill (O'Donoghue and Candès).
    """

    def step(s: _Stride) -> _Stride:
        alpha, here, z = s.share * o.alpha, flow.split(s.ahead), s.walk.z
        force, speed = here.operator(s.ahead), flow.field(s.ahead, alpha)
        way = _size(s.ahead - s.last[0], alpha)
        noise = machine_eps() ** 0.75 * (_size(z, alpha) + _size(alpha * force, alpha))
        good = _size(alpha * (force - s.last[1]), alpha) <= way + noise
        good &= jnp.isfinite(jnp.sum(speed))
        after = here.inside(s.ahead + speed)
        run = jnp.where(flow.corrected | (dot(speed, (after - z) / alpha) < 0), 0, s.run + 1)
        ahead = here.inside(after + run / (run + 3) * (after - z))
        rested = _is_negligible(jnp.maximum(jnp.abs(speed), jnp.abs(after - z)), z, o, 0)
        counted = s.walk._replace(steps=s.walk.steps + 1)
        on = counted.to(after, o.start)._replace(t=s.walk.t + 1, rested=rested)
        share = _SHORTER * s.share
        again = _Stride(counted._replace(z=s.last[0], h=share), s.last[0], s.last, share, 0 * run)
        return select(good, _Stride(on, ahead, (s.ahead, force), s.share, run), again)

    one, z = jnp.ones_like(walk.h), walk.z
    first = _Stride(walk._replace(h=one), z, (z, flow.split(z).operator(z)), one, 0 * one)
    return jax.lax.while_loop(lambda s: _goes_on(s.walk, o), step, first).walk
