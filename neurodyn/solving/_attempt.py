"""One round of `solve` on a general problem: run a network, and name the end."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..integrate import (
    HOVER,
    Outcome,
    Rodas4,
    Settings,
    Status,
    first_of,
    past_precision,
    run_network,
)
from ..numerics import by_precision, largest, ratio
from ..problems import Flat, Vector, jacobian, local_scales, rounded
from ..problems.optimality import MINIMUM, Curvature, Way, curvature, kkt, ordinary
from ._barrier_path import Manner, follow
from ._choice import Method
from ._runaway import falls_without_limit
from ._scaled import Scaled
from ._survey import Survey

# Only the limit matters, and Rodas4 lands on it however roughly it follows the path.
_ROUGH_RTOL, _ROUGH_ATOL = 1e-3, (1e-5, 1e-4)
# A run has run off once x or −f is this many times its size at the start.
_RAN_OFF = (1e10, 1e6)
# The scaled x starts at about 1. Past this size it may have dragged the multipliers with it.
_DRAGGED = 1e6
# A scaled multiplier of a feasible problem is about 1, and never near this.
_PRESSURE = (1e7, 1e4)
# A runaway is followed with loose steps, so it keeps to its constraints only this closely.
_RUNAWAY_BREACH = 1e-4


class Plan(NamedTuple):
    """All that differs from one round to the next."""

    start: Vector
    rho: Array
    widest: Array | None
    floor: Array
    """The first width of a rounded kink, and the least."""
    fenced: Array
    """Whether the functions must never see a point outside the bounds."""
    goes_on: Array
    """Whether the start is where the last round ended."""
    patient: Array
    weight: Array
    restoring: Array
    """These three are as in `Manner`."""


class Attempt(NamedTuple):
    end: Outcome
    """Its state is the flat x, and its notes are the kinks' last width."""
    shape: Curvature
    objective: Array
    was_feasible: Array
    """Whether the round is known to have met the constraints anywhere."""


class Task(NamedTuple):
    """All that the rounds share. `flat` has the shape of the user's x."""

    flat: Flat
    tol: Array
    solver: Any
    method: Method
    widest: Array | None
    """The first width of a rounded kink, if there are any."""

    def at(self, x: Vector) -> Flat:
        return Flat(self.flat.problem, self.flat.unravel(x))


def attempt(task: Task, survey: Survey, origin: Vector, plan: Plan, budget: Array) -> Attempt:
    """`origin` is where the first round began."""
    follower = _by_long_steps if task.method.long_steps else _by_solver
    end, was_feasible = follower(task, survey, origin, plan, budget)
    here = task.at(end.state)
    shape = curvature(rounded(here, end.notes), end.report)
    # So far off, rounding can pass for a zero gradient, but not for a strict minimum.
    far = (end.status == Status.UNBOUNDED) | (end.status == Status.DIVERGED)
    found = far & (end.report.error <= task.tol) & (shape.kind == MINIMUM)
    end = end._replace(status=first_of([(found, Status.SOLVED)], end.status))
    return Attempt(end, shape, here.f(here.x), was_feasible | (end.status == Status.SOLVED))


def _by_long_steps(
    task: Task, survey: Survey, origin: Vector, plan: Plan, budget: Array
) -> tuple[Outcome, Array]:
    tol, manner = task.tol, Manner(plan.patient, plan.weight, budget, plan.restoring)
    end = follow(task.at(plan.start), survey, tol, manner)
    report = kkt(task.at(end.x), end.multipliers, Way(origin, end.furthest), tol)
    halts = jnp.array([Status.STALLED, Status.MAX_STEPS, Status.DEGENERATE_CONSTRAINTS])
    stopped = (end.status == halts).any()
    cases = [
        (stopped & (report.error <= tol), Status.SOLVED),
        (stopped & past_precision(tol, report.error), Status.LOW_PRECISION),
        (stopped & report.cusp, Status.DEGENERATE_CONSTRAINTS),
    ]
    outcome = Outcome(end.time, end.x, report, first_of(cases, end.status), end.steps, None)
    return outcome, end.was_feasible | (plan.restoring & (report.feasibility <= tol))


def _by_solver(
    task: Task, survey: Survey, origin: Vector, plan: Plan, budget: Array
) -> tuple[Outcome, Array]:
    (flat, tol, solver, method, _), widest = task, plan.widest
    start = rounded(task.at(plan.start), widest)
    scales = local_scales(start, survey.grown(plan.start))
    # A steep wall is flat on one side and huge on the other, so no point nearby is a guide.
    g, G = jacobian(start.g, start.x)
    size = jnp.maximum(largest(G * scales.x[None, :], 1), jnp.abs(g))
    scales = scales._replace(g=jnp.where((size > 0) & (size < jnp.inf), 1 / size, scales.g))
    settled = (plan.rho, widest, plan.floor, plan.fenced, method)
    network = Scaled(flat.problem, flat.like, plan.start, scales, *settled)
    rough = solver is None or isinstance(solver, Rodas4)
    steps = (_ROUGH_RTOL, by_precision(*_ROUGH_ATOL)) if rough else (HOVER * tol, HOVER * tol)
    settings = Settings(None, tol, *steps, budget, solver, rests=False)
    end = run_network(network, network.init(plan.start), jnp.array(False), settings, origin=origin)
    here = Flat(flat.problem, network.output(end.state))
    status = _reconsider(here, end, tol, origin)
    end = end._replace(state=here.x, status=status, notes=network.kink_width(end.t))
    # The flow keeps no record of its way, so a runaway's own feasibility must serve.
    return end, status == Status.UNBOUNDED


def _reconsider(here: Flat, end: Outcome, tol: Array, origin: Vector) -> Array:
    """Name what diverged: f at a feasible x means unbounded, and multipliers alone infeasible."""
    size = largest(end.state.x)
    pressure = largest(ravel_pytree((end.state.lam, end.state.u, end.state.weight))[0])
    c, C = jacobian(here.rows, here.x)
    c = jnp.where(jnp.arange(c.size) < here.n_eq, c, jnp.maximum(c, 0))
    feasible = largest(ratio(c, largest(C * ordinary(here.x)[None, :], 1))) < _RUNAWAY_BREACH
    halted = (end.status == Status.DIVERGED) | (end.status == Status.STALLED)
    far = largest((here.x - origin) / ordinary(origin)) > by_precision(*_RAN_OFF)
    deep = here.f(here.x) < -by_precision(*_RAN_OFF) * jnp.maximum(jnp.abs(here.f(origin)), 1)
    ran = halted & (far | deep)
    pressed = (pressure > by_precision(*_PRESSURE)) & (end.report.feasibility > tol)
    pressed &= size < _DRAGGED
    status = jnp.where(end.status == Status.INFEASIBLE, Status.STALLED, end.status)
    status = jnp.where(pressed & (end.status != Status.SOLVED), Status.INFEASIBLE, status)
    falling = falls_without_limit(here.f, origin, here.x)
    return first_of([(ran & feasible & falling & ~pressed, Status.UNBOUNDED)], status)
