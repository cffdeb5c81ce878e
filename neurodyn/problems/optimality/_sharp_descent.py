"""A way down from a kink or a tie, by the values of the user's own, unrounded function.

The KKT test sees one subgradient. That is zero on the peak of −|x|, and at the foot of a ReLU.
So the function is minimised in a ball around x, from several sides, and then in ever smaller
balls. If lower points remain as the ball shrinks, x is no minimum. If their depth falls only in
proportion to their distance, a one-sided slope leads down, and x is not even stationary.

Deciding this is NP-hard, so the search can miss a way down. One that it finds is real.

The verdict's `Report` gives the units: a length for each variable, the `scale` by which f changes
over those lengths, and the `error` of x as a fraction of them. A pair is float64's and float32's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...compiler import rounding_error
from ...numerics import by_precision, descend, dot, largest, machine_eps, probes, ratio, select
from .._equilibria import Game, positions
from .._flat import Flat, Vector
from .._kinks import Smoothed, may_point_up, sharp
from ._kkt import Report
from ._lengths import room

# A kink is looked for within this fraction of a length, which is well beyond the error in x.
_NEARBY = (1e-3, 3e-2)
# And at least within this fraction of max(1, |x|), since |x + 1| − 1 shows no change at x = 1e-30.
_CLEAR_OF_ROUNDING = (1e-12, 1e-5)
# A gradient has jumped if the Hessian mispredicts its change by this fraction.
_UNEXPLAINED = 0.1
# A ball's first radius is this fraction of a length, or this many times less.
_WIDE = 0.3
_NARROWER = 100
# A search starts at this fraction of the radius.
_START = 0.3
# Each ball is this many times smaller than the last.
_SHRINK = 8
_MOST_BALLS = 12
# So a depth shrinks by 1 if it is x's own error, 8 on a slope and 64 on a curve. These part them.
_LINEAR = (_SHRINK**0.5, _SHRINK**1.5)
# The error of x may be this many times the verdict's, which counts as at least the second figure.
_ERRORS = 4
_LEAST_ERROR = (1e-7, 1e-4)
# Beyond that error, a fall of this fraction of the scale over a length is a slope.
_LEAST_SLOPE = 1e-2
# A depth must be this many times the rounding error of f.
_ROUNDINGS = 50
# While searching, a constraint's penalty is this many times f's slope.
_PENALTY = 10
# What is found is judged with a higher one, so that no violation can pay.
_FINAL_PENALTY = 100


class Descent(NamedTuple):
    falls: Array
    """Whether there are lower points in every neighbourhood."""
    slopes_down: Array
    """Whether they are lower to first order."""
    isolated: Array
    """Whether all the searches were made, and those within a length came back to x."""
    way: Vector
    """The move to the lowest point in the first ball."""


def own_costs(flat: Flat, y: Vector) -> Vector:
    """f(y), or each player's cost of moving to y alone. Their sum is Nikaido and Isoda's."""
    if not isinstance(game := flat.problem, Game):
        return flat.f(y)[None]
    own = [np.isin(np.arange(y.size), part) for part in positions(game, flat.like)]
    moved = [flat.unravel(jnp.where(mask, y, flat.x)) for mask in own]
    return jnp.stack([game.operator.cost(i, x, *flat.args) for i, x in enumerate(moved)])


def sharp_descent(judged: Flat, report: Report, needed: Array | bool) -> Descent:
    """`judged` is the problem as the verdict saw it, with its kinks rounded or not."""
    flat = sharp(judged)
    on_a_kink, steepest = _look_around(flat, report)
    # Rounding reaches further than `_look_around` does.
    needed = jnp.asarray(needed) & (isinstance(judged, Smoothed) | on_a_kink)
    # The verdict's lengths stop at max(1, |x|). These go on until each variable changes f alike.
    balanced = jnp.where(steepest > 0, ratio(report.scale, steepest), report.lengths)
    balanced = jnp.maximum(balanced, report.lengths)
    radii = _WIDE * jnp.stack([balanced * _NARROWER, balanced, room(flat), room(flat) / _NARROWER])
    patterns = jnp.asarray(probes(flat.x.size), flat.x.dtype)
    # Each radius is tried from two opposite sides. If all kinks are convex, any one search will do.
    searches = jnp.where(may_point_up(judged, report.multipliers.of_rows), 2 * len(radii), 1)

    def search(carry: tuple[Array, Descent]) -> tuple[Array, Descent]:
        count, best = carry
        start = jnp.where(count % 2 == 0, 1, -1) * patterns[(count // 2 + 1) % len(patterns)]
        found = _follow_inwards(flat, report, balanced, radii[count // 2], start)
        # A wider ball may hold other minima, and a narrower one may lie within x's error.
        isolated = best.isolated & (found.isolated | (count // 2 != 1))
        best = select(found.slopes_down | (found.falls & ~best.falls), found, best)
        return count + 1, best._replace(isolated=isolated)

    going = lambda c: needed & (c[0] < searches) & ~c[1].slopes_down
    no = jnp.array(False)
    thorough = needed & (searches > 1)
    nothing = Descent(falls=no, slopes_down=no, isolated=thorough, way=jnp.zeros_like(flat.x))
    return jax.lax.while_loop(going, search, (jnp.int32(0), nothing))[1]


def _nearby(flat: Flat, report: Report) -> Vector:
    least = by_precision(*_CLEAR_OF_ROUNDING) * room(flat)
    return jnp.maximum(by_precision(*_NEARBY) * report.lengths, least)


def _look_around(flat: Flat, report: Report) -> tuple[Array, Vector]:
    """Whether the Lagrangian departs from its quadratic model nearby, and its steepest slopes."""
    weights, near = report.multipliers.of_rows, _nearby(flat, report)
    lagrangian = lambda y: own_costs(flat, y).sum() + dot(weights, flat.rows(y))
    (value, slope), linear = jax.linearize(jax.value_and_grad(lagrangian), flat.x)

    def sample(move: Vector) -> tuple[Vector, Vector, Array]:
        there, slope_there = jax.value_and_grad(lagrangian)(flat.x + move)
        move = (flat.x + move) - flat.x
        jump = jnp.abs(there - value - dot(slope + slope_there, move) / 2)
        jumps = jump > _UNEXPLAINED * report.scale + _ROUNDINGS * machine_eps() * jnp.abs(value)
        return slope_there, linear(move)[1], jumps

    moves = near[None, :] * probes(near.size)
    slopes, bends, jumps = jax.lax.map(sample, jnp.concatenate([moves, -moves]))
    explained = jnp.abs(slopes - slope[None, :] - bends) <= _UNEXPLAINED * largest(bends, 0)[None]
    return ~explained.all() | jumps.any(), largest(jnp.nan_to_num(slopes, posinf=0, neginf=0), 0)


class _Ball(NamedTuple):
    radius: Vector
    start: Vector
    number: Array
    depth: Array
    """How much lower the last ball's lowest point was."""
    found: Descent
    done: Array


