"""Solving a general problem: rounds of a scaled network.

A round that falls short is carried on, and one that fails otherwise begins again nearby. A round
that ends at a saddle or a maximum is followed by one that starts a little way down from it. One
that runs off without ever being feasible is followed by a feasibility restoration phase.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..integrate import Outcome, Status, first_of
from ..numerics import by_precision, largest, machine_eps, select
from ..problems import Flat, Problem, Vector, inside, rounded
from ..problems.optimality import DEGENERATE, MINIMUM, ULPS, UNKNOWN, Curvature
from ._attempt import Attempt, Plan, Task, attempt
from ._barrier_path import Manner, follow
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
_ROUND_STEPS, _KINKED_ROUND_STEPS = 500, 6_000
# The tolerance of the approach to a problem with kinks, and its budget.
_ROUGH, _APPROACH_STEPS = 1e-4, 1_500
# f may have led a run astray while the constraints were light, so the next starts them heavier.
_HEAVIER = (1e4, 30)
# The penalty must outweigh any downward curvature of the scaled f. It grows so as to reach its
# limit, past which rounding would swamp f, within the failures that are allowed.
_FIRST_PENALTY, _PENALTY_GROWTH, _LAST_PENALTY = (1e3, 1e2), 30, (1e8, 1e3)
# Of two failures, the one with this share of the other's breach is clearly nearer.
_NEARER = 0.5
# Kicks go to both sides in turn. A saddle gets two pairs, since the first may overshoot its dip.
_FLAT_KICKS, _SADDLE_KICKS = 2, 4
# As shares of a length: enough to leave a saddle soon, and little enough to stay by it.
_KICK, _SECOND_KICK_SHRINKS = 0.05, 10
# A start beside a flat point gives lengths this short, so the second pair takes the user's unit.
_SHORT = 1e-3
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
    first: Survey
    best: _Best
    number: Array
    failures: Array
    kicks: Array
    """How many rounds in a row have failed to better the best."""
    objective: Array
    """f at the end of the last round."""
    was_feasible: Array
    done: Array


def solve_general(
    problem: Problem, x0: PyTree, tol: Array, max_steps: Array, solver: Any, method: Method
) -> tuple[Outcome, Curvature]:
    """The outcome, whose state is x and whose notes are the kinks' width, and the kind of point."""
    flat = Flat(problem, x0)
    task = Task(flat, tol, solver, method, method.first_width(flat))
    play = jax.jit(functools.partial(attempt, task))
    allowed = _KINKED_ROUND_STEPS if method.kinks else _ROUND_STEPS
    allowed = allowed if solver is None else max_steps

    def body(r: _Round) -> _Round:
        here = r.first
        if method.long_steps:
            r, here = _surveyed(task, r)
        tried = play(
            here, r.first.start, r.plan, jnp.minimum(allowed, max_steps - r.best.end.steps)
        )
        better, status = _is_better(tried, r, tol), tried.end.status
        best = _updated(r.best, tried, better)
        cut_short = method.long_steps & (status == Status.MAX_STEPS)
        # A run that goes on begins with cautious steps again, and may stall for that alone.
        cautious = r.plan.goes_on & ~r.plan.patient & (status == Status.STALLED)
        failed = (status != Status.SOLVED) & ~cut_short & ~(method.long_steps & cautious)
        failures, kicks = r.failures + failed, jnp.where(better, 0, r.kicks + 1)
        plan = _off_the_kink(_next_plan(task, r, tried.end, best, kicks), tried)
        spent = failures >= (_FAILURES if method.kinks else _SMOOTH_FAILURES)
        # Long steps that are only slow go on for as long as `max_steps` allows.
        slow = method.long_steps & (best.end.status == Status.MAX_STEPS) & (tried.end.steps > 0)
        falling = tried.objective < r.objective - ULPS * machine_eps() * jnp.abs(r.objective)
        slow |= method.long_steps & plan.goes_on & r.plan.goes_on & (falling | cautious)
        spent |= ((r.number + 1 >= _ROUNDS) & ~slow) | (best.end.steps >= max_steps)
        done = spent | _is_final(r.first, best, kicks) | _is_hopeless(tried.end, r.number)
        # An infeasible problem can have a ray too, so it takes a feasible point to be unbounded.
        was_feasible = r.was_feasible | tried.was_feasible
        ran_off = (status == Status.UNBOUNDED) | (done & (best.end.status == Status.DIVERGED))
        doubtful = ran_off & ~was_feasible & (best.end.steps < max_steps)
        plan, done = plan._replace(restoring=doubtful), (done & ~doubtful) | r.plan.restoring
        counts = r.number + 1, failures, kicks
        return _Round(plan, r.first, best, *counts, tried.objective, was_feasible, done)

    last = jax.lax.while_loop(lambda r: ~r.done, body, _first_round(task, play, max_steps))
    best, status = last.best, _final_status(last, max_steps)
    shape = Curvature(best.kind, best.kind != MINIMUM, best.descent)
    return best.end._replace(state=flat.unravel(best.end.state), status=status), shape


