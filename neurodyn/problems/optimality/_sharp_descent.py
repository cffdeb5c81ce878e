"""A search for descent from a kink or a tie, by the values of the user's own, unrounded function.

The KKT test sees one subgradient. That is zero on the peak of −|x|, and at the foot of a ReLU.
So the function is minimised in a ball around x, from several starts, and then in ever smaller
balls. If lower points remain as the ball shrinks, x is no minimum. If the decrease is in
proportion to their distance, a directional derivative is negative, and x is not even stationary.

Deciding this is NP-hard, so this heuristic can miss a direction of descent. One that it finds is
real. The `Report` gives the units: a length for each variable, the `scale` by which f changes over
those lengths, and the `error` of x as a fraction of them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...compiler import rounding_error
from ...numerics import by_precision, descend, dot, largest, machine_eps, probes, ratio, select
from .._equilibria import Game, positions
from .._flat import Flat, Vector
from .._kinks import Smoothed, may_have_concave_kink, sharp
from ._lengths import bounded_size
from ._report import Report


class Descent(NamedTuple):
    falls: Array
    """Whether there are lower points in every neighbourhood."""
    slopes_down: Array
    """Whether they are lower to first order."""
    isolated: Array
    """Whether all the searches were made, and those within a length came back to x."""
    move: Vector
    """From x to the lowest point in the first ball."""


class _Ball(NamedTuple):
    radius: Vector
    start: Vector
    """Where the minimisation begins, in the unit ball."""
    number: Array
    decrease: Array
    """How much lower than x the last ball's lowest point was."""
    found: Descent
    done: Array


def unilateral_costs(flat: Flat, y: Vector) -> Vector:
    """f(y), or each player's cost if they alone move from x to y.

    Up to a constant and a sign, their sum is the function of Nikaido and Isoda (1955).
    """
    if not isinstance(game := flat.problem, Game):
        return flat.f(y)[None]
    masks = [np.isin(np.arange(y.size), part) for part in positions(game, flat.like)]
    moved = [flat.unravel(jnp.where(mask, y, flat.x)) for mask in masks]
    return jnp.stack([game.operator.cost(i, x, *flat.args) for i, x in enumerate(moved)])


