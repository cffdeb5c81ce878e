"""Adaptive steps of a noisy network: the equation and the control of `_noise.py`, as a stepper."""

from dataclasses import dataclass
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..networks import AbstractNetwork
from ..numerics import float_type
from ._adaptive import InitialValueProblem, StepOptions
from ._diagnosis import path_status, start_faults
from ._flow import Flow
from ._loop import AbstractStepper, Progress, Stride, states_at
from ._network_stepper import divergence_bound, own_stepper
from ._noise import noisy_problem
from ._run import first_state
from ._sensitivity_control import one_step
from ._status import RUNNING, Status


class _UnitClock(NamedTuple):
    """The equation's own time is s = t/horizon."""

    s: Array
    end: Array
    """Where the control wants the next step to end."""
    control: PyTree


@dataclass(frozen=True)
class StochasticStepper(AbstractStepper):
    problem: InitialValueProblem
    """From `noisy_problem`."""
    horizon: Array

    def init(self, flow: Flow) -> Progress:
        zero, problem = jnp.zeros((), float_type()), self.problem
        end, control = problem.control.init(problem.terms, zero)
        finite = jnp.isfinite(flow.field(zero, flow.start)).all()
        return Progress(
            t=zero,
            dt=end * self.horizon,
            y=flow.start,
            solver_state=_UnitClock(s=zero, end=end, control=control),
            steps=jnp.int32(0),
            status=jnp.where(finite, RUNNING, Status.SINGULAR).astype(jnp.int32),
        )

    def advance(
        self, flow: Flow, p: Progress, t1: Array, strictness: Array | float, ceiling: Array | None
    ) -> Stride:
        problem, clock, stop = self.problem, p.solver_state, t1 / self.horizon
        s1, state = jnp.minimum(clock.end, stop), flow.state(p.y)
        state1, error, _ = one_step(problem.solver, problem.terms, clock.s, s1, state)
        accepted, s, end, _, control, result = problem.control.adapt_step_size(
            clock.s, s1, state, state1, None, error, None, clock.control
        )
        after = p._replace(
            t=jnp.where(s >= stop, t1, jnp.minimum(s * self.horizon, t1)),
            dt=(end - s) * self.horizon,
            y=jnp.where(accepted, ravel_pytree(state1)[0], p.y),
            solver_state=_UnitClock(s=s, end=end, control=control),
            steps=p.steps + 1,
        )
        after = after.stopped_if(after.steps >= problem.max_steps, Status.MAX_STEPS)
        after = after.stopped_if(result != diffrax.RESULTS.successful, Status.SINGULAR)
        after = after.stopped_if(s >= stop, Status.UNFINISHED)
        bounded = jnp.sum(after.y**2) < divergence_bound(flow.start)
        return Stride.uncontrolled(p, after.stopped_if(~bounded, Status.DIVERGED))


class NoisyPath(NamedTuple):
    states: PyTree
    """At each of the times asked for, or NaN after a failure."""
    last: PyTree
    t: Array
    steps: Array
    status: Array


def noisy_path(
    network: AbstractNetwork, x0: PyTree, ts: Array, options: StepOptions, key: Array
) -> NoisyPath:
    """The path of `simulate`, with no derivative and no call to the host."""
    state, refused = first_state(network, x0)
    flow, faults = Flow(network, state), start_faults(network, state, refused)
    # With a stepper of its own, a disturbed network uses it, and a noisy one is refused.
    own = own_stepper(network, options.max_steps)
    stepper = own or StochasticStepper(noisy_problem(network, state, ts[-1:], options, key), ts[-1])
    first = stepper.init(flow).stopped_if(refused, Status.REFUSED)
    rows, end = states_at(flow, stepper, ts, first)
    last, finished = flow.state(end.y), end.status == Status.UNFINISHED
    status = path_status(network, state, last, faults, finished, end.status == Status.MAX_STEPS)
    states = jax.vmap(flow.state)(rows)
    return NoisyPath(states=states, last=last, t=end.t, steps=end.steps, status=status)
