"""One iteration of a primal-dual interior-point method with a line search.

The method is that of Nocedal and Wright (2006, sections 19.3 and 19.4), on the elastic problem of
Gould, Orban and Toint (2003). It is also one long Euler step along `BarrierNewton`'s flow. For

    min f(x)  subject to  cᵢ(x) = 0 or cᵢ(x) ≤ 0,  and bounds on x with slacks sⱼ(x),

it lowers the merit function φ(x) = f(x) + Σ ψ(cᵢ(x)) − μ Σ ln sⱼ(x). Here ψ is the ℓ₁ penalty
νᵢ|cᵢ| or νᵢ·max(cᵢ, 0), smoothed by a logarithmic barrier with the same μ (see `Barrier`). So x may
violate the constraints, and never violates a bound. One iteration does this:

1. Update the penalty parameters ν from the multipliers w of c. The bounds have multipliers z.
2. Inertia correction: raise the shift δ until the Newton system gives a descent direction.
3. Solve for the Newton direction, with C = ∂c/∂x, H = ∇²ₓₓL, Σ = diag(z/s), D ≈ diag(1/ψ″), and
   Marquardt's scaling M = I + diag(|H|):

       [ H + Σ + δM   Cᵀ ] [ dx ]   [ −∇f − Cᵀw + μ ∇Σ ln s ]
       [ C            −D ] [ dw ] = [ D(w − ψ′(c))           ]

4. Find a second-order correction d₂ from the same factors, against the Maratos effect.
5. Limit the step length α by the fraction-to-the-boundary rule.
6. Backtrack along the arc x + α·dx + α²·d₂ until Armijo's condition holds for φ.
7. Step the multipliers, with their own fraction-to-the-boundary rule.

All of it is in the units of `QuadraticModel`. `_barrier_path.py` updates μ and δ between
iterations, and decides when to stop.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..networks import Barrier
from ..numerics import (
    AbstractKKTSolver,
    DenseKKTSolver,
    KKTSystem,
    by_precision,
    cholesky,
    dot,
    largest,
    machine_eps,
    ratio,
)
from ..problems import Vector
from ..problems.optimality import second_derivatives
from ._barrier_model import SIDES, BarrierIterate, QuadraticModel

# The rounding error of the merit function, in units in the last place of its terms.
_MERIT_ULPS = 10


class Schedule(NamedTuple):
    """What an iteration needs to know about the run."""

    is_first: Array
    mu_fraction: Array
    """μ as a fraction of its largest value so far."""
    last_mu: Array
    """μ in the iteration before."""
    barrier_range: Array
    """The scaled slack beyond which a barrier has no effect. See `_Merit`."""


class StepResult(NamedTuple):
    after: BarrierIterate
    direction: Vector
    """dx, in length scales."""
    length: Array
    """The α that was taken, or zero if the line search failed."""
    max_length: Array
    """The largest α that the barriers allow."""
    decrease: Array
    """−∇φᵀdx, the decrease of φ that a whole step predicts, in f's own unit."""
    rounding: Array
    """The rounding error of φ, in f's own unit."""
    nonlinear: Array
    """Which constraints are not linear along dx."""
    dual_residual: Array
    """What remains of the scaled ∇L because w did not take its whole step."""


