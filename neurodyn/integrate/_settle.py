"""Running until the verdict says that a run has settled, or that it never will."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import select
from ..problems.optimality import Report
from ._status import RUNNING, Status
from ._stepper import AdaptiveStepper, Progress

FOREVER = 1e30
# The verdict costs as much as several implicit steps, so it waits for this many strides.
_LEG = 8
# Near the limit each implicit step is ten times the last, so this growth in t ends a leg too.
_GROWTH = 8
# A few more legs buy a wide margin. They go on to this share of `tol`, within this much work, and
# four legs that gain nothing use it all up.
_MARGIN, _SPARE, _FRUITLESS = 1e-3, 120, 30
# Work without headway, after which the steps are made finer, and after which the run has stalled.
_HOVERING, _STALLED = 20, 200
# A mean square move, in step tolerances, that hovering cannot explain.
_HEADWAY = 100
# t multiplied by the first of these, or the error by the second, is headway that noise cannot make.
_LATER, _LOWER = 2, 0.9
# One more digit of accuracy in each step, for every spell of hovering.
_STRICTER = 10
# A kink this near to its last width will not move the answer any more.
_NARROWED = 1.01
# An error that rises on this many legs in a row is not noise or ringing: the run is receding.
_RECEDING = _SPARE // _FRUITLESS

Carry = tuple[Progress, Any]
"""The run, and its watcher's notes."""


class Judged(NamedTuple):
    """The verdict on one state."""

    t: Array
    y: Any
    report: Report
    settled: Array
    """Whether the KKT error is within the tolerance, and x is not just passing through."""


class Rules(NamedTuple):
    stride: Callable[[Carry, Any], Carry]
    judge: Callable[[Progress], Judged]
    left: Callable[[Judged, Judged], Array]
    """Whether the run has gone away from the first state, by the time of the second."""
    curious: Callable[[Any], Any]
    """Whether a watcher with these notes is still learning."""
    kink_width: Callable[[Any], Any]
    tol: Array
    holds: Callable[[Any], Any]
    """Whether a watcher with these notes cannot let the run end yet."""
    joined: int
    """How many strides each call of `stride` takes."""


class _Headway(NamedTuple):
    """When the run last made any, and what has been spent and tried since."""

    t: Array
    error: Array
    y: Any
    idle: Array
    strictness: Array


class _Rise(NamedTuple):
    """The latest legs, on each of which the error rose."""

    legs: Array
    y: Any
    """The state before them."""
    error: Array
    """The error after them."""
    from_best: Array
    """Whether they go back to the best state."""


class _Settling(NamedTuple):
    carry: Carry
    best: Judged
    """The best state if one has settled, and otherwise the latest."""
    headway: _Headway
    rise: _Rise
    spare: Array
    done: Array
    begun: Array


