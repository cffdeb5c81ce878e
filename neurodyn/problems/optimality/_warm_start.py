"""Lengths for a run that began at its answer, on a constraint or a kink.

Such a run has not travelled, so its travel gives no length. But ∇f is not zero there, since a
multiplier or a subgradient balances it. The length of a variable is then the distance from the
start over which its entry of ∇L stays about the same. This is our own heuristic.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import dot, probe_direction, select
from .._flat import Flat, Vector
from ._expansion import Expansion
from ._lengths import Sample, typical_size


class _Level(NamedTuple):
    """The state of the search after ∇L was evaluated at x₀ ± one step."""

    number: Array
    step: Vector
    """The next step. It is zero for a variable whose search has ended."""
    gradients: Array
    """∇L on the two sides."""
    conic: Array
    """Which entries were the same at levels 0 and 1, as they are at the apex of a cone."""
    reach: Vector
    """The distance at which each entry changed, or infinity if it never did."""
    slope: Vector
    """The size of each entry up to there."""


@dataclass(frozen=True)
class WarmStartSearch:
    """Evaluates ∇L at x₀ ± steps that grow geometrically, until each of its entries has changed."""

    max_distance: float
    """A variable's search ends at this many times `typical_size`."""
    first_step: float = 30
    """The step of level 1, in the lengths found so far. It clears the travel and the rounding of a
    kink. Level 0 is tol·`growth` times as far, which is just beside the start."""
    growth: float = 10
    """The ratio of each later step to the one before."""
    max_levels: int = 30
    between_levels: float = 3
    """A step divided by this is about the geometric mean of its level and the one before."""
    cone_fraction: float = 0.03
    """A cone has no length of its own, and gets this fraction of |x₀|: small, as it is a guess."""

    def __call__(
        self,
        e: Expansion,
        exact: Flat,
        start: Sample,
        lengths: Vector,
        gap: Array,
        tol: Array,
        needed: Array,
    ) -> tuple[Vector, Array]:
        """The distance over which each entry of ∇L is steady, and the most that f changes over one.

        `gap` is the duality gap at x, with the smoothing's bias. Unless `needed`, no step is taken
        and the results are zero.
        """
        lower, upper = exact.bounds()
        gradient = jax.grad(lambda x: exact.f(x) + dot(e.w, exact.rows(x)))
        first = self.first_step * lengths * probe_direction(lengths.size)
        # Reaching a constraint or a bound that was inactive at the start also ends the search.
        inactive = ~e.is_equality & (start.c < -e.abs_jacobian_times(first))
        slack = jnp.stack([start.x - lower, upper - start.x])
        began_at_apex = e.duality_gap(start.c, e.slack(start.x)) <= tol * gap

        def advance(last: _Level) -> _Level:
            step = jnp.where(last.number == 0, self.growth * tol * first, last.step)
            points = jnp.stack([start.x + step, start.x - step])
            gradients, rows = jax.vmap(lambda x: (gradient(x), exact.rows(x)))(points)
            slope = jnp.sum(jnp.abs(last.gradients), 0) / 2 + jnp.abs(e.gradient)
            steady = jnp.sum(jnp.abs(gradients - last.gradients), 0) < slope
            blocked = (inactive[None] & (rows > 0)).any()
            blocked |= ((slack > first[None]) & (slack < step[None])).any()
            conic = jnp.where(last.number == 1, steady, last.conic)
            changed = (last.number > 1) & (blocked | ~steady)
            too_far = (last.number > 1) & (step > self.max_distance * typical_size(e.x))

            # An entry counts only if it has been steady from one level to the next.
            counts = (last.number > 2) & (step > 0)
            counts &= changed | (too_far & conic & began_at_apex)
            counts &= jnp.isfinite(slope)
            reach = jnp.minimum(step / self.between_levels, typical_size(e.x))
            reach = jnp.where(changed, reach, jnp.inf)
            reach, slope = select(counts, (reach, slope), (last.reach, last.slope))
            longer = jnp.where(last.number == 0, 1, self.growth) * last.step
            return _Level(
                number=last.number + 1,
                step=jnp.where(changed | too_far, 0, longer),
                gradients=gradients,
                conic=conic,
                reach=reach,
                slope=slope,
            )

        zero = jnp.zeros_like(first)
        level = _Level(
            number=jnp.int32(0),
            step=first,
            gradients=jnp.stack([zero, zero]),
            conic=first < 0,
            reach=zero,
            slope=zero,
        )
        going = lambda level: needed & (level.number < self.max_levels) & (level.step > 0).any()
        level = jax.lax.while_loop(going, advance, level)
        reach = self._finite_reach(level.reach, start.x)
        return reach, jnp.max(level.slope * reach)

    def _finite_reach(self, reach: Vector, apex: Vector) -> Vector:
        """Replace infinity by a fraction of |apex|, or by 1 if no variable has any other length."""
        infinite, nonzero = reach == jnp.inf, apex != 0
        unit = jnp.where(((reach > 0) & (nonzero | ~infinite)).any(), 0, 1)
        guess = jnp.where(nonzero, jnp.minimum(self.cone_fraction * jnp.abs(apex), 1), unit)
        return jnp.where(infinite, guess, reach)
