"""One run of a network: the stepper and the termination rule that its settings ask for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._types import Integer, Real
from ..networks import AbstractNetwork, State, is_system, refuse_noise
from ..numerics import by_precision, float_tree, whole
from ..problems import Flat, Vector, check_problem
from ..problems.optimality import Report, slopes_down
from ._adaptive_stepper import AdaptiveStepper, is_explicit
from ._convergence_tests import KKTTest, RestTest, position, smoothed_problem_at
from ._diagnosis import Diagnosis
from ._flow import Flow
from ._loop import AbstractStepper, AtFinalTime, Observer, run
from ._network_stepper import AbstractNetworkStepper, own_stepper
from ._on_convergence import OnConvergence
from ._orbit import OrbitTest
from ._solvers import UnrolledTsit5, own_solver, with_tolerances
from ._status import Status
from ._step_limit import step_limit
from ._tolerance import StepTolerance, ToleranceCeiling, squared_distance_to_limit
from ._user_error import ErrorFunction

# The default `tol` of one solve, in float64 and in float32: about half of the digits.
_TOL = (1e-8, 1e-4)
# That of a batch, which trades digits for speed, and of a problem with smoothed kinks.
LOOSE_TOL = (1e-6, 1e-3)
MAX_STEPS = 50_000


class Settings(eqx.Module):
    """How to run a network. The numbers are arrays, so that new values do not recompile."""

    t1: Real | None
    """The final time. With None the run goes on until it converges."""
    tol: Real
    rtol: Real
    atol: Real
    max_steps: Integer
    solver: diffrax.AbstractSolver | None = None
    """By default the network's own."""
    unrolled: bool = eqx.field(static=True, default=False)
    """Whether Tsit5 has its stages written out, as a kernel needs."""
    spread: np.ndarray | Array | None = None
    """The range of each entry of x over a batch of starts. See `ToleranceCeiling`."""
    must_rest: bool = eqx.field(static=True, default=True)
    """As `KKTTest.must_rest`."""
    step_fraction: Real | None = None
    """As `StepTolerance.step_fraction`."""
    max_step: Real | None = None
    error: ErrorFunction | None = None
    """The user's own measure of error, for settling times, tables and plots."""
    tests_kinks: bool = eqx.field(static=True, default=False)
    """Whether to look for a descent direction from a kink at the end. `solve` does so itself."""


class Outcome(NamedTuple):
    """The end of a run."""

    t: Array
    state: PyTree
    report: Report
    status: Array
    steps: Array
    observations: tuple[PyTree, ...] = ()
    """What each observer's `finish` returned."""
    effort: Array | None = None


def first_state(network: AbstractNetwork, x0: PyTree) -> tuple[PyTree, Array]:
    """The state for x0, which may be a `State` already, and whether the network refuses it."""
    given = isinstance(x0, State)
    x = network.output(x0) if given else float_tree(x0, "x0")
    check_problem(network.problem, x, dense=not network.matrix_free)
    return _completed(network, x0) if given else network.init(x), network.refuses(x)


def _completed(network: AbstractNetwork, state: State) -> State:
    """A velocity or an integral that the user left out starts as it usually does."""
    if state.v is not None or state.z is not None:
        return state
    usual = network.init(network.output(state))
    return replace(state, v=usual.v, z=usual.z) if isinstance(usual, State) else state


def reported_point(flat: Flat, end: Outcome) -> Flat:
    """The problem at the x to report. If solved, that has a regulariser's exact zeros."""
    if end.report.prox_point is None:
        return flat
    return flat.moved_to(jnp.where(end.status == Status.SOLVED, end.report.prox_point.x, flat.x))


def default_tol(network: AbstractNetwork | None = None, kinks: bool = False) -> Array:
    """For a single solve."""
    kinks = kinks or (network is not None and network.kink_width(0.0) is not None)
    return jnp.asarray(by_precision(*(LOOSE_TOL if kinks else _TOL)))


def step_budget(max_steps: Integer) -> np.ndarray:
    """`max_steps`, checked, and small enough for an int32 to count past it."""
    return np.asarray(min(whole(max_steps, "max_steps"), 2**30), np.int32)