class _Merit:
    """The merit function φ, with damped barriers.

    A plain barrier would push x to infinity along a ray on which f is constant. So, as in Wächter
    and Biegler (2006, section 3.7), each −μ ln s gets a linear term μ·s/r, where r is
    `barrier_range`. Their sum is least at s = r. We hold it constant beyond that, so that the
    linear term never draws x back.
    """

    def __init__(self, m: QuadraticModel, barrier: Barrier, barrier_range: Array) -> None:
        self.m, self.barrier, self.range = m, barrier, barrier_range
        self._mu = m.mu / m.f_scale
        self._row_mu = jnp.where(m.is_equality, 0, self._mu)
        self._at_iterate = self._barrier_terms(m.x, m.c)

    def partial_gradient(self) -> Vector:
        """∇φ − Cᵀψ′(c) at the iterate: the gradient of f, the bounds' barriers and the damping."""
        m, slack = self.m, self._slack(self.m.x)
        of_bounds = self._mu * jnp.maximum(1 / slack - 1 / self.range, 0)
        of_bounds = jnp.where(m.bounds.finite, of_bounds, 0)
        damping = self._row_mu / jnp.maximum(-m.c, self.range)
        return m.g - jnp.sum(SIDES * of_bounds, 0) - dot(damping, m.C)

    def change(self, x: Vector) -> Array:
        """φ(x) − φ(iterate)."""
        terms = self._barrier_terms(x, self.m.flat.rows(x) / self.m.row_scales)
        return self._change_in_f(x) / self.m.f_scale + (terms - self._at_iterate)

    def linearised_change(self, x: Vector) -> Array:
        """The same if f and c were linear."""
        m, dx = self.m, (x - self.m.x) / self.m.lengths
        return dot(m.g, dx) + (self._barrier_terms(x, m.c + dot(m.C, dx)) - self._at_iterate)

    def rounding(self, sensitivity: Vector) -> Array:
        """The rounding error of φ at the iterate, given a bound on |∂φ/∂cᵢ|."""
        m, x = self.m, jnp.abs(self.m.x) / self.m.lengths
        terms = dot(jnp.abs(m.g) + dot(sensitivity, jnp.abs(m.C)), x)
        terms += dot(sensitivity, jnp.abs(m.violation)) + jnp.abs(self.barrier.value(m.c))
        terms += jnp.sum(self.barrier.mu) + m.mu / m.f_scale * x.size
        # A square that the user multiplied out has large terms, which cancel.
        near = jnp.minimum(x, 1)
        return _MERIT_ULPS * machine_eps() * (terms + dot(near, dot(jnp.abs(m.H), near)))

    def _slack(self, x: Vector) -> Array:
        return self.m.bounds.slack(x) / self.m.lengths[None, :]

    def _barrier_terms(self, x: Vector, c: Vector) -> Array:
        """φ − f, at an x whose scaled constraints are c."""
        s = jnp.where(self.m.bounds.finite, jnp.minimum(self._slack(x) / self.range, 1), 1)
        row_slack = -c / self.range
        damping = jnp.minimum(row_slack, 1) + jnp.log(jnp.maximum(row_slack, 1))
        of_rows = self.barrier.value(c) + dot(self._row_mu, damping)
        return of_rows + self._mu * jnp.sum(s - 1 - jnp.log(s))

    def _change_in_f(self, x: Vector) -> Array:
        """f(x) − f(iterate). If f is large, the gradients supply the digits that it has lost.

        That is the trapezoidal rule, as in Hager and Zhang's approximate Wolfe conditions (2005).
        """
        m, (f, gradient) = self.m, self.m.value_and_grad(x)
        change, rounding = f - m.f, _MERIT_ULPS * machine_eps() * jnp.abs(m.f)
        trapezoid = dot(jnp.where(m.bounds.free, gradient + m.gradient, 0), x - m.x) / 2
        trapezoid = jnp.where(jnp.isfinite(trapezoid), trapezoid, change)
        return jnp.clip(trapezoid, change - rounding, change + rounding)


class _Trial(NamedTuple):
    x: Vector
    length: Array
    """That of x if it was accepted, and otherwise the next to try."""
    max_length: Array
    accepted: Array
    cuts: Array


@dataclasses.dataclass(frozen=True)
class ArmijoSearch:
    """Backtracking along an arc (Nocedal and Wright, 2006, sections 3.1 and 15.6)."""

    sufficient_decrease: float = 0.05
    """Armijo's constant c₁. It is larger than usual, to refuse a step out of a narrow valley."""
    max_cuts: int = 90
    """How often α may be halved."""
    max_slack: float = 1e2
    """The largest scaled slack of a constraint at a trial point. A barrier rewards any step
    inwards, and a longer one would leave the multiplier far from ψ′(c)."""

    def __call__(
        self,
        merit: _Merit,
        direction: Vector,
        correction: Vector,
        max_length: Array,
        box: Array,
        decrease: Array,
        rounding: Array,
    ) -> tuple[Vector, Array, Array]:
        """The first point with φ(x) − φ(iterate) ≤ rounding − c₁·α·decrease, and its α.

        Last comes `max_length`, lowered by the cuts that a linear problem would have needed too.
        Those are due to the barriers, and are no reason to raise δ.
        """
        m = merit.m
        # The correction is only valid locally, so it is kept under half of the step.
        limit = ratio(largest(direction), 2 * largest(correction))

        def trial(last: _Trial) -> _Trial:
            alpha = last.length
            x = m.x + m.lengths * alpha * (direction + jnp.fmin(alpha, limit) * correction)
            x = jnp.clip(x, box[0], box[1])
            change, target = merit.change(x), rounding - self.sufficient_decrease * alpha * decrease
            accepted = (change <= target) & jnp.isfinite(change)
            near = m.flat.as_written(x) / m.row_scales > -self.max_slack
            accepted &= (near | (m.C == 0).all(1)).all()
            length = jnp.where(accepted, alpha, alpha / 2)
            by_barrier = merit.linearised_change(m.x + m.lengths * alpha * direction) > target
            most = jnp.where(by_barrier, length, last.max_length)
            return _Trial(x, length=length, max_length=most, accepted=accepted, cuts=last.cuts + 1)

        unfinished = lambda t: ~t.accepted & (t.cuts < self.max_cuts) & jnp.isfinite(decrease)
        no, zero = jnp.array(False), jnp.int32(0)
        first = _Trial(m.x, length=max_length, max_length=max_length, accepted=no, cuts=zero)
        last = jax.lax.while_loop(unfinished, trial, first)
        return (
            jnp.where(last.accepted, last.x, m.x),
            jnp.where(last.accepted, last.length, 0),
            jnp.where(last.accepted, last.max_length, max_length),
        )


