"""Adaptive steps of a diffrax solver, taken one at a time.

`diffeqsolve` can neither stop on a verdict with memory nor run without a host callback for traced
times, so `solve` and `study` drive the solver through diffrax's stepping interface.
"""

import math
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import by_precision, float_type, largest, machine_eps, select
from . import _orbit
from ._flow import Flow, total
from ._solvers import UnrolledTsit5, with_tolerances
from ._status import RUNNING, Status
from ._tolerance import ROUNDINGS, ToleranceCeiling

# A sharp turn takes some steps too short to change t. Only a singularity takes this many.
_CRAWL_LIMIT = 200
# A step this short is no step. It is still a normal number in float32, as is its reciprocal.
SHORTEST = 1e-30
# Growth in the squared state that no change of units explains, and that is short of overflow.
_RUNAWAY = (1e28, 1e20)
# The first step moves the state by this share of its size. The control soon corrects a poor guess.
_FIRST_MOVE, _FIRST_AT_REST, _LONGEST_FIRST = 1e-3, 1e-6, 1e3
# A probe of the field goes this many tolerances, to stand clear of rounding.
_PROBE = 10
# The usual step control: aim a little under the tolerance, and limit each change in the step.
SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.9, 0.2, 10
# Tsit5 is stable up to a step of 3.5 time constants, and damps well at this many.
_STABLE = 2.5
# A step of this many times that amplifies the fastest mode, and is rejected.
_UNSTABLE = 1.5
# At t = 0 every step changes t, so a crawl is a step under this.
_CRAWL_AT_ZERO = 1e-35
# log₂x is within 0.05 of a float32's bits over the first of these, less the second.
_BITS_AN_OCTAVE, _OCTAVES_AT_ONE = 2**23, 126.957


class Progress(NamedTuple):
    t: Array
    dt: Array
    y: Any
    memory: Any
    steps: Array
    crawl: Array
    """How many steps were too short to change t."""
    status: Array
    move: Any = None
    """What the last step of an implicit solver added to y."""
    swing: _orbit.Swing | None = None
    furthest: Any = None
    """The value of each state that has been furthest from its start, if that is kept."""
    effort: Any = None
    """∫‖ẏ‖² dt, if that is kept."""


def runaway(y0: Any) -> Array:
    """The squared size past which a state has diverged."""
    return by_precision(*_RUNAWAY) * (1 + total(jnp.square, y0))


def further(y: Array, other: Array, start: Array) -> Array:
    return jnp.where(jnp.abs(other - start) > jnp.abs(y - start), other, y)


def _mean_size(y: Array) -> Array:
    return jnp.sqrt(jnp.mean(y**2))


def _rough_power(x: Array, power: float) -> Array:
    """A float's bits are nearly its logarithm. That is near enough for a step, and much quicker."""
    bits = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32).astype(jnp.float32)
    scale = power * math.log(2)
    return jnp.exp(scale / _BITS_AN_OCTAVE * bits - scale * _OCTAVES_AT_ONE).astype(x.dtype)


def _stable_step(secant: tuple[Array, Array], y: Array, tolerance: Array, h: Array) -> Array:
    """The longest explicit step that damps the fastest mode, if the tolerance is at rounding.

    At the limit of stability a state hovers at many times its tolerance. If that is only a few
    roundings, it cannot be made finer, and far from the origin the state could hover over a ridge.
    The fastest rate comes from a secant of the field (Hairer and Wanner, section IV.2).
    """
    move, change = secant
    at_rounding = (tolerance <= 2 * ROUNDINGS * machine_eps() * jnp.abs(y)).any()
    longest = _STABLE * jnp.abs(move / tolerance).sum() / jnp.abs(change / tolerance).sum()
    # A secant of a few roundings is a rough guide, so a step may only double.
    return jnp.where(
        at_rounding, jnp.where((longest > 0) & (longest < 2 * h), longest, 2 * h), jnp.inf
    )


