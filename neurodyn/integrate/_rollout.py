"""A trajectory to differentiate: by fixed Euler steps or adaptively, with its effort."""

import math
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._types import Real
from ..networks import AbstractNetwork, noise_levels
from ._adaptive import InitialValueProblem, StepOptions, integrate
from ._euler_stepper import AfterSteps, EulerStepper
from ._flow import Flow, Time, total
from ._loop import AbstractStepper, Observer, Progress, Stride, run
from ._network_stepper import divergence_bound, own_stepper
from ._noise import noisy_problem, noisy_tolerances, on_unit_clock
from ._simulate import ordinary_problem, step_tolerances
from ._solvers import own_solver
from ._status import Status
from ._step_limit import step_limit


class Horizon(eqx.Module):
    """With `dt`, exactly `max_steps` Euler steps; otherwise `solver`, or the network's own."""

    t1: Real
    dt: Real | None
    solver: diffrax.AbstractSolver | None
    max_steps: int = eqx.field(static=True)

    @staticmethod
    def of(
        t1: Real, dt: Real | None, solver: diffrax.AbstractSolver | None, max_steps: int
    ) -> "Horizon":
        if dt is not None:
            max_steps = math.ceil(np.asarray(t1) / np.nextafter(np.asarray(dt), np.inf))
        return Horizon(t1, dt, solver, max_steps)

    def time(self, step: Array | int) -> Array:
        """The time after so many Euler steps, on the grid of diffrax's `ConstantStepSize`."""
        assert self.dt is not None
        return jnp.where(step == 1, self.dt, self.t1 * (jnp.asarray(step, float) / self.max_steps))


class Rollout(NamedTuple):
    states: PyTree
    effort: Array
    """∫‖ẋ‖² dt."""
    finished: Array
    too_fast: Array
    """Whether lower gains would have let it finish."""


def _power(network: AbstractNetwork, state: PyTree, velocity: PyTree) -> Array:
    """‖ẋ‖²."""
    return total(jnp.square, jax.jvp(network.output, (state,), (velocity,))[1])


def _with_effort(network: AbstractNetwork, t: Array, y: tuple, args: None) -> tuple:
    """The field of the pair of a state and its effort."""
    velocity = network(t, y[0], None)
    return velocity, _power(network, y[0], velocity)


class _EffortObserver(Observer[Array]):
    """Σ h‖ẋ‖² over the steps."""

    def __init__(self, network: AbstractNetwork, flow: Flow, stepper: AbstractStepper) -> None:
        self.network, self.flow, self.stepper = network, flow, stepper

    def init(self) -> Array:
        return jnp.zeros(())

    def update(self, effort: Array, stride: Stride) -> Array:
        _, velocity, h = self.stepper.velocity(self.flow, stride)
        state, velocity = self.flow.state(stride.before.y), self.flow.state(velocity)
        return effort + h * _power(self.network, state, velocity)


def after_steps(network: AbstractNetwork, state: PyTree, horizon: Horizon, count: Array) -> PyTree:
    """The state after `count` Euler steps. One program serves every count, in forward mode only."""
    flow, rule = Flow(network, state), AfterSteps(jnp.asarray(count), jnp.asarray(horizon.t1))
    return flow.state(run(flow, EulerStepper(horizon.time), rule).last.y)


def rollout(
    network: AbstractNetwork,
    state: PyTree,
    horizon: Horizon,
    ts: Array | None = None,
    key: Array | None = None,
) -> Rollout:
    """The states at `ts`, or at t1 alone.

    With a `key`, the network's noise is simulated. The effort is still that of the drift.
    """
    if (own := own_stepper(network, horizon.max_steps)) is not None:
        return _by_own_steps(network, Flow(network, state), own, horizon, ts)
    if horizon.dt is None:
        return _adaptive(network, (state, jnp.zeros(())), horizon, ts, key)
    flow = Flow(network, state)
    sigma = None if key is None else ravel_pytree(noise_levels(network, state))[0]
    stepper = EulerStepper(horizon.time, sigma, key)
    observers = [_EffortObserver(network, flow, stepper)]

    def take(p: Progress, count: int | Array) -> tuple[Progress, tuple[Array, Array]]:
        end = run(flow, stepper, AfterSteps(count, jnp.asarray(horizon.t1)), observers, p)
        return end.last, (end.last.y, end.observations[0])

    if ts is None:
        ys, efforts = (part[None] for part in take(stepper.init(flow), horizon.max_steps)[1])
    else:
        ends = jnp.round(ts / horizon.t1 * horizon.max_steps).astype(int)
        ys, efforts = jax.lax.scan(take, stepper.init(flow), jnp.diff(ends, prepend=0))[1]
    yes = jnp.array(True)
    return Rollout(jax.vmap(flow.state)(ys), jnp.cumsum(efforts), finished=yes, too_fast=yes)


