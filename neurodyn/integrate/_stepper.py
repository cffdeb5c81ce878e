"""Adaptive steps of a diffrax solver, taken one at a time.

`diffeqsolve` can neither stop on a verdict with memory nor run without a host callback for traced
times, so `solve` and `study` drive the solver through diffrax's stepping interface.
"""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics._arrays import by_precision, float_type, machine_eps, select
from ._flow import Flow, total
from ._solvers import UnrolledTsit5, with_tolerances
from ._status import RUNNING, Status

_CRAWL_LIMIT = 200


class Progress(NamedTuple):
    t: Array
    dt: Array
    y: Any
    memory: Any
    steps: Array
    crawl: Array
    """How many steps were too short to change t."""
    status: Array


def runaway(y0: Any) -> Array:
    """The squared size past which a state has diverged."""
    return by_precision(1e28, 1e20) * (1 + total(jnp.square, y0))


class Stepper:
    def __init__(
        self, flow: Flow, solver: Any, t1: Array, rtol: Array, atol: Array, max_steps: Array
    ) -> None:
        self.flow, self.t1, self.max_steps = flow, t1, max_steps
        self.rtol, self.atol = rtol, atol
        self.explicit = isinstance(solver, diffrax.AbstractERK | UnrolledTsit5)
        self._solver: Any = with_tolerances(solver, rtol, atol)
        # Each step has its own clock from 0, so a late time does not limit how short it can be.
        self._term: Any = diffrax.ODETerm(lambda s, y, t: flow.field(t + s, y))

    def start(self) -> Progress:
        y, zero = self.flow.start, jnp.zeros((), float_type())
        slope = self.flow.field(zero, y)
        speed = total(jnp.abs, slope)
        dt = jnp.where(speed > 0, 1e-3 * (1 + total(jnp.abs, y)) / speed, 1e-6)
        dt = jnp.clip(dt, 1e-30, 1e3)
        status = jnp.where(jnp.isfinite(speed), RUNNING, Status.SINGULAR).astype(jnp.int32)
        memory = self._solver.init(self._term, zero, dt, y, zero)
        count = jnp.zeros((), jnp.int32)
        return Progress(zero, dt, y, memory, count, count, status)

    def way_to_go(self) -> Array:
        """The squared distance from the start to its limit, in tolerances, for a linear field."""
        y, zero = self.flow.start, jnp.zeros((), float_type())
        norm = lambda v: jnp.sqrt(total(jnp.square, v))
        slope, move = self.flow.field(zero, y), 10 * (self.atol + self.rtol * norm(y))
        ahead = jax.tree.map(lambda y, v: y + move * v / norm(slope), y, slope)
        change = norm(jax.tree.map(jnp.subtract, self.flow.field(zero, ahead), slope))
        return jnp.nan_to_num((10 * norm(slope) / change) ** 2)

    @property
    def strictest(self) -> Array:
        """The strictness that brings the tolerance down to rounding."""
        return jnp.maximum(self.rtol / (20 * machine_eps()), 1)

    def distance(self, y0: Any, y1: Any) -> Array:
        """The mean square of a move, in units of the tolerance."""
        return self._scaled(jax.tree.map(jnp.subtract, y1, y0), y0, y1)

    def _scaled(self, error: Any, y0: Any, y1: Any) -> Array:
        def square(e: Array, a: Array, b: Array) -> Array:
            return (e / (self.atol + self.rtol * jnp.maximum(jnp.abs(a), jnp.abs(b)))) ** 2

        return total(square, error, y0, y1) / self.flow.size

    def advance(self, p: Progress, count: int, strictness: Any = 1.0) -> Progress:
        """Try `count` steps, at the tolerance over `strictness`. An ended run stays as it is."""
        running = p.status == RUNNING

        def attempt(_: Any, carry: tuple) -> tuple:
            t, dt, y, memory, steps = carry
            live = running & (t < self.t1)
            h = jnp.minimum(dt, self.t1 - t)
            h = jnp.where(live, h, dt)
            y1, error, _, memory1, result = self._solver.step(
                self._term, jnp.zeros_like(h), h, y, t, memory, False
            )
            size = self._scaled(error, y, y1) * strictness**2
            # A NaN step fails this test too, and is tried again, shorter.
            size = jnp.where(
                (size < jnp.inf) & (result == diffrax.RESULTS.successful), size, jnp.inf
            )
            power = -0.5 / self._solver.error_order(self._term)
            # XLA vectorises the logarithm only in float32, which tells beside a cheap step.
            log = jnp.log(size.astype(jnp.float32) if self.explicit else size)
            factor = jnp.clip(0.9 * jnp.exp(power * log).astype(size.dtype), 0.2, 10)
            after = jnp.where(h < dt, self.t1, t + h)
            t, y, memory = select(live & (size <= 1), (after, y1, memory1), (t, y, memory))
            return t, jnp.where(live, h * factor, dt), y, memory, steps + live

        carry = (p.t, p.dt, p.y, p.memory, p.steps)
        carry = attempt(0, carry) if count == 1 else jax.lax.fori_loop(0, count, attempt, carry)
        t, dt, y, memory, steps = carry
        crawl = p.crawl + count * (dt < machine_eps() * t + 1e-35).astype(jnp.int32)
        status = jnp.where(steps >= self.max_steps, Status.MAX_STEPS, RUNNING)
        status = jnp.where(crawl > _CRAWL_LIMIT, Status.SINGULAR, status)
        status = jnp.where(t >= self.t1, Status.UNFINISHED, status)
        status = jnp.where(total(jnp.square, y) < runaway(self.flow.start), status, Status.DIVERGED)
        status = jnp.where(running, status, p.status).astype(jnp.int32)
        return Progress(t, dt, y, memory, steps, crawl, status)
