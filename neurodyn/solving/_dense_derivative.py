"""Solves with the Jacobian of the KKT equations by a checked pseudo-inverse of its matrix."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import Inverse, dot, inspected, invert, largest, machine_eps, magnitude
from ..problems import Vector
from ..problems.optimality import typical_size
from ._kkt_equations import KKTEquations, KKTPoint
from ._polish import CLEAR_ULPS, AbstractJacobianSolver, Linearisation, Polished


@dataclasses.dataclass(frozen=True)
class DenseJacobianSolver(AbstractJacobianSolver[Inverse]):
    contraction: float = 0.5
    """A Newton step must leave under this fraction of the residual."""
    refinement: tuple[float, ...] = (1, 1, 1 / 2, 1 / 3, 1 / 4, 1 / 5, 1 / 6)
    """The weights of the steps of iterative refinement. The later ones take a running mean, which
    averages out the rounding of the products."""
    inconsistent: float = 1e-2
    """There is no solution if this fraction of the right-hand side is outside the range."""

    def blank(self, like: Vector) -> Inverse:
        return Inverse.zero(like)

    def newton_step(self, here: Linearisation) -> tuple[Vector, Inverse]:
        inverse = invert(here.jacobian, here.at.y)
        return inverse(here.residual), inverse

    def errors(
        self,
        equations: KKTEquations,
        before: Linearisation,
        after: Linearisation,
        factors: Inverse,
        needed: Array,
    ) -> Vector:
        # A step across a kink fails Deuflhard's monotonicity test, although the Jacobian may be the
        # same on both sides.
        rounding = CLEAR_ULPS * machine_eps() * magnitude(after.jacobian, typical_size(after.at.y))
        remaining = jnp.where(jnp.abs(after.residual) > rounding, after.residual, 0)
        size = lambda residual: largest(dot(factors.left, residual))
        overshot = size(remaining) > size(before.residual) * self.contraction
        return jnp.where(overshot, 1, factors.error(after.jacobian))

    def undetermined(self, equations: KKTEquations, polished: Polished[Inverse]) -> Array:
        return polished.factors.undetermined & ~equations.unused(polished.at)

    def smoothing_bias(
        self, equations: KKTEquations, at: KKTPoint, factors: Inverse
    ) -> tuple[Vector, Vector]:
        """Our own estimate, for a smoothing of width ε.

        Let A be the Jacobian, and N = A⁻¹·dA/d(ln ε) along the path of roots. A kink that holds x
        has a curvature in proportion to 1/ε, and any other has none. So in the limit N's
        eigenvalues are −1 and 0, and (N + I)N measures how far off that limit is. A kink that only
        just holds x stays at a distance of ε^⅔, where its curvature ε²/distance³ is constant, so
        that N = 0 although the bias is large. (N + I)P catches that, with P = A⁻¹·∂A/∂(ln ε) at a
        fixed point.
        """
        if at.width is None:
            return super().smoothing_bias(equations, at, factors)
        with_width = lambda width: equations(at._replace(width=width))
        tangent = -factors(jax.jvp(with_width, (at.width,), (at.width,))[1])

        def projected(y: Array, width: Array) -> Array:
            moved = at._replace(y=y, width=width)
            return factors.projected(Linearisation.of(equations, moved).jacobian)

        along = lambda dy: jax.jvp(projected, (at.y, at.width), (dy, at.width))[1]
        N, P = jax.vmap(along)(jnp.stack([tangent, 0 * tangent]))
        return jnp.maximum(factors.effect(dot(N, N) + N), factors.effect(dot(N, P) + P)), tangent

    def root(self, equations: KKTEquations, polished: Polished[Inverse], needed: Array) -> Vector:
        """The derivatives are those of the chord method: Newton's iteration with a fixed inverse.

        Differentiating it gives iterative refinement, in either mode and to any order. Each
        residual comes from y and the data together, so that what cancels between them is exact.
        """
        at, inverse = polished.at, polished.factors
        residual = lambda y: _zero_with_derivative_of(equations(at._replace(y=y)))

        def checked(b: Vector) -> Vector:
            """NaN if the change in the data leaves dependent constraints with no solution."""
            outside = largest(dot(inverse.left_null, b))
            return jnp.where(outside > self.inconsistent * largest(inverse.scale * b), jnp.nan, b)

        first = at.y - inverse(inspected(residual(at.y), checked))
        step = lambda y, weight: (y - weight * inverse(residual(y)), None)
        return jax.lax.scan(step, first, jnp.array(self.refinement, at.y.dtype))[0]


@jax.custom_jvp
def _zero_with_derivative_of(value: Vector) -> Vector:
    """Unlike value − stop_gradient(value), it is zero for NaN too, however XLA fuses it."""
    return jnp.zeros_like(value)


_zero_with_derivative_of.defjvp(lambda at, by: (_zero_with_derivative_of(*at), by[0]))
