"""Before a solve: a start at which the functions are finite, and a length scale for each variable.

A length scale is the distance over which the problem changes appreciably in one variable. It is
estimated from derivatives, by our own heuristics, so that it follows any change of unit or origin.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import by_precision, dot, largest, machine_eps, probe_direction
from ..problems import Flat, Vector, inside, jacobian
from ..problems.optimality import second_derivatives, typical_size
from ._saddle import scrambled_direction

# A start on the edge of a function's domain is moved by this fraction towards the box's middle.
_INWARD = 0.01


class LengthScales(NamedTuple):
    start: Vector
    lengths: Vector
    nominal: Vector
    """The lengths that the user's units and bounds suggest."""

    def at(self, x: Vector) -> Vector:
        """The lengths for a run that has come to x: no shorter than the distance travelled."""
        return jnp.maximum(self.lengths, jnp.abs(x - self.start))


def start_in_domain(flat: Flat) -> Vector:
    """`flat.x` within the bounds, and further inside if a value or a gradient is not finite."""
    if flat.problem.bounds is None:
        return flat.x

    def total(x: Vector) -> tuple[Array, Array]:
        f, rows = flat.f(x), jnp.sum(flat.rows(x))
        return f + rows, flat.problem.objective_or_zero(f) + rows

    x = jnp.clip(flat.x, *flat.bounds())
    gradient, value = jax.grad(total, has_aux=True)(x)
    finite = jnp.isfinite(value + jnp.sum(gradient))
    return jnp.where(finite, x, x + _INWARD * (inside(*flat.bounds()) - x))


