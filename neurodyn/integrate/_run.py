"""One run of a network: to a given time, or until the KKT error says that it has settled."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..networks._base import AbstractNetwork, State
from ..numerics._arrays import by_precision, largest, machine_eps, select
from ..problems._check import check_problem
from ..problems._flat import Flat, Vector
from ..problems._kinks import rounded
from ..problems._kkt import Report, kkt
from ..problems._lengths import ordinary
from ._flow import Flow, total
from ._solvers import UnrolledTsit5, own_solver
from ._status import RUNNING, Status, past_precision
from ._stepper import Progress, Stepper

FOREVER = 1e30
# The verdict costs as much as several implicit steps, so it waits for this many strides.
_LEG = 8


class Settings(eqx.Module):
    """With no `t1` the run settles. With no `solver` it takes the network's own."""

    t1: Any
    tol: Any
    rtol: Any
    atol: Any
    max_steps: Any
    solver: Any = None
    scalars: bool = eqx.field(static=True, default=False)


class Watcher(Protocol):
    """Keeps notes along a trajectory, so that the trajectory need not be stored."""

    def start(self) -> Any: ...
    def update(self, notes: Any, before: Progress, after: Progress) -> Any: ...
    def finish(self, notes: Any) -> Any: ...


class Outcome(NamedTuple):
    t: Array
    state: PyTree
    report: Report
    status: Array
    steps: Array
    notes: Any


class _Unwatched:
    def start(self) -> None: ...
    def update(self, notes: Any, before: Progress, after: Progress) -> None: ...
    def finish(self, notes: Any) -> None: ...


def first_state(network: AbstractNetwork, x0: PyTree) -> tuple[PyTree, Array]:
    """The state for x0, which may be a `State` already, and whether the network refuses it."""
    given = isinstance(x0, State)
    x = network.output(x0) if given else x0
    check_problem(network.problem, x)
    return x0 if given else network.init(x0), network.refuses(x)


def position(network: AbstractNetwork, state: PyTree) -> Vector:
    """The x that a state stands for, as one vector."""
    return ravel_pytree(network.output(state))[0]


def judge(network: AbstractNetwork, t: Array, state: PyTree, origin: Vector, tol: Array) -> Report:
    return kkt(*network.judged(t, state), origin, tol, network.kink_width(t))


def smooth_view(network: AbstractNetwork, t: Array, state: PyTree) -> Flat:
    """The problem as the network sees it, which has the derivatives that the user's may lack."""
    return rounded(network.judged(t, state)[0], network.kink_width(t))


def default_tol(network: AbstractNetwork | None = None, kinks: bool = False) -> Array:
    """For a single solve. Rounding inside a smoothed kink limits what can be shown there."""
    kinks = kinks or (network is not None and network.kink_width(0.0) is not None)
    return jnp.asarray(by_precision(1e-6, 1e-3) if kinks else by_precision(1e-8, 1e-4))


def run(
    network: AbstractNetwork,
    state: PyTree,
    refused: Array,
    settings: Settings,
    watch: Callable[[Stepper], Watcher] | None = None,
    origin: Vector | None = None,
) -> Outcome:
    """`origin` is the user's start, if this run only carries on from another."""
    origin = position(network, state) if origin is None else origin
    solver = own_solver(network) if settings.solver is None else settings.solver
    explicit = isinstance(solver, diffrax.AbstractERK)
    flow = Flow(network, state, settings.scalars and explicit)
    if settings.scalars and type(solver) is diffrax.Tsit5:
        solver = UnrolledTsit5()
    t1 = jnp.asarray(FOREVER if settings.t1 is None else settings.t1)
    stepper = Stepper(flow, solver, t1, settings.rtol, settings.atol, settings.max_steps)
    watcher: Watcher = _Unwatched() if watch is None else watch(stepper)

    # A watcher and a verdict look in between strides. With neither, longer ones cost less.
    count = 1 if not explicit else 4 if watch or settings.t1 is None else 12
    ahead = stepper.way_to_go() if explicit else None

    def stride(carry: tuple[Progress, Any], strictness: Any = 1.0) -> tuple[Progress, Any]:
        if ahead is not None:
            # An explicit solver hovers at its tolerance, which must be under `tol` of the way come.
            way = jnp.sqrt(jnp.maximum(ahead, stepper.distance(flow.start, carry[0].y)))
            needed = jnp.minimum(10 / (settings.tol * way), stepper.strictest)
            strictness = jnp.maximum(strictness, needed)
        if (width := network.kink_width(carry[0].t)) is not None:
            # A step error wider than a kink would chatter across it.
            needed = settings.rtol / jnp.maximum(width / 10, 20 * machine_eps())
            strictness = jnp.maximum(strictness, needed)
        after = stepper.advance(carry[0], count, strictness)
        return after, watcher.update(carry[1], carry[0], after)

    first = stepper.start()
    status = jnp.where(refused, Status.REFUSED, first.status)
    bad = ~jnp.isfinite(position(network, state)).all()
    first = first._replace(status=jnp.where(bad, Status.BAD_START, status).astype(jnp.int32))
    carry = (first, watcher.start())
    verdict = lambda p: judge(network, p.t, flow.state(p.y), origin, settings.tol)
    if settings.t1 is None:
        leg = functools.partial(_explicit_leg if explicit else _implicit_leg, stride)
        (last, notes), report = _settle(
            stepper, leg, verdict, carry, settings.tol, network.kink_width
        )
    else:
        last, notes = jax.lax.while_loop(lambda c: c[0].status == RUNNING, stride, carry)
        report = verdict(last)
    status = _diagnose(network, flow, last, report, settings.tol)
    return Outcome(last.t, flow.state(last.y), report, status, last.steps, watcher.finish(notes))


