"""The solver for a problem with kinks, or with a diffrax solver: integrate a scaled network.

The network is `AugmentedLagrangian` or `SubgradientInclusion`. Kinks are smoothed over a width that
shrinks with time, which is a continuation method.
"""

import dataclasses

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..integrate import (
    RTOL_PER_TOL,
    Evidence,
    Outcome,
    Rodas4,
    Settings,
    Status,
    classify,
    multipliers_prove_infeasibility,
    run_network,
)
from ..numerics import by_precision, largest, ratio
from ..problems import Flat, Scales, Vector, jacobian, local_scales, rounded
from ..problems.optimality import typical_size
from ._barrier_path import BarrierPath
from ._choice import FlowMethod
from ._driver import Attempt, iterate
from ._length_scales import LengthEstimator, LengthScales
from ._scaled_network import FlowParameters, ScaledNetwork
from ._solve_general import AbstractLocalSolver, RestartState, left_the_domain
from ._unbounded import UnboundednessTest

_State = RestartState[FlowParameters]


@dataclasses.dataclass(frozen=True)
class KinkSmoothing:
    """The widths over which kinks are smoothed. A pair is for float64 and float32."""

    first_width: float = 0.1
    """The first width, for values of about 1."""
    max_margin: float = 100
    """It is raised if the gradients at the start change only at more than this multiple of it."""
    gradient_change: float = 0.1
    """The relative change that counts."""
    widest: tuple[float, float] = (1e20, 1e12)
    """The search for that width ends here."""
    last_widths: tuple[tuple[float, ...], tuple[float, ...]] = (
        (1e-8, 1e-6, 1e-10, 1e-4, 1e-12, 1e-15, 1e-18),
        (1e-4, 1e-3, 1e-5, 1e-2, 1e-6, 1e-9, 1e-12),
    )
    """The last width, after each number of failures. Too narrow a kink is lost in rounding, and too
    wide a one biases f, at widths that depend on the data."""

    def first(self, flat: Flat) -> Array:
        x = jnp.clip(flat.x, *flat.bounds())

        def widen(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            width, first, _ = carry
            smooth = rounded(flat, width)
            gradients = jnp.concatenate([jacobian(smooth.rows, x)[1], jax.grad(smooth.f)(x)[None]])
            first = jnp.where(width == self.first_width, gradients, first)
            same = jnp.abs(gradients - first) <= self.gradient_change * jnp.abs(first)
            return 10 * width, first, ~same.all()

        blank = jnp.zeros((flat.n_eq + flat.n_ineq + 1, x.size), x.dtype)
        unfinished = lambda carry: ~carry[2] & (carry[0] < by_precision(*self.widest))
        start = jnp.asarray(self.first_width, x.dtype), blank, jnp.array(False)
        width, _, changed = jax.lax.while_loop(unfinished, widen, start)
        return jnp.maximum(jnp.where(changed, width / 10, 0) / self.max_margin, self.first_width)

    def last(self, failures: Array) -> Array:
        widths = by_precision(*self.last_widths)
        return jnp.array(widths, float)[jnp.minimum(failures, len(widths) - 1)]


@dataclasses.dataclass(frozen=True)
class FlowOptions:
    """A pair of thresholds is for float64 and float32."""

    smoothing: KinkSmoothing = KinkSmoothing()
    unboundedness: UnboundednessTest = UnboundednessTest()
    smooth_failures: int = 5
    """The failures allowed without kinks. With kinks there is one for each last width."""
    attempt_steps: int = 6_000
    """A longer run is continued with a new scaling, unless the user gave a solver."""
    warm_start_tol: float = 1e-4
    """The tolerance of a first run of the interior-point method, on widely smoothed kinks."""
    warm_start_steps: int = 1_500
    """Its budget."""
    rtol: float = 1e-3
    atol: tuple[float, float] = (1e-5, 1e-4)
    """Rodas4's tolerances. Only the limit matters, and loose steps reach it exactly."""
    first_penalty: tuple[float, float] = (1e3, 1e2)
    """The augmented Lagrangian's ρ, which must outweigh any negative curvature of the scaled f."""
    penalty_growth: float = 30
    """The factor on ρ after a failure."""
    divergence: tuple[float, float] = (1e10, 1e6)
    """A run has diverged once x or −f is this many times its size at the start."""
    max_scaled_x: float = 1e6
    """The scaled x starts at about 1. Beyond this, it may be what made the multipliers grow."""


class FlowSolver(AbstractLocalSolver[FlowParameters]):
    flow = FlowOptions()

    def __init__(
        self,
        flat: Flat,
        tol: Array,
        max_steps: Array,
        method: FlowMethod,
        solver: diffrax.AbstractSolver | None,
    ) -> None:
        super().__init__(flat, tol, max_steps)
        self.method, self.solver, o = method, solver, self.flow
        self.first_width = o.smoothing.first(flat) if method.kinks else None
        self.max_failures = len(o.smoothing.last_widths[0]) if method.kinks else o.smooth_failures

    def init(self) -> tuple[_State, Array]:
        scales = LengthEstimator()(rounded(self.flat, self.first_width))
        start, steps = scales.start, jnp.int32(0)
        if self.solver is None:
            start, steps = self._warm_start(scales)
        parameters = FlowParameters(
            rho=jnp.asarray(by_precision(*self.flow.first_penalty), start.dtype),
            first_width=self.first_width,
            last_width=self.flow.smoothing.last(jnp.int32(0)),
        )
        return self.first_state(start, scales, parameters), steps

    def _warm_start(self, scales: LengthScales) -> tuple[Vector, Array]:
        """A point near the solution, at which to scale the problem, and the steps taken."""
        smooth = rounded(self.at(scales.start), self.first_width)
        budget = jnp.minimum(self.max_steps // 2, self.flow.warm_start_steps)
        end = iterate(BarrierPath(smooth, scales, jnp.asarray(self.flow.warm_start_tol), budget))
        converged = end.result.status == Status.STALLED
        return jnp.where(converged, end.result.x, scales.start), end.result.steps

    def run(self, state: _State, budget: Array) -> tuple[_State, Attempt]:
        o, start, origin, tol = self.flow, state.plan.start, state.scales.start, self.tol
        smooth = rounded(self.at(start), state.parameters.first_width)
        network = ScaledNetwork(
            problem=self.flat.problem,
            like=self.flat.like,
            centre=start,
            scales=_scales(smooth, state.scales.at(start)),
            parameters=state.parameters,
            within_bounds=state.plan.within_bounds,
            method=self.method,
        )
        rosenbrock = self.solver is None or isinstance(self.solver, Rodas4)
        rtol, atol = (
            (o.rtol, by_precision(*o.atol))
            if rosenbrock
            else (RTOL_PER_TOL * tol, RTOL_PER_TOL * tol)
        )
        budget = jnp.minimum(o.attempt_steps, budget) if self.solver is None else budget
        settings = Settings(None, tol, rtol, atol, budget, self.solver, must_rest=False)
        end = run_network(network, network.init(start), jnp.array(False), settings, origin=origin)
        here = Flat(self.flat.problem, network.output(end.state))
        status = self._status(here, end, origin)
        attempt = Attempt(
            end._replace(state=here.x, status=status), kink_width=network.kink_width(end.t)
        )
        # The flow keeps no iterates, so the feasibility of the diverged end point must serve.
        return state._replace(met_constraints=status == Status.UNBOUNDED), attempt

    def _status(self, here: Flat, end: Outcome, origin: Vector) -> Array:
        """Tell what diverged: f at a feasible x is unbounded, and multipliers alone infeasible."""
        o, state = self.flow, end.state
        infeasible = multipliers_prove_infeasibility(
            largest(ravel_pytree((state.lam, state.u, state.weight))[0]),
            violated=end.report.feasibility > self.tol,
            x_diverged=~(largest(state.x) < o.max_scaled_x),
        )
        c, C = jacobian(here.rows, here.x)
        c = jnp.where(jnp.arange(c.size) < here.n_eq, c, jnp.maximum(c, 0))
        violation = largest(ratio(c, largest(C * typical_size(here.x)[None, :], 1)))
        limit = by_precision(*o.divergence)
        far = largest((here.x - origin) / typical_size(origin)) > limit
        low = here.f(here.x) < -limit * jnp.maximum(jnp.abs(here.f(origin)), 1)
        unbounded = ((end.status == Status.DIVERGED) | (end.status == Status.STALLED)) & (far | low)
        unbounded &= violation < o.unboundedness.feasibility
        unbounded &= o.unboundedness.along_chord(here.f, origin, here.x)
        # A run that only rests at an infeasible point has not shown the problem to be infeasible.
        stop = jnp.where(end.status == Status.INFEASIBLE, Status.STALLED, end.status)
        return classify(Evidence(infeasible=infeasible, unbounded=unbounded), stop)

    def next_parameters(self, state: _State, attempt: Attempt) -> FlowParameters:
        o, rho, failed = self.flow, state.parameters.rho, attempt.end.status != Status.SOLVED
        rho = jnp.where(failed & ~left_the_domain(attempt.end), o.penalty_growth * rho, rho)
        first_width = self.first_width
        if first_width is not None:
            # Beside a kink the width stays narrow, since wide smoothing can make a false minimum.
            assert attempt.curvature is not None and attempt.kink_width is not None
            first_width = jnp.where(attempt.curvature.off_a_kink, attempt.kink_width, first_width)
        return FlowParameters(
            rho=rho,
            first_width=first_width,
            last_width=o.smoothing.last(state.failures + failed),
        )


def _scales(flat: Flat, lengths: Vector) -> Scales:
    """An inequality is scaled at x alone: a steep one is flat on one side and huge on the other."""
    scales = local_scales(flat, lengths)
    g, G = jacobian(flat.g, flat.x)
    size = jnp.maximum(largest(G * scales.x[None, :], 1), jnp.abs(g))
    return scales._replace(g=jnp.where((size > 0) & (size < jnp.inf), 1 / size, scales.g))
