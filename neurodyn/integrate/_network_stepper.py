"""What a stepper must keep and check, for `solve`, studies and sweeps to run a network with it."""

import abc
import functools
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._types import Integer, Real
from ..networks import AbstractNetwork, AbstractWrapper, is_noisy
from ..numerics import by_precision, float_type, machine_eps
from ._flow import Flow, total
from ._loop import AbstractStepper, Progress, Stride, repeat
from ._orbit import OrbitTest
from ._status import RUNNING, Status
from ._tolerance import ROUNDINGS

# The growth of ‖y‖², in float64 and in float32, that no change of units explains, and that is
# still short of overflow.
_DIVERGENT_GROWTH = (1e28, 1e20)


def divergence_bound(y0: PyTree) -> Array:
    """The ‖y‖² past which a run from y0 has diverged."""
    return by_precision(*_DIVERGENT_GROWTH) * (1 + total(jnp.square, y0))


def further(y: Array, other: Array, start: Array) -> Array:
    """In each entry, whichever of the two is further from the start."""
    return jnp.where(jnp.abs(other - start) > jnp.abs(y - start), other, y)


@dataclass(frozen=True, kw_only=True)
class AbstractNetworkStepper(AbstractStepper):
    """It can begin at any time, stops a run that fails, and leaves a stopped run as it is."""

    max_steps: Integer
    max_step: Array | None = None
    """The longest step, if the stepper chooses its own and the field may have a pulse."""
    stride: int = 1
    block: int = 1
    orbit_test: OrbitTest | None = None
    """With this, a run that orbits is stopped."""
    keeps_furthest: bool = False
    """Whether to keep `Progress.furthest`, from which the KKT test takes a length."""
    keeps_effort: bool = False
    """Whether to keep `Progress.effort`."""

    @abc.abstractmethod
    def init(self, flow: Flow, t: Array | None = None, y: Array | None = None) -> Progress:
        """The run at its start, or at (t, y)."""

    def first(self, t: Array, dt: Array, y: Array, slope: Array, solver_state: PyTree) -> Progress:
        """A run that has taken no step. `slope` is the field at (t, y)."""
        finite = jnp.isfinite(jnp.abs(slope).sum())
        return Progress(
            t=t,
            dt=dt,
            y=y,
            solver_state=solver_state,
            steps=jnp.zeros((), jnp.int32),
            status=jnp.where(finite, RUNNING, Status.SINGULAR).astype(jnp.int32),
            ranges=None if self.orbit_test is None else self.orbit_test.init(y),
            furthest=y if self.keeps_furthest else None,
            effort=jnp.zeros((), float_type()) if self.keeps_effort else None,
        )

    def moved(
        self, flow: Flow, p: Progress, t: Array, y: Array, h: Array, tried: Array
    ) -> Progress:
        """The run after a step of length h > 0, which is counted if it was `tried`.

        If it was rejected, or the run has stopped, t and y are p's own.
        """
        return p._replace(
            t=t,
            y=y,
            steps=p.steps + tried,
            ranges=None if p.ranges is None else p.ranges.including(y),
            furthest=None if p.furthest is None else further(p.furthest, y, flow.start),
            effort=None if p.effort is None else p.effort + jnp.sum((y - p.y) / h * (y - p.y)),
        )

    def checked(
        self, flow: Flow, p: Progress, t1: Array, singular: Array | bool, error: Array
    ) -> Progress:
        """The run with its status after a stride. `error` bounds that of each state in a step.

        Each test overrules those before it. At t1 the status is `UNFINISHED`, since only the
        termination rule can say whether the run has converged.
        """
        status = jnp.where(p.steps >= self.max_steps, Status.MAX_STEPS, RUNNING)
        status = jnp.where(singular, Status.SINGULAR, status)
        status = jnp.where(p.t >= t1, Status.UNFINISHED, status)
        if self.orbit_test is not None and p.ranges is not None:
            ranges, orbits = self.orbit_test.update(p.ranges, p.y, p.steps, error)
            p, status = p._replace(ranges=ranges), jnp.where(orbits, Status.ORBITING, status)
        status = jnp.where(jnp.sum(p.y**2) < divergence_bound(flow.start), status, Status.DIVERGED)
        return p._replace(status=jnp.where(p.status == RUNNING, status, p.status).astype(jnp.int32))


@dataclass(frozen=True, kw_only=True)
class AbstractFixedStepper(AbstractNetworkStepper):
    """A one-step method with the constant step `dt`.

    A step is shorter only if it would pass the final time, or a time at which the state is saved.
    """

    dt: Real

    @abc.abstractmethod
    def step(self, flow: Flow, t: Array, y: Array, h: Array) -> Array:
        """The state at t + h."""

    def init(self, flow: Flow, t: Array | None = None, y: Array | None = None) -> Progress:
        t, y = jnp.asarray(0 if t is None else t, float_type()), flow.start if y is None else y
        return self.first(t, jnp.asarray(self.dt, t.dtype), y, flow.field(t, y), solver_state=None)

    def advance(
        self, flow: Flow, p: Progress, t1: Array, strictness: Array | float, ceiling: Array | None
    ) -> Stride:
        def one(q: Progress) -> Progress:
            live, left = (q.status == RUNNING) & (q.t < t1), t1 - q.t
            # The sum of the steps may fall short of t1 by its rounding, which is no further step.
            last = left <= self.dt + ROUNDINGS * machine_eps() * q.t
            h = jnp.where(live & last, left, self.dt)
            t = jnp.where(live, jnp.where(last, t1, q.t + h), q.t)
            y = jnp.where(live, self.step(flow, q.t, q.y, h), q.y)
            return self.moved(flow, q, t, y, h, tried=live)

        stride = Stride.uncontrolled(p, repeat(self.stride, one, p))
        return stride._replace(after=self.checked(flow, stride.after, t1, False, stride.usual))


@functools.singledispatch
def own_stepper(network: AbstractNetwork, max_steps: Integer) -> AbstractNetworkStepper | None:
    """The stepper that is registered for this class of network. None means adaptive steps."""
    return None


@own_stepper.register
def _(network: AbstractWrapper, max_steps: Integer) -> AbstractNetworkStepper | None:
    own = own_stepper(network.network, max_steps)
    if own is not None and is_noisy(network):
        raise ValueError(f"{type(own).__name__} adds no noise, so it cannot run a Noisy network.")
    return own
