"""An iterate of the interior-point method, and the scaled quadratic model of the problem there."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics import by_precision, dot, largest, machine_eps
from ..problems import Flat, Vector, jacobian

# The first μ, as a fraction of the change in f over the length scales.
_FIRST_MU = 0.03
# The least μ (float64, float32): clear of underflow, and far under what the KKT test can resolve.
MIN_MU = (1e-280, 1e-36)
# The derivative of the slack of a lower bound, and of an upper one.
SIDES = np.array([[1], [-1]], np.int8)


class BarrierIterate(NamedTuple):
    """All in the user's units."""

    x: Vector
    w: Vector
    """The multipliers of the equalities, and then of the inequalities."""
    z: Array
    """Those of the lower bounds, and of the upper ones, with shape (2, n)."""
    penalty: Vector
    """The penalty parameter ν of each constraint, which bounds |w|."""
    mu: Array
    """The barrier parameter μ. It is zero before the first step."""
    shift: Array
    """The regularisation δ of the Hessian."""


class BoundSlacks:
    """The bounds, as arrays of shape (2, n) with the lower ones first.

    Attributes:
        free: Which variables are not fixed.
        finite: Which bounds get a barrier: the finite ones of the free variables.
    """

    def __init__(self, flat: Flat) -> None:
        self._limits = jnp.stack(flat.bounds())
        self.free = self._limits[0] < self._limits[1]
        self.finite = jnp.isfinite(self._limits) & self.free[None, :]
        self._rounding = machine_eps() * jnp.abs(self._limits) + jnp.finfo(flat.x.dtype).tiny

    def slack(self, x: Vector) -> Array:
        """It is measured from one rounding outside the bound, so that it is never zero."""
        return jnp.where(self.finite, SIDES * (x[None, :] - self._limits) + self._rounding, 1)

    def central_multipliers(self, mu: Array, x: Vector) -> Array:
        """μ / slack."""
        return jnp.where(self.finite, mu / self.slack(x), 0)

    def box_keeping(self, fraction: Array, x: Vector) -> Array:
        """The box of points that keep this fraction of each slack of x."""
        kept = self._limits + fraction * (x[None, :] - self._limits)
        return jnp.where(self.finite, kept, self._limits)


class QuadraticModel:
    """The problem to second order at an iterate.

    Each iterate has its own units: x is divided by `lengths`, f by `f_scale` and the constraints by
    `row_scales`, so that all change by about 1 when x does.

    Attributes:
        value_and_grad: That of the f which is being minimised.
        f, gradient, jacobian: f, ∇f and the constraints' Jacobian, unscaled.
        g, H, c, C: ∇f, the Lagrangian's Hessian, the constraints and their Jacobian, scaled.
        violation: The part of c that violates the constraints.
        slope: How much f changes over the lengths, to first order.
        variation: The same plus a small second-order term, which remains at a stationary point.
        mu: The iterate's μ. Before the first step, `mu_factor` times the usual first one.
        metric: Marquardt's diagonal scaling for the shift, by which a length that is too long does
            not hold back the other variables.
        finite: Whether all the values and first derivatives are finite.
    """

    def __init__(
        self,
        flat: Flat,
        f: Callable[[Vector], Array],
        bounds: BoundSlacks,
        at: BarrierIterate,
        lengths: Vector,
        mu_factor: Array,
    ) -> None:
        self.flat, self.bounds, self.x, self.lengths = flat, bounds, at.x, lengths
        self.value_and_grad = jax.value_and_grad(f)
        (self.f, g), (c, C) = self.value_and_grad(at.x), jacobian(flat.rows, at.x)
        H = jax.jacfwd(jax.grad(lambda x: f(x) + dot(at.w, flat.rows(x))))(at.x)
        self.gradient, self.jacobian, free = g, C, bounds.free
        g, C = jnp.where(free, g * lengths, 0), jnp.where(free[None, :], C * lengths[None, :], 0)
        # H is infinite at the edge of a domain, as for x ln x at 0, and is then ignored.
        known = jnp.isfinite(H) & free[:, None] & free[None, :]
        H = jnp.where(known, H * lengths[:, None] * lengths[None, :], 0)
        self.finite = jnp.isfinite(self.f + jnp.sum(g) + jnp.sum(c) + jnp.sum(C))

        self.slope = largest(g)
        self.variation = self.slope + _FIRST_MU * largest(jnp.diag(H))
        first_mu = mu_factor * _FIRST_MU * jnp.where(self.variation > 0, self.variation, 1)
        self.mu = jnp.where(at.mu > 0, at.mu, jnp.maximum(first_mu, by_precision(*MIN_MU)))
        self.f_scale = jnp.maximum(self.slope, self.mu / _FIRST_MU)
        row_scales = largest(C, 1) + jnp.abs(c)
        self.row_scales = jnp.where(row_scales > 0, row_scales, 1)

        self.g, self.H = g / self.f_scale, H / self.f_scale
        self.c, self.C = c / self.row_scales, C / self.row_scales[:, None]
        self.metric = 1 + jnp.abs(jnp.diag(self.H))
        self.is_equality = np.arange(c.size) < flat.n_eq
        self.violation = jnp.where(self.is_equality, self.c, jnp.maximum(self.c, 0))