class AdaptiveStepper:
    def __init__(
        self,
        flow: Flow,
        solver: Any,
        t1: Array,
        rtol: Array,
        atol: Array,
        max_steps: Array,
        rough: Any = None,
        longest: Any = None,
        *,
        ceiling: ToleranceCeiling | None = None,
    ) -> None:
        """With `rough`, a step may also err by that share of its own length.

        `rtol` is then a share of the way come as well, or a small orbit would be damped to rest.
        """
        self.rough, self.longest, self.ceiling = rough, longest, ceiling
        self.flow, self.t1, self.max_steps = flow, t1, max_steps
        self.rtol, self.atol = rtol, atol
        self.explicit = isinstance(solver, diffrax.AbstractERK | UnrolledTsit5)
        self._solver: Any = with_tolerances(solver, rtol, atol)
        # Each step has its own clock from 0, so a late time does not limit how short it can be.
        self._term: Any = diffrax.ODETerm(lambda s, y, t: flow.field(t + s, y))

    def start(self, whole: bool = False, t: Array | None = None, y: Any = None) -> Progress:
        """With `whole`, it keeps what is needed to tell rest from passing, and to stop an orbit."""
        y, zero = self.flow.start if y is None else y, jnp.zeros((), float_type())
        t = zero if t is None else t
        slope = self.flow.field(t, y)
        speed = jnp.abs(slope).sum()
        dt = jnp.where(speed > 0, _FIRST_MOVE * (1 + jnp.abs(y).sum()) / speed, _FIRST_AT_REST)
        dt = jnp.minimum(jnp.clip(dt, SHORTEST, _LONGEST_FIRST), self._time_scale(t, y, slope))
        dt = dt if self.longest is None else jnp.minimum(dt, self.longest)
        status = jnp.where(jnp.isfinite(speed), RUNNING, Status.SINGULAR).astype(jnp.int32)
        memory = self._solver.init(self._term, zero, dt, y, t)
        count = jnp.zeros((), jnp.int32)
        move = dt * slope if whole and not self.explicit else None
        swing = _orbit.first_swing(y) if whole else None
        return Progress(t, dt, y, memory, count, count, status, move, swing)

    def _time_scale(self, t: Array, y: Any, slope: Any) -> Array:
        """‖ẏ‖/‖ÿ‖, with ÿ from a trial Euler step (Hairer, Nørsett and Wanner), or else infinity.

        An error estimate means nothing for a much longer step. An explicit one can leap a ridge,
        and an implicit one damps a growing mode, so that it lands on a saddle (Lindberg, 1974).
        """
        tolerance = self.tolerance(
            y, y, ceiling=None if self.ceiling is None else self.ceiling.at(y)
        )
        move = slope / largest(slope / tolerance)
        time = 1 / largest((self.flow.field(t, y + move) - slope) / tolerance)
        return jnp.where(time > SHORTEST, time, jnp.inf)

    def ahead(self, p: Progress) -> Any:
        """Roughly where one more step leads. A stiff field magnifies errors, so it is no guide."""
        return p.y + (p.dt * self.slope(p) if p.move is None else p.move)

    def slope(self, p: Progress) -> Any:
        """The field at p, which Tsit5 has found already."""
        known = isinstance(self._solver, UnrolledTsit5)
        return p.memory if known else self.flow.field(p.t, p.y)

    def way_to_go(self) -> Array:
        """The squared distance from the start to its limit, in tolerances, for a linear field."""
        y, zero = self.flow.start, jnp.zeros((), float_type())
        norm = lambda v: jnp.sqrt(jnp.sum(v**2))
        slope, move = self.flow.field(zero, y), _PROBE * (self.atol + self.rtol * norm(y))
        change = norm(self.flow.field(zero, y + move * slope / norm(slope)) - slope)
        return jnp.nan_to_num((_PROBE * norm(slope) / change) ** 2)

    @property
    def strictest(self) -> Array:
        """The strictness that brings the tolerance down to rounding."""
        return jnp.maximum(self.rtol / (ROUNDINGS * machine_eps()), 1)

    def distance(self, y0: Any, y1: Any) -> Array:
        """The mean square of a move, in units of the tolerance."""
        return self._scaled(y1 - y0, self.tolerance(y0, y1))

    def tolerance(self, y0: Any, y1: Any, strictness: Any = 1.0, ceiling: Any = None) -> Any:
        """The error that each state is allowed in a step between these two."""
        atol, rtol = self.atol / strictness, self.rtol / strictness
        own = atol + rtol * jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        if self.rough is not None:
            rounding = ROUNDINGS * machine_eps() * jnp.maximum(jnp.abs(y1), _mean_size(y1))
            way = rtol * _mean_size(y1 - self.flow.start)
            own = jnp.minimum(own, jnp.maximum(way, rounding + SHORTEST))
        return own if ceiling is None else jnp.minimum(own, ceiling)

    def _scaled(self, error: Any, tolerance: Any) -> Array:
        return jnp.sum((error / tolerance) ** 2) / self.flow.size

    def advance(
        self, p: Progress, count: int, strictness: Any = 1.0, ceiling: Any = None
    ) -> Progress:
        """Try `count` steps, at the tolerance over `strictness`. An ended run stays as it is."""
        running = p.status == RUNNING
        attempt = lambda _, q: self._attempt(q, running, strictness, ceiling)
        q = attempt(0, p) if count == 1 else jax.lax.fori_loop(0, count, attempt, p)
        crawl = p.crawl + count * (q.dt < machine_eps() * q.t + _CRAWL_AT_ZERO).astype(jnp.int32)
        status = jnp.where(q.steps >= self.max_steps, Status.MAX_STEPS, RUNNING)
        status = jnp.where(crawl > _CRAWL_LIMIT, Status.SINGULAR, status)
        status = jnp.where(q.t >= self.t1, Status.UNFINISHED, status)
        if q.swing is not None:
            # Earlier steps in a window may have been less strict, and have chattered more.
            tolerance = self.tolerance(q.y, q.y, 1.0, ceiling)
            swing, orbits = _orbit.review(q.swing, q.y, q.steps, tolerance)
            q, status = q._replace(swing=swing), jnp.where(orbits, Status.ORBITING, status)
        bounded = jnp.sum(q.y**2) < runaway(self.flow.start)
        status = jnp.where(running, jnp.where(bounded, status, Status.DIVERGED), p.status)
        return q._replace(crawl=crawl, status=status.astype(jnp.int32))

    def _attempt(self, p: Progress, running: Array, strictness: Any, ceiling: Any) -> Progress:
        live = running & (p.t < self.t1)
        h = jnp.where(live, jnp.minimum(p.dt, self.t1 - p.t), p.dt)
        y1, error, dense, memory, result = self._solver.step(
            self._term, jnp.zeros_like(h), h, p.y, p.t, p.memory, False
        )
        allowed = self.tolerance(p.y, y1, strictness, ceiling)
        if self.rough is not None:
            allowed = jnp.maximum(allowed, self.rough * _mean_size(y1 - p.y))
        size = self._scaled(error, allowed)
        # A NaN step fails this test too, and is tried again, shorter.
        size = jnp.where((size < jnp.inf) & (result == diffrax.RESULTS.successful), size, jnp.inf)
        if self.longest is not None:
            # The edge of a pulse cannot be found more closely than t is known.
            size = jnp.where((size < jnp.inf) & (h <= ROUNDINGS * machine_eps() * p.t), 0, size)
        stable = _stable_step(dense["secant"], y1, allowed, h) if "secant" in dense else jnp.inf
        taken, clipped = live & (size <= 1) & (h <= _UNSTABLE * stable), h < p.dt
        factor = _rough_power(size, -0.5 / self._solver.error_order(self._term))
        factor = jnp.clip(SAFETY * factor, LEAST_FACTOR, MOST_FACTOR)
        proposed = jnp.minimum(h * factor, jnp.maximum(stable, LEAST_FACTOR * h))
        dt = jnp.where(live & ~(taken & clipped), proposed, p.dt)
        dt = dt if self.longest is None else jnp.minimum(dt, self.longest)
        move = None if p.move is None else (y1 - p.y) * (p.dt / h)
        after = (jnp.where(clipped, self.t1, p.t + h), y1, memory, move)
        t, y, memory, move = select(taken, after, (p.t, p.y, p.memory, p.move))
        swing = None if p.swing is None else _orbit.widen(p.swing, y)
        far = None if p.furthest is None else further(p.furthest, y, self.flow.start)
        spent = None if p.effort is None else p.effort + jnp.sum((y - p.y) / h * (y - p.y))
        counts = (p.steps + live, p.crawl, p.status)
        return Progress(t, dt, y, memory, *counts, move, swing, far, spent)
