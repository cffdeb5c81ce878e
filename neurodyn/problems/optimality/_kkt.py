"""The KKT error, which alone decides whether a point solves a problem.

It is the largest of the tests that `kkt` lists. The first three are the first-order conditions of
Nocedal and Wright (2006, Theorem 12.1). Small residuals do not imply a small error in x, so the
others check what the residuals can hide. Each test is relative to a scale that follows the units
and origins of the problem. The scales and the further tests are our own heuristics.

    c, C       the constraints, cᵢ = 0 or cᵢ ≤ 0, and their Jacobian
    w, z       the multipliers of c, and of the bounds
    r, H       ∇f + Cᵀw + z, which is the gradient of the Lagrangian, and its Jacobian
    Δx, Δw     one Newton step on the KKT conditions
    d          how far each variable has travelled from the start x₀
    φ          how much f changes over that travel
    ℓ          a length for each variable: d, or the distance over which it changes f by φ
    s          a typical size of each entry of r: its terms without cancellation, plus |H|ℓ
    ρ(a, b)    |a| / (b + |a|), which is |a| relative to b while small, and never over 1

Products and quotients of vectors are entrywise. `_scales.py` computes d, φ, ℓ and s. ŝ, ℓ̂ and |C|ℓ
are reduced wherever finite differences contradict the derivatives that they were made from.
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ..._types import Real
from ...numerics import by_precision, largest, machine_eps, probe_direction, ratio
from .._flat import Flat, Multipliers, Vector
from .._kinks import is_smooth, rounded
from ._certificate import certificate
from ._copies import disagreement
from ._expansion import ULPS, DenseExpansion, MatrixFreeExpansion, second_derivatives
from ._lengths import LengthRules, resolution
from ._newton_step import newton_step
from ._report import PathSummary, PrimalDualStep, Report
from ._scales import ErrorScales
from ._subgradient import bound_multipliers, prox_point


def kkt(
    flat: Flat,
    guess: Multipliers | None,
    path: PathSummary | Vector,
    tol: Array,
    epsilon: Real | None = None,
) -> Report:
    """Test `flat.x`.

    Args:
        flat: The problem, with its kinks unrounded.
        guess: Multipliers, or None to fit them. They are only a certificate: wrong ones cannot make
            a wrong x pass.
        path: How x was reached, or just the start.
        tol: The error that will count as solved. Some scales depend on it.
        epsilon: The width over which to round the kinks, so that the gradient is nearly a
            subgradient. None leaves them as they are.
    """
    path = path if isinstance(path, PathSummary) else PathSummary(path)
    tests = KKTTests(flat, guess, path, tol, epsilon)

    stationarity, feasibility = tests.stationarity(), tests.feasibility()
    residual = _worst(stationarity, feasibility, tests.complementarity(), tests.smoothing_bias())
    error = _worst(
        residual,
        tests.duality_gap(),
        tests.newton_distance(),
        tests.multiplier_step(),
        tests.unfinished_newton_step(),
        tests.proximal_step(),
        tests.consensus(),
    )
    error = jnp.where(tests.on_plateau(), 1, error)

    e, scales = tests.expansion, tests.scales
    finite = jnp.isfinite(e.f + jnp.sum(e.x) + scales.objective + error)
    return Report(
        error=jnp.where(finite, error, jnp.inf),
        residual=residual,
        stationarity=stationarity,
        feasibility=feasibility,
        multipliers=tests.multipliers,
        gaps=tests.gaps,
        scaled_multipliers=tests.scaled_multipliers,
        cusp=tests.near_cusp(residual),
        lengths=scales.lengths,
        scale=scales.objective,
        step=PrimalDualStep(x=tests.step.x, multipliers=tests.step.weights),
        prox_point=e.prox_point,
    )


class KKTTests:
    """The tests at one point. One that does not apply to the problem returns None."""

    multiple_root_power: ClassVar[float] = 1.5
    """At a multiple root, as of the gradient of x⁴, rounding hides some digits of x. An error there
    is raised to this power, so it need only be within tol^⅔."""
    multiple_root_ratios: ClassVar[tuple[float, float]] = (0.2, 0.362)
    """A Newton step leaves the fraction (1 − 1/p)^p of the residual near a root of order p. This
    interval holds ¼, for p = 2, and stops short of the 1/e of an exponential, which has no root."""
    negligible: ClassVar[float] = 1e-3
    """A relative move or a relative curvature below this counts as zero."""
    operator_ulps: ClassVar[int] = 32
    """An operator may be constant beyond its root, and then only rounding gives r a scale. So its
    residual counts as zero within this many units in the last place of x."""
    cusp_cancellation: ClassVar[tuple[float, float]] = (1e4, 1e2)
    """Constraint terms of r that are this many times φ/ℓ must cancel each other; in float64 and in
    float32."""
    cusp_power: ClassVar[float] = 0.25
    """Near a cusp the residuals fall only as a root of the distance, so they are compared with this
    power of tol."""

    def __init__(
        self,
        flat: Flat,
        guess: Multipliers | None,
        path: PathSummary,
        tol: Array,
        epsilon: Real | None,
    ) -> None:
        self.given, self.copies, self.tol = flat.x, path.copies, tol
        self.smoothed = epsilon is not None
        exact, flat, rules = flat, rounded(flat, epsilon), LengthRules()
        travel = rules.travel(flat, path, tol)
        multipliers, point = certificate(flat, guess, travel), None
        if flat.problem.regularizer is not None:
            # A subgradient is known only at the result of a proximal step, so that is tested.
            point = prox_point(flat, multipliers.of_rows, travel)
            exact, flat = exact.moved_to(point.x), flat.moved_to(point.x)
            travel = rules.travel(flat, path, tol)
            multipliers = multipliers._replace(bound=bound_multipliers(flat, point))
        self.exact, self.multipliers = exact, multipliers

        expand = MatrixFreeExpansion if exact.matrix_free else DenseExpansion
        e = self.expansion = expand(flat, multipliers, point)
        scales = self.scales = ErrorScales(e, exact, path.origin, travel, tol, epsilon, rules)
        self.relative_residual = _relative(self._significant_residual(), scales.confirmed_gradient)
        may_pass = largest(self.relative_residual) ** self.multiple_root_power <= tol
        self.step = newton_step(e, scales.lengths, scales.gradient, scales.noise, tol, may_pass)

        # The variables that are each at a multiple root: Δxⱼ comes from rⱼ, and not from coupling.
        uncoupled = jnp.abs(e.residual) > scales.diagonal * jnp.abs(self.step.x) / 2
        remaining = ratio(self.step.remainder, e.residual)
        self.at_multiple_root = uncoupled & self._is_multiple(remaining)
        self.row_gaps = self._row_gaps()
        self.gaps = jnp.concatenate([self.row_gaps, self._bound_gaps()])
        self.row_ranges = scales.differences.confirm_rows(e.abs_jacobian_times(scales.lengths))
        self.bound_slack = jnp.minimum(jnp.abs(e.slack(e.x)), scales.lengths)
        scaled_w = jnp.abs(e.w) * e.row_norms(scales.gradient)
        self.scaled_multipliers = jnp.concatenate([scaled_w, jnp.abs(e.z) / scales.gradient])
        # Whether the active constraints are nonlinear, along one fixed direction of size ℓ.
        curvatures = second_derivatives(flat, e.x, scales.lengths * probe_direction(e.x.size))
        self.nonlinear = largest(e.w * curvatures) > self.negligible * scales.objective

    def stationarity(self) -> Array:
        """max ρ(rⱼ, ŝⱼ). An entry at a multiple root is raised to `multiple_root_power`."""
        error = self.relative_residual
        return largest(jnp.where(self.at_multiple_root, error**self.multiple_root_power, error))

    def feasibility(self) -> Array:
        """max ρ(vᵢ, (|C|ℓ)ᵢ) for the violations v: |cᵢ| of an equality, and max(cᵢ, 0) otherwise.

        A bound counts as a constraint. `_row_gaps` says when a shorter length replaces ℓ.
        """
        return largest(jnp.maximum(self.gaps, 0))

    def complementarity(self) -> Array:
        """max min(wᵢ‖Cᵢ/s‖∞, ρ(cᵢ, (|C|ℓ)ᵢ)) over the inequalities.

        For a bound it is min(|zⱼ|/sⱼ, slack/ℓⱼ).
        """
        slacks = jnp.concatenate([jnp.abs(self.row_gaps), self.bound_slack / self.scales.lengths])
        return largest(jnp.minimum(self.scaled_multipliers, slacks)[self.expansion.flat.n_eq :])

    def smoothing_bias(self) -> Array:
        """max ρ(δcᵢ, (|C|ℓ)ᵢ), where rounding the kinks has changed c by δc."""
        return largest(_relative(self.scales.bias.rows, self.row_ranges))

    def duality_gap(self) -> Array:
        """ρ(Σ|wᵢcᵢ| + Σ|zⱼ|·slackⱼ + δf, φ), where rounding the kinks has changed f by δf.

        To first order this is the error in f (Nocedal and Wright 2006, section 12.8). Near a cusp,
        huge multipliers make it large although c is tiny.
        """
        e, scales = self.expansion, self.scales
        gap = e.duality_gap(jnp.minimum(jnp.abs(e.c), self.row_ranges), self.bound_slack)
        return _relative(gap + scales.bias.objective, scales.objective)

    def newton_distance(self) -> Array:
        """max ρ(Δxⱼ, ℓ̂ⱼ), which estimates the distance to the KKT point.

        It fails a point in a narrow valley or on a diverging path, where r is small far from any
        solution. At a multiple root, ρ(Δxⱼ, min(ℓⱼ, 1))^`multiple_root_power` serves if it is less.
        """
        scales, step, power = self.scales, self.step, self.multiple_root_power
        # A vanishing curvature makes ℓ too long. For f = ax⁴ the length is (φ/a)^¼, and H = 12ax²
        # and Δx = −x/3 make its square about |Δx|·√(φ/H).
        quartic = jnp.abs(step.x) * jnp.sqrt(scales.objective) / jnp.sqrt(scales.diagonal)
        shorter = jnp.maximum(scales.travel, jnp.fmin(scales.lengths, jnp.sqrt(quartic)))
        lengths = jnp.where(self.at_multiple_root, shorter, scales.lengths)
        # From far away, two minima look like one quartic. So the relaxed test has a length of at
        # most 1, unless that would ask for more than the last digits of x.
        unit = jnp.maximum(resolution(self.expansion.x, self.tol ** (1 / power)), 1)
        relaxed = _relative(step.x, jnp.minimum(lengths, unit)) ** power
        regular = _relative(step.x, lengths / scales.differences.length_excess(scales.gradient))
        multiple = self.at_multiple_root | self._is_multiple(step.contraction)
        return largest(jnp.where(multiple, jnp.minimum(relaxed, regular), regular))

    def multiplier_step(self) -> Array | None:
        """In float32, ρ(max |Δwᵢ|·‖Cᵢ/s‖∞, 1)² over the active constraints, if they are linear.

        Nearly parallel constraints can each hold to tol far from where they meet, and only Δw shows
        it. float32's tol is loose enough for that to happen with ordinary data. Linear constraints
        always have multipliers (Nocedal and Wright 2006, Lemma 12.7), so Δw must tend to zero.
        """
        if by_precision(True, False) or self.smoothed:
            return None
        return jnp.where(self.nonlinear, 0, _relative(self.step.dual, 1) ** 2)

    def unfinished_newton_step(self) -> Array | None:
        """With no matrix, a value over tol if the iterations for Δx stopped before converging."""
        return self.step.solve_error

    def proximal_step(self) -> Array | None:
        """With a regulariser, max ρ(xⱼ − yⱼ, ℓⱼ) beyond rounding. y is the point that is tested."""
        point, scales = self.expansion.prox_point, self.scales
        if point is None:
            return None
        from_gradient = jnp.fmin(point.step * scales.noise, self.tol * scales.lengths)
        rounding = ULPS * (from_gradient + ULPS * machine_eps() * jnp.abs(point.x))
        move = jnp.maximum(jnp.abs(self.given - point.x) - rounding, 0)
        return largest(_relative(move, scales.lengths))

    def consensus(self) -> Array | None:
        """For agents who each hold a copy xᵃ, max ρ(xᵃⱼ − xⱼ, ℓⱼ) over the agents and variables."""
        if self.copies is None:
            return None
        apart = disagreement(self.expansion.flat, self.copies)
        return largest(_relative(apart, self.scales.lengths))

    def on_plateau(self) -> Array:
        """Whether a smooth f is exactly constant in some variable near x, but not everywhere.

        Then a function such as exp or tanh has underflowed or saturated, and r = 0 shows nothing.
        """
        if not is_smooth(self.exact):
            return jnp.array(False)
        e, start, other = self.expansion, self.scales.at_start, self.scales.at_unrelated_point
        constant = self.scales.differences.constant & (e.objective_terms == 0)
        constant &= e.lagrangian_gradient == 0
        constant &= e.abs_hessian_times(jnp.ones_like(e.x)) == 0
        varies = (jnp.abs(start.gradient) > 0) | (jnp.abs(other.gradient) > 0)
        return (constant & varies).any() | (constant.all() & (jnp.abs(other.f - e.f) > 0))

    def near_cusp(self, residual: Array) -> Array:
        """Whether the gradients of active, nonlinear constraints are becoming dependent.

        Then LICQ fails at the limit, which may have no multipliers. The sign is huge multipliers
        whose terms cancel. This explains a failure, and is not a test.
        """
        e, scales = self.expansion, self.scales
        limit = by_precision(*self.cusp_cancellation) * scales.objective
        cancelling = largest(e.constraint_terms * scales.lengths) > limit
        return cancelling & self.nonlinear & (residual < self.tol**self.cusp_power)

    def _significant_residual(self) -> Vector:
        """r, less what no floating-point x could remove, plus the error of any subgradient."""
        e = self.expansion
        r = e.residual
        if self.smoothed:
            # Across a kink r may change sign between floats. Δx still shows a slope along the kink.
            r = jnp.maximum(jnp.abs(r) - self.scales.differences.granularity, 0)
        if not e.flat.problem.has_objective:
            rounding = self.operator_ulps * machine_eps() * e.abs_hessian_times(jnp.abs(e.x))
            r = jnp.where(jnp.abs(r) <= rounding, 0, r)
        return r if e.prox_point is None else jnp.abs(r) + e.prox_point.subgradient_error

    def _is_multiple(self, remaining: Array) -> Array:
        """Whether a Newton step that leaves this fraction of a residual nears a multiple root."""
        low, high = self.multiple_root_ratios
        return (remaining > low) & (remaining < high)

    def _row_gaps(self) -> Vector:
        """ρ(cᵢ, (|C|ℓ)ᵢ), signed so that a violation is positive.

        A violation is measured by `ErrorScales.violation_lengths`, which are shorter than ℓ. The
        exception is a constraint that held at x₀ and whose variables have stayed there, since it
        has shown no progress by which to measure.
        """
        e, scales = self.expansion, self.scales
        unmoved = scales.in_lagrangian & (scales.travel <= self.negligible * scales.lengths)
        stayed = e.abs_jacobian_times(jnp.where(unmoved, 0, 1.0)) == 0
        held_at_start = jnp.abs(scales.at_start.c) <= e.row_noise
        ranges = jnp.where(
            (held_at_start & stayed) | (~e.is_equality & (e.c < 0)),
            e.abs_jacobian_times(scales.lengths),
            e.abs_jacobian_times(scales.violation_lengths),
        )
        sign = jnp.where(e.is_equality, 1, jnp.sign(e.c))
        return sign * _relative(e.c, scales.differences.confirm_rows(ranges))

    def _bound_gaps(self) -> Vector:
        """The same for the nearer bound of each variable."""
        e, scales = self.expansion, self.scales
        lower, upper = e.flat.bounds()
        outside = lambda x: jnp.maximum(lower - x, x - upper)
        gap = jnp.maximum(outside(e.x), -scales.lengths)
        full = ((outside(scales.at_start.x) == 0) & scales.in_lagrangian) | (gap < 0)
        lengths = jnp.where(full, scales.lengths, scales.violation_lengths)
        return jnp.sign(gap) * _relative(gap, lengths)


def _relative(value: Array, scale: Array | float) -> Array:
    """ρ(value, scale)."""
    return ratio(jnp.abs(value), scale + jnp.abs(value))


def _worst(*errors: Array | None) -> Array:
    return largest(jnp.stack([error for error in errors if error is not None]))
