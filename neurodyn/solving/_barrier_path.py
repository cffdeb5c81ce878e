"""One run of the interior-point method: the updates of μ and δ, and the tests that stop it.

`_barrier_step.py` has the iteration and its symbols. The barrier parameter μ follows the monotone
rule of Fiacco and McCormick (Nocedal and Wright, 2006, section 19.3), and the shift δ follows the
step length, as in the Levenberg–Marquardt method. The stopping tests are our own. They only
anticipate the KKT test, which the caller applies, so a run that has converged ends as "stalled".
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..integrate import (
    RUNNING,
    Evidence,
    classify,
    further,
    multipliers_prove_infeasibility,
)
from ..numerics import by_precision, dot, largest, machine_eps, ratio, select
from ..problems import Flat, Multipliers, Vector
from ..problems.optimality import ULPS, typical_size
from ._barrier_model import MIN_MU, BarrierIterate, BoundSlacks, QuadraticModel
from ._barrier_step import BarrierStep, Schedule, StepResult
from ._driver import AbstractIteration
from ._length_scales import LengthScales
from ._unbounded import DistanceRecord, UnboundednessTest

# A step length under this counts as a failed line search.
_FAILED_LENGTH = 1e-8


@dataclasses.dataclass(frozen=True)
class BarrierUpdates:
    """How μ, δ and the range of the barriers change from one iteration to the next."""

    centred: float = 10
    """The barrier problem is solved once a step predicts a decrease under this multiple of μ."""
    mu_factors: tuple[float, float] = (1e-3, 0.2)
    """μ is then multiplied by √(μ / its largest value), within these limits."""
    max_decrease: float = 1e3
    """A decrease of more than this multiple of μ shows that μ fell too soon, and raises it."""
    min_mu_power: float = 1.5
    """μ stays above this power of ε, times the variation of f."""
    first_shift: float = 0.1
    shift_factors: tuple[float, float] = (1e-3, 0.1)
    """After a whole step δ is multiplied by ‖dx‖, within these limits, to keep Newton's order."""
    first_range: float = 3
    """At first the barriers push x up to this many length scales from a constraint."""
    range_power: float = 0.25
    """That falls as this power of μ, which is slower than the slack of any active constraint."""

    def is_centred(self, s: StepResult, last_mu: Array) -> Array:
        unshifted = s.decrease + s.after.shift * largest(s.direction)
        return unshifted <= self.centred * last_mu + s.rounding

    def next_mu(self, m: QuadraticModel, s: StepResult, last_mu: Array, largest_mu: Array) -> Array:
        mu, decrease = s.after.mu, s.decrease * s.length
        lowered = mu * jnp.clip(jnp.sqrt(mu / largest_mu), *self.mu_factors)
        least = machine_eps() ** self.min_mu_power * m.variation + by_precision(*MIN_MU)
        raised = jnp.where(decrease > self.max_decrease * last_mu, decrease / self.max_decrease, mu)
        return jnp.where(self.is_centred(s, last_mu), jnp.maximum(lowered, least), raised)

    def next_shift(self, m: QuadraticModel, s: StepResult) -> Array:
        """After much backtracking, it is about the δ that would have given so short a step."""
        shift, fraction, size = s.after.shift, s.length / s.max_length, largest(s.direction)
        needed = s.decrease / size**2 / jnp.maximum(fraction, _FAILED_LENGTH) / 4
        shift = jnp.select(
            [fraction == 1, fraction >= 0.5],
            [shift * jnp.clip(size, *self.shift_factors), shift],
            jnp.fmax(2 * shift, needed),
        )
        return jnp.maximum(shift, machine_eps() ** 2 * m.f_scale)


