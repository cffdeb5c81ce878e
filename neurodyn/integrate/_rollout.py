"""A trajectory to differentiate: by fixed Euler steps or adaptively, with its effort."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..networks import AbstractNetwork, noise_levels
from ._adaptive import InitialValueProblem, integrate
from ._flow import total
from ._noise import noisy_problem, noisy_tolerances, on_unit_clock
from ._simulate import StepOptions, ordinary_problem, step_tolerances
from ._solvers import own_solver
from ._step_limit import step_limit
from ._stepper import runaway

# Up to this many Euler steps, the backward pass keeps every state, which compiles sooner.
_ALL_KEPT = 100


class Horizon(eqx.Module):
    """With `dt`, exactly `max_steps` Euler steps; otherwise `solver`, or the network's own."""

    t1: Any
    dt: Any
    solver: Any
    max_steps: int = eqx.field(static=True)

    @staticmethod
    def of(t1: Any, dt: Any, solver: Any, max_steps: int) -> "Horizon":
        if dt is not None:
            max_steps = math.ceil(np.asarray(t1) / np.nextafter(np.asarray(dt), np.inf))
        return Horizon(t1, dt, solver, max_steps)

    def time(self, step: Any) -> Array:
        """The time after so many Euler steps, on the grid of diffrax's `ConstantStepSize`."""
        return jnp.where(step == 1, self.dt, self.t1 * (step / self.max_steps))


class Rollout(NamedTuple):
    states: PyTree
    effort: Array
    """∫‖ẋ‖² dt."""
    finished: Array
    too_fast: Array
    """Whether lower gains would have let it finish."""


def _with_effort(network: AbstractNetwork, t: Any, y: tuple, args: Any) -> tuple:
    """The field of the pair of a state and its effort."""
    change = network(t, y[0], None)
    return change, total(jnp.square, jax.jvp(network.output, (y[0],), (change,))[1])


def _euler_step(network: AbstractNetwork, horizon: Horizon, key: Array | None = None) -> Callable:
    """A bare loop over this compiles in a third of the time that `diffeqsolve` takes."""
    drift = diffrax.ODETerm(eqx.Partial(_with_effort, network))

    def step(k: Any, y: tuple) -> tuple:
        t0, t1 = horizon.time(k), horizon.time(k + 1)
        state, effort = diffrax.Euler().step(drift, t0, t1, y, None, None, False)[0]
        if key is not None:
            sigma, unravel = ravel_pytree(noise_levels(network, state))
            # Single precision is quicker, and gives one path in both precisions.
            draw = jax.random.normal(jax.random.fold_in(key, k), sigma.shape, "float32")
            state = jax.tree.map(jnp.add, state, unravel(sigma * jnp.sqrt(t1 - t0) * draw))
        return state, effort

    return step


def after_steps(network: AbstractNetwork, state: PyTree, horizon: Horizon, count: Array) -> PyTree:
    """The state after `count` Euler steps. One program serves every count, in forward mode only."""
    return jax.lax.fori_loop(0, count, _euler_step(network, horizon), (state, jnp.zeros(())))[0]


def rollout(
    network: AbstractNetwork,
    state: PyTree,
    horizon: Horizon,
    ts: Any = None,
    key: Array | None = None,
) -> Rollout:
    """The states at `ts`, or at t1 alone. The backward pass keeps about √steps checkpoints.

    With a `key`, the network's noise is simulated. The effort is still that of the drift.
    """
    first = state, jnp.zeros(())
    if horizon.dt is None:
        return _adaptive(network, first, horizon, ts, key)
    step = _euler_step(network, horizon, key)
    if ts is None:
        saved = jax.tree.map(lambda leaf: leaf[None], _checkpointed(step, first, horizon.max_steps))
    else:
        ends = jnp.round(ts / horizon.t1 * horizon.max_steps).astype(int)
        stretch = lambda y, span: (jax.lax.fori_loop(span[0], span[1], step, y),) * 2
        saved = jax.lax.scan(stretch, first, (jnp.append(0, ends[:-1]), ends))[1]
    return Rollout(saved[0], saved[1], finished=jnp.array(True), too_fast=jnp.array(True))