def _follow_inwards(
    flat: Flat, report: Report, lengths: Vector, radius: Vector, pattern: Vector
) -> Descent:
    """Shrink the ball for as long as it holds a lower point.

    On a way down from x, the depths dwindle until they are too small to measure. In a valley
    behind a ridge they end abruptly, while they are still deep. So the last depth decides.
    """
    error = _ERRORS * jnp.maximum(report.error, by_precision(*_LEAST_ERROR))

    def shrink(ball: _Ball) -> _Ball:
        move, depth, rounding = _lowest_in_ball(flat, report, ball.radius, ball.start)
        distance, first = largest(move / lengths), ball.number == 0
        least = error * report.scale + _ROUNDINGS * rounding
        # A shallower point counts if it is too far for x's error, and the depth follows the radius.
        steep = (distance > error) & (depth > _LEAST_SLOPE * distance * report.scale)
        lower = (depth > least) | (steep & (depth > _ROUNDINGS * rounding))
        first_order = ~first & (ball.depth > _LINEAR[0] * depth) & (ball.depth < _LINEAR[1] * depth)
        # On a curve, the next ball's depth would be under `least`.
        dwindled = (depth < _SHRINK**2 * least) | (distance < _SHRINK * error)
        dwindled |= ball.number + 1 == _MOST_BALLS
        falls = dwindled & ((depth > least) | first_order | ball.found.falls)
        # A jump in the value has the same depth in every ball.
        slopes_down = first_order | ((depth > least) & ~first & (ball.depth < _LINEAR[1] * depth))
        falls, slopes_down = select(lower, (falls, slopes_down), ball.found[:2])
        back = (jnp.abs(move) <= jnp.maximum(ball.radius / _NARROWER, _nearby(flat, report))).all()
        isolated, way = select(first, (back, move), ball.found[2:])

        reach = jnp.linalg.norm(move / ball.radius)
        start = (1 - 1 / _SHRINK) * ratio(move / ball.radius, reach)
        found, done = Descent(falls, slopes_down, isolated, way), ~lower | (dwindled & ~first)
        return _Ball(ball.radius * reach / _SHRINK, start, ball.number + 1, depth, found, done)

    no, start = jnp.array(False), _START * pattern / jnp.linalg.norm(pattern)
    nothing = Descent(falls=no, slopes_down=no, isolated=no, way=jnp.zeros_like(radius))
    first = _Ball(radius, start, jnp.int32(0), 0 * error, nothing, no)
    found = jax.lax.while_loop(lambda ball: ~ball.done, shrink, first).found
    return found._replace(slopes_down=found.slopes_down & found.falls)