@dataclasses.dataclass(frozen=True)
class BarrierOptions:
    """A pair of thresholds is for float64 and float32."""

    step: BarrierStep = BarrierStep()
    updates: BarrierUpdates = BarrierUpdates()
    unboundedness: UnboundednessTest = UnboundednessTest()

    bound_push: float = 0.01
    """The start is moved inside its bounds by this fraction of a length scale."""
    refinement: float = 1e-3
    """In a refining run, the factor on `tol` and on `bound_push`. μ starts with its square."""
    step_margin: float = 0.1
    """The run has converged when dx is under this fraction of what the KKT test allows."""
    mu_margin: float = 1e-2
    """The same for μ."""

    patience: int = 5
    """This many iterations in a row without progress end the run."""
    contraction: float = 0.9
    """Where rounding hides the decrease, a step of this fraction of the shortest is progress."""
    aligned: float = 0.9
    """So is one whose cosine with the last exceeds this, since rounding has no direction."""
    growth: float = 1.2
    """A multiplier or a slack that rises by this factor in one iteration is growing."""
    negligible: float = 1e-2
    """A scaled multiplier, step or gradient under this is small beside the usual size of 1."""
    max_growth_steps: int = 10
    """If a nonlinear constraint's multiplier grows for longer at a feasible x, it is unbounded."""
    max_multiplier: tuple[float, float] = (1e30, 1e12)
    """A scaled multiplier this large ends the run, before it overflows."""

    far: tuple[float, float] = (1e13, 1e6)
    """A run that stops this many length scales away has diverged: rounding can hide ∇f there."""
    horizon: tuple[float, float] = (1e40, 1e14)
    """A diverging run is followed this far, in case f rises again or a constraint is met."""
    max_fall: tuple[float, float] = (1e100, 1e20)
    """f is about to overflow once it has fallen by this multiple of its first scale, or of 1."""


class BarrierResult(NamedTuple):
    x: Vector
    multipliers: Multipliers
    status: Array
    """Why the run stopped. It is never SOLVED."""
    steps: Array
    time: Array
    """The sum of the step lengths, which is the time along the flow."""
    was_feasible: Array
    """Whether any iterate was feasible, at a size where rounding could not hide a violation."""
    furthest: Vector
    """Each variable at its furthest from the start."""


class _Stagnation(NamedTuple):
    direction: Vector
    """The last dx."""
    shortest: Vector
    """The least |dx| in each variable since rounding began to hide the decrease."""
    idle: Array
    """Iterations without progress."""
    growth_steps: Array
    """Iterations that made a nonlinear constraint's multiplier grow, less those that did not."""


class BarrierState(NamedTuple):
    at: BarrierIterate
    first_f: Array
    first_scale: Array
    """The scale of f at the start."""
    last_mu: Array
    largest_mu: Array
    """Both are zero before the first iteration."""
    stagnation: _Stagnation
    checkpoint: DistanceRecord
    result: BarrierResult


class _Convergence(NamedTuple):
    step: Vector
    """|dx| in each variable, as a multiple of its tolerance."""
    small_mu: Array
    feasible: Array
    converged: Array


