"""A length for each variable and a scale for f, taken from the run and not from the user's units.

A quadratic looks the same at every scale, so the start must supply one: a variable's length is the
distance that it has travelled. One that began near its answer gets the distance over which it would
change f as much as the others did. Both follow any change of unit or origin. These rules are our
own heuristics. The symbols are those of `_kkt.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import by_precision, largest, machine_eps, magnitude, probe_direction, ratio
from .._agents import SumProblem
from .._flat import Flat, Vector
from ._copies import as_rows
from ._expansion import ULPS, DenseExpansion, Expansion
from ._report import PathSummary


class Sample(NamedTuple):
    """f, ∇f and the constraints at a point."""

    x: Vector
    f: Array
    gradient: Vector
    c: Vector


def typical_size(x: Vector) -> Vector:
    """max(1, |x|): the length that the user's units suggest. The KKT test uses it as a cap."""
    return jnp.maximum(1, jnp.abs(x))


def bounded_size(flat: Flat) -> Vector:
    """`typical_size`, or the width of the bounds if that is less."""
    lower, upper = flat.bounds()
    return jnp.minimum(typical_size(flat.x), jnp.where(upper > lower, upper - lower, jnp.inf))


def resolution(x: Vector, tol: Array) -> Vector:
    """The least length of which `tol` is still more than the rounding error of x."""
    return jnp.minimum(ULPS * machine_eps() / tol, 1) * jnp.abs(x)