def stepper_for(network: AbstractNetwork, flow: Flow, settings: Settings) -> AbstractNetworkStepper:
    """The network's own stepper, or else the adaptive one, with one step to a stride."""
    refuse_noise(network)
    if (own := own_stepper(network, settings.max_steps)) is not None:
        return own
    solver = own_solver(network) if settings.solver is None else settings.solver
    if settings.unrolled and type(solver) is diffrax.Tsit5:
        solver = UnrolledTsit5()
    rtol, atol, spread = settings.rtol, settings.atol, settings.spread
    state = flow.state(flow.start)
    tolerance = StepTolerance(
        rtol=rtol,
        atol=atol,
        tol=settings.tol,
        kink_width=network.kink_width,
        ceiling=None if spread is None else ToleranceCeiling.of(network, state, spread, rtol),
        step_fraction=settings.step_fraction,
        to_limit=squared_distance_to_limit(flow, rtol, atol) if is_explicit(solver) else None,
    )
    return AdaptiveStepper(
        solver=with_tolerances(solver, rtol, atol),
        tolerance=tolerance,
        max_steps=settings.max_steps,
        max_step=step_limit(network, state, settings.t1, settings.max_step).longest,
    )


def _with_strides(
    stepper: AbstractNetworkStepper, converges: bool, observers: Sequence[Observer]
) -> AbstractNetworkStepper:
    """The stepper with strides and blocks that make observing cheap beside stepping."""
    # A block must divide `OnConvergence.explicit_steps`.
    steps = 1 if not stepper.explicit else 4 if converges else 5 if observers else 8
    block = steps * min((o.sample_every for o in observers if o.sample_every), default=1)
    # In float32 one step can span a whole time constant, so the observers see every step.
    stride = 1 if observers and by_precision(False, True) else steps
    return replace(stepper, stride=stride, block=block // stride)


def run_network(
    network: AbstractNetwork,
    state: PyTree,
    refused: Array,
    settings: Settings,
    observe: Callable[[Flow, AbstractStepper], Sequence[Observer]] | None = None,
    origin: Vector | None = None,
    effort: bool = False,
) -> Outcome:
    """Run to `settings.t1`, or until convergence, and test the end point.

    Args:
        network: The dynamics.
        state: Its first state.
        refused: Whether the network refuses that start.
        settings: The tolerances and limits.
        observe: Makes the observers.
        origin: The user's start, if this run only carries on from another.
        effort: Whether to accumulate ∫‖ẏ‖² dt.
    """
    flow, converges = Flow(network, state), settings.t1 is None
    stepper = stepper_for(network, flow, settings)
    observers = () if observe is None else observe(flow, stepper)
    must_rest = settings.must_rest and not network.problem.time_varying
    stepper = replace(
        _with_strides(stepper, converges, observers),
        # The test for orbits would slow a short explicit run, and a long one is retried implicitly.
        orbit_test=OrbitTest() if must_rest and (converges or not stepper.explicit) else None,
        keeps_furthest=network.problem.can_rotate,
        keeps_effort=effort,
    )
    x0 = position(network, state)
    test = (RestTest if is_system(network) else KKTTest)(
        network, flow, stepper, x0 if origin is None else origin, settings.tol, must_rest
    )
    first = stepper.init(flow).stopped_if(refused, Status.REFUSED)
    first = first.stopped_if(~jnp.isfinite(x0).all(), Status.BAD_START)
    if settings.t1 is None:
        last, convergence, observations = run(flow, stepper, OnConvergence(test), observers, first)
        end = convergence.best
        last = last._replace(t=end.t, y=end.y)
    else:
        rule = AtFinalTime(jnp.asarray(settings.t1))
        last, _, observations = run(flow, stepper, rule, observers, first)
        end = test(last)
        if stepper.max_step is not None:
            # A pulse may still be to come, so a run that ran out of steps has not converged.
            end = end._replace(converged=end.converged & (last.status != Status.MAX_STEPS))
    state, descends = flow.state(last.y), False
    if settings.tests_kinks:
        flat = smoothed_problem_at(network, last.t, state)
        descends = slopes_down(flat, end.report, end.converged)
    return Outcome(
        t=last.t,
        state=state,
        report=end.report,
        status=Diagnosis(network, flow, settings.tol).status(last, end, descends),
        steps=last.steps,
        observations=observations,
        effort=last.effort,
    )
