"""Adaptive steps of a diffrax solver (Hairer, Nørsett and Wanner, 1993, section II.4).

A step is accepted if the norm `err` of its estimated error is at most 1, and the next has the
length h·safety·err^(−1/q), where q is the order of the estimate. `diffeqsolve` does the same, but
cannot stop on a test that has a memory, and checks traced times by a call to the host.
"""

import math
from dataclasses import dataclass

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..numerics import float_type, largest, machine_eps, select
from ._flow import Flow
from ._loop import Progress, Stride, repeat
from ._network_stepper import AbstractNetworkStepper
from ._solvers import UnrolledTsit5
from ._status import RUNNING
from ._tolerance import ROUNDINGS, SHORTEST, StepTolerance, mean_square, root_mean_square

# A float32 x has log₂x within 0.05 of its bits/2²³, less this.
_EXPONENT_BIAS = 126.957


@dataclass(frozen=True)
class StepSizeRule:
    """The next step is the last times clip(safety·err^(−1/q), least_factor, greatest_factor)."""

    safety: float = 0.9
    least_factor: float = 0.2
    greatest_factor: float = 10

    def factor(self, optimal: Array) -> Array:
        """`optimal` is err^(−1/q)."""
        return jnp.clip(self.safety * optimal, self.least_factor, self.greatest_factor)


def _approximate_power(x: Array, power: float) -> Array:
    """xᵖ by Mitchell's logarithm (1962), which is close enough for a step size and much faster."""
    bits = jax.lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32).astype(jnp.float32)
    scale = power * math.log(2)
    return jnp.exp(scale / 2**23 * bits - scale * _EXPONENT_BIAS).astype(x.dtype)


