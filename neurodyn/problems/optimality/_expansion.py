"""The second-order Taylor expansion of the Lagrangian at a point, with or without matrices."""

import abc
from functools import cached_property

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import dot, largest, machine_eps, magnitude
from .._flat import Flat, Multipliers, Vector, jacobian
from ._subgradient import ProxPoint

# The rounding error of a sum of a few terms, in units in the last place.
ULPS = 4


class Expansion(abc.ABC):
    """Values and derivatives of L = f + wᵀc at `flat.x`. C is c's Jacobian, and H is L's Hessian.

    With an operator in place of ∇f, H is not symmetric, and f counts as zero.

    Attributes:
        c: The equalities, and then the inequalities. Each is a "row"; the bounds are not rows.
        w: The multipliers of c.
        z: The multiplier of each variable's bounds: positive for the upper, negative for the lower.
        gradient: ∇f.
        lagrangian_gradient: ∇f + Cᵀw.
        prox_point: With a regulariser, x and a subgradient there.
    """

    c: Vector
    lagrangian_gradient: Vector

    def __init__(self, flat: Flat, multipliers: Multipliers, prox_point: ProxPoint | None) -> None:
        self.flat, self.x, self.prox_point = flat, flat.x, prox_point
        self.w, self.z = multipliers.of_rows, multipliers.bound
        f, self.gradient = jax.value_and_grad(flat.f)(self.x)
        self.f = flat.problem.objective_or_zero(f)
        self.is_equality = jnp.arange(self.w.size) < flat.n_eq

    @abc.abstractmethod
    def hessian_times(self, v: Vector) -> Vector:
        """Hv."""

    @abc.abstractmethod
    def jacobian_times(self, v: Vector) -> Vector:
        """Cv."""

    @abc.abstractmethod
    def abs_hessian_times(self, v: Vector) -> Vector:
        """|H|v."""

    @abc.abstractmethod
    def abs_jacobian_times(self, v: Vector) -> Vector:
        """|C|v."""

    @abc.abstractmethod
    def abs_transpose_times(self, w: Vector) -> Vector:
        """|C|ᵀw."""

    @abc.abstractmethod
    def hessian_diagonal(self, lengths: Vector) -> Vector:
        """|Hⱼⱼ|. The lengths are the units in which to estimate it, if there is no matrix."""

    @abc.abstractmethod
    def row_norms(self, scale: Vector) -> Vector:
        """The ∞-norm of each row of C, after its columns are divided by `scale`."""

    def equations(self, x: Vector) -> tuple[Vector, Vector]:
        """∇f + Cᵀw and c at another point, with the same multipliers."""
        (f, c), pullback = jax.vjp(lambda x: (self.flat.f(x), self.flat.rows(x)), x)
        return pullback((jnp.ones_like(f), self.w))[0], c

    @property
    def residual(self) -> Vector:
        """r = ∇f + Cᵀw + z. With a regulariser, its subgradient, which includes z, replaces z."""
        point = self.prox_point
        return self.lagrangian_gradient + (self.z if point is None else point.subgradient)

    @property
    def objective_terms(self) -> Vector:
        """|∇f|, plus the size of the regulariser's subgradient."""
        if (point := self.prox_point) is None:
            return jnp.abs(self.gradient)
        subgradient = jnp.abs(point.subgradient - self.z) + point.least_scale
        return self.flat.pooled(jnp.abs(self.gradient) + subgradient)

    @cached_property
    def constraint_terms(self) -> Vector:
        """|C|ᵀ|w| + |z|."""
        return self.abs_transpose_times(jnp.abs(self.w)) + jnp.abs(self.z)

    @property
    def terms(self) -> Vector:
        """t: the sum of the sizes of the terms in each entry of r."""
        return self.objective_terms + self.constraint_terms

    @cached_property
    def row_noise(self) -> Vector:
        """The error that the rounding of x causes in c."""
        return ULPS * machine_eps() * self.abs_jacobian_times(jnp.abs(self.x))

    def slack(self, x: Vector) -> Vector:
        """The distance from x to the bound that each zⱼ belongs to; 0 where zⱼ = 0."""
        lower, upper = self.flat.bounds()
        return jnp.where(self.z > 0, upper - x, jnp.where(self.z < 0, x - lower, 0))

    def duality_gap(self, c: Vector, slack: Vector) -> Array:
        """Σ|wᵢcᵢ| + Σ|zⱼ·slackⱼ|, leaving out of c and the slacks what rounding explains."""
        rows = jnp.maximum(jnp.abs(c) - self.row_noise, 0) * jnp.abs(self.w)
        bounds = jnp.maximum(jnp.abs(slack) - ULPS * machine_eps() * jnp.abs(self.x), 0)
        return jnp.sum(rows) + jnp.sum(bounds * jnp.abs(self.z))