@dataclass(frozen=True)
class DescentSearch:
    """The search around `flat.x`. A pair of values is for float64 and for float32."""

    flat: Flat
    """The problem, with its kinks unrounded."""
    report: Report
    kink_distance: tuple[float, float] = (1e-3, 3e-2)
    """A kink is looked for within this fraction of a length, well beyond the error in x."""
    least_kink_distance: tuple[float, float] = (1e-12, 1e-5)
    """The same as a fraction of max(1, |x|), since |x + 1| − 1 shows no change at x = 1e-30."""
    jump_fraction: float = 0.1
    """A gradient has jumped if the Hessian mispredicts its change by this fraction."""
    first_radius: float = 0.3
    """The radius of a search's first ball, as a fraction of a length."""
    radius_ratio: float = 100
    """Other searches begin with a radius that is this many times larger or smaller."""
    start_fraction: float = 0.3
    """The first minimisation starts at this fraction of the radius."""
    shrink: float = 8
    """Each ball is this many times smaller than the distance to the last one's lowest point."""
    max_balls: int = 12
    error_factor: float = 4
    """The true error of x may be this many times the report's."""
    least_error: tuple[float, float] = (1e-7, 1e-4)
    """The report's error counts as at least this."""
    rounding_factor: float = 50
    """A decrease must be this many times the rounding error of f."""
    penalty: float = 10
    """A constraint's penalty parameter is this many times f's slope."""

    def run(self, judged: Flat, needed: Array | bool) -> Descent:
        """`judged` is the problem as the KKT test saw it, with its kinks rounded or not."""
        flat, report = self.flat, self.report
        on_a_kink, slopes = self._sample_nearby()
        # A rounded kink has an effect from further away than those samples reach.
        needed = jnp.asarray(needed) & (isinstance(judged, Smoothed) | on_a_kink)
        # The report's lengths stop at max(1, |x|). These go on until each variable changes f alike.
        lengths = jnp.where(slopes > 0, ratio(report.scale, slopes), report.lengths)
        lengths, size = jnp.maximum(lengths, report.lengths), bounded_size(flat)
        # In a wide ball the minimiser can step over a shallow well, so the last is narrow.
        sizes = [
            lengths * self.radius_ratio,
            lengths,
            size,
            size / self.radius_ratio,
            self._nearby(),
        ]
        radii = self.first_radius * jnp.stack(sizes)
        directions = jnp.asarray(probes(flat.x.size), flat.x.dtype)
        # Each radius is tried from two opposite sides. If all kinks are convex, one search will do.
        concave = may_have_concave_kink(judged, report.multipliers.of_rows)
        searches = jnp.where(concave, 2 * len(radii), 1)

        def search(carry: tuple[Array, Descent]) -> tuple[Array, Descent]:
            count, best = carry
            side = jnp.where(count % 2 == 0, 1, -1)
            direction = side * directions[(count // 2 + 1) % len(directions)]
            found = self._shrink_ball(lengths, radii[count // 2], direction)
            # A wider ball may hold other minima, and a narrower one may lie within x's error.
            isolated = best.isolated & (found.isolated | (count // 2 != 1))
            best = select(found.slopes_down | (found.falls & ~best.falls), found, best)
            return count + 1, best._replace(isolated=isolated)

        def going(carry: tuple[Array, Descent]) -> Array:
            count, best = carry
            return needed & (count < searches) & ~best.slopes_down

        nothing = self._nothing()._replace(isolated=needed & (searches > 1))
        return jax.lax.while_loop(going, search, (jnp.int32(0), nothing))[1]

    def _nothing(self) -> Descent:
        no = jnp.array(False)
        return Descent(falls=no, slopes_down=no, isolated=no, move=jnp.zeros_like(self.flat.x))

    def _nearby(self) -> Vector:
        least = by_precision(*self.least_kink_distance) * bounded_size(self.flat)
        return jnp.maximum(by_precision(*self.kink_distance) * self.report.lengths, least)

    def _sample_nearby(self) -> tuple[Array, Vector]:
        """Whether the Lagrangian departs from its quadratic model nearby, and max |∇L| there."""
        flat, w = self.flat, self.report.multipliers.of_rows
        lagrangian = lambda y: unilateral_costs(flat, y).sum() + dot(w, flat.rows(y))
        (value, gradient), linear = jax.linearize(jax.value_and_grad(lagrangian), flat.x)

        def sample(move: Vector) -> tuple[Vector, Vector, Array]:
            value_there, gradient_there = jax.value_and_grad(lagrangian)(flat.x + move)
            move = (flat.x + move) - flat.x
            # The trapezoidal rule is exact for a quadratic.
            jump = jnp.abs(value_there - value - dot(gradient + gradient_there, move) / 2)
            rounding = self.rounding_factor * machine_eps() * jnp.abs(value)
            jumps = jump > self.jump_fraction * self.report.scale + rounding
            return gradient_there, linear(move)[1], jumps

        moves = self._nearby()[None, :] * probes(flat.x.size)
        gradients, predicted, jumps = jax.lax.map(sample, jnp.concatenate([moves, -moves]))
        mismatch = jnp.abs(gradients - gradient[None, :] - predicted)
        smooth = (mismatch <= self.jump_fraction * largest(predicted, 0)[None]).all()
        return ~smooth | jumps.any(), largest(jnp.nan_to_num(gradients, posinf=0, neginf=0), 0)

    def _shrink_ball(self, lengths: Vector, radius: Vector, direction: Vector) -> Descent:
        """Shrink the ball for as long as it holds a lower point.

        Along a direction of descent from x, the decreases dwindle until they are too small to
        measure. For a minimum behind a ridge they end abruptly. So the last decrease decides.
        """
        report, shrink = self.report, self.shrink
        error = self.error_factor * jnp.maximum(report.error, by_precision(*self.least_error))
        # From one ball to the next, the decrease is divided by 1 at a jump, by `shrink` on a slope,
        # and by its square on a curve. The geometric mean of the last two separates them.
        most_ratio = shrink**1.5

        def advance(ball: _Ball) -> _Ball:
            move, decrease, rounding = self._minimise_in_ball(ball.radius, ball.start)
            distance, first, last = largest(move / lengths), ball.number == 0, ball.found
            least = error * report.scale + self.rounding_factor * rounding
            lower = decrease > least
            first_order = ~first & (ball.decrease < most_ratio * decrease)
            # On a curve, the next ball's decrease would be under `least`.
            dwindled = (decrease < shrink**2 * least) | (distance < shrink * error)
            dwindled |= ball.number + 1 == self.max_balls
            found = Descent(
                falls=jnp.where(lower, dwindled, last.falls),
                slopes_down=jnp.where(lower, first_order, last.slopes_down),
                isolated=jnp.where(first, (jnp.abs(move) <= self._nearby()).all(), last.isolated),
                move=jnp.where(first, move, last.move),
            )
            reach = jnp.linalg.norm(move / ball.radius)
            return _Ball(
                radius=ball.radius * reach / shrink,
                start=(1 - 1 / shrink) * ratio(move / ball.radius, reach),
                number=ball.number + 1,
                decrease=decrease,
                found=found,
                done=~lower | (dwindled & ~first),
            )

        ball = _Ball(
            radius=radius,
            start=self.start_fraction * direction / jnp.linalg.norm(direction),
            number=jnp.int32(0),
            decrease=0 * error,
            found=self._nothing(),
            done=jnp.array(False),
        )
        found = jax.lax.while_loop(lambda ball: ~ball.done, advance, ball).found
        return found._replace(slopes_down=found.slopes_down & found.falls)

    def _minimise_in_ball(self, radius: Vector, start: Vector) -> tuple[Vector, Array, Array]:
        """The move to a low point, the decrease from x, and the rounding error of that."""
        flat, point = self.flat, self.report.prox_point
        x, c = flat.x, flat.rows(flat.x)
        is_equality = jnp.arange(c.size) < flat.n_eq
        objective = lambda y: unilateral_costs(flat, y).sum() + flat.r(y)
        # So short a proximal step only projects onto the bounds and the regulariser's domain.
        step = 0 if point is None else machine_eps() ** 2 * point.step

        # How much each constraint, and then the Lagrangian, changes over the radius.
        fraction, root = self.start_fraction, x.size**0.5
        samples = x[None, :] + radius[None, :] * probes(x.size) * fraction / root
        ranges = largest(jax.lax.map(flat.rows, samples) - c[None, :], 0) * root / fraction
        slope = jnp.linalg.norm(radius * jax.grad(objective)(flat.prox(x + radius * start, step)))
        w = jnp.abs(self.report.multipliers.of_rows)
        slope = jnp.nan_to_num(slope) + dot(w, jnp.nan_to_num(ranges))

        def merit(y: Vector) -> Array:
            """The ℓ₁ exact penalty function, for any violation beyond that of x."""
            change = flat.rows(y) - jnp.where(is_equality, c, jnp.maximum(c, 0))
            violation = jnp.where(is_equality, jnp.abs(change), jnp.maximum(change, 0))
            parameters = w + self.penalty * slope / jnp.where(ranges > 0, ranges, jnp.inf)
            return objective(y) + dot(parameters, violation)

        def project(d: Vector) -> tuple[Vector, Array]:
            """x + radius·d, put into the ball and the bounds; and how far the bounds moved it."""
            in_ball = x + radius * d / jnp.sqrt(jnp.maximum(dot(d, d), 1))
            y = flat.prox(in_ball, step)
            return y, jnp.sum(jnp.where(y == in_ball, 0, jnp.abs(y - in_ball) / radius))

        def unconstrained(d: Vector) -> Array:
            y, outside = project(d)
            return merit(y) + slope * outside

        def compared(d: Vector) -> tuple[Vector, Array, Array]:
            y = project(d)[0]
            before, after = jax.lax.map(merit, jnp.stack([x, y]))
            return y - x, before - after, rounding_error(merit, y) + machine_eps() * jnp.abs(before)

        # A descent that ends on a jump in f has a rounding error as large as that jump.
        both = jax.lax.map(compared, jnp.stack([descend(unconstrained, start), start]))
        clear = jnp.maximum(both[1] - self.rounding_factor * both[2], 0)
        return jax.tree.map(lambda pair: jnp.where(clear[1] > clear[0], pair[1], pair[0]), both)


def sharp_descent(judged: Flat, report: Report, needed: Array | bool) -> Descent:
    """Search around `judged.x`. Unless `needed`, nothing is minimised and nothing is found."""
    return DescentSearch(sharp(judged), report).run(judged, needed)
