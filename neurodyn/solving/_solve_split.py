"""Solving a problem that has an operator or a regulariser: rounds of a network on its splitting.

Each round measures the steps α afresh, walks, and is judged. One that ends at a saddle, of the
objective or of a player's cost, is followed by one that starts a little way down from it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..integrate import (
    Outcome,
    Status,
    check_optimality,
    first_of,
    is_matrix_free_test,
    past_precision,
    problem_at,
    run_network,
    settings_for_limit,
)
from ..networks import AbstractCorrectedNetwork, AbstractNetwork, Splitting, with_gains
from ..numerics import by_precision, largest, ratio, select
from ..problems import Flat, Vector, inside
from ..problems.optimality import MAXIMUM, NOT_NASH, SADDLE, Curvature, curvature, ordinary, room
from ._runaway import falls_without_limit
from ._split_steps import SHORTEST, Flow, Orders, Walk, explicit, implicit
from ._step_sizes import step_sizes
from ._survey import wobble

# The steps in the first round, which double up to the second figure: implicit, then explicit.
_IMPLICIT_STEPS, _EXPLICIT_STEPS = (15, 120), (100, 3_200)
# A round first rests at this share of `tol`. Each rest that falls short of it makes that finer.
_AIM, _FINER = 1e-2, 1e-2
# Rounds in a row that do not lower the error to this share end the solve.
_IDLE, _LOWER = 12, 0.9
# Growth in x, or in the multipliers, that no change of units explains.
_RUNAWAY = (1e30, 1e12)
# Kicks go to both sides in turn, by this share of a length.
_KICKS, _KICK = 4, 0.05
# A share of the way to the middle of the bounds, which clears the edge of a function's domain.
_INWARD = 0.01


class _Round(NamedTuple):
    walk: Walk
    end: Outcome
    shape: Curvature
    """These two are of the best round: the last that was solved, or else the last."""
    aim: Array
    length: Array
    least: Array
    idle: Array
    kicks: Array
    done: Array


def solve_split(
    network: AbstractNetwork, x0: PyTree, tol: Array, max_steps: Array, solver: Any
) -> tuple[Outcome, Curvature]:
    """`network` has the gain `alpha`, and a state that is its `Splitting`'s."""
    problem = network.problem
    flat = Flat(problem, x0)
    state = network.init(flat.unravel(_sound(flat)))
    start, unravel = ravel_pytree(state)
    split = lambda z: Splitting(problem, unravel(z))
    stepped = lambda alpha: with_gains(network, dict(alpha=alpha))
    shape_of = lambda end: curvature(
        problem_at(network, end.t, end.state), end.report, end.status == Status.SOLVED
    )
    if solver is not None:
        scaled = stepped(step_sizes(split(start), flat.x))
        settings = settings_for_limit(scaled, state, tol, max_steps, solver)
        end = run_network(scaled, state, jnp.array(False), settings, origin=flat.x)
        return _refusing_saddles(end, shape := shape_of(end)), shape

    field = lambda z, alpha: ravel_pytree(stepped(alpha)(0.0, unravel(z), None))[0]
    flow = Flow(split, field, isinstance(network, AbstractCorrectedNetwork))
    advance, lengths = (
        (explicit, _EXPLICIT_STEPS)
        if is_matrix_free_test(network, flat)
        else (implicit, _IMPLICIT_STEPS)
    )

    @jax.jit
    def play(walk: Walk, aim: Array, length: Array, kicked: Array) -> tuple:
        alpha = step_sizes(split(walk.z), flat.x)
        until = jnp.minimum(walk.steps + length, max_steps)
        walk = advance(flow, walk, Orders(alpha, start, aim, kicked | problem.has_objective, until))
        furthest = None if problem.has_objective else walk.furthest
        report = check_optimality(stepped(alpha), walk.t, unravel(walk.z), flat.x, tol, furthest)
        end = Outcome(walk.t, unravel(walk.z), report, jnp.int32(0), walk.steps, None)
        end = end._replace(status=_status(flat, split(walk.z), walk, end, tol, max_steps))
        return walk, end, shape_of(end)

    def body(r: _Round) -> _Round:
        walk, end, shape = play(r.walk, r.aim, r.length, r.kicks > 0)
        solved, error = end.status == Status.SOLVED, end.report.error
        idle = jnp.where(error < _LOWER * r.least, 0, r.idle + 1)
        going = (end.status == Status.UNFINISHED) & (idle < _IDLE)
        end = end._replace(status=jnp.where(going, end.status, _given_up(end, tol)))
        # After a kick, only an answer or a runaway may take the saddle's place.
        better = (r.kicks == 0) | solved | (end.status == Status.UNBOUNDED)
        end, shape = select(better, (end, shape), (r.end._replace(steps=end.steps), r.shape))
        kick = ~going & _is_saddle(end, shape) & (r.kicks < _KICKS) & (walk.steps < max_steps)
        z = jnp.where(kick, _kicked(split(ravel_pytree(end.state)[0]), shape, r.kicks), walk.z)
        aim = jnp.where(walk.rested & ~kick, _FINER * r.aim, r.aim)
        h = jnp.where(kick | (walk.h <= SHORTEST), 1, walk.h)
        walk = walk._replace(z=z, h=h, rested=jnp.array(False))
        least, idle = select(kick, (r.least + jnp.inf, 0 * idle), (jnp.fmin(r.least, error), idle))
        length = jnp.minimum(2 * r.length, lengths[1])
        return _Round(walk, end, shape, aim, length, least, idle, r.kicks + kick, ~(going | kick))

    no, zero, one = jnp.array(False), jnp.int32(0), jnp.ones((), start.dtype)
    walk, length = Walk(start, 0 * one, one, zero, no, start), jnp.int32(lengths[0])
    blank = jax.eval_shape(play, walk, one, length, no)[1:]
    end, shape = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), blank)
    first = _Round(walk, end, shape, _AIM * tol * one, length, jnp.inf * one, zero, zero, no)
    last = jax.lax.while_loop(lambda r: ~r.done, body, first)
    return _refusing_saddles(last.end, last.shape), last.shape


