"""Following a network's flow exactly as it is defined."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..networks._base import AbstractNetwork, check_network
from ..networks._perturbed import is_noisy, longest_step
from ..numerics._arrays import (
    by_precision,
    float_tree,
    host_floats,
    is_traced,
    positive,
    random_key,
    whole,
)
from ._current import current
from ._flow import total
from ._noise import Equation, check_noisy_solver, noisy_equation, noisy_tolerances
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
    key: Any = None,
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
        key: A JAX key or a seed, for a `Noisy` network. Its steps are by default Heun's, and their
            errors follow the noise's size; `rtol` and `atol` can only allow larger ones.
    """
    check_network(network)
    (check_noisy_solver if is_noisy(network) else check_solver)(solver)
    check_adjoint(adjoint)
    ts = host_floats(ts, "ts")
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(f"ts must be a list of times, but it has shape {ts.shape}.")
    if not is_traced(ts) and not (np.isfinite(ts).all() and (np.diff(ts, prepend=0) >= 0).all()):
        raise ValueError("ts must be finite, rising, and not negative.")
    key = random_key(key) if is_noisy(network) else None
    if key is not None:
        rtol, atol = noisy_tolerances(rtol, atol)
    elif not is_stiff(network):
        rtol = by_precision(_EXPLICIT_RTOL, None) if rtol is None else rtol
        atol = by_precision(_EXPLICIT_ATOL, None) if atol is None else atol
    options = (*step_tolerances(rtol, atol), solver, whole(max_steps, "max_steps"), adjoint)
    x0 = float_tree(x0, "x0")
    result = _simulate(current(network, x0), x0, ts, *options, key)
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
    key: Array | None,
) -> Trajectory:
    path = follow(network, x0, ts[-1], ts, rtol, atol, solver, max_steps, adjoint, key)
    x, agents = jax.vmap(network.output)(path.states), jax.vmap(network.copies)(path.states)
    return Trajectory(ts, x, path.states, path.steps, path.status, agents)


class Followed(NamedTuple):
    states: PyTree
    last: PyTree
    t: Array
    steps: Array
    status: Array


def follow(
    network: AbstractNetwork,
    x0: PyTree,
    t1: Array,
    ts: Any,
    rtol: Array,
    atol: Array,
    solver: Any,
    max_steps: int,
    adjoint: Any,
    key: Array | None,
) -> Followed:
    """The states at `ts`. With a key they are noisy, and `ts` may be an int, for even times."""
    state, refused = first_state(network, x0)
    bad = ~jnp.isfinite(total(jnp.abs, network.output(state)))
    singular = ~jnp.isfinite(total(jnp.abs, network(jnp.zeros(()), state, None)))
    hopeless = refused | bad | singular
    limit = runaway(state)
    if key is None:
        most = longest_step(network, t1, len(ts))
        equation = Equation(
            diffrax.ODETerm(network),
            own_solver(network) if solver is None else solver,
            diffrax.PIDController(rtol, atol, dtmin=SHORTEST, dtmax=most, force_dtmin=False),
            ts,
        )
    else:
        equation = noisy_equation(network, state, t1, ts, rtol, atol, solver, max_steps, key)
    times = [] if equation.ts is None else [diffrax.SubSaveAt(ts=equation.ts)]
    solution: Any = diffrax.diffeqsolve(
        equation.terms,
        equation.solver,
        0.0,
        t1 if key is None else 1.0,
        None,
        state,
        saveat=diffrax.SaveAt(
            subs=[*times, diffrax.SubSaveAt(t1=True)], controller_state=not times
        ),
        stepsize_controller=equation.control,
        # JAX would keep a closure for ever, and with it the whole trace.
        event=diffrax.Event(eqx.Partial(_ended, hopeless, jax.lax.stop_gradient(limit))),
        adjoint=diffrax.RecursiveCheckpointAdjoint() if adjoint is None else adjoint,
        max_steps=max_steps,
        throw=False,
    )
    last, unravel = solution.ys[-1], ravel_pytree(state)[1]
    states = solution.ys[0] if times else jax.vmap(unravel)(solution.controller_state.saved)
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
    t = solution.ts[-1][0] * (1 if key is None else t1)
    last = jax.tree.map(lambda y: y[0], last)
    return Followed(states, last, t, solution.stats["num_steps"], status.astype(jnp.int32))


def _ended(hopeless: Array, limit: Array, t: Any, y: PyTree, args: Any, **_: Any) -> Array:
    return hopeless | ~(total(jnp.square, y) < limit)
