"""Adaptive steps of a noisy network: the equation and the control of `_noise.py`, as a stepper."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_prng_impl
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..networks import AbstractNetwork
from ..numerics import float_type
from ._adaptive import InitialValueProblem, StepOptions
from ._diagnosis import path_status, start_faults
from ._flow import Flow
from ._loop import AbstractStepper, Progress, Stride, reach, states_at
from ._network_stepper import divergence_bound, own_stepper
from ._noise import NoisyControl, noisy_control, noisy_problem, path_levels
from ._run import first_state
from ._sensitivity_control import one_step
from ._status import RUNNING, Status
from ._wiener import CELLS, Wiener


class _UnitClock(NamedTuple):
    """The equation's own time is s = t/horizon."""

    s: Array
    end: Array
    """Where the control wants the next step to end."""
    control: PyTree
    w: Array
    """W(s), if the method keeps it, so that a step evaluates the path only at its end."""


@dataclass(frozen=True)
class StochasticStepper(AbstractStepper):
    control: NoisyControl
    horizon: Array
    max_steps: int

    @abc.abstractmethod
    def step(self, flow: Flow, s0: Array, s1: Array, y: Array, w: Array) -> tuple[Array, ...]:
        """The state at s1, its estimated error, and `_UnitClock.w`."""

    def on_cell(self, cell: Array) -> "StochasticStepper":
        """The stepper for one of the `CELLS` equal parts of the horizon."""
        return self

    def init(self, flow: Flow) -> Progress:
        zero = jnp.zeros((), float_type())
        end, control = self.control.init(None, zero)
        finite = jnp.isfinite(flow.field(zero, flow.start)).all()
        return Progress(
            t=zero,
            dt=end * self.horizon,
            y=flow.start,
            solver_state=_UnitClock(s=zero, end=end, control=control, w=jnp.zeros_like(flow.start)),
            steps=jnp.int32(0),
            status=jnp.where(finite, RUNNING, Status.SINGULAR).astype(jnp.int32),
        )

    def advance(
        self, flow: Flow, p: Progress, t1: Array, strictness: Array | float, ceiling: Array | None
    ) -> Stride:
        clock, stop = p.solver_state, t1 / self.horizon
        s1 = jnp.minimum(clock.end, stop)
        y1, error, w1 = self.step(flow, clock.s, s1, p.y, clock.w)
        accepted, s, end, _, control, result = self.control.adapt_step_size(
            clock.s, s1, p.y, y1, None, error, None, clock.control
        )
        after = p._replace(
            t=jnp.where(s >= stop, t1, jnp.minimum(s * self.horizon, t1)),
            dt=(end - s) * self.horizon,
            y=jnp.where(accepted, y1, p.y),
            solver_state=_UnitClock(s, end, control, w=jnp.where(accepted, w1, clock.w)),
            steps=p.steps + 1,
        )
        after = after.stopped_if(after.steps >= self.max_steps, Status.MAX_STEPS)
        after = after.stopped_if(result != diffrax.RESULTS.successful, Status.SINGULAR)
        after = after.stopped_if(s >= stop, Status.UNFINISHED)
        bounded = jnp.sum(after.y**2) < divergence_bound(flow.start)
        return Stride.uncontrolled(p, after.stopped_if(~bounded, Status.DIVERGED))


@dataclass(frozen=True)
class _RungeKutta(StochasticStepper):
    """One of diffrax's explicit methods, with its stages written out, as a kernel needs."""

    tableau: diffrax.ButcherTableau
    wiener: Wiener
    knots: Array
    w_at: Callable[[Array], Array]

    def on_cell(self, cell: Array) -> StochasticStepper:
        return replace(self, w_at=self.wiener.on_cell(self.knots, cell))

    def step(self, flow: Flow, s0: Array, s1: Array, y: Array, w: Array) -> tuple[Array, ...]:
        w1, h, tableau = self.w_at(s1), s1 - s0, self.tableau
        drift = lambda s, y: (h * self.horizon) * flow.field(self.horizon * s, y)
        euler = (first := drift(s0, y)) + self.control.sigma * (w1 - w)
        # The noise is additive, so each stage differs from Euler's step by its drift alone.
        changes: list[Array] = []

        def beyond_euler(weights: np.ndarray) -> Array | int:
            return sum(float(a) * change for a, change in zip(weights[1:], changes, strict=True))

        for weights, c in zip(tableau.a_lower, map(float, tableau.c), strict=True):
            changes.append(drift(s0 + c * h, y + (c * euler + beyond_euler(weights))) - first)
        error = jnp.asarray(beyond_euler(tableau.b_error))
        return y + (euler + beyond_euler(tableau.b_sol)), error, w1


