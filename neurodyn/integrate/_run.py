"""One run of a network: to a given time, or until the KKT error says that it has settled."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..networks import AbstractNetwork, State, refuse_noise
from ..numerics import by_precision, float_tree, largest, machine_eps, ratio, whole
from ..problems import Flat, Vector, check_problem, is_large, rounded
from ..problems.optimality import Report, Way, as_rows, kkt, slopes_down
from ._diagnosis import diagnose
from ._flow import Flow
from ._settle import FOREVER, Carry, Judged, Rules, settle
from ._solvers import UnrolledTsit5, own_solver
from ._status import RUNNING, Status, first_of
from ._step_limit import step_limit
from ._stepper import AdaptiveStepper, Progress
from ._tolerance import ROUNDINGS, ToleranceCeiling

# A step moves x by up to about three times its distance from the limit. Passing through is faster.
_AT_REST = 10
# The default `tol` of one solve is about half the digits. Rounding inside a smoothed kink limits
# what can be shown there, and a batch trades the same digits for speed.
_TOL, LOOSE_TOL = (1e-8, 1e-4), (1e-6, 1e-3)
# The default budget of steps, and the most that an int32 can count with room to spare.
MAX_STEPS, _COUNTABLE = 50_000, 2**30
# Explicit steps in a stride. A verdict or a watcher looks in between, and with neither, longer
# strides cost less.
_SETTLING_STRIDE, _WATCHED_STRIDE, _PLAIN_STRIDE = 4, 5, 8
# Strides between two reviews, for an implicit solver and for an explicit one.
_REVIEWED = (4, 2)
# A step's tolerance must be this many times finer than a distance that the run has to resolve.
_FINER = 10


class Settings(eqx.Module):
    """With no `t1` the run settles. With no `solver` it takes the network's own."""

    t1: Any
    tol: Any
    rtol: Any
    atol: Any
    max_steps: Any
    solver: Any = None
    unrolled: bool = eqx.field(static=True, default=False)
    """Whether Tsit5 has its stages written out, as a native kernel needs."""
    spread: Any = None
    """The range of each entry of x over a batch of starts, which its tolerance then follows."""
    rests: bool = eqx.field(static=True, default=True)
    """Whether the run must come to rest at its answer, or need only find it."""
    rough: Any = None
    """If only the limit matters: the share of a step's length that its error may be."""
    max_step: Any = None
    tests_kinks: bool = eqx.field(static=True, default=False)
    """Whether to look for a slope down from a kink at the end. `solve` does so with the kind."""


class Stride(NamedTuple):
    """A few steps, and the error that each state was allowed in them."""

    before: Progress
    after: Progress
    usual: Any
    """The tolerance if the watcher had asked for nothing."""
    tolerance: Any


class Observer:
    """Keeps notes along a trajectory, so that the trajectory need not be stored."""

    reviews = False
    """Whether it wants `review`, and the run's effort."""

    def init(self) -> Any: ...

    def update(self, notes: Any, stride: Stride) -> Any: ...

    def review(self, notes: Any, p: Progress) -> Any:
        """A dearer look than `update`, after every few strides."""

    def tolerance(self, notes: Any) -> Any:
        """A finer tolerance for each state in the next stride, or None."""

    def wants_more(self, notes: Any) -> Any:
        """Whether a run that has settled should go on a little."""
        return False

    def needs_more(self, notes: Any) -> Any:
        """Whether it must go on, at any cost."""
        return False

    def finish(self, notes: Any) -> Any:
        return notes


class Outcome(NamedTuple):
    t: Array
    state: PyTree
    report: Report
    status: Array
    steps: Array
    notes: Any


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


def position(network: AbstractNetwork, state: PyTree) -> Vector:
    """The x that a state stands for, as one vector."""
    return ravel_pytree(network.output(state))[0]


def check_optimality(
    network: AbstractNetwork,
    t: Array,
    state: PyTree,
    origin: Vector,
    tol: Array,
    furthest: Any = None,
) -> Report:
    """`furthest` is as in `Progress`."""
    flat, guess = network.judged(t, state)
    flat.probed = is_matrix_free_test(network, flat)
    if furthest is not None:
        furthest = position(network, ravel_pytree(state)[1](furthest))
    way = Way(origin, furthest, network.copies(state))
    return kkt(flat, guess, way, tol, network.kink_width(t))


