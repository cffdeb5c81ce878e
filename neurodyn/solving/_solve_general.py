"""Solving a general problem: rounds of a scaled network.

A round that falls short is carried on, and one that fails otherwise begins again nearby. A round
that ends at a saddle or a maximum is followed by one that starts a little way down from it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..integrate._run import Outcome
from ..integrate._status import Status
from ..numerics._arrays import by_precision, largest, select
from ..problems._bounds import inside
from ..problems._flat import Flat, Vector
from ..problems._kind import DEGENERATE, MINIMUM, UNKNOWN
from ..problems._kinks import rounded
from ..problems._problem import Problem
from ._attempt import Attempt, Plan, Task, attempt
from ._barrier_path import follow
from ._choice import Method
from ._survey import Survey, survey, wobble

# Too narrow a kink drowns in rounding and too wide a one biases f, at widths set by the data. So
# each failure tries another, and the solve ends when none is left.
_FLOORS = (
    [1e-8, 1e-6, 1e-10, 1e-4, 1e-12, 1e-15, 1e-18],
    [1e-4, 1e-3, 1e-5, 1e-2, 1e-6, 1e-9, 1e-12],
)
_FAILURES, _SMOOTH_FAILURES = len(_FLOORS[0]), 5
# Room for all those failures, and for kicks from more than one saddle.
_ROUNDS = 14
# A round that needs more steps is better rescaled where it stands. Kinks take more, as they narrow.
_ROUND_STEPS, _KINKED_ROUND_STEPS = 1_500, 6_000
# The tolerance of the approach to a problem with kinks.
_ROUGH = 1e-4
# The penalty must outweigh any downward curvature of the scaled f. It grows so as to reach its
# limit, past which rounding would swamp f, within the failures that are allowed.
_FIRST_PENALTY, _PENALTY_GROWTH, _LAST_PENALTY = (1e3, 1e2), 30, (1e8, 1e3)
# Two values of f differ if they do by `tol` of f, or near f = 0 by `tol` of this share of its size.
_NEAR_ZERO = 1e-3
# Of two failures, the one with this share of the other's breach is clearly nearer.
_NEARER = 0.5
# Kicks go to both sides in turn. A saddle gets two pairs, since the first may overshoot its dip.
_FLAT_KICKS, _SADDLE_KICKS = 2, 4
# As shares of a length: enough to leave a saddle soon, and little enough to stay by it.
_KICK, _SECOND_KICK_SHRINKS = 0.05, 10
# A kick leans this far off the way down, which may itself lie in a plane of symmetry.
_LEAN = 0.01
# A fresh start is off the user's by this share of a length, and further after each failure.
_RESTART, _RESTART_GROWTH = 0.01, 4.0
# A share of the way to the middle of the bounds, which clears the edge of a function's domain.
_FENCED_INWARD = 1e-3


class _Best(NamedTuple):
    """The best result so far. Its steps are those of all the rounds."""

    end: Outcome
    kind: Array
    objective: Array
    descent: Vector


class _Round(NamedTuple):
    plan: Plan
    best: _Best
    number: Array
    failures: Array
    kicks: Array
    """How many rounds in a row have failed to better the best."""
    done: Array


def solve_general(
    problem: Problem, x0: PyTree, tol: Array, max_steps: Array, solver: Any, method: Method
) -> tuple[Outcome, Array]:
    """The outcome, whose state is x and whose notes are the kinks' width, and the kind of point."""
    flat = Flat(problem, x0)
    first = survey(rounded(flat, method.kink_width(0.0)))
    play = jax.jit(functools.partial(attempt, Task(flat, first, tol, solver, method)))
    ours = _KINKED_ROUND_STEPS if method.kinks else _ROUND_STEPS
    allowed = ours if solver is None else max_steps

    most_failures = _FAILURES if method.kinks else _SMOOTH_FAILURES

    def body(r: _Round) -> _Round:
        tried = play(r.plan, jnp.minimum(allowed, max_steps - r.best.end.steps))
        better = _is_better(tried, r, tol)
        best = _updated(r.best, tried, better)
        failures = r.failures + (tried.end.status != Status.SOLVED)
        kicks = jnp.where(better, 0, r.kicks + 1)
        plan = _next_plan(flat, r, tried.end, _next_start(first, r, tried.end, best, kicks))
        fell_short = (tried.end.status == Status.STALLED) & (best.end.status != Status.SOLVED)
        plan = plan._replace(patient=method.long_steps & fell_short & ~r.plan.patient)
        spent = (
            (failures >= most_failures) | (r.number + 1 >= _ROUNDS) | (best.end.steps >= max_steps)
        )
        done = spent | _is_final(best, kicks) | _is_hopeless(tried.end, r.number)
        return _Round(plan, best, r.number + 1, failures, kicks, done)

    start, steps = first.start, jnp.int32(0)
    if method.kinks and solver is None:
        start, steps = _approach(flat, first, method, max_steps)
    best = jax.lax.while_loop(lambda r: ~r.done, body, _first_round(play, start, steps)).best
    stuck = (best.end.status == Status.SOLVED) & (best.kind != MINIMUM) & (best.kind != DEGENERATE)
    status = jnp.where(stuck, Status.NOT_A_MINIMUM, best.end.status)
    return best.end._replace(state=flat.unravel(best.end.state), status=status), best.kind