@dataclass(frozen=True)
class _WithLevyArea(StochasticStepper):
    """A stochastic Runge–Kutta method of diffrax's, on its virtual Brownian tree."""

    problem: InitialValueProblem

    def step(self, flow: Flow, s0: Array, s1: Array, y: Array, w: Array) -> tuple[Array, ...]:
        y1, error, _ = one_step(self.problem.solver, self.problem.terms, s0, s1, flow.state(y))
        return ravel_pytree(y1)[0], ravel_pytree(error)[0], w


def _stochastic_stepper(
    network: AbstractNetwork, state: PyTree, t1: Array, options: StepOptions, key_data: Array
) -> StochasticStepper:
    solver = diffrax.Heun() if options.solver is None else options.solver
    control = noisy_control(network, state, t1[None], options)
    if not isinstance(solver, diffrax.AbstractERK):
        key = jax.random.wrap_key_data(key_data, impl="threefry2x32")
        problem = noisy_problem(network, state, t1[None], options, key)
        return _WithLevyArea(control, t1, options.max_steps, problem)
    # This is `jax.random.bits` without the type of a key, which kernels lack.
    bits = threefry_prng_impl.random_bits(key_data, 32, (2,))
    wiener = Wiener(bits=bits, size=control.sigma.size, levels=path_levels(options.max_steps))
    assert isinstance(solver.tableau, diffrax.ButcherTableau)
    return _RungeKutta(
        control, t1, options.max_steps, solver.tableau, wiener, wiener.knots(), wiener.evaluate
    )


class NoisyPath(NamedTuple):
    states: PyTree
    """At each of the times asked for, or NaN after a failure."""
    last: PyTree
    t: Array
    steps: Array
    status: Array


class LastCells(NamedTuple):
    """The steps land on each multiple of t1/`CELLS`, and the last few of those are `saved`."""

    t1: Array
    saved: int


def _by_cells(
    flow: Flow, stepper: StochasticStepper, ts: LastCells, first: Progress
) -> tuple[Array, Progress]:
    """As `states_at`. Its loop becomes a kernel's main loop, which a GPU runs in short launches."""

    def body(carry: tuple[Array, Array, Progress]) -> tuple[Array, Array, Progress]:
        cell, rows, p = carry
        p, row = reach(flow, stepper.on_cell(cell), p, ts.t1 * (cell + 1) / CELLS)
        return cell + 1, jnp.concatenate([rows[1:], row[None]]), p

    carry = jnp.uint32(0), jnp.zeros((ts.saved, flow.size), first.y.dtype), first
    return jax.lax.while_loop(lambda carry: carry[0] < CELLS, body, carry)[1:]


def noisy_path(
    network: AbstractNetwork,
    x0: PyTree,
    ts: Array | LastCells,
    options: StepOptions,
    key_data: Array,
) -> NoisyPath:
    """The path of `simulate` for this Threefry key, with no derivative and no call to the host."""
    state, refused = first_state(network, x0)
    flow, faults = Flow(network, state), start_faults(network, state, refused)
    # This refuses a network with a stepper of its own, which would add no noise.
    own_stepper(network, options.max_steps)
    t1 = ts.t1 if isinstance(ts, LastCells) else ts[-1]
    stepper = _stochastic_stepper(network, state, t1, options, key_data)
    first = stepper.init(flow).stopped_if(refused, Status.REFUSED)
    if isinstance(ts, LastCells):
        rows, end = _by_cells(flow, stepper, ts, first)
    else:
        rows, end = states_at(flow, stepper, ts, first)
    last, finished = flow.state(end.y), end.status == Status.UNFINISHED
    status = path_status(network, state, last, faults, finished, end.status == Status.MAX_STEPS)
    states = jax.vmap(flow.state)(rows)
    return NoisyPath(states=states, last=last, t=end.t, steps=end.steps, status=status)
