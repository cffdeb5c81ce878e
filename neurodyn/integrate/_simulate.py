"""Following a network's flow exactly as it is defined."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._types import Numbers, Real, Seed
from ..drivers import CHECK_TIME, call_linked
from ..networks import AbstractNetwork, Field, as_network, is_noisy, is_system
from ..numerics import by_precision, float_tree, host_floats, is_traced, positive, random_key, whole
from ._adaptive import InitialValueProblem, StepOptions, integrate
from ._current import current
from ._diagnosis import path_status, start_faults
from ._error_control import ErrorControl, flat
from ._flow import Flow, total
from ._loop import states_at
from ._network_stepper import divergence_bound, own_stepper
from ._noise import check_noisy_solver, noisy_problem, noisy_tolerances
from ._run import first_state
from ._solvers import check_adjoint, check_solver, is_stiff, own_solver, with_tolerances
from ._status import STATUSES, Names, Status, explain, named
from ._step_limit import FEWEST_STEPS, StepLimit, step_limit

# The usual tolerances of a step, in float64 and in float32: two digits finer than a study's `tol`.
_RTOL = (1e-8, 1e-5)
_ATOL = (1e-10, 1e-6)
# An explicit solver pays little for these in float64, and conservation laws then hold to 1e-8.
_EXPLICIT_RTOL = 1e-10
_EXPLICIT_ATOL = 1e-11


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
    _of_system: bool = eqx.field(static=True, default=False)

    @property
    def status(self) -> Names:
        """How it ended: "finished", or the kind of failure."""
        return named(self.status_code, STATUSES)

    @property
    def message(self) -> Names:
        """The status in a sentence, with what to try."""
        return named(self.status_code, [explain(s, system=self._of_system) for s in STATUSES])

    def __repr__(self) -> str:
        return f"Trajectory({self.ts.shape[-1]} times, status={self.status}, steps={self.steps})"


def step_tolerances(rtol: Real | None, atol: Real | None) -> tuple[Real, Real]:
    rtol = by_precision(*_RTOL) if rtol is None else rtol
    atol = by_precision(*_ATOL) if atol is None else atol
    return positive(rtol, "rtol", or_zero=True), positive(atol, "atol")


def checked_max_step(max_step: Real | None) -> Real | None:
    """None leaves the default, and infinity sets no limit."""
    if max_step is None:
        return None
    longest = host_floats(max_step, "max_step")
    unlimited = not is_traced(longest) and longest.shape == () and longest == np.inf
    return longest if unlimited else positive(max_step, "max_step")


def simulate(
    network: AbstractNetwork | Field,
    x0: PyTree,
    ts: Numbers,
    rtol: Real | None = None,
    atol: Real | None = None,
    solver: diffrax.AbstractSolver | None = None,
    *,
    max_steps: int = 100_000,
    adjoint: diffrax.AbstractAdjoint | None = None,
    key: Seed | None = None,
    max_step: Real | None = None,
) -> Trajectory:
    """Integrate a network from x0 at time 0, with no rescaling. It works under jit, vmap and grad.

    Args:
        network: Any network, a `System`, or a function `field(t, y, args)`.
        x0: The start, or a whole `State`.
        ts: Rising times at which to save; the first need not be 0.
        rtol: The relative tolerance of each step: 1e-10, or 1e-8 for a stiff network, or 1e-5
            in float32.
        atol: The absolute one. By default it is 1e-11, 1e-10 or 1e-6, likewise, times the size of
            each state, where that is under 1.
        solver: An adaptive diffrax solver; by default the network's own.
        max_steps: The most steps to try, besides those that the default `max_step` adds.
        adjoint: One of diffrax's methods of differentiation. None is needed: the default serves
            forward mode, reverse mode and higher derivatives.
        key: A JAX key or a seed, for a `Noisy` network. Its steps are by default Heun's, and their
            errors follow the noise's size; `rtol` and `atol` can only allow larger ones.
        max_step: The longest step. By default, if the field depends on t, no step passes one of
            `ts` or is longer than 1/256 of the horizon.
    """
    network = as_network(network)
    (check_noisy_solver if is_noisy(network) else check_solver)(solver)
    check_adjoint(adjoint)
    times = _checked_times(ts)
    key, scaled = random_key(key) if is_noisy(network) else None, atol is None
    if key is not None:
        rtol, atol = noisy_tolerances(rtol, atol)
    elif not is_stiff(network):
        rtol = by_precision(_EXPLICIT_RTOL, None) if rtol is None else rtol
        atol = by_precision(_EXPLICIT_ATOL, None) if atol is None else atol
    limits = whole(max_steps, "max_steps"), checked_max_step(max_step)
    options = StepOptions(*step_tolerances(rtol, atol), solver, *limits, scaled)
    x0 = float_tree(x0, "x0")
    job = (snapshot := current(network, x0), times, options, key, adjoint)
    result = call_linked(_simulate, job, x0, (_first_velocity, (snapshot,)))
    raise_if_refused(network, result.status_code)
    return result


def _checked_times(ts: Numbers) -> Array:
    times = host_floats(ts, "ts")
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"ts must be a list of times, but it has shape {times.shape}.")
    if not is_traced(times):
        known = np.asarray(times)
        if not (np.isfinite(known).all() and (np.diff(known, prepend=0) >= 0).all()):
            raise ValueError("ts must be finite, rising, and not negative.")
    return jnp.asarray(times)


def raise_if_refused(network: AbstractNetwork, status: Array | np.ndarray | int) -> None:
    if not is_traced(status) and np.all(np.asarray(status) == Status.REFUSED):
        raise ValueError(explain("refused", network.advice("refused")))


def _first_velocity(network: AbstractNetwork, x0: PyTree) -> PyTree:
    return network(jnp.asarray(CHECK_TIME), first_state(network, x0)[0], None)


@eqx.filter_jit
def _simulate(
    network: AbstractNetwork,
    ts: Array,
    options: StepOptions,
    key: Array | None,
    adjoint: diffrax.AbstractAdjoint | None,
    x0: PyTree,
) -> Trajectory:
    state, refused = first_state(network, x0)
    faults = start_faults(network, state, refused)
    if (own := own_stepper(network, options.max_steps)) is not None:
        flow = Flow(network, state)
        rows, end = states_at(flow, own, ts)
        ys, last, steps = jax.vmap(flow.state)(rows), flow.state(end.y), end.steps
        finished, out_of_steps = end.status == Status.UNFINISHED, end.status == Status.MAX_STEPS
    else:
        hopeless = refused | faults.bad_start | faults.singular
        # JAX would keep a closure for ever, and with it the whole trace.
        ended = eqx.Partial(_ended, hopeless, divergence_bound(state))
        path = integrate(_problem(network, state, ts, options, key), ended, adjoint)
        ys, last, steps = path.ys, path.last, path.steps
        finished, out_of_steps = path.finished, path.out_of_steps
    states = jax.tree.map(lambda y: jnp.where(jnp.isfinite(y) & ~refused, y, jnp.nan), ys)
    return Trajectory(
        ts=ts,
        x=jax.vmap(network.output)(states),
        states=states,
        steps=steps,
        status_code=path_status(network, state, last, faults, finished, out_of_steps),
        agents=jax.vmap(network.copies)(states),
        _of_system=is_system(network),
    )


def _problem(
    network: AbstractNetwork, state: PyTree, ts: Array, options: StepOptions, key: Array | None
) -> InitialValueProblem:
    if key is not None:
        return noisy_problem(network, state, ts, options, key)
    limit = step_limit(network, state, ts[-1], options.max_step)
    solver = own_solver(network) if options.solver is None else options.solver
    return ordinary_problem(network, state, ts, options._replace(solver=solver), limit)


def ordinary_problem(
    field: Callable, y0: PyTree, ts: Array, options: StepOptions, limit: StepLimit
) -> InitialValueProblem:
    """ẏ = field(t, y, None), with no noise, up to the last of `ts`."""
    rtol, atol, max_steps = options.rtol, options.atol, options.max_steps
    term, start = diffrax.ODETerm(field), flat(y0)
    assumed = (start == 0).astype(start.dtype) if options.scaled else None
    stops, added = (ts, len(ts) + FEWEST_STEPS) if limit.is_default else (None, 0)
    assert options.solver is not None
    return InitialValueProblem(
        terms=term,
        solver=with_tolerances(options.solver, rtol, atol),
        control=ErrorControl(term, rtol, atol, assumed, limit.longest, stops, max_steps),
        y0=y0,
        t1=ts[-1],
        ts=ts,
        max_steps=max_steps + added,
    )


def _ended(hopeless: Array, limit: Array, t: Array, y: PyTree, args: None, **_: object) -> Array:
    return hopeless | ~(total(jnp.square, y) < limit)