def _explicit_leg(stride: Callable, carry: tuple, strictness: Array) -> tuple[tuple, Any]:
    """The strides between two verdicts, and their work in implicit steps."""
    return jax.lax.fori_loop(0, _LEG, lambda _, c: stride(c, strictness), carry), 1


def _implicit_leg(stride: Callable, carry: tuple, strictness: Array) -> tuple[tuple, Any]:
    """Near the limit each step is ten times the last, so growth in t ends a leg too."""

    def going(pair: tuple) -> Array:
        (p, _), count = pair
        return (count == 0) | ((count < _LEG) & (p.t < 8 * carry[0].t) & (p.status == RUNNING))

    advance = lambda pair: (stride(pair[0], strictness), pair[1] + 1)
    return jax.lax.while_loop(going, advance, (carry, jnp.int32(0)))


class _Settling(NamedTuple):
    carry: tuple[Progress, Any]
    best: tuple[Array, Any, Report]
    """Time, state and report: the best if it is within the tolerance, else the latest."""
    mark: tuple[Array, Array, Any]
    """The time, error and state when the run last made headway."""
    strictness: Array
    spare: Array
    idle: Array
    done: Array
    begun: Array


def _settle(
    stepper: Stepper, leg: Callable, verdict: Callable, carry: tuple, tol: Array, width: Callable
) -> tuple[tuple[Progress, Any], Report]:
    def body(s: _Settling) -> _Settling:
        # The first pass only judges the start, so that the verdict is compiled once.
        (p, notes), work = select(s.begun, leg(s.carry, s.strictness), (s.carry, 1))
        report = verdict(p)
        met = s.best[2].error <= tol
        best = select(met & ~(report.error < s.best[2].error), s.best, (p.t, p.y, report))
        # A few more legs buy a wide margin, so go on for as long as they gain anything.
        ripe = met if width(p.t) is None else met & (width(p.t) < 1.01 * width(FOREVER))
        spare = s.spare + ripe * (work * jnp.where(report.error < s.best[2].error, 1, 30)).astype(
            jnp.int32
        )
        done = (report.error <= 1e-3 * tol) | (spare >= 120)
        moved = stepper.distance(s.mark[2], p.y) > 100
        headway = moved | (p.t > 2 * s.mark[0]) | (report.error < 0.9 * s.mark[1])
        mark = select(headway, (p.t, jnp.minimum(s.mark[1], report.error), p.y), s.mark)
        idle = jnp.where(headway, 0, s.idle + work).astype(jnp.int32)
        # A run can hover at the step tolerance, as on a kink of the field; a finer one frees it.
        finer = jnp.minimum(stepper.strictest, 10 * s.strictness)
        strictness = jnp.where(moved, 1, jnp.where(idle // 20 > s.idle // 20, finer, s.strictness))
        stalled = (p.status == Status.UNFINISHED) | ((p.status == RUNNING) & (idle > 200))
        p = p._replace(status=jnp.where(stalled, Status.STALLED, p.status).astype(jnp.int32))
        done = done | (p.status != RUNNING)
        return _Settling((p, notes), best, mark, strictness, spare, idle, done, jnp.array(True))

    first, no, zero = carry[0], jnp.array(False), jnp.zeros((), jnp.int32)
    verdict = jax.jit(verdict)
    blank = jax.tree.map(
        lambda a: jnp.full(a.shape, jnp.inf, a.dtype), jax.eval_shape(verdict, first)
    )
    start = _Settling(
        carry,
        (first.t, first.y, blank),
        (first.t, blank.error, first.y),
        first.t + 1,
        zero,
        zero,
        no,
        no,
    )
    end = jax.lax.while_loop(lambda s: ~s.done, body, start)
    (last, notes), (t, y, report) = end.carry, end.best
    return (last._replace(t=t, y=y), notes), report


def _diagnose(
    network: AbstractNetwork, flow: Flow, last: Progress, report: Report, tol: Array
) -> Array:
    status, state = last.status, flow.state(last.y)
    flat = network.judged(last.t, state)[0]
    begin = network.judged(0.0, flow.state(flow.start))[0]
    speed = total(jnp.abs, flow.field(last.t, last.y))
    still = (status == Status.UNFINISHED) & (speed * last.t < 1e-2 * largest(report.step[0]))
    still = still & (report.stationarity <= tol**0.5)
    grown = (largest(flat.x) > 1e3 * largest(ordinary(begin.x))) | (
        jnp.abs(flat.f(flat.x)) > 1e8 * (1 + jnp.abs(begin.f(begin.x)))
    )
    broken = ~jnp.isfinite(flat.f(flat.x) + report.scale + report.feasibility)
    collapsed = status == Status.SINGULAR
    stopped = (
        (status == Status.STALLED) | (status == Status.MAX_STEPS) | (status == Status.UNFINISHED)
    )
    cases = [
        ((status == Status.BAD_START) | (status == Status.REFUSED), status),
        (report.error <= tol, Status.SOLVED),
        (collapsed & grown, Status.DIVERGED),
        ((status == Status.DIVERGED) & ~grown & (report.feasibility > tol), Status.INFEASIBLE),
        (broken & (status != Status.DIVERGED), Status.NOT_FINITE),
        (stopped & past_precision(tol, report.error), Status.LOW_PRECISION),
        (stopped & report.cusp, Status.DEGENERATE_CONSTRAINTS),
        (((status == Status.STALLED) | still) & (report.feasibility > tol), Status.INFEASIBLE),
    ]
    for condition, result in reversed(cases):
        status = jnp.where(condition, result, status)
    return status.astype(jnp.int32)