class BarrierPath(AbstractIteration[BarrierState]):
    """A run from `flat.x`, until the steps are within `tol` or rounding hides their effect.

    Args:
        flat: The problem, at the start.
        scales: The length scales.
        tol: The tolerance of the KKT test.
        budget: The most iterations.
        refining: Whether it follows a run that stalled short of `tol`. It then aims at a finer
            tolerance, and starts with little μ or δ.
        restoring: Whether it ignores f, as a feasibility restoration phase.
        penalty_factor: A factor on the first penalty parameters.
    """

    options = BarrierOptions()

    def __init__(
        self,
        flat: Flat,
        scales: LengthScales,
        tol: Array,
        budget: Array,
        *,
        refining: Array | bool = False,
        restoring: Array | bool = False,
        penalty_factor: Array | float = 1.0,
    ) -> None:
        self.flat, self.scales, self.tol, self.budget = flat, scales, tol, budget
        self.f = lambda x: jnp.where(restoring, 0, flat.f(x))
        self.bounds, self.penalty_factor = BoundSlacks(flat), penalty_factor
        self.finer = jnp.where(refining, self.options.refinement, 1)
        self.first_shift = jnp.where(refining, machine_eps() ** 2, self.options.updates.first_shift)

    def init(self) -> BarrierState:
        flat, (lower, upper) = self.flat, self.flat.bounds()
        zero, count, zeros = jnp.zeros(()), jnp.int32(0), jnp.zeros_like(flat.x)
        push = self.finer * self.options.bound_push
        margin = push * jnp.minimum(self.scales.at(flat.x), upper - lower)
        x, w = jnp.clip(flat.x, lower + margin, upper - margin), jnp.zeros(flat.n_eq + flat.n_ineq)
        result = BarrierResult(
            x=flat.x,
            multipliers=Multipliers(eq=w[: flat.n_eq], ineq=w[flat.n_eq :], bound=zeros),
            status=classify(Evidence(bad_start=~jnp.isfinite(flat.x).all())),
            steps=count,
            time=zero,
            was_feasible=jnp.array(False),
            furthest=flat.x,
        )
        return BarrierState(
            at=BarrierIterate(x=x, w=w, z=jnp.zeros((2, x.size)), penalty=w, mu=zero, shift=zero),
            first_f=zero,
            first_scale=zero,
            last_mu=zero,
            largest_mu=zero,
            stagnation=_Stagnation(zeros, shortest=zeros + jnp.inf, idle=count, growth_steps=count),
            checkpoint=DistanceRecord.first(zero, zero),
            result=result,
        )

    def terminate(self, state: BarrierState) -> Array:
        return state.result.status != RUNNING

    def step(self, state: BarrierState) -> BarrierState:
        updates, is_first, x = self.options.updates, state.largest_mu == 0, state.at.x
        m = QuadraticModel(
            self.flat, self.f, self.bounds, state.at, self.scales.at(x), self.finer**2
        )
        # What depends on the first model is set here, so that the derivatives are compiled once.
        state = select(is_first, self._initialised(state, m), state)
        mu_fraction = m.mu / state.largest_mu
        barrier_range = updates.first_range * (self.finer**2 * mu_fraction) ** updates.range_power
        schedule = Schedule(
            is_first, mu_fraction=mu_fraction, last_mu=state.last_mu, barrier_range=barrier_range
        )
        s = self.options.step(m, state.at, schedule, self.tol)

        convergence = self._convergence(m, s, state)
        seen = state._replace(
            stagnation=self._stagnation(m, s, state, convergence),
            checkpoint=self._checkpoint(m, state),
        )
        status = self._status(m, s, seen, convergence)
        mu = updates.next_mu(m, s, state.last_mu, state.largest_mu)
        advanced = seen._replace(
            at=s.after._replace(mu=mu, shift=updates.next_shift(m, s)),
            last_mu=m.mu,
            largest_mu=jnp.maximum(state.largest_mu, mu),
            result=self._result(m, s, seen, status, barrier_range),
        )
        undefined = state._replace(result=state.result._replace(status=status))
        return select(m.finite, advanced, undefined)

    def _initialised(self, state: BarrierState, m: QuadraticModel) -> BarrierState:
        penalty = self.penalty_factor * m.f_scale / m.row_scales
        return state._replace(
            at=state.at._replace(mu=m.mu, shift=self.first_shift * m.f_scale, penalty=penalty),
            first_f=m.f,
            first_scale=m.f_scale,
            last_mu=m.mu,
            largest_mu=m.mu,
            checkpoint=DistanceRecord.first(m.f, m.f_scale),
        )

    def _result(
        self,
        m: QuadraticModel,
        s: StepResult,
        state: BarrierState,
        status: Array,
        barrier_range: Array,
    ) -> BarrierResult:
        last, x = state.result, s.after.x
        return BarrierResult(
            x=x,
            multipliers=_multipliers(m, s.after, barrier_range),
            status=status,
            steps=last.steps + ((s.after.x != m.x).any() | (status == RUNNING)),
            time=last.time + s.length,
            was_feasible=last.was_feasible | self._is_surely_feasible(m),
            furthest=further(last.furthest, x, self.flat.x),
        )

    def _convergence(self, m: QuadraticModel, s: StepResult, state: BarrierState) -> _Convergence:
        o, target = self.options, self.finer * self.tol
        travelled = jnp.abs(s.after.x - self.scales.start) / m.lengths
        # These are the KKT test's limits on a length scale. The last is for a multiple root.
        longest = jnp.minimum(typical_size(m.x), 1 / jnp.cbrt(target))
        allowed = o.step_margin * target * jnp.minimum(largest(travelled) * m.lengths, longest)
        allowed += ULPS * machine_eps() * jnp.abs(m.x)
        step = ratio(jnp.abs(s.direction) * m.lengths, allowed)

        change = m.f_scale * (largest(m.g * travelled) + largest(jnp.diag(m.H) * travelled**2))
        small_mu = s.after.mu <= o.mu_margin * target * change + machine_eps() * m.variation
        no_barrier = m.c.size == 0 and m.flat.problem.bounds is None
        small_mu |= no_barrier | (m.slope == 0) | (s.after.mu <= by_precision(*MIN_MU))

        feasible = largest(m.violation) <= self.tol
        converged = (step <= 1).all() & o.updates.is_centred(s, state.last_mu) & small_mu
        converged &= feasible & (s.dual_residual <= self.tol)
        return _Convergence(step=step, small_mu=small_mu, feasible=feasible, converged=converged)

    def _stagnation(
        self, m: QuadraticModel, s: StepResult, state: BarrierState, convergence: _Convergence
    ) -> _Stagnation:
        o, last, size = self.options, state.stagnation, jnp.abs(s.direction)
        failed, w = s.length < _FAILED_LENGTH, jnp.abs(s.after.w)
        hidden = (s.decrease <= s.rounding) | failed
        contracting = ((convergence.step > 1) & (size < o.contraction * last.shortest)).any()
        # A growing multiplier may yet move x, or show that the problem is infeasible.
        matters = w * m.row_scales > o.negligible * m.f_scale
        growing = matters & (w > o.growth * jnp.abs(state.at.w))
        stuck = failed | (hidden & convergence.small_mu & ~contracting & ~growing.any())
        # Steps that keep their direction are leaving a plateau.
        leaving = (o.step_margin * convergence.step > 1).any() & ~failed
        leaving &= _is_aligned(s.direction, last.direction, o.aligned)
        growth = jnp.where((growing & s.nonlinear).any(), s.length == s.max_length, -1)
        return _Stagnation(
            direction=s.direction,
            shortest=jnp.where(hidden, jnp.minimum(last.shortest, size), jnp.inf),
            idle=jnp.where(stuck, last.idle + ~leaving, 0),
            growth_steps=jnp.maximum(last.growth_steps + growth, 0),
        )

    def _status(
        self,
        m: QuadraticModel,
        s: StepResult,
        state: BarrierState,
        convergence: _Convergence,
    ) -> Array:
        o, idle, feasible = self.options, state.stagnation.idle, convergence.feasible
        multiplier = largest(s.after.w * m.row_scales) / jnp.maximum(m.slope, state.first_scale)
        stalled = convergence.converged | (idle >= o.patience)
        stalled |= multiplier > by_precision(*o.max_multiplier)
        out_of_steps = state.result.steps + 1 >= self.budget
        diverged, unbounded = self._divergence(m, state, stalled | out_of_steps)
        infeasible = multipliers_prove_infeasibility(multiplier, ~feasible, diverged) & m.finite
        infeasible &= self._violation_is_stationary(m, s) & (stalled | self._is_at_rest(m, s))
        endless = state.stagnation.growth_steps > o.max_growth_steps
        evidence = Evidence(
            infeasible=infeasible,
            unbounded=diverged & unbounded,
            diverged=diverged,
            not_finite=~m.finite,
            degenerate_constraints=stalled & feasible & endless,
            stalled=stalled,
            out_of_steps=out_of_steps,
        )
        return classify(evidence)

    def _violation_is_stationary(self, m: QuadraticModel, s: StepResult) -> Array:
        """Whether a move of one length scale can remove hardly any of the violation wᵀc."""
        # By the Newton equations, this is the gradient of wᵀc with its sign changed.
        gradient = (
            m.f_scale * (m.g + dot(m.H, s.direction)) + s.after.shift * m.metric * s.direction
        )
        weighted = dot(s.after.w * m.row_scales, m.violation)
        return largest(gradient) < self.options.negligible * weighted

    def _is_at_rest(self, m: QuadraticModel, s: StepResult) -> Array:
        """Short steps are not enough, since a variable leaves a bound slowly at first."""
        leaving = m.bounds.slack(s.after.x) > self.options.growth * m.bounds.slack(m.x)
        return (largest(s.direction) < self.options.negligible) & ~leaving.any()

    def _is_surely_feasible(self, m: QuadraticModel) -> Array:
        """Whether c holds to `tol` of the first length scales, even allowing for x's rounding."""
        c, rounding = m.c * m.row_scales, machine_eps() * jnp.abs(m.x - self.scales.start)
        allowed = dot(jnp.abs(m.jacobian), self.tol * self.scales.lengths - rounding)
        return (jnp.where(m.is_equality, jnp.abs(c), c) <= allowed).all()

    def _distance(self, m: QuadraticModel) -> Array:
        """How many length scales x has moved in any direction that has no bound."""
        start, finite = self.scales.start, m.bounds.finite
        moved = (m.x - start) / jnp.maximum(self.scales.lengths, typical_size(start))
        return largest(jnp.where(jnp.where(moved < 0, finite[0], finite[1]), 0, moved))

    def _checkpoint(self, m: QuadraticModel, state: BarrierState) -> DistanceRecord:
        rounding = ULPS * machine_eps() * (jnp.abs(m.f) + dot(jnp.abs(m.gradient), jnp.abs(m.x)))
        return self.options.unboundedness.update(
            state.checkpoint, self._distance(m), m.f, rounding, largest(m.violation)
        )

    def _divergence(
        self, m: QuadraticModel, state: BarrierState, stopped: Array
    ) -> tuple[Array, Array]:
        """Whether the iterates have diverged; and if so, whether f is unbounded below."""
        o, distance, scale = self.options, self._distance(m), state.first_scale
        overflowing = (state.first_f - m.f) / by_precision(*o.max_fall) > jnp.maximum(scale, 1)
        overflowing &= distance > 0
        past_horizon, far = distance > by_precision(*o.horizon), distance > by_precision(*o.far)
        # Short of the horizon, the checkpoints count only if f has fallen a long way too.
        fallen = state.first_f - state.checkpoint.f > by_precision(*o.unboundedness.spacing) * scale
        unbounded = jnp.where(
            overflowing,
            largest(m.violation) < o.unboundedness.feasibility,
            state.checkpoint.unbounded & (past_horizon | fallen),
        )
        return past_horizon | (far & stopped) | (overflowing & m.finite), unbounded


def _is_aligned(a: Vector, b: Vector, cosine: float) -> Array:
    a, b = ratio(a, largest(a)), ratio(b, largest(b))
    return dot(a, b) > cosine * jnp.sqrt(dot(a, a) * dot(b, b))


def _multipliers(m: QuadraticModel, at: BarrierIterate, barrier_range: Array) -> Multipliers:
    """Those of the damped barriers, which are zero beyond their range."""
    damped = jnp.maximum(at.w - m.mu / m.row_scales / barrier_range, 0)
    w = jnp.where(m.is_equality, at.w, jnp.where(-m.c < barrier_range, damped, 0))
    near = m.bounds.finite & (m.bounds.slack(at.x) < barrier_range * m.lengths[None, :])
    # A bound takes what is left of ∇L. That is more exact than μ over a slack of a few roundings.
    rest = -m.gradient - dot(w, m.jacobian)
    bound = jnp.where(jnp.where(rest < 0, near[0], near[1]) | ~m.bounds.free, rest, 0)
    return Multipliers(eq=w[: m.flat.n_eq], ineq=w[m.flat.n_eq :], bound=bound)