def _checkpointed(step: Callable, y: tuple, count: int) -> tuple:
    loop = lambda n, body, y: jax.lax.fori_loop(0, n, jax.checkpoint(body, prevent_cse=False), y)
    if count <= _ALL_KEPT:
        return loop(count, step, y)
    size = math.isqrt(count)
    # The last block may reach past t1, where the field need not be finite.
    guarded = lambda k, y: jax.lax.cond(k < count, step, lambda _, y: y, k, y)
    inner = guarded if count % size else step
    block = lambda i, y: loop(size, lambda j, y: inner(i * size + j, y), y)
    return loop(-(-count // size), block, y)


class _Unmetered(diffrax.AbstractTerm):
    """A term of the state's equation, as one of the pair's that adds nothing to the effort."""

    term: diffrax.AbstractTerm

    def vf(self, t: Any, y: tuple, args: Any) -> tuple:
        return self.term.vf(t, y[0], args), jnp.zeros(())

    def contr(self, t0: Any, t1: Any, **options: Any) -> Any:
        return self.term.contr(t0, t1, **options)

    def prod(self, vf: tuple, control: Any) -> tuple:
        return self.term.prod(vf[0], control), jnp.zeros(())


class _ByState(diffrax.AbstractStepSizeController):
    """A control that sees only the state. The effort is too rough to hold to a tolerance."""

    control: Any

    def wrap(self, direction: Any) -> "_ByState":
        return self

    def init(self, *given: Any) -> tuple:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.control.init(*given)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: tuple, y1: tuple, args: Any, error: Any, *rest: Any
    ) -> tuple:
        return self.control.adapt_step_size(t0, t1, y0[0], y1[0], args, error[0], *rest)

    def sensitivity_tolerances(self, memory: Any) -> tuple[Array, Array, float]:
        rtol, atol, leeway = self.control.sensitivity_tolerances(memory)
        return rtol, jnp.append(atol, jnp.inf), leeway


def _problem(
    network: AbstractNetwork, first: tuple, horizon: Horizon, ts: Array, key: Any
) -> InitialValueProblem:
    """The pair's equation. It ends at t1, or with noise at 1."""
    field, state, t1 = eqx.Partial(_with_effort, network), first[0], horizon.t1
    if key is None:
        solver = horizon.solver or own_solver(network)
        options = StepOptions(*step_tolerances(None, None), solver, horizon.max_steps, scaled=True)
        return ordinary_problem(field, first, ts, options, step_limit(network, state, t1))
    tolerances = step_tolerances(*noisy_tolerances(None, None))
    own = noisy_problem(network, state, t1, ts, *tolerances, horizon.solver, horizon.max_steps, key)
    drift = diffrax.ODETerm(eqx.Partial(on_unit_clock, field, t1))
    terms = diffrax.MultiTerm(drift, _Unmetered(own.terms.terms[1]))
    return own._replace(terms=terms, control=_ByState(own.control), y0=first)


def _diverged(limit: Array, t: Any, y: tuple, args: Any, **_: Any) -> Array:
    return ~(total(jnp.square, y[0]) < limit)


def _adaptive(
    network: AbstractNetwork, first: tuple, horizon: Horizon, ts: Any, key: Any
) -> Rollout:
    ts = jnp.asarray(horizon.t1)[None] if ts is None else jnp.asarray(ts)
    problem = _problem(network, first, horizon, ts, key)
    path = integrate(problem, eqx.Partial(_diverged, runaway(first[0])))
    finished = path.result == diffrax.RESULTS.successful
    too_fast = path.result == diffrax.RESULTS.max_steps_reached
    return Rollout(path.ys[0], path.ys[1], finished, too_fast)