@dataclass(frozen=True)
class AdaptiveStepper(AbstractNetworkStepper):
    """With an `orbit_test` it also keeps `Progress.increment`, to tell rest from slow motion."""

    solver: diffrax.AbstractSolver
    tolerance: StepTolerance
    rule: StepSizeRule = StepSizeRule()
    first_move: float = 1e-3
    """The first step changes y by this fraction of 1 + ‖y‖₁. The control soon corrects it."""
    first_step_at_rest: float = 1e-6
    """As in the starting step of Hairer, Nørsett and Wanner."""
    most_tiny_steps: int = 200
    """A sharp turn takes a few steps too short to change t. Only a singularity takes this many."""
    damping_step: float = 2.5
    """The |hλ| at which Tsit5 still damps a mode well. It is stable up to 3.5."""
    unstable_factor: float = 1.5
    """A step this many times the `damping_step` amplifies the mode, and is rejected."""

    @property
    def explicit(self) -> bool:
        return is_explicit(self.solver)

    @property
    def strictest(self) -> Array:
        return self.tolerance.strictest

    def squared_distance(self, flow: Flow, y0: Array, y1: Array) -> Array:
        return self.tolerance.squared_distance(flow, y0, y1)

    def init(self, flow: Flow, t: Array | None = None, y: Array | None = None) -> Progress:
        y, zero = flow.start if y is None else y, jnp.zeros((), float_type())
        t = zero if t is None else t
        slope = flow.field(t, y)
        speed = jnp.abs(slope).sum()
        dt = self.first_move * (1 + jnp.abs(y).sum()) / speed
        dt = jnp.where(speed > 0, dt, self.first_step_at_rest)
        dt = jnp.clip(dt, SHORTEST, 1 / SHORTEST)
        dt = self._limited(jnp.minimum(dt, self._time_scale(flow, t, y, slope)))
        first = self.first(t, dt, y, slope, self.solver.init(_term(flow), zero, dt, y, t))
        increment = None if self.orbit_test is None or self.explicit else dt * slope
        return first._replace(tiny_steps=first.steps, increment=increment)

    def _limited(self, dt: Array) -> Array:
        return dt if self.max_step is None else jnp.minimum(dt, self.max_step)

    def _time_scale(self, flow: Flow, t: Array, y: Array, slope: Array) -> Array:
        """‖ẏ‖/‖ÿ‖, with ÿ from a trial Euler step, or infinity.

        The error estimate of a much longer step means nothing. An explicit step can then cross a
        ridge, and an implicit one damps a growing mode and lands on a saddle (Lindberg, 1974).
        """
        tolerance = self.tolerance.of_step(flow, y, y, ceiling=self.tolerance.ceiling_at(flow, y))
        move = slope / largest(slope / tolerance)
        time = 1 / largest((flow.field(t, y + move) - slope) / tolerance)
        return jnp.where(time > SHORTEST, time, jnp.inf)

    def _slope(self, flow: Flow, p: Progress) -> Array:
        """The field at p. Tsit5's last stage has found it already."""
        return p.solver_state if isinstance(self.solver, UnrolledTsit5) else flow.field(p.t, p.y)

    def velocity(self, flow: Flow, stride: Stride) -> tuple[Array, Array, Array]:
        if not self.explicit:
            # A stiff field magnifies the error in y, so the step itself is the better measure.
            return super().velocity(flow, stride)
        return stride.after.t, self._slope(flow, stride.after), stride.after.dt

    def extrapolated(self, flow: Flow, p: Progress) -> Array:
        return p.y + (p.dt * self._slope(flow, p) if p.increment is None else p.increment)

    def advance(
        self, flow: Flow, p: Progress, t1: Array, strictness: Array | float, ceiling: Array | None
    ) -> Stride:
        tolerance, running = self.tolerance, p.status == RUNNING
        strictness = tolerance.strictness(flow, p.t, p.y, strictness)
        usual, finer = tolerance.ceiling_at(flow, p.y), tolerance.ceiling_at(flow, p.y, ceiling)
        q = repeat(self.stride, lambda q: self._try(flow, q, t1, running, strictness, finer), p)

        assert p.tiny_steps is not None
        # At t = 0 every step changes t, so there a step is tiny if it is far under the shortest.
        tiny = q.dt < machine_eps() * q.t + 1e-5 * SHORTEST
        tiny_steps = p.tiny_steps + self.stride * tiny.astype(jnp.int32)
        # Earlier steps may have been taken with no strictness.
        loosest = tolerance.of_step(flow, q.y, q.y, 1.0, finer)
        q = self.checked(flow, q, t1, tiny_steps > self.most_tiny_steps, loosest)
        return Stride(
            before=p,
            after=q._replace(tiny_steps=tiny_steps),
            usual=tolerance.of_step(flow, p.y, q.y, strictness, usual),
            tolerance=tolerance.of_step(flow, p.y, q.y, strictness, finer),
        )

    def _try(
        self,
        flow: Flow,
        p: Progress,
        t1: Array,
        running: Array,
        strictness: Array | float,
        ceiling: Array | None,
    ) -> Progress:
        """One step, accepted or rejected."""
        live, term = running & (p.t < t1), _term(flow)
        h = jnp.where(live, jnp.minimum(p.dt, t1 - p.t), p.dt)
        y1, error, dense, solver_state, result = self.solver.step(
            term, jnp.zeros_like(h), h, p.y, p.t, p.solver_state, False
        )
        allowed = self.tolerance.of_step(flow, p.y, y1, strictness, ceiling)
        if (fraction := self.tolerance.step_fraction) is not None:
            allowed = jnp.maximum(allowed, fraction * root_mean_square(y1 - p.y))
        assert error is not None
        square = mean_square(error, allowed)
        # A step that gave NaN fails this test too, and is tried again, shorter.
        finite = (square < jnp.inf) & (result == diffrax.RESULTS.successful)
        square = jnp.where(finite, square, jnp.inf)
        if self.max_step is not None:
            # A jump in time cannot be located more closely than t is known.
            square = jnp.where(finite & (h <= ROUNDINGS * machine_eps() * p.t), 0, square)
        stable = jnp.inf
        if "secant" in dense:
            stable = self._stable_step(dense["secant"], y1, allowed, h)
        accepted, clipped = live & (square <= 1) & (h <= self.unstable_factor * stable), h < p.dt
        order = self.solver.error_order(term)
        assert order is not None
        factor = self.rule.factor(_approximate_power(square, -0.5 / float(order)))
        proposed = jnp.minimum(h * factor, jnp.maximum(stable, self.rule.least_factor * h))

        increment = None if p.increment is None else (y1 - p.y) * (p.dt / h)
        t, y, solver_state, increment = select(
            accepted,
            (jnp.where(clipped, t1, p.t + h), y1, solver_state, increment),
            (p.t, p.y, p.solver_state, p.increment),
        )
        return self.moved(flow, p, t, y, h, tried=live)._replace(
            dt=self._limited(jnp.where(live & ~(accepted & clipped), proposed, p.dt)),
            solver_state=solver_state,
            increment=increment,
        )

    def _stable_step(self, secant: PyTree, y: Array, tolerance: Array, h: Array) -> Array:
        """The longest explicit step that damps the fastest mode, if the tolerance is at rounding.

        At the limit of stability a state oscillates by many times its tolerance. A tolerance of a
        few roundings cannot be made finer, and far from the origin the oscillation could straddle a
        ridge. |λ| is estimated by ‖df‖/‖dy‖ between the last two stages (Hairer and Wanner, 1996,
        section IV.2).
        """
        dy, df = secant
        at_rounding = (tolerance <= 2 * ROUNDINGS * machine_eps() * jnp.abs(y)).any()
        longest = self.damping_step * jnp.abs(dy / tolerance).sum() / jnp.abs(df / tolerance).sum()
        # A secant of a few roundings is a poor estimate, so the step may only double.
        longest = jnp.where((longest > 0) & (longest < 2 * h), longest, 2 * h)
        return jnp.where(at_rounding, longest, jnp.inf)


def is_explicit(solver: diffrax.AbstractSolver) -> bool:
    return isinstance(solver, diffrax.AbstractERK | UnrolledTsit5)


def _term(flow: Flow) -> diffrax.ODETerm:
    """Each step counts time from 0, so that a late t does not limit how short it can be."""
    return diffrax.ODETerm(lambda s, y, t: flow.field(t + s, y))