def _final_status(last: _Round, max_steps: Array) -> Array:
    """The best round's status, unless the other rounds show it to be untrue."""
    end, status = last.best.end, last.best.end.status
    disproved = (status == Status.INFEASIBLE) & last.was_feasible
    stopped = disproved | (status == Status.STALLED) | (status == Status.MAX_STEPS)
    cases = [
        ((status == Status.SOLVED) & (_assurance(last.best.kind) == 0), Status.NOT_A_MINIMUM),
        ((status == Status.UNBOUNDED) & ~last.was_feasible, Status.DIVERGED),
        # A last step that leaves x where it was is not counted.
        (stopped & (end.steps + 1 >= max_steps), Status.MAX_STEPS),
        (stopped, Status.STALLED),
    ]
    return first_of(cases, status)


def _surveyed(task: Task, r: _Round) -> tuple[_Round, Survey]:
    """The first lengths may not suit where a run has come to, so one that goes on takes its own."""
    new = survey(task.at(r.plan.start))
    first, start = select(r.number == 0, (new, new.start), (r.first, r.plan.start))
    return r._replace(first=first, plan=r.plan._replace(start=start)), select(
        r.plan.goes_on, new, first
    )


def _approach(task: Task, first: Survey, max_steps: Array) -> tuple[Vector, Array]:
    """Long steps with the kinks kept wide, so that the problem is scaled near its answer."""
    wide, budget = rounded(task.at(first.start), task.widest), max_steps // 2
    no = jnp.array(False)
    manner = Manner(no, jnp.ones(()), jnp.minimum(budget, _APPROACH_STEPS), no)
    end = follow(wide, first, jnp.asarray(_ROUGH), manner)
    return jnp.where(end.status == Status.STALLED, end.x, first.start), end.steps


def _floor(failures: Array) -> Array:
    return jnp.array(by_precision(*_FLOORS))[jnp.minimum(failures, _FAILURES - 1)]


def _first_round(task: Task, play: Any, max_steps: Array) -> _Round:
    no, zero, x = jnp.array(False), jnp.int32(0), task.flat.x
    # Long steps survey in every round, so that the survey is compiled once.
    first = Survey(x, x, x) if task.method.long_steps else survey(rounded(task.flat, task.widest))
    start, steps = first.start, zero
    if task.method.kinks and task.solver is None:
        start, steps = _approach(task, first, max_steps)
    rho = jnp.asarray(by_precision(*_FIRST_PENALTY), x.dtype)
    plan = Plan(start, rho, task.widest, _floor(zero), no, no, no, jnp.ones_like(rho), no)
    shapes = jax.eval_shape(play, first, x, plan, zero).end
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    blank = blank._replace(status=jnp.int32(Status.STALLED), steps=steps)
    best = _Best(blank, jnp.int32(UNKNOWN), rho, x)
    return _Round(plan, first, best, zero, zero, zero, best.objective, no, no)


def _is_better(tried: Attempt, r: _Round, tol: Array) -> Array:
    """A lower answer beats an answer, any answer beats a failure, and unbounded beats them all."""
    end, old, objective = tried.end, r.best.end, tried.objective
    solved, had = end.status == Status.SOLVED, old.status == Status.SOLVED
    margin = tol * jnp.minimum(end.report.scale, old.report.scale)
    margin += ULPS * machine_eps() * jnp.abs(objective)
    # Where rounding hides the difference in f, the curvature decides.
    surer = _assurance(tried.shape.kind) > _assurance(r.best.kind)
    lower = objective <= r.best.objective + jnp.where(surer, margin, -margin)
    nearer = (r.number == 0) | _fails_nearer(end, old, tol, r.was_feasible)
    better = jnp.where(had, solved & lower, solved | nearer)
    # A saddle is no answer, so it competes by its value with a failure that is feasible.
    saddle, failure = select(had, (r.best.kind, end), (tried.shape.kind, old))
    rivals = (had != solved) & (r.number > 0) & (_assurance(saddle) == 0)
    rivals &= failure.report.feasibility <= tol
    better = jnp.where(rivals, objective < r.best.objective - margin, better)
    better |= end.status == Status.UNBOUNDED
    infeasible = (end.status == Status.INFEASIBLE) & ~tried.was_feasible
    return jnp.where(r.plan.restoring, infeasible, better)