def settle(stepper: AdaptiveStepper, rules: Rules, carry: Carry) -> tuple[Carry, Judged]:
    leg = partial(_explicit_leg if stepper.explicit else _implicit_leg, rules.joined)
    judge = jax.jit(rules.judge)

    def body(s: _Settling) -> _Settling:
        # The first pass only judges the start, so that the verdict is compiled once.
        ahead = leg(rules.stride, s.carry, s.headway.strictness)
        (p, notes), work = select(s.begun, ahead, (s.carry, 1))
        now = judge(p)
        rise = _rise(s.rise, now)
        # Beside a saddle the error can be within `tol` for a long time, while the run leaves.
        receding = (rise.legs >= _RECEDING) & (stepper.distance(rise.y, now.y) > _HEADWAY)
        # When time ends, what still moves a state is rounding, along a set of answers.
        receding &= p.t < FOREVER
        now = now._replace(settled=now.settled & ~receding)
        met = s.best.settled & ~rules.left(s.best, now) & ~receding
        gained = now.settled & (now.report.error < s.best.report.error)
        cost = work * jnp.where(gained | rules.curious(notes), 1, _FRUITLESS)
        spare = jnp.where(met, s.spare + cost * _narrowed(rules, p.t), 0).astype(jnp.int32)
        headway = _headway(stepper, s.headway, now, work)
        running = p.status == RUNNING
        stalled = (p.status == Status.UNFINISHED) | (running & (headway.idle > _STALLED))
        p = p._replace(status=jnp.where(stalled, Status.STALLED, p.status).astype(jnp.int32))
        # A run that lands at full speed takes one more leg, for a watcher to see it stop.
        watched = jnp.where(rules.curious(notes), met, True)
        done = now.settled & (now.report.error <= _MARGIN * rules.tol) & watched
        kept = met & ~gained
        done |= (spare >= _SPARE) & ~(kept & rise.from_best)
        done = (done & jnp.logical_not(rules.holds(notes))) | (p.status != RUNNING)
        best, rise = select(kept, s.best, now), rise._replace(from_best=rise.from_best | ~kept)
        return _Settling((p, notes), best, headway, rise, spare, done, jnp.array(True))

    first, no, zero = carry[0], jnp.array(False), jnp.zeros((), jnp.int32)
    shapes = jax.eval_shape(judge, first).report
    blank = jax.tree.map(lambda a: jnp.full(a.shape, jnp.inf, a.dtype), shapes)
    headway = _Headway(first.t, blank.error, first.y, zero, first.t + 1)
    rise = _Rise(zero, first.y, blank.error, no)
    start = _Settling(carry, Judged(first.t, first.y, blank, no), headway, rise, zero, no, no)
    end = jax.lax.while_loop(lambda s: ~s.done, body, start)
    last, notes = end.carry
    return (last._replace(t=end.best.t, y=end.best.y), notes), end.best


def _explicit_leg(
    joined: int, stride: Callable, carry: Carry, strictness: Array
) -> tuple[Carry, Any]:
    """The strides between two verdicts, and their work in implicit steps."""
    return jax.lax.fori_loop(0, _LEG // joined, lambda _, c: stride(c, strictness), carry), 1


def _implicit_leg(
    joined: int, stride: Callable, carry: Carry, strictness: Array
) -> tuple[Carry, Any]:
    def going(pair: tuple) -> Array:
        (p, _), count = pair
        more = (count < _LEG) & (p.t < _GROWTH * carry[0].t) & (p.status == RUNNING)
        return (count == 0) | more

    advance = lambda pair: (stride(pair[0], strictness), pair[1] + joined)
    return jax.lax.while_loop(going, advance, (carry, jnp.int32(0)))


def _narrowed(rules: Rules, t: Array) -> Any:
    """Whether any rounded kinks are as sharp as they will get."""
    width = rules.kink_width(t)
    return True if width is None else width < _NARROWED * rules.kink_width(FOREVER)


def _rise(last: _Rise, now: Judged) -> _Rise:
    rose = now.report.error > last.error
    legs, y = select(rose, (last.legs + 1, last.y), (0 * last.legs, now.y))
    return _Rise(legs, y, now.report.error, last.from_best & rose)


def _headway(stepper: AdaptiveStepper, last: _Headway, now: Judged, work: Any) -> _Headway:
    """A real move is headway, and so is a much later time, or a lower error."""
    moved, error = stepper.distance(last.y, now.y) > _HEADWAY, now.report.error
    made = moved | (now.t > _LATER * last.t) | (error < _LOWER * last.error)
    mark = select(made, (now.t, jnp.minimum(last.error, error), now.y), last[:3])
    idle = jnp.where(made, 0, last.idle + work).astype(jnp.int32)
    # A run can hover at the step tolerance, as on a kink of the field; a finer one frees it.
    finer = jnp.minimum(stepper.strictest, _STRICTER * last.strictness)
    hovering = idle // _HOVERING > last.idle // _HOVERING
    return _Headway(*mark, idle, jnp.where(moved, 1, jnp.where(hovering, finer, last.strictness)))
