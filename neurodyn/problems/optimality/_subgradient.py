"""A subgradient of the regulariser R, from one proximal gradient step.

If y = prox(x − α∇L) with the step α, then (x − y)/α − ∇L is a subgradient of R at y, for any α > 0
(Parikh and Boyd 2014, section 2.3). Here R includes the indicator function of the bounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import Linear, by_precision, dot, largest, machine_eps, magnitude
from .._flat import Flat, Vector

# Stands for an infinite step, in float64 and in float32. Where ∇L and its change are both zero, it
# takes x to a minimiser of R.
_INFINITE_STEP = (1e100, 1e15)


class ProxPoint(NamedTuple):
    """A point with a subgradient of R there: `x` = prox(`x` + `step`·`subgradient`)."""

    x: Vector
    subgradient: Vector
    step: Vector

    @property
    def subgradient_error(self) -> Vector:
        """The error that the rounding of x causes in the subgradient."""
        return machine_eps() * jnp.abs(self.x) / self.step

    @property
    def least_scale(self) -> Vector:
        """|x| / step where the step is infinite, so that the subgradient has a scale there."""
        finite = self.step < by_precision(*_INFINITE_STEP)
        return jnp.where(finite, 0, jnp.abs(self.x) / self.step)

    def derivative(self, flat: Flat, margin: Array | float = 0.0) -> Linear:
        """The Jacobian of the proximal map. It is zero in directions that a kink or a bound fixes.

        The subgradient is first enlarged by the fraction `margin`, which frees a variable that is
        only weakly active.
        """
        v = self.x + (1 + margin) * self.step * self.subgradient
        return lambda d: jax.jvp(lambda v: flat.prox(v, self.step), (v,), (d,))[1]


def prox_point(flat: Flat, w: Vector, travel: Vector) -> ProxPoint:
    """One proximal gradient step from `flat.x`, with the multipliers w of the constraints."""
    x = flat.x
    gradient, hessian = jax.linearize(jax.grad(lambda x: flat.f(x) + dot(w, flat.rows(x))), x)
    step = natural_step(flat, gradient, hessian, jnp.maximum(jnp.abs(x), travel))
    y = flat.prox(x - step * gradient, step)
    return ProxPoint(x=y, subgradient=(x - y) / step - gradient, step=step)


def natural_step(flat: Flat, gradient: Vector, hessian: Linear, size: Vector) -> Vector:
    """α = size / (|∇L| + |H|·size), for variables of this size.

    It is short enough for the curvature, and long enough that the rounding of x does not hide it.
    """
    slope = lambda size: jnp.abs(gradient) + magnitude(hessian, size)
    own = slope(size)
    # A variable of size zero gets the size at which it changes L as much as the others do.
    size = jnp.maximum(size, jnp.fmin(largest(own * size) / own, largest(size)))
    size = jnp.where(size > 0, size, 1)
    return jnp.minimum(flat.pooled(size) / flat.pooled(slope(size)), by_precision(*_INFINITE_STEP))


def bound_multipliers(flat: Flat, point: ProxPoint) -> Vector:
    """The part of the subgradient that belongs to the bounds, and not to the regulariser."""
    if flat.problem.regularizer is None or flat.problem.bounds is None:
        return jnp.zeros_like(point.x)
    # A short step that ignores the bounds subtracts the regulariser's own slope just beyond them.
    short = point.step * machine_eps() ** (1 / 3)
    beyond = flat.prox(point.x + short * point.subgradient, short, bounded=False)
    z, (lower, upper) = (beyond - point.x) / short, flat.bounds()
    return jnp.where(jnp.where(z > 0, upper, lower) == point.x, z, 0)