def _lowest_in_ball(
    flat: Flat, report: Report, radius: Vector, start: Vector
) -> tuple[Vector, Array, Array]:
    """The move to a low point, its depth below x, and the rounding error of that."""
    x, here = flat.x, flat.rows(flat.x)
    equality = jnp.arange(here.size) < flat.n_eq
    objective = lambda y: own_costs(flat, y).sum() + flat.r(y)
    # So short a proximal step only projects onto the bounds and the regulariser's domain.
    step = 0 if report.foot is None else machine_eps() ** 2 * report.foot.step

    sides = x[None, :] + radius[None, :] * probes(x.size) * _START / x.size**0.5
    spans = largest(jax.lax.map(flat.rows, sides) - here[None, :], 0) * x.size**0.5 / _START
    slope = jnp.linalg.norm(radius * jax.grad(objective)(flat.prox(x + radius * start, step)))
    weights = jnp.abs(report.multipliers.of_rows)
    slope = jnp.nan_to_num(slope) + dot(weights, jnp.nan_to_num(spans))

    def merit(y: Vector, penalty: float) -> Array:
        """An exact penalty function, for any violation beyond that of x."""
        change = flat.rows(y) - jnp.where(equality, here, jnp.maximum(here, 0))
        violation = jnp.where(equality, jnp.abs(change), jnp.maximum(change, 0))
        prices = weights + penalty * slope / jnp.where(spans > 0, spans, jnp.inf)
        return objective(y) + dot(prices, violation)

    def placed(d: Vector) -> tuple[Vector, Array]:
        """The point for d, and how far the projection has moved it."""
        asked = x + radius * d / jnp.sqrt(jnp.maximum(dot(d, d), 1))
        y = flat.prox(asked, step)
        return y, jnp.sum(jnp.where(y == asked, 0, jnp.abs(y - asked) / radius))

    def searched(d: Vector) -> Array:
        y, outside = placed(d)
        return merit(y, _PENALTY) + slope * outside

    y = placed(descend(searched, start))[0]
    judged = lambda y: merit(y, _FINAL_PENALTY)
    before, after = jax.lax.map(judged, jnp.stack([x, y]))
    rounding = rounding_error(judged, y) + machine_eps() * jnp.abs(before)
    return y - x, before - after, rounding
