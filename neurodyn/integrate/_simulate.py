"""Following a network's flow exactly as it is defined."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..networks._base import AbstractNetwork, check_network
from ..numerics._arrays import (
    by_precision,
    float_tree,
    host_floats,
    is_traced,
    positive,
    whole,
)
from ._current import current
from ._flow import total
from ._run import first_state
from ._solvers import check_adjoint, check_solver, is_stiff, own_solver
from ._status import STATUSES, Status, explain, named
from ._stepper import SHORTEST, runaway

# The usual tolerances of a step: two digits finer than a study's `tol`.
_RTOL, _ATOL = (1e-8, 1e-5), (1e-10, 1e-6)
# An explicit solver pays little for these in float64, and exact laws then hold to 1e-8.
_EXPLICIT_RTOL, _EXPLICIT_ATOL = 1e-10, 1e-11
# A run that fails after its squared state has grown by this much was diverging.
_GROWN = 1e6


class Trajectory(eqx.Module):
    """The result of `simulate`. Entries after a failure are NaN.

    Attributes:
        ts: The times.
        x: The variables, with time as the first axis.
        states: The network's states, likewise.
        steps: How many steps were tried.
        agents: For `Consensus`, each agent's x, with time and then the agent as the first axes.
    """

    ts: Array
    x: PyTree
    states: PyTree
    steps: Array
    status_code: Array
    agents: PyTree = None

    @property
    def status(self) -> Any:
        """How it ended: "finished", or the kind of failure."""
        return named(self.status_code, STATUSES)

    @property
    def message(self) -> Any:
        """The status in a sentence, with what to try."""
        return named(self.status_code, [explain(status) for status in STATUSES])

    def __repr__(self) -> str:
        return f"Trajectory({self.ts.shape[-1]} times, status={self.status}, steps={self.steps})"


def step_tolerances(rtol: Any, atol: Any) -> tuple[Any, Any]:
    rtol = by_precision(*_RTOL) if rtol is None else rtol
    atol = by_precision(*_ATOL) if atol is None else atol
    return positive(rtol, "rtol", or_zero=True), positive(atol, "atol")


def simulate(
    network: AbstractNetwork,
    x0: PyTree,
    ts: Any,
    rtol: Any = None,
    atol: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    *,
    max_steps: int = 100_000,
    adjoint: diffrax.AbstractAdjoint | None = None,
) -> Trajectory:
    """Integrate a network from x0 at time 0, with no rescaling. It works under jit, vmap and grad.

    Args:
        network: Any network.
        x0: The start, or a whole `State`.
        ts: Rising times at which to save; the first need not be 0.
        rtol: The relative tolerance of each step: 1e-10, or 1e-8 for a stiff network, or 1e-5
            in float32.
        atol: The absolute one: 1e-11, 1e-10 and 1e-6, likewise.
        solver: An adaptive diffrax solver; by default the network's own.
        max_steps: The most steps to try.
        adjoint: diffrax's method of differentiation. Forward mode needs `diffrax.ForwardMode()`.
    """
    check_network(network)
    check_solver(solver)
    check_adjoint(adjoint)
    ts = host_floats(ts, "ts")
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(f"ts must be a list of times, but it has shape {ts.shape}.")
    if not is_traced(ts) and not (np.isfinite(ts).all() and (np.diff(ts, prepend=0) >= 0).all()):
        raise ValueError("ts must be finite, rising, and not negative.")
    if not is_stiff(network):
        rtol = by_precision(_EXPLICIT_RTOL, None) if rtol is None else rtol
        atol = by_precision(_EXPLICIT_ATOL, None) if atol is None else atol
    options = (*step_tolerances(rtol, atol), solver, whole(max_steps, "max_steps"), adjoint)
    x0 = float_tree(x0, "x0")
    result = _simulate(current(network, x0), x0, ts, *options)
    raise_if_refused(network, result.status_code)
    return result


def raise_if_refused(network: AbstractNetwork, status: Any) -> None:
    if not is_traced(status) and np.all(np.asarray(status) == Status.REFUSED):
        raise ValueError(explain("refused", network.advice("refused")))


@eqx.filter_jit
def _simulate(
    network: AbstractNetwork,
    x0: PyTree,
    ts: Array,
    rtol: Array,
    atol: Array,
    solver: Any,
    max_steps: int,
    adjoint: Any,
) -> Trajectory:
    state, refused = first_state(network, x0)
    bad = ~jnp.isfinite(total(jnp.abs, network.output(state)))
    singular = ~jnp.isfinite(total(jnp.abs, network(jnp.zeros(()), state, None)))
    hopeless = refused | bad | singular
    limit = runaway(state)
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(network),
        own_solver(network) if solver is None else solver,
        0.0,
        ts[-1],
        None,
        state,
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=ts), diffrax.SubSaveAt(t1=True)]),
        stepsize_controller=diffrax.PIDController(rtol, atol, dtmin=SHORTEST, force_dtmin=False),
        event=diffrax.Event(lambda t, y, args, **_: hopeless | ~(total(jnp.square, y) < limit)),
        adjoint=diffrax.RecursiveCheckpointAdjoint() if adjoint is None else adjoint,
        max_steps=max_steps,
        throw=False,
    )
    states, last = solution.ys
    grown = ~(total(jnp.square, last) < _GROWN * (1 + total(jnp.square, state)))
    status = jnp.select(
        [
            bad,
            refused,
            singular,
            solution.result == diffrax.RESULTS.successful,
            grown,
            solution.result == diffrax.RESULTS.max_steps_reached,
        ],
        [Status.BAD_START, Status.REFUSED, Status.SINGULAR]
        + [Status.FINISHED, Status.DIVERGED, Status.MAX_STEPS],
        Status.SINGULAR,
    )
    if (long := network.overshoots(jnp.zeros(()), state)) is not None:
        failed = (status == Status.DIVERGED) | (status == Status.SINGULAR)
        status = jnp.where(failed & long, Status.STEP_TOO_LONG, status)
    states = jax.tree.map(lambda y: jnp.where(jnp.isfinite(y) & ~refused, y, jnp.nan), states)
    x, agents = jax.vmap(network.output)(states), jax.vmap(network.copies)(states)
    return Trajectory(ts, x, states, solution.stats["num_steps"], status.astype(jnp.int32), agents)