def _sound(flat: Flat) -> Vector:
    """The start within the bounds, and further in if a function is not finite on them."""
    x = jnp.clip(flat.x, *flat.bounds())
    finite = jnp.isfinite(jnp.sum(flat.gradient(x)) + jnp.sum(flat.rows(x)))
    if flat.problem.bounds is None:
        return flat.x
    return jnp.where(finite, x, x + _INWARD * (inside(*flat.bounds()) - x))


def _status(
    first: Flat, split: Splitting, walk: Walk, end: Outcome, tol: Array, max_steps: Array
) -> Array:
    """UNFINISHED if another round may help."""
    report, far = end.report, by_precision(*_RUNAWAY)
    ran = largest(split.flat.x) > far * largest(ordinary(first.x))
    pressed = (largest(report.multipliers.of_rows) > far) & (report.feasibility > tol)
    falls = jnp.array(False)
    if first.problem.has_objective:
        falls = falls_without_limit(first.objective, _sound(first), split.flat.x)
        falls &= report.feasibility <= tol**0.5
    cases = [
        (~jnp.isfinite(first.x).all(), Status.BAD_START),
        (report.error <= tol, Status.SOLVED),
        (ran & falls, Status.UNBOUNDED),
        (ran, Status.DIVERGED),
        (pressed, Status.INFEASIBLE),
        (~jnp.isfinite(jnp.sum(split.operator(split.z))), Status.NOT_FINITE),
        (walk.steps >= max_steps, Status.MAX_STEPS),
    ]
    return first_of(cases, jnp.int32(Status.UNFINISHED))


def _given_up(end: Outcome, tol: Array) -> Array:
    """The status of a solve that ends here."""
    report, idle = end.report, end.status == Status.UNFINISHED
    stopped = idle | (end.status == Status.MAX_STEPS)
    cases = [
        (stopped & past_precision(tol, report.error), Status.LOW_PRECISION),
        (idle & (report.feasibility > tol**0.25), Status.INFEASIBLE),
        (idle, Status.STALLED),
    ]
    return first_of(cases, end.status)


def _is_saddle(end: Outcome, shape: Curvature) -> Array:
    return (end.status == Status.SOLVED) & (
        shape.kind == jnp.array([SADDLE, MAXIMUM, NOT_NASH])
    ).any()


def _refusing_saddles(end: Outcome, shape: Curvature) -> Outcome:
    status = jnp.where(_is_saddle(end, shape), Status.NOT_A_MINIMUM, end.status)
    return end._replace(status=status.astype(jnp.int32))


def _kicked(split: Splitting, shape: Curvature, kicks: Array) -> Vector:
    """The second pair of kicks is ten times as hard, and leans off any plane of symmetry."""
    n, unit, pair = split.flat.x.size, room(split.flat), kicks // 2
    way = ratio(shape.descent, largest(shape.descent / unit)) + 0.1 * pair * wobble(n, pair) * unit
    way *= jnp.where(kicks % 2 == 0, _KICK, -_KICK) * 10.0**pair
    way = jnp.where(shape.off_a_kink & (kicks == 0), shape.descent, way)
    return split.inside(split.z.at[:n].add(way))
