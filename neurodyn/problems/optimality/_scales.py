"""The scales against which the KKT error is measured. The symbols are those of `_kkt.py`."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._types import Real
from ...numerics import by_precision, dot, machine_eps
from .._bounds import inside
from .._flat import Flat, Vector
from .._kinks import rounded
from ._expansion import ULPS, Expansion
from ._finite_differences import FiniteDifferences
from ._lengths import LengthRules, Sample
from ._warm_start import WarmStartSearch


class SmoothingBias(NamedTuple):
    """By how much rounding the kinks changes each function at x."""

    objective: Array
    rows: Vector


class ErrorScales:
    """For the expansion `e` of the problem `exact`, whose kinks were rounded over `epsilon`.

    With t = |∇f| + |C|ᵀ|w| + |z|, the terms of r without cancellation:

    Attributes:
        travel: d, from `LengthRules.travel`.
        objective: φ, from `LengthRules.objective_scale`, or from `WarmStartSearch` if that is more.
        lengths: ℓ, from `LengthRules.lengths`.
        violation_lengths: min(ℓ, d / ∛tol). A variable that hardly affects f has a huge ℓ, which
            must not excuse a violated constraint.
        gradient: s = t + |H|ℓ. φ/ℓ is added where a multiplier or a subgradient acts, or where the
            sum is zero. It is capped by `max_cancellation`.
        confirmed_gradient: ŝ: the same, with |H|ℓ checked by finite differences.
        noise: The rounding error in each entry of r.
        diagonal: The size of each entry on H's diagonal.
        in_lagrangian: Which variables have a term or a curvature that is not zero.
        bias: What rounding the kinks adds to f and to c.
        differences: The functions at points near x.
        at_start: The functions at x₀.
        at_unrelated_point: The functions at a point that does not depend on the run.
    """

    max_cancellation: ClassVar[float] = 1e3
    """s is at most this many times |∇f| + φ/ℓ. Otherwise huge multipliers that cancel, or a large
    curvature that the run never met, would make any residual look small."""
    violation_ulps: ClassVar[int] = 100
    """Near x = 0 nothing sets a resolution, so a violation worth a move of this many units in the
    last place of 1 always passes."""
    hidden_cancellation_ulps: ClassVar[tuple[float, float]] = (2, 0.02)
    """The noise allowed for cancellation inside ∇f, in units in the last place of s; in float64 and
    in float32, which can spare few."""
    clear_pass: ClassVar[float] = 0.1
    """An error below this fraction of tol passes as it is, so `WarmStartSearch` is skipped."""
    smoothing_slope: ClassVar[float] = 1e3
    """A slope is put down to a rounded kink if it changes f over ℓ by at most this many times the
    bias of f."""

    def __init__(
        self,
        e: Expansion,
        exact: Flat,
        origin: Vector,
        travel: Vector,
        tol: Array,
        epsilon: Real | None,
        rules: LengthRules,
    ) -> None:
        self.travel, self.tol = travel, tol
        points = origin, rules.point_off_the_path(e, origin, travel), inside(*exact.bounds())
        self.at_start, off_path, self.at_unrelated_point = _samples(e.flat, *points)
        self.bias = _smoothing_bias(exact, epsilon)

        self.objective, reach = rules.objective_scale(e, self.at_start, off_path, travel, tol), 0
        if epsilon is not None or e.c.size or exact.problem.bounds is not None:
            reach, change = self._search_from_warm_start(e, exact, rules)
            self.objective = jnp.maximum(self.objective, change)
        self.lengths = rules.lengths(e, travel, self.objective, tol)
        self.diagonal = e.hessian_diagonal(self.lengths)
        self.in_lagrangian = e.terms + self.diagonal > 0
        longest = jnp.maximum(travel / jnp.cbrt(tol), reach)
        longest = jnp.maximum(longest, self.violation_ulps * machine_eps() / tol)
        self.violation_lengths = jnp.where(
            self.in_lagrangian, jnp.minimum(self.lengths, longest), travel
        )

        self.differences = FiniteDifferences(e, self.lengths, tol)
        self.gradient, self.confirmed_gradient = self._gradient_scales(e)
        hidden = by_precision(*self.hidden_cancellation_ulps) * self.gradient
        ulps = hidden + 2 * ULPS * jnp.minimum(e.terms, self.gradient)
        measured = self.differences.noise if epsilon is None else self._smoothing_slope(e, exact)
        self.noise = machine_eps() * ulps + measured

    def _search_from_warm_start(
        self, e: Expansion, exact: Flat, rules: LengthRules
    ) -> tuple[Vector, Array]:
        """The result of `WarmStartSearch`, or zeros if x passes without it."""
        bias = self.bias.objective + dot(jnp.abs(e.w), self.bias.rows)
        gap = e.duality_gap(e.c, e.slack(e.x)) + bias
        lengths = rules.lengths(e, self.travel, jnp.maximum(self.objective, bias), self.tol)
        error_in_f = gap + dot(jnp.abs(e.residual), lengths)
        needed = error_in_f > self.clear_pass * self.tol * self.objective
        search = WarmStartSearch(max_distance=rules.max_travel)
        return search(e, exact, self.at_start, lengths, gap, self.tol, needed)

    def _smoothing_slope(self, e: Expansion, exact: Flat) -> Vector:
        """The small slope that a rounded kink adds on either side of it.

        The noise inside the kink is left out. It lies across the kink, where the curvature is huge,
        and would hide a slope along the kink.
        """
        added = jnp.abs(e.gradient - jax.grad(exact.f)(e.x))
        limit = jnp.minimum(self.smoothing_slope * self.bias.objective, self.tol * self.objective)
        return jnp.where(added * self.lengths <= limit, added, 0)

    def _gradient_scales(self, e: Expansion) -> tuple[Vector, Vector]:
        """s and ŝ."""
        change, slope = e.abs_hessian_times(self.lengths), self.objective / self.lengths
        # A multiplier or a subgradient is only as accurate as the largest terms that determine it,
        # even in a variable whose own terms are small.
        constrained = (e.constraint_terms > 0) | (e.prox_point is not None)
        shared = jnp.where(constrained | (e.objective_terms + change == 0), slope, 0)
        cap = jnp.minimum(self.max_cancellation, self.tol**-0.5) * (e.objective_terms + slope)
        scale = lambda change: jnp.minimum(e.terms + shared + change, cap)
        return scale(change), scale(self.differences.confirm_gradient(change))


def _samples(flat: Flat, *points: Vector) -> list[Sample]:
    """They are evaluated as one batch, so that the functions are traced once."""

    def sample(x: Vector) -> Sample:
        f, gradient = jax.value_and_grad(flat.f)(x)
        return Sample(x=x, f=f, gradient=gradient, c=flat.rows(x))

    batch = jax.vmap(sample)(jnp.stack(points))
    return [jax.tree.map(lambda part, i=i: part[i], batch) for i in range(len(points))]


def _smoothing_bias(exact: Flat, epsilon: Real | None) -> SmoothingBias:
    """max(|f_ε − f|, ε·|∂f_ε/∂ε|), and the same for c.

    A large constant in f can round the difference to zero, but not the derivative.
    """
    x = exact.x
    if epsilon is None:
        rows = jnp.zeros(exact.n_eq + exact.n_ineq, x.dtype)
        return SmoothingBias(objective=jnp.zeros((), x.dtype), rows=rows)
    values = lambda flat: jnp.append(flat.rows(x), flat.f(x))
    width = jnp.asarray(epsilon, x.dtype)
    smooth, rate = jax.jvp(lambda width: values(rounded(exact, width)), (width,), (width,))
    bias = jnp.maximum(jnp.abs(smooth - values(exact)), jnp.abs(rate))
    return SmoothingBias(objective=bias[-1], rows=bias[:-1])