def is_matrix_free_test(network: AbstractNetwork, flat: Flat) -> bool:
    """Whether the verdict, like the network, is to form no matrix."""
    return network.matrix_free and is_large(flat)


def problem_at(network: AbstractNetwork, t: Array, state: PyTree) -> Flat:
    """The problem as the verdict sees it."""
    flat = network.judged(t, state)[0]
    flat.probed = is_matrix_free_test(network, flat)
    return flat


def reported_point(flat: Flat, end: Outcome) -> Flat:
    """The problem at the x to report. If solved, that has a regulariser's exact zeros."""
    if end.report.foot is None:
        return flat
    return flat.moved_to(jnp.where(end.status == Status.SOLVED, end.report.foot.x, flat.x))


def smoothed_problem_at(network: AbstractNetwork, t: Array, state: PyTree) -> Flat:
    """The problem as the network sees it, which has the derivatives that the user's may lack."""
    return rounded(problem_at(network, t, state), network.kink_width(t))


def default_tol(network: AbstractNetwork | None = None, kinks: bool = False) -> Array:
    """For a single solve."""
    kinks = kinks or (network is not None and network.kink_width(0.0) is not None)
    return jnp.asarray(by_precision(*(LOOSE_TOL if kinks else _TOL)))


def step_budget(max_steps: Any) -> np.ndarray:
    return np.asarray(min(whole(max_steps, "max_steps"), _COUNTABLE), np.int32)


