"""The second-order conditions at a KKT point, by conjugate gradients on Hessian-vector products.

The iterations either converge, which shows that the Hessian is positive definite, or meet a
direction of negative curvature (Royer, O'Neill and Wright 2020). Otherwise the kind is unknown.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import (
    Definiteness,
    Linear,
    definiteness,
    dot,
    largest,
    magnitude,
    ratio,
    transposed,
)
from .._flat import Flat, Vector
from ._report import Report
from ._second_order import InexactPoint, SecondOrder, Variables


class MatrixFreeHessian:
    """The Hessian of L on the variables that the bounds and any regulariser leave free.

    It is not projected on the null space of `eq` and `ineq`. So while one of those is active,
    positive definiteness still shows a minimum, but negative curvature shows nothing.
    """

    iterations: ClassVar[int] = 1_500
    """Enough for a condition number of about 1e4, after diagonal scaling."""

    def __init__(self, flat: Flat, report: Report, needed: Array | bool) -> None:
        self.report, self.point, self.needed = (
            report,
            InexactPoint(flat, report),
            jnp.asarray(needed),
        )
        gradient = jax.grad(lambda x, w: flat.f(x) + dot(w, flat.rows(x)))
        hessian = lambda x, w: jax.linearize(lambda x: gradient(x, w), x)[1]
        self.hessian = hessian(flat.x, report.multipliers.of_rows)
        self.hessian_ahead = hessian(*self.point.ahead())
        self.active, n_rows = self.point.active(), flat.n_eq + flat.n_ineq
        self.off_bounds, self.constrained = ~self.active[n_rows:], self.active[:n_rows].any()
        self.derivative = None if report.prox_point is None else self.point.prox_derivative()
        self.unit = jnp.ones_like(flat.x)
        if getattr(flat.problem.regularizer, "separable", True):
            lengths = ratio(report.lengths, largest(report.lengths))
            unit = jnp.sqrt(lengths / magnitude(self.hessian, lengths))
            self.unit = jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)

    def second_order(self, free: Variables = slice(None)) -> SecondOrder:
        """For moves of these variables alone."""
        fraction = self.point.vanishing_change
        here = self._test(self.hessian, free, 1, jnp.array(True))
        # A curvature that is tending to zero, as that of x³, makes this negative.
        lasting = lambda v: self.hessian_ahead(v) - fraction * self.hessian(v)
        positive = self._test(lasting, free, 1 - fraction, here.positive).positive

        descent = self._tangent(free)(self.unit * here.down)
        curvature = lambda hessian: jnp.abs(dot(descent, hessian(descent)))
        steady = curvature(lasting) > fraction / 2 * curvature(self.hessian)
        unblocked = ~self.constrained & ~self.point.weakly_active(self.active).any()
        has_descent = (largest(descent) > 0) & steady & unblocked
        negated = self._test(lambda v: -self.hessian(v), free, -1, has_descent)
        return SecondOrder(
            positive_definite=positive,
            has_descent=has_descent,
            negative_definite=negated.positive & self.off_bounds[free].all(),
            singular=~positive,
            descent=jnp.where(has_descent, descent, 0),
            known=positive | has_descent,
        )

    def is_singular(self) -> Array:
        """False only if the operator is strongly monotone here."""
        transpose = transposed(self.hessian, self.unit)
        symmetric = lambda v: (self.hessian(v) + transpose(v)) / 2
        return ~self._test(symmetric, slice(None), 1, jnp.array(True)).positive

    def _tangent(self, free: Variables) -> Linear:
        """D: the proximal map's Jacobian, or else the identity, on the variables that may move."""
        # Scattered into a constant, the mask would be folded by XLA, one entry at a time.
        moves = jnp.zeros_like(self.off_bounds).at[free].set(self.off_bounds[free])
        mask, derivative = lambda v: jnp.where(moves, v, 0), self.derivative
        return mask if derivative is None else lambda v: mask(derivative(mask(v)))

    def _test(self, hessian: Linear, free: Variables, weight: float, needed: Array) -> Definiteness:
        """Of D·H·D, plus `weight` times the regulariser's curvature D(I − D)/step."""
        tangent, unit, point = self._tangent(free), self.unit, self.report.prox_point

        def product(v: Vector) -> Vector:
            d = tangent(unit * v)
            image = hessian(d)
            if point is not None:
                image += weight * (unit * v - d) / point.step
            return unit * tangent(image)

        return definiteness(product, tangent, unit, self.needed & needed, self.iterations)