def _approach(flat: Flat, first: Survey, method: Method, max_steps: Array) -> tuple[Vector, Array]:
    """Long steps with the kinks kept wide, so that the problem is scaled near its answer."""
    wide = rounded(Flat(flat.problem, flat.unravel(first.start)), method.kink_width(0.0))
    rough, budget = jnp.asarray(_ROUGH), jnp.minimum(max_steps // 2, _ROUND_STEPS)
    end = follow(wide, first, rough, jnp.array(False), budget)
    return jnp.where(end.status == Status.STALLED, end.x, first.start), end.steps


def _floor(failures: Array) -> Array:
    return jnp.array(by_precision(*_FLOORS))[jnp.minimum(failures, _FAILURES - 1)]


def _first_round(play: Any, first: Vector, steps: Array) -> _Round:
    no, zero = jnp.array(False), jnp.int32(0)
    plan = Plan(
        first, jnp.asarray(by_precision(*_FIRST_PENALTY), first.dtype), _floor(zero), no, no
    )
    shapes = jax.eval_shape(play, plan, zero).end
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    blank = blank._replace(status=jnp.int32(Status.STALLED), steps=steps)
    return _Round(plan, _Best(blank, jnp.int32(UNKNOWN), plan.rho, first), zero, zero, zero, no)


def _is_better(tried: Attempt, r: _Round, tol: Array) -> Array:
    """A lower answer beats an answer, any answer beats a failure, and unbounded beats them all."""
    end, old, objective = tried.end, r.best.end, tried.objective
    solved, had = end.status == Status.SOLVED, old.status == Status.SOLVED
    margin = tol * (jnp.abs(objective) + _NEAR_ZERO * end.report.scale)
    lower = objective < r.best.objective - margin
    nearer = (r.number == 0) | _fails_nearer(end, old, tol)
    return (end.status == Status.UNBOUNDED) | jnp.where(had, solved & lower, solved | nearer)


def _fails_nearer(end: Outcome, old: Outcome, tol: Array) -> Array:
    """Whether this failure tells the user more than the last did."""
    less_breach = jnp.maximum(end.report.feasibility, tol) < _NEARER * old.report.feasibility
    named = (old.status == Status.INFEASIBLE) | (old.status == Status.DEGENERATE_CONSTRAINTS)
    less_error = (end.report.error < old.report.error) & (~named | (end.status == old.status))
    explains = (end.status == Status.INFEASIBLE) & (old.report.feasibility > tol)
    return less_breach | less_error | explains


def _updated(best: _Best, tried: Attempt, better: Array) -> _Best:
    kind = jnp.where(tried.end.status == Status.SOLVED, tried.shape.kind, UNKNOWN)
    kept = select(better, _Best(tried.end, kind, tried.objective, tried.shape.descent), best)
    return kept._replace(end=kept.end._replace(steps=best.end.steps + tried.end.steps))


def _kicked(first: Survey, best: _Best, kicks: Array) -> Vector:
    """To one side of a KKT point that may not be a minimum. A flat one has no known way down."""
    x, pair = best.end.state, kicks // 2
    unit, aside = first.grown(x), wobble(x.size, pair)
    down = best.descent / largest(best.descent / unit) + _LEAN * aside * unit
    way = jnp.where(largest(best.descent) > 0, down, aside * unit)
    shrink = jnp.where(pair == 0, 1, _SECOND_KICK_SHRINKS)
    return x + jnp.where(kicks % 2 == 0, _KICK, -_KICK) * way / shrink


def _next_start(first: Survey, r: _Round, end: Outcome, best: _Best, kicks: Array) -> Vector:
    """A run that was only slow goes on. Any other failure begins again, off any symmetry."""
    slow = (end.status == Status.MAX_STEPS) | ((end.status == Status.STALLED) & ~r.plan.patient)
    off = _RESTART * _RESTART_GROWTH**r.failures * wobble(first.start.size, r.number)
    retry = jnp.where(slow, end.state, first.start + off * first.lengths)
    return jnp.where(best.end.status == Status.SOLVED, _kicked(first, best, kicks), retry)


def _next_plan(flat: Flat, r: _Round, end: Outcome, start: Vector) -> Plan:
    """A run that left a function's domain is fenced in. Any other failure raises the penalty."""
    outside = (end.status == Status.SINGULAR) | (end.status == Status.NOT_FINITE)
    raised = jnp.minimum(_PENALTY_GROWTH * r.plan.rho, by_precision(*_LAST_PENALTY))
    rho = jnp.where((end.status == Status.SOLVED) | outside, r.plan.rho, raised)
    bounds, fenced = flat.bounds(), r.plan.fenced | outside
    start = jnp.clip(start, *bounds)
    start = jnp.where(fenced, start + _FENCED_INWARD * (inside(*bounds) - start), start)
    floor = _floor(r.failures + (end.status != Status.SOLVED))
    return Plan(start, rho, floor, fenced, r.plan.patient)


def _is_final(best: _Best, kicks: Array) -> Array:
    """Whether the best is a minimum, or a KKT point that every kick has come back to."""
    enough = jnp.where(best.kind == DEGENERATE, _FLAT_KICKS, _SADDLE_KICKS)
    return (best.kind == MINIMUM) | ((best.end.status == Status.SOLVED) & (kicks >= enough))


def _is_hopeless(end: Outcome, number: Array) -> Array:
    """Whether no other round could end otherwise."""
    ends = jnp.array([Status.UNBOUNDED, Status.BAD_START, Status.LOW_PRECISION])
    at_once = (end.status == Status.NOT_FINITE) & (end.steps == 0) & (number == 0)
    return (end.status == ends).any() | at_once
