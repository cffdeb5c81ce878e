"""The certificate for a regulariser: one proximal step gives a point, and a subgradient there."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import Linear, by_precision, dot, largest, machine_eps, magnitude
from .._flat import Flat, Vector

# With no force from f, the step is as long as can be held, and goes to the regulariser's own least.
_LONGEST = (1e100, 1e15)


class Foot(NamedTuple):
    """`x` is prox(`x` + `step`·`subgradient`), which shows that this is a subgradient at x."""

    x: Vector
    subgradient: Vector
    """Of the regulariser and the bounds together."""
    step: Vector

    @property
    def doubt(self) -> Vector:
        """What the rounding of x leaves unknown of the subgradient."""
        return machine_eps() * jnp.abs(self.x) / self.step

    @property
    def least_force(self) -> Vector:
        """Where f has no force at all, the one that the step would make as long as x."""
        return jnp.where(self.step < by_precision(*_LONGEST), 0, jnp.abs(self.x) / self.step)

    def derivative(self, flat: Flat, further: Array | float = 0.0) -> Linear:
        """That of the proximal map. It is zero along a move that a kink or a bound holds back.

        `further` presses harder by this share, which frees what is only just held.
        """
        v = self.x + (1 + further) * self.step * self.subgradient
        return lambda d: jax.jvp(lambda v: flat.prox(v, self.step), (v,), (d,))[1]


def foot(flat: Flat, weights: Vector, moved: Vector) -> Foot:
    """One step from `flat.x`, with these multipliers of the rows. Any length of step is sound."""
    x = flat.x
    slope, bend = jax.linearize(jax.grad(lambda x: flat.f(x) + dot(weights, flat.rows(x))), x)
    step = natural_step(flat, slope, bend, jnp.maximum(jnp.abs(x), moved))
    landed = flat.prox(x - step * slope, step)
    return Foot(landed, (x - landed) / step - slope, step)


def natural_step(flat: Flat, slope: Vector, bend: Linear, span: Vector) -> Vector:
    """Short enough for the curvature, and long enough to be clear of the rounding of x."""
    force = lambda span: jnp.abs(slope) + magnitude(bend, span)
    own = force(span)
    # A variable at zero that began there borrows the span at which it matters like the others.
    span = jnp.maximum(span, jnp.fmin(largest(own * span) / own, largest(span)))
    span = jnp.where(span > 0, span, 1)
    return jnp.minimum(flat.pooled(span) / flat.pooled(force(span)), by_precision(*_LONGEST))


def bound_share(flat: Flat, found: Foot) -> Vector:
    """The part of the subgradient that is the bounds' multiplier."""
    term = flat.problem.regularizer
    if term is None or flat.problem.bounds is None:
        return jnp.zeros_like(found.x)
    # A short step that ignores the bounds meets the regulariser's own slope just beyond them.
    short = found.step * machine_eps() ** (1 / 3)
    beyond = flat.prox(found.x + short * found.subgradient, short, bounded=False)
    share, (lower, upper) = (beyond - found.x) / short, flat.bounds()
    return jnp.where(jnp.where(share > 0, upper, lower) == found.x, share, 0)