def _assurance(kind: Array) -> Array:
    """2 for a strict minimum, 1 for a point that may be a minimum, and otherwise 0."""
    return 2 * (kind == MINIMUM) + (kind == DEGENERATE)


def _fails_nearer(end: Outcome, old: Outcome, tol: Array, was_feasible: Array) -> Array:
    """Whether this failure tells the user more than the last did."""
    less_breach = jnp.maximum(end.report.feasibility, tol) < _NEARER * old.report.feasibility
    named = (old.status == Status.INFEASIBLE) | (old.status == Status.DEGENERATE_CONSTRAINTS)
    less_error = (end.report.error < old.report.error) & (~named | (end.status == old.status))
    explains = (end.status == Status.INFEASIBLE) & (old.report.feasibility > tol) & ~was_feasible
    return less_breach | less_error | explains


def _updated(best: _Best, tried: Attempt, better: Array) -> _Best:
    kind = jnp.where(tried.end.status == Status.SOLVED, tried.shape.kind, UNKNOWN)
    kept = select(better, _Best(tried.end, kind, tried.objective, tried.shape.descent), best)
    return kept._replace(end=kept.end._replace(steps=best.end.steps + tried.end.steps))


def _kicked(first: Survey, best: _Best, kicks: Array) -> Vector:
    """To one side of a KKT point that may not be a minimum. A flat one has no known way down."""
    x, pair = best.end.state, kicks // 2
    unit, aside = first.grown(x), wobble(x.size, pair)
    unit = jnp.where((pair > 0) & (unit < _SHORT * first.usual), first.usual, unit)
    down = best.descent / largest(best.descent / unit) + _LEAN * aside * unit
    way = jnp.where(largest(best.descent) > 0, down, aside * unit)
    shrink = jnp.where(pair == 0, 1, _SECOND_KICK_SHRINKS)
    return x + jnp.where(kicks % 2 == 0, _KICK, -_KICK) * way / shrink


def _next_plan(task: Task, r: _Round, end: Outcome, best: _Best, kicks: Array) -> Plan:
    """A run that was only slow goes on. Any other failure begins again, off any symmetry.

    One that left a function's domain is fenced in. Any other failure raises the penalty.
    """
    plan, first, solved = r.plan, r.first, best.end.status == Status.SOLVED
    fell_short = (end.status == Status.STALLED) & ~plan.patient & ~solved
    goes_on = fell_short | ((end.status == Status.MAX_STEPS) & ~solved)
    off = _RESTART * _RESTART_GROWTH**r.failures * wobble(first.start.size, r.number)
    retry = jnp.where(goes_on, end.state, first.start + off * first.lengths)
    bounds = task.flat.bounds()
    start = jnp.clip(jnp.where(solved, _kicked(first, best, kicks), retry), *bounds)

    outside = (end.status == Status.SINGULAR) | (end.status == Status.NOT_FINITE)
    fenced, raised = plan.fenced | outside, _PENALTY_GROWTH * plan.rho
    start = jnp.where(fenced, start + _FENCED_INWARD * (inside(*bounds) - start), start)
    rho = jnp.where((end.status == Status.SOLVED) | outside, plan.rho, raised)
    rho = jnp.minimum(rho, by_precision(*_LAST_PENALTY))
    floor = _floor(r.failures + (end.status != Status.SOLVED))
    weight = plan.weight * jnp.where(end.status == Status.INFEASIBLE, by_precision(*_HEAVIER), 1)
    patient = task.method.long_steps & fell_short
    return Plan(start, rho, task.widest, floor, fenced, goes_on, patient, weight, plan.restoring)


def _off_the_kink(plan: Plan, tried: Attempt) -> Plan:
    """If the round ended on a kink with a lower point beside it, the next begins at that point.

    The kinks stay as narrow as they were, since wide rounding can make a well that leads back.
    """
    lower = plan._replace(start=tried.end.state + tried.shape.descent, widest=tried.end.notes)
    return select(tried.shape.off_a_kink, lower, plan)


def _is_final(first: Survey, best: _Best, kicks: Array) -> Array:
    """Whether the best is a minimum, or a KKT point that every kick has come back to."""
    short = (first.grown(best.end.state) < _SHORT * first.usual).any()
    enough = jnp.where((best.kind == DEGENERATE) & ~short, _FLAT_KICKS, _SADDLE_KICKS)
    return (best.kind == MINIMUM) | ((best.end.status == Status.SOLVED) & (kicks >= enough))


def _is_hopeless(end: Outcome, number: Array) -> Array:
    """Whether no other round could end otherwise."""
    ends = jnp.array([Status.UNBOUNDED, Status.BAD_START, Status.LOW_PRECISION])
    at_once = (end.status == Status.NOT_FINITE) & (end.steps == 0) & (number == 0)
    return (end.status == ends).any() | at_once