def _by_own_steps(
    network: AbstractNetwork,
    flow: Flow,
    stepper: AbstractStepper,
    horizon: Horizon,
    ts: Array | None,
) -> Rollout:
    """It always makes `max_steps` passes, since a reverse derivative needs a fixed number."""
    observers = [_EffortObserver(network, flow, stepper)]

    def until(t: Array) -> Rollout:
        last, _, (effort,) = run(flow, stepper, AfterSteps(horizon.max_steps, t), observers)
        finished = last.status == Status.UNFINISHED
        return Rollout(flow.state(last.y), effort, finished, last.status == Status.DIVERGED)

    each = jax.vmap(until)(jnp.asarray(horizon.t1)[None] if ts is None else jnp.asarray(ts))
    return each._replace(finished=each.finished[-1], too_fast=each.too_fast[-1])


class _WithoutEffort(diffrax.AbstractTerm):
    """A term of the state's equation, as one of the pair's that adds nothing to the effort."""

    term: diffrax.AbstractTerm

    def vf(self, t: Time, y: tuple, args: None) -> tuple:
        return self.term.vf(t, y[0], args), jnp.zeros(())

    def contr(self, t0: Time, t1: Time, **options: object) -> PyTree:
        return self.term.contr(t0, t1, **options)

    def prod(self, vf: tuple, control: PyTree) -> tuple:
        return self.term.prod(vf[0], control), jnp.zeros(())


class _ByState(diffrax.AbstractStepSizeController):
    """A control that sees only the state. The effort is too rough to hold to a tolerance."""

    control: PyTree

    def wrap(self, direction: object) -> "_ByState":
        return self

    def init(self, *given: PyTree) -> tuple:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.control.init(*given)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Time, t1: Time, y0: tuple, y1: tuple, args: None, error: Any, *rest: Real
    ) -> tuple:
        return self.control.adapt_step_size(t0, t1, y0[0], y1[0], args, error[0], *rest)

    def sensitivity_tolerances(self, memory: PyTree) -> tuple[Array, Array, float]:
        rtol, atol, leeway = self.control.sensitivity_tolerances(memory)
        return rtol, jnp.append(atol, jnp.inf), leeway


def _problem(
    network: AbstractNetwork, first: tuple, horizon: Horizon, ts: Array, key: Array | None
) -> InitialValueProblem:
    """The pair's equation. It ends at t1, or with noise at 1."""
    field, state, t1 = eqx.Partial(_with_effort, network), first[0], horizon.t1
    if key is None:
        solver = horizon.solver or own_solver(network)
        options = StepOptions(*step_tolerances(None, None), solver, horizon.max_steps, scaled=True)
        return ordinary_problem(field, first, ts, options, step_limit(network, state, t1))
    tolerances = step_tolerances(*noisy_tolerances(None, None))
    own = noisy_problem(
        network, state, ts, StepOptions(*tolerances, horizon.solver, horizon.max_steps), key
    )
    drift = diffrax.ODETerm(eqx.Partial(on_unit_clock, field, ts[-1]))
    terms = diffrax.MultiTerm(drift, _WithoutEffort(own.terms.terms[1]))
    return own._replace(terms=terms, control=_ByState(own.control), y0=first)


def _diverged(limit: Array, t: Time, y: tuple, args: None, **_: object) -> Array:
    return ~(total(jnp.square, y[0]) < limit)


def _adaptive(
    network: AbstractNetwork, first: tuple, horizon: Horizon, ts: Array | None, key: Array | None
) -> Rollout:
    ts = jnp.asarray(horizon.t1)[None] if ts is None else jnp.asarray(ts)
    problem = _problem(network, first, horizon, ts, key)
    path = integrate(problem, eqx.Partial(_diverged, divergence_bound(first[0])))
    return Rollout(*path.ys, finished=path.finished, too_fast=path.out_of_steps)
