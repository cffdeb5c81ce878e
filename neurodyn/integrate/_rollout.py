"""A trajectory to differentiate: by fixed Euler steps or adaptively, with its effort."""

import math
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..networks._base import AbstractNetwork
from ._flow import total
from ._simulate import step_tolerances
from ._solvers import own_solver
from ._stepper import SHORTEST, runaway


class Horizon(eqx.Module):
    """With `dt`, Euler steps; otherwise `solver`, or the network's own."""

    t1: Any
    dt: Any
    solver: Any
    max_steps: int = eqx.field(static=True)

    @staticmethod
    def of(t1: Any, dt: Any, solver: Any, max_steps: int) -> "Horizon":
        return Horizon(t1, dt, solver, max_steps if dt is None else math.ceil(t1 / dt) + 1)


class Rollout(NamedTuple):
    states: PyTree
    effort: Array
    """∫‖ẋ‖² dt."""
    finished: Array
    too_fast: Array
    """Whether lower gains would have let it finish."""


def rollout(network: AbstractNetwork, state: PyTree, horizon: Horizon, ts: Any = None) -> Rollout:
    """The states at `ts`, or at t1 alone. The backward pass keeps about √steps checkpoints."""

    def field(t: Any, y: Any, args: Any) -> tuple:
        change = network(t, y[0], None)
        return change, total(jnp.square, jax.jvp(network.output, (y[0],), (change,))[1])

    euler = horizon.dt is not None
    limit = runaway(state)
    rtol, atol = map(float, step_tolerances(None, None))
    adaptive = diffrax.PIDController(rtol, atol, dtmin=SHORTEST, force_dtmin=False)
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Euler() if euler else horizon.solver or own_solver(network),
        0.0,
        horizon.t1,
        horizon.dt,
        (state, jnp.zeros(())),
        saveat=diffrax.SaveAt(t1=True) if ts is None else diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.ConstantStepSize() if euler else adaptive,
        event=None
        if euler
        else diffrax.Event(lambda t, y, args, **_: ~(total(jnp.square, y[0]) < limit)),
        adjoint=diffrax.RecursiveCheckpointAdjoint(math.isqrt(horizon.max_steps) + 1),
        max_steps=horizon.max_steps,
        throw=False,
    )
    finished = solution.result == diffrax.RESULTS.successful
    too_fast = euler | (solution.result == diffrax.RESULTS.max_steps_reached)
    return Rollout(solution.ys[0], solution.ys[1], finished, too_fast)