@dataclasses.dataclass(frozen=True)
class LengthEstimator:
    """A pair of thresholds is for float64 and float32."""

    zero_ulps: tuple[float, float] = (1e3, 10)
    """A distance under this many roundings of x is zero."""
    on_constraint: float = 1e-4
    """A start this near to a constraint, relative to its other lengths, lies on it."""
    max_rescaling: float = 30
    """The nominal length is kept unless the derivatives differ from it by more than this factor."""
    probe: float = 0.03
    """Each length is checked by evaluating the functions at this fraction of it."""
    max_excess: float = 100
    """It is too long if one of them changes by this many times what the derivatives predict."""
    cut: float = 10
    """It is then divided by this."""
    max_cuts: int = 30
    overflow: tuple[float, float] = (1e250, 1e30)
    """The derivatives of a value this large are likely to overflow."""
    overflow_tries: int = 2_000
    """How many points are tried around a start that has such a value."""
    overflow_radius: float = 4.0
    """How far away they may be, in length scales."""

    def __call__(self, flat: Flat) -> LengthScales:
        lower, upper = flat.bounds()
        x = start_in_domain(flat)
        nominal = jnp.minimum(typical_size(x), _above(upper - lower, 0))
        lengths, gradients, curvature = self._from_derivatives(flat, x, nominal)
        near_nominal = jnp.clip(nominal, lengths / self.max_rescaling, lengths * self.max_rescaling)
        return LengthScales(
            start=self._clear_of_overflow(flat, x, lengths),
            lengths=self._checked(flat, x, near_nominal, gradients, curvature),
            nominal=nominal,
        )

    def _from_derivatives(
        self, flat: Flat, x: Vector, nominal: Vector
    ) -> tuple[Vector, Array, Vector]:
        """The lengths; |C| with |∇f| as one more row, where C is the Jacobian; and |diag ∇²f|."""
        lower, upper = flat.bounds()
        finite = lambda a: jnp.where(jnp.isfinite(a), jnp.abs(a), 0)
        hessian, g = jax.jacfwd(lambda x: (jax.grad(flat.f)(x),) * 2, has_aux=True)(x)
        c, C = jacobian(flat.rows, x)
        violation = finite(jnp.where(jnp.arange(c.size) < flat.n_eq, c, jnp.maximum(c, 0)))
        g, curvature, c, C = map(finite, (g, jnp.diag(hessian), c, C))
        zero = by_precision(*self.zero_ulps) * machine_eps() * jnp.abs(x)
        width = _above(upper - lower, 0)
        nearest = lambda rows, least: jnp.min(_above(rows, least[None, :]), 0, initial=jnp.inf)

        # A variable's own length is its distance to f's stationary point, a constraint or a bound.
        own = jnp.minimum(_above(g / curvature, zero), width)
        to_rows = jnp.where(c > dot(C, zero), c, 0)[:, None] / C
        to_bound = jnp.minimum(x - lower, upper - x)
        furthest = largest(finite(jnp.concatenate([to_rows, to_bound[None]])), 0)
        reference = jnp.where(own < jnp.inf, own, jnp.minimum(furthest, nominal))
        least = jnp.maximum(zero, self.on_constraint * reference)
        own = jnp.minimum(own, nearest(to_rows, least))
        own = finite(jnp.where(own < jnp.inf, own, _above(to_bound, least)))

        # That may be short by chance. So it is raised to the length at which the variable changes
        # f, or a constraint, as much as the other variables do.
        changes = jnp.maximum(c, largest(C * own[None, :], 1))
        matched = _above(_distance_for(largest(g * own), g, curvature), 0)
        matched = jnp.minimum(matched, nearest(changes[:, None] / C, zero))
        lengths = jnp.maximum(jnp.minimum(matched, width), own)
        lengths = jnp.where(lengths < jnp.inf, lengths, nominal)

        # Together the lengths must be enough to remove each violation.
        second = jnp.abs(second_derivatives(flat, x, lengths * probe_direction(x.size)))
        stretch = jnp.max(finite(_distance_for(violation, dot(C, lengths), second)), initial=1)
        return jnp.minimum(stretch * lengths, width), jnp.concatenate([C, g[None]]), curvature

    def _checked(
        self, flat: Flat, x: Vector, lengths: Vector, gradients: Array, curvature: Vector
    ) -> Vector:
        """Cut any length over which a function outgrows its Taylor model, as an exponential can."""
        (lower, upper), axes = flat.bounds(), jnp.concatenate([jnp.eye(x.size), -jnp.eye(x.size)])
        values = lambda x: jnp.append(flat.rows(x), flat.f(x))

        def check(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
            lengths, _, count = carry
            # No probe goes more than halfway to a bound, which may be the edge of a domain.
            limits = (lower - x)[None] / 2, (upper - x)[None] / 2
            moves = jnp.clip(self.probe * axes * lengths[None], *limits)
            points = x[None] + jnp.concatenate([0 * x[None], moves])
            here, there = jnp.split(jax.vmap(values)(points), [1])
            expected = largest(gradients * lengths[None], 1) + jnp.abs(here[0])
            expected = expected.at[-1].add(largest(curvature * lengths**2))
            most = jnp.where(expected > 0, self.max_excess * expected, jnp.inf)[None]
            too_long = (jnp.abs(there - here) > most).reshape(2, x.size, -1).any((0, 2))
            return jnp.where(too_long, lengths / self.cut, lengths), too_long.any(), count + 1

        unfinished = lambda carry: carry[1] & (carry[2] < self.max_cuts)
        return jax.lax.while_loop(unfinished, check, (lengths, jnp.array(True), jnp.int32(0)))[0]

    def _clear_of_overflow(self, flat: Flat, x: Vector, lengths: Vector) -> Vector:
        """x, or a point nearby if x overflows. A NaN at x is kept, so that it is reported."""

        def trial(carry: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
            count = carry[0]
            radius = self.overflow_radius * count / self.overflow_tries
            point = x + radius * lengths * scrambled_direction(x.size, count)
            point = jnp.clip(point, *flat.bounds())
            size = largest(jnp.append(flat.rows(point), flat.f(point)))
            usable = (size < by_precision(*self.overflow)) | ((count == 0) & jnp.isnan(size))
            return count + 1, point, usable

        unfinished = lambda carry: ~carry[2] & (carry[0] < self.overflow_tries)
        first = jnp.zeros((), x.dtype), x, jnp.array(False)
        _, point, found = jax.lax.while_loop(unfinished, trial, first)
        return jnp.where(found, point, x)


def _above(length: Array, least: Array | float) -> Array:
    """A length that is not above `least`, or is NaN, gives no information, and becomes infinite."""
    return jnp.where(length > least, length, jnp.inf)


def _distance_for(change: Array, slope: Array, curvature: Array) -> Array:
    """The positive root d of slope·d + ½·curvature·d² = change."""
    return 2 * change / (slope + jnp.hypot(slope, jnp.sqrt(2 * curvature) * jnp.sqrt(change)))