def run_network(
    network: AbstractNetwork,
    state: PyTree,
    refused: Array,
    settings: Settings,
    watch: Callable[[AdaptiveStepper], Observer] | None = None,
    origin: Vector | None = None,
) -> Outcome:
    """`origin` is the user's start, if this run only carries on from another."""
    origin = position(network, state) if origin is None else origin
    stepper = stepper_for(network, state, settings)
    flow, watcher = stepper.flow, Observer() if watch is None else watch(stepper)
    timed = _WATCHED_STRIDE if watch else _PLAIN_STRIDE
    count = 1 if not stepper.explicit else _SETTLING_STRIDE if settings.t1 is None else timed
    # In float32 a step can take a rate's whole time constant, so a watcher is shown each one.
    looks = count if watch and by_precision(False, True) else 1
    stride = _repeated(strides(network, settings, stepper, watcher, count // looks), looks)
    joined = _REVIEWED[stepper.explicit] if watcher.reviews else 1
    stride = _reviewed(_repeated(stride, joined), watcher) if watcher.reviews else stride
    rests = settings.rests and not network.problem.time_varying
    place = lambda y: _places(network, flow.state(y))

    def verdict(p: Progress) -> Judged:
        report = check_optimality(network, p.t, flow.state(p.y), origin, settings.tol, p.furthest)
        settled = report.error <= settings.tol
        if rests:
            # Along a set of answers, rounding times a huge step looks like a move, until time ends.
            stays = _near(place(p.y), place(stepper.ahead(p)), report, settings.tol)
            settled &= stays | (p.t >= FOREVER)
        return Judged(p.t, p.y, report, settled)

    def left(best: Judged, now: Judged) -> Array:
        near = _near(place(best.y), place(now.y), best.report, settings.tol)
        return rests & ~now.settled & ~near & (now.report.error < jnp.inf)

    # Looking for an orbit would slow a short explicit run; a long one is retried implicitly.
    first = stepper.start(rests and (settings.t1 is None or not stepper.explicit))
    first = first if network.problem.has_objective else first._replace(furthest=first.y)
    first = first._replace(effort=0 * first.t) if watcher.reviews else first
    status = jnp.where(refused, Status.REFUSED, first.status)
    bad = ~jnp.isfinite(position(network, state)).all()
    first = first._replace(status=jnp.where(bad, Status.BAD_START, status).astype(jnp.int32))
    carry = (first, watcher.init())
    if settings.t1 is None:
        rules = (stride, verdict, left, watcher.wants_more, network.kink_width, settings.tol)
        (last, notes), end = settle(stepper, Rules(*rules, watcher.needs_more, joined), carry)
    else:
        last, notes = jax.lax.while_loop(lambda c: c[0].status == RUNNING, stride, carry)
        end = verdict(last)
        if stepper.longest is not None:
            # A pulse may still be to come, so a run that ran out of steps has not settled.
            end = end._replace(settled=end.settled & (last.status != Status.MAX_STEPS))
    status = diagnose(network, flow, last, end, settings.tol)
    state = flow.state(last.y)
    if settings.tests_kinks:
        down = slopes_down(
            smoothed_problem_at(network, last.t, state), end.report, status == Status.SOLVED
        )
        status = first_of([(down, Status.NOT_A_MINIMUM)], status)
    return Outcome(last.t, state, end.report, status, last.steps, watcher.finish(notes))


def stepper_for(network: AbstractNetwork, state: PyTree, settings: Settings) -> AdaptiveStepper:
    refuse_noise(network)
    solver = own_solver(network) if settings.solver is None else settings.solver
    flow = Flow(network, state)
    if settings.unrolled and type(solver) is diffrax.Tsit5:
        solver = UnrolledTsit5()
    t1 = jnp.asarray(FOREVER if settings.t1 is None else settings.t1)
    longest = step_limit(network, state, settings.t1, settings.max_step).longest
    ceiling = None
    if settings.spread is not None:
        ceiling = ToleranceCeiling(network, flow, settings.spread, settings.rtol, settings.atol)
    limits = (settings.max_steps, settings.rough, longest)
    return AdaptiveStepper(flow, solver, t1, settings.rtol, settings.atol, *limits, ceiling=ceiling)


def strides(
    network: AbstractNetwork,
    settings: Settings,
    stepper: AdaptiveStepper,
    watcher: Observer,
    count: int,
) -> Callable[..., Carry]:
    """A function that takes `count` steps, as fine as the run needs, and tells the watcher."""
    flow, ahead = stepper.flow, stepper.way_to_go() if stepper.explicit else None
    ceiling = stepper.ceiling

    def stride(carry: Carry, strictness: Any = 1.0) -> Carry:
        p, notes = carry
        if ahead is not None:
            # An explicit solver hovers at its tolerance, which must be under `tol` of the way come.
            way = jnp.sqrt(jnp.maximum(ahead, stepper.distance(flow.start, p.y)))
            needed = jnp.minimum(_FINER / (settings.tol * way), stepper.strictest)
            strictness = jnp.maximum(strictness, needed)
        if (width := network.kink_width(p.t)) is not None:
            # A step error wider than a kink would chatter across it.
            needed = settings.rtol / jnp.maximum(width / _FINER, ROUNDINGS * machine_eps())
            strictness = jnp.maximum(strictness, needed)
        usual = finer = None
        if ceiling is not None:
            usual, finer = ceiling.at(p.y), ceiling.at(p.y, watcher.tolerance(notes))
        after = stepper.advance(p, count, strictness, finer)
        allowed = (stepper.tolerance(p.y, after.y, strictness, most) for most in (usual, finer))
        return after, watcher.update(notes, Stride(p, after, *allowed))

    return stride


def _repeated(stride: Callable[..., Carry], times: int) -> Callable[..., Carry]:
    if times == 1:
        return stride
    return lambda carry, *rest: jax.lax.fori_loop(0, times, lambda _, c: stride(c, *rest), carry)


def _reviewed(stride: Callable[..., Carry], watcher: Observer) -> Callable[..., Carry]:
    def reviewed(carry: Carry, *rest: Any) -> Carry:
        p, notes = stride(carry, *rest)
        return p, watcher.review(notes, p)

    return reviewed


def _places(network: AbstractNetwork, state: PyTree) -> Array:
    """A row for x, or for each agent's copy of it: their mean can rest while they part."""
    copies = network.copies(state)
    return position(network, state)[None] if copies is None else as_rows(copies)


def _near(x: Array, other: Array, report: Report, tol: Array) -> Array:
    """Whether each row of `other` is about as near to x's as the answer is, or as `tol` allows."""
    reach = jnp.maximum(tol, largest(ratio(report.step[0], report.lengths)))
    return (jnp.abs(other - x) <= _AT_REST * reach * report.lengths[None]).all()
