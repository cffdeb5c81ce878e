"""The curvature at a KKT point with no matrix. It can show a minimum or a way down, and no more."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import Linear, definiteness, dot, largest, magnitude, ratio, transposed
from .._flat import Flat, Vector
from ._curvature import UNSTEADY, Shape, active_rows, ahead, prox_derivative, touching
from ._kkt import Report

# Enough for a condition number of about 1e4, once the variables are evened out.
_ITERATIONS = 1_500


class ProbedCurvature:
    """Bounds and a regulariser narrow the tangents. Rows do not, so only a minimum can be shown."""

    def __init__(self, flat: Flat, report: Report, needed: Array | bool) -> None:
        self.flat, self.report, self.needed = flat, report, jnp.asarray(needed)
        slope = jax.grad(lambda x, weights: flat.f(x) + dot(weights, flat.rows(x)))
        hessian = lambda x, weights: jax.linearize(lambda x: slope(x, weights), x)[1]
        self.here = hessian(flat.x, report.multipliers.of_rows)
        self.later = hessian(*ahead(flat, report))
        self.active, rows = active_rows(flat, report), flat.n_eq + flat.n_ineq
        self.free, self.constrained = ~self.active[rows:], self.active[:rows].any()
        self.derivative = None if report.foot is None else prox_derivative(flat, report)
        self.unit = jnp.ones_like(flat.x)
        if getattr(flat.problem.regularizer, "separable", True):
            lengths = ratio(report.lengths, largest(report.lengths))
            unit = jnp.sqrt(lengths / magnitude(self.here, lengths))
            self.unit = jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)

    def _tangent(self, own: Any) -> Linear:
        # Scattered into a constant, the mask would be folded by XLA, one entry at a time.
        moves = jnp.zeros_like(self.free).at[own].set(self.free[own])
        keep = lambda v: jnp.where(moves, v, 0)
        return keep if self.derivative is None else lambda v: keep(self.derivative(keep(v)))  # pyright: ignore[reportOptionalCall]

    def _test(self, hessian: Linear, own: Any, share: float, needed: Array) -> Any:
        """Of D·H·D, and this share of the regulariser's curvature D(I − D)/step."""
        tangent, unit, foot = self._tangent(own), self.unit, self.report.foot

        def form(v: Vector) -> Vector:
            d = tangent(unit * v)
            bent = hessian(d) if foot is None else hessian(d) + share * (unit * v - d) / foot.step
            return unit * tangent(bent)

        return definiteness(form, tangent, unit, self.needed & needed, _ITERATIONS)

    def shape(self, own: Any = slice(None)) -> Shape:
        """For moves of these variables alone."""
        rising = self._test(self.here, own, 1, jnp.array(True))
        # A curvature on its way to zero, as that of x³, loses most of itself in a few steps.
        lasting = lambda v: self.later(v) - UNSTEADY * self.here(v)
        rises = self._test(lasting, own, 1 - UNSTEADY, rising.positive).positive
        down = self._tangent(own)(self.unit * rising.down)
        steady = jnp.abs(dot(down, lasting(down))) > UNSTEADY / 2 * jnp.abs(
            dot(down, self.here(down))
        )
        clear = ~self.constrained & ~touching(self.report, self.active).any()
        falls = (largest(down) > 0) & steady & clear
        falling = self._test(lambda v: -self.here(v), own, -1, falls)
        everywhere = falling.positive & self.free[own].all()
        return Shape(rises, falls, everywhere, ~rises, jnp.where(falls, down, 0), rises | falls)

    def is_singular(self) -> Array:
        """False only if the operator is strongly monotone here."""
        back = transposed(self.here, self.unit)
        even = lambda v: (self.here(v) + back(v)) / 2
        return ~self._test(even, slice(None), 1, jnp.array(True)).positive