def second_derivatives(flat: Flat, x: Vector, direction: Vector) -> Vector:
    """The second derivative of each row along a direction."""
    first = lambda x: jax.jvp(flat.rows, (x,), (direction,))[1]
    return jax.jvp(first, (x,), (direction,))[1]


def _finite(values: Array) -> Array:
    """H is infinite at the edge of a domain, as for x ln x at 0, and then gives no information."""
    return jnp.where(jnp.isfinite(values), values, 0)


class DenseExpansion(Expansion):
    """It holds C and H as matrices."""

    def __init__(self, flat: Flat, multipliers: Multipliers, prox_point: ProxPoint | None) -> None:
        super().__init__(flat, multipliers, prox_point)
        self.c, self.C = jacobian(flat.rows, self.x)
        self.lagrangian_gradient = self.gradient + dot(self.w, self.C)
        self.H = _finite(jax.jacfwd(lambda x: self.equations(x)[0])(self.x))

    def hessian_times(self, v: Vector) -> Vector:
        return dot(self.H, v)

    def jacobian_times(self, v: Vector) -> Vector:
        return dot(self.C, v)

    def abs_hessian_times(self, v: Vector) -> Vector:
        return dot(jnp.abs(self.H), v)

    def abs_jacobian_times(self, v: Vector) -> Vector:
        return dot(jnp.abs(self.C), v)

    def abs_transpose_times(self, w: Vector) -> Vector:
        return dot(w, jnp.abs(self.C))

    def hessian_diagonal(self, lengths: Vector) -> Vector:
        return jnp.abs(jnp.diag(self.H))

    def row_norms(self, scale: Vector) -> Vector:
        return largest(self.C / scale[None, :], 1)


class MatrixFreeExpansion(Expansion):
    """It forms no matrix. |H|v and |C|v are estimated from below, which makes the test stricter.

    Attributes:
        linear: v ↦ (Hv, Cv).
    """

    def __init__(self, flat: Flat, multipliers: Multipliers, prox_point: ProxPoint | None) -> None:
        super().__init__(flat, multipliers, prox_point)
        (self.lagrangian_gradient, self.c), self.linear = jax.linearize(self.equations, self.x)
        self._pullback = jax.vjp(flat.rows, self.x)[1]

    def transpose_times(self, w: Vector) -> Vector:
        """Cᵀw."""
        return self._pullback(w)[0]

    def hessian_times(self, v: Vector) -> Vector:
        return _finite(self.linear(v)[0])

    def jacobian_times(self, v: Vector) -> Vector:
        return self.linear(v)[1]

    def abs_hessian_times(self, v: Vector) -> Vector:
        return magnitude(self.hessian_times, v)

    def abs_jacobian_times(self, v: Vector) -> Vector:
        return magnitude(self.jacobian_times, v)

    def abs_transpose_times(self, w: Vector) -> Vector:
        return magnitude(self.transpose_times, w)

    def hessian_diagonal(self, lengths: Vector) -> Vector:
        return self.abs_hessian_times(lengths) / lengths

    def row_norms(self, scale: Vector) -> Vector:
        # This is nearer to the 2-norm, which serves as well to scale a multiplier.
        return magnitude(self.jacobian_times, _finite(1 / scale), mixed=True)