@dataclass(frozen=True)
class LengthRules:
    """How d, φ and ℓ are found."""

    max_travel: float = 100
    """d is at most this many times `bounded_size`, and at most 1/∛tol times. So a remote start does
    not loosen the test without limit."""
    excursion_fraction: float = 0.1
    """The fraction of a variable's furthest excursion that counts as travel. It is small, so that
    an overshoot does not loosen the test."""
    agent_fraction: float = 0.01
    """The fraction of the distance to the agents' own minimisers that counts as travel."""
    unmoved: float = 0.1
    """A variable that has moved by less than this fraction of |x| may have begun at its answer."""
    tiny: tuple[float, float] = (1e-200, 1e-30)
    """The least φ and ℓ, for a start of 0 at an answer of 0; in float64 and in float32. A few
    products of it do not underflow."""

    def travel(self, flat: Flat, path: PathSummary, tol: Array) -> Vector:
        """d = |x − x₀|, at most `max_travel` times `bounded_size`, and at least `resolution`."""
        travel = self._distance(flat, path.origin, tol)
        if path.furthest is not None:
            excursion = self._distance(flat, flat.x + path.furthest - path.origin, tol)
            travel = jnp.maximum(travel, self.excursion_fraction * excursion)
        if path.copies is not None:
            # The agents' mean may never move, although each first heads for its own minimiser.
            travel = jnp.maximum(travel, self.agent_fraction * _distance_to_local_minimisers(flat))
        return travel

    def _distance(self, flat: Flat, point: Vector, tol: Array) -> Vector:
        cap = jnp.clip(1 / jnp.cbrt(tol), 1, self.max_travel) * bounded_size(flat)
        distance = jnp.minimum(jnp.abs(flat.x - point), cap)
        return jnp.maximum(distance, flat.pooled(resolution(flat.x, tol)))

    def objective_scale(
        self, e: Expansion, start: Sample, off_path: Sample, travel: Vector, tol: Array
    ) -> Array:
        """φ = ‖d·∇f‖∞ + ‖d·∇²f d‖∞: the most that one variable's travel changes f.

        Each entry of the second term counts only up to the changes seen at `start` and `off_path`,
        since ∇²f is huge on a rounded kink or by a barrier.
        Two lower limits allow for rounding.
        """
        direction = travel * probe_direction(travel.size)
        quadratic = jnp.abs(jax.jvp(jax.grad(e.flat.f), (e.x,), (direction,))[1])
        quadratic = jnp.where(jnp.isfinite(quadratic), quadratic, 0) * travel
        to_start = (start.gradient - e.gradient) * travel
        to_the_side = (off_path.gradient - e.gradient) * (off_path.x - e.x)
        seen = jnp.abs(jnp.stack([to_start, to_the_side, jnp.full_like(travel, start.f - e.f)]))
        seen = jnp.max(jnp.where(jnp.isfinite(seen), seen, 0), 0)
        change = largest(e.objective_terms * travel) + jnp.minimum(quadratic, seen).max()

        # A start within rounding of the answer has seen no change, so the quadratic term over the
        # resolution of x counts in full. That must not apply to a diverging run, with its huge x.
        unmoved = (jnp.abs(e.x - start.x) <= self.unmoved * jnp.abs(e.x)) & (travel > 0)
        finest = e.flat.pooled(resolution(e.x, tol)) / jnp.where(unmoved, travel, 1)
        rounding_of_x = jnp.where(unmoved, quadratic * finest**2, 0)
        # The rounding of f counts too, but a constant in f must not raise φ past f's real changes.
        rounding_of_f = jnp.minimum(ULPS * machine_eps() / tol, 1) ** 2 * jnp.abs(e.f)
        size = bounded_size(e.flat)
        variation = largest((e.objective_terms + e.abs_hessian_times(size)) * size)
        least = jnp.minimum(rounding_of_f, variation) + by_precision(*self.tiny)
        return jnp.maximum(jnp.maximum(change, rounding_of_x.max()), least)

    def lengths(self, e: Expansion, travel: Vector, scale: Array, tol: Array) -> Vector:
        """ℓⱼ = max(dⱼ, min(φ / (tⱼ + (|H|d)ⱼ + √(φ|Hⱼⱼ|)), `bounded_size`)), with φ = `scale`.

        t is `Expansion.terms`. The quotient is about the distance over which xⱼ changes L by φ.
        """

        def length(slope: Vector) -> Vector:
            distance = jnp.clip(scale / slope, by_precision(*self.tiny), bounded_size(e.flat))
            return jnp.maximum(distance, travel)

        slope = e.terms + e.abs_hessian_times(travel)
        lengths = length(slope + jnp.sqrt(scale) * jnp.sqrt(e.hessian_diagonal(length(slope))))
        return (
            lengths
            if e.flat.problem.has_common_scale
            else self._own_lengths(e, travel, lengths, tol)
        )

    def _own_lengths(self, e: Expansion, travel: Vector, longest: Vector, tol: Array) -> Vector:
        """ℓⱼ = max(dⱼ, rounding/tol), for the states of an ODE, whose units are unrelated.

        Rounding the other states moves state j by about ε(|J||x|)ⱼ/ωⱼ, where J is the Jacobian and
        ωⱼ = √(Σₖ|JⱼₖJₖⱼ|) is the state's own rate. One that has stayed at 0 keeps `longest`.
        """
        if isinstance(e, DenseExpansion):
            rate = jnp.sqrt(jnp.sum(jnp.abs(e.H * e.H.T), 1))
        else:
            rate = e.hessian_diagonal(longest)
        rounding = resolution(ratio(e.abs_hessian_times(jnp.abs(e.x)), rate), tol)
        own = jnp.maximum(
            jnp.maximum(travel, jnp.fmin(rounding, longest)), by_precision(*self.tiny)
        )
        return jnp.where(travel > 0, own, longest)

    def point_off_the_path(self, e: Expansion, origin: Vector, travel: Vector) -> Vector:
        """A point off the line from x to x₀, since f may be constant along that line.

        It lies as far away as the constraints that x₀ violated have moved x. Otherwise it is at
        most 1 away, and in float32 at x itself, so that a diverging run does not enlarge φ.
        """
        c, (lower, upper) = e.flat.rows(origin), e.flat.bounds()
        rows = ratio(jnp.where(e.is_equality, c, jnp.maximum(c, 0)), e.abs_jacobian_times(travel))
        bounds = ratio(jnp.maximum(jnp.maximum(lower - origin, origin - upper), 0), travel)
        forced = jnp.minimum(jnp.nan_to_num(largest(jnp.concatenate([rows, bounds]))), 1)
        distance = jnp.maximum(forced * travel, jnp.minimum(travel, by_precision(1, 0)))
        return e.x + jnp.sign(origin - e.x) * distance * probe_direction(travel.size)


def _distance_to_local_minimisers(flat: Flat) -> Vector:
    """Σₐ|∇fₐ| / |∇²f|, over the agents a of a `SumProblem`, and at most `bounded_size`."""
    if not isinstance(problem := flat.problem, SumProblem):
        return jnp.zeros_like(flat.x)
    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (problem.agents, *x.shape)), flat.like)
    slopes = jnp.sum(jnp.abs(as_rows(problem.gradients(copies))), 0)
    curvature = magnitude(jax.linearize(flat.gradient, flat.x)[1], jnp.ones_like(flat.x))
    return jnp.where(slopes > 0, jnp.fmin(slopes / curvature, bounded_size(flat)), 0)