@dataclasses.dataclass(frozen=True)
class InertiaCorrection:
    """The choice of δ by trial factorisations (Nocedal and Wright, 2006, appendix B).

    A pair of thresholds is for float64 and float32.
    """

    growth: float = 4
    """The factor on a δ that is too small."""
    min_shift: tuple[float, float] = (1e-6, 1e-4)
    """The least δ after such a failure, as a fraction of the largest entry of H·M⁻¹."""
    max_tries: int = 60

    def __call__(self, m: QuadraticModel, H: Array, D: Vector, shift: Array) -> Array:
        """The first δ ≥ `shift` for which H + CᵀD⁻¹C + ½δM is positive definite."""
        condensed = KKTSystem(H, m.C, D).condensed()
        rounding = 4 * len(H) * machine_eps() * jnp.abs(jnp.diag(condensed))
        least = by_precision(*self.min_shift) * largest(m.H / m.metric[None, :])

        def trial(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            shift, _, count = carry
            factor = cholesky(condensed + jnp.diag(rounding + shift * m.metric / 2))
            definite, raised = jnp.isfinite(factor[-1, -1]), jnp.maximum(self.growth * shift, least)
            return jnp.where(definite, shift, raised), definite, count + 1

        unfinished = lambda carry: ~carry[1] & (carry[2] < self.max_tries) & m.finite
        return jax.lax.while_loop(unfinished, trial, (shift, jnp.array(False), jnp.int32(0)))[0]


@dataclasses.dataclass(frozen=True)
class BarrierStep:
    """One iteration. A pair of thresholds is for float64 and float32."""

    line_search: ArmijoSearch = ArmijoSearch()
    inertia_correction: InertiaCorrection = InertiaCorrection()
    linear_solver: AbstractKKTSolver = DenseKKTSolver(scale_diagonal=True)

    kept_slack: float = 0.01
    """1 − τ in the fraction-to-the-boundary rule, at first. It falls in proportion to μ."""
    min_kept_slack: tuple[float, float] = (1e-8, 1e-3)
    """Its least value."""

    min_dual_step: float = 0.1
    """The least step length of w. A blocked x may be unable to move until w has."""
    penalty_margin: float = 4
    """ν follows this multiple of |w|."""
    penalty_decay: float = 2
    """It falls by at most this factor in an iteration."""
    free_penalty: float = 100
    """Up to this size ν may rise for any reason, since that costs few digits."""

    max_first_multiplier: float = 10
    """The largest first multiplier of an inequality, as a multiple of μ."""
    min_slack_ulps: float = 2
    """A constraint's own μ is raised until its central slack μ/w is this many roundings."""

    def __call__(
        self, m: QuadraticModel, at: BarrierIterate, schedule: Schedule, tol: Array
    ) -> StepResult:
        # 1. The penalty parameters and the multipliers.
        w_scale = m.row_scales / m.f_scale
        barrier = self._updated_barrier(m, at, w_scale, schedule.last_mu)
        central_w = barrier.derivative(m.c)
        first_w = jnp.minimum(central_w, self.max_first_multiplier * barrier.mu)
        w = jnp.where(schedule.is_first & ~m.is_equality, first_w, at.w * w_scale)
        central_z = m.bounds.central_multipliers(at.mu, m.x)
        z = jnp.where(schedule.is_first, central_z, at.z)

        # 2. With the ridge, a gradient that is only rounding gives a step of no more than `tol`.
        slack = m.bounds.slack(m.x) / m.lengths[None, :]
        sigma = jnp.sum(z * m.lengths[None, :] / m.f_scale / slack, 0)
        ridge = machine_eps() / tol * (jnp.abs(m.g) + dot(jnp.abs(w), jnp.abs(m.C))) / 2
        H, D = m.H + jnp.diag(sigma + ridge), barrier.inverse_curvature(m.c, w)
        shift = self.inertia_correction(m, H, D, at.shift / m.f_scale)

        # 3. The Newton direction.
        merit = _Merit(m, barrier, schedule.barrier_range)
        gradient = merit.partial_gradient()
        system = KKTSystem(hessian=H + jnp.diag(shift * m.metric), jacobian=m.C, regularization=D)
        solve = self.linear_solver.factor(system)
        newton = solve(-gradient - dot(w, m.C), D * (w - central_w))
        dx, dw = newton.dx, newton.dw
        decrease = -dot(gradient + dot(central_w, m.C), dx)

        # 4. The second-order correction cancels ½·dxᵀ∇²cᵢ·dx in each constraint.
        second_order = second_derivatives(m.flat, m.x, dx * m.lengths)
        correction = solve(0 * gradient, -second_order / m.row_scales / 2).dx
        correction = jnp.where(jnp.isfinite(correction).all(), correction, 0)

        # 5. The rule covers the bounds, and the inequalities that clearly hold. The elastic form is
        # c = p − q with p, q > 0, so p is the violation, q the slack, and "clearly" means q > 2p.
        kept = jnp.clip(schedule.mu_fraction, by_precision(*self.min_kept_slack), self.kept_slack)
        p, q = barrier.slacks(m.c)
        used_of_bounds = jnp.where(m.bounds.finite, -SIDES * dx[None, :] / slack, 0)
        used_of_rows = jnp.where(~m.is_equality & (q > 2 * p), dot(m.C, dx) / q, 0)
        used = jnp.append(used_of_bounds, used_of_rows).max()
        max_length = (1 - kept) / jnp.maximum(used, 1 - kept)

        # 6. The line search.
        rounding = merit.rounding(jnp.where(m.is_equality | (q < 2 * p), barrier.high, w))
        box = m.bounds.box_keeping(kept, m.x)
        x, length, max_length = self.line_search(
            merit, dx, correction, max_length, box, decrease, rounding
        )

        # 7. w stays strictly between the limits of ψ′, and z stays positive.
        low, high = (limit + kept * (w - limit) for limit in (barrier.low, barrier.high))
        next_w = jnp.clip(w + jnp.maximum(length, self.min_dual_step) * dw, low, high)
        after = BarrierIterate(
            x=x,
            w=next_w / w_scale,
            z=jnp.maximum(central_z - z * SIDES * dx[None, :] / slack, kept * z),
            penalty=barrier.high / w_scale,
            mu=at.mu,
            shift=shift * m.f_scale,
        )
        return StepResult(
            after=after,
            direction=dx,
            length=length,
            max_length=max_length,
            decrease=decrease * m.f_scale,
            rounding=rounding * m.f_scale,
            nonlinear=second_order != 0,
            dual_residual=largest(dot(w + dw - next_w, m.C)),
        )

    def _updated_barrier(
        self, m: QuadraticModel, at: BarrierIterate, w_scale: Vector, last_mu: Array
    ) -> Barrier:
        """ψ for each constraint, with a ν that follows the multiplier."""
        w, penalty = at.w * w_scale, at.penalty * w_scale
        rounding = machine_eps() * dot(jnp.abs(m.C), jnp.abs(m.x) / m.lengths)
        mu = jnp.maximum(at.mu / m.f_scale, self.min_slack_ulps * jnp.abs(w) * rounding)
        # With no strictly feasible point, the barrier drives w up to any ν. So, as in Gould, Orban
        # and Toint, ν rises only for a violation that μ does not explain: one that is worth more
        # than the duality gap, which is μ for each logarithm.
        gap = (2 * m.c.size + jnp.sum(m.bounds.finite)) * jnp.maximum(mu, last_mu / m.f_scale)
        unexplained = jnp.abs(w * m.violation) > gap
        most = jnp.where(unexplained, jnp.inf, jnp.maximum(penalty, self.free_penalty))
        penalty = jnp.clip(self.penalty_margin * jnp.abs(w), penalty / self.penalty_decay, most)
        penalty = jnp.maximum(penalty, 1)
        return Barrier(mu=mu, low=jnp.where(m.is_equality, -penalty, 0), high=penalty)
