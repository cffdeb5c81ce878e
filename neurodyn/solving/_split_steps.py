"""Two iterations that find a zero of a splitting's field F(z) = prox(z − αT(z)) − z.

Pseudo-transient continuation takes implicit steps with F's Jacobian. For a large problem, FISTA or
the extragradient method takes explicit steps with no matrix. α has one entry for each entry of z,
and all norms are in the metric ‖v‖² = Σ vᵢ²/αᵢ.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..integrate import further
from ..networks import Splitting
from ..numerics import by_precision, dot, lu_solver, machine_eps, select
from ..problems import Vector
from ._driver import AbstractIteration, iterate

# A shorter time step has met the edge of a function's domain, or a jump in the field.
MIN_TIME_STEP = 1e-12
# The factor on α each time that it breaks αL < 1, where L is T's Lipschitz constant.
_BACKTRACK = 0.6


class SplitPoint(NamedTuple):
    """What one run of either iteration hands to the next."""

    z: Vector
    t: Array
    """The time along the flow ż = F(z)."""
    h: Array
    """The next time step. The explicit iteration keeps its factor on α here."""
    steps: Array
    converged: Array
    """Whether the last step was negligible."""
    furthest: Vector
    """Each entry at its furthest from the first start."""


@dataclasses.dataclass(frozen=True, eq=False)
class SplitRun:
    """The problem and the settings for one run of either iteration."""

    splitting: Callable[[Vector], Splitting]
    field: Callable[[Vector, Vector], Vector]
    """F(z, α)."""
    extragradient: bool
    """Whether F is the extragradient's, which needs αL < 1."""
    first: SplitPoint
    alpha: Vector
    origin: Vector
    rtol: Array
    """A step is negligible under this fraction of the distance from `origin`."""
    descent_only: Array
    """Whether to refuse a step against the flow. Newton's method is drawn to saddles by those."""
    max_steps: Array

    def is_negligible(self, move: Vector, z: Vector, ulps: float) -> Array:
        rounding = ulps * machine_eps() * _norm(z, self.alpha)
        allowed = jnp.maximum(self.rtol * _norm(z - self.origin, self.alpha), rounding)
        return _norm(move, self.alpha) <= allowed

    def is_over(self, at: SplitPoint) -> Array:
        return at.converged | (at.steps >= self.max_steps) | ~(at.h > MIN_TIME_STEP)

    def moved(self, at: SplitPoint, z: Vector) -> SplitPoint:
        return at._replace(z=z, furthest=further(at.furthest, z, self.origin))


def _norm(v: Vector, alpha: Vector) -> Array:
    return jnp.sqrt(dot(v, v / alpha))


class _ImplicitState(NamedTuple):
    at: SplitPoint
    alpha: Vector


@dataclasses.dataclass(frozen=True, eq=False)
class PseudoTransientContinuation(AbstractIteration[_ImplicitState]):
    """Linearly implicit Euler steps (I/h − F′)·dz = F, which become Newton's as h grows.

    The method is that of Kelley and Keyes (1998). h is controlled by Deuflhard's monotonicity test,
    which asks only that each step nearly solve the equation of the implicit Euler method.
    """

    run: SplitRun
    contraction: float = 0.3
    """A step is accepted if one more Newton iteration would change it by under this fraction."""
    growth: float = 3.0
    """The factor on h after an accepted step."""
    cut: float = 0.25
    """The factor on h after a rejected one."""
    max_time_step: tuple[float, float] = (1e10, 1e4)
    """For float64 and float32. Along a set of solutions, a step multiplies rounding error by h."""
    rounding_ulps: float = 8
    """A move of fewer roundings of z than this is none."""

    def init(self) -> _ImplicitState:
        return _ImplicitState(at=self.run.first, alpha=self.run.alpha)

    def step(self, state: _ImplicitState) -> _ImplicitState:
        run, at, alpha, z, h = self.run, state.at, state.alpha, state.at.z, state.at.h
        root, here = jnp.sqrt(alpha), run.splitting(z)
        jacobian, field = jax.jacfwd(lambda z: (run.field(z, alpha),) * 2, has_aux=True)(z)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0) * root[None, :] / root[:, None]
        solve = lu_solver(jnp.eye(z.size, dtype=z.dtype) / h - jacobian)
        after = here.inside(z + root * solve(field / root))
        move = after - z

        correction = root * solve((run.field(after, alpha) - move / h) / root)
        rounding = self.rounding_ulps * machine_eps() * _norm(z, alpha)
        accepted = _norm(correction, alpha) <= self.contraction * _norm(move, alpha) + rounding
        accepted &= ~run.descent_only | (dot(move, field / alpha) >= 0)
        alpha_too_long = jnp.asarray(run.extragradient and here.overshoots(alpha))
        accepted &= ~alpha_too_long

        longest, speed = by_precision(*self.max_time_step), _norm(field, alpha)
        negligible = accepted & run.is_negligible(move, z, self.rounding_ulps)
        next_h = jnp.where(accepted, jnp.minimum(self.growth * h, longest), self.cut * h)
        at = run.moved(at, jnp.where(accepted, after, z))._replace(
            t=jnp.where(accepted, at.t + h, at.t),
            h=jnp.where(alpha_too_long, h, next_h),
            steps=at.steps + 1,
            converged=(speed <= rounding) | negligible,
        )
        return _ImplicitState(at=at, alpha=jnp.where(alpha_too_long, _BACKTRACK * alpha, alpha))

    def terminate(self, state: _ImplicitState) -> Array:
        return self.run.is_over(state.at)


class _ExplicitState(NamedTuple):
    at: SplitPoint
    extrapolated: Vector
    """Where F is evaluated next."""
    last_z: Vector
    last_operator: Vector
    """The last such point that was accepted, and T there."""
    momentum_steps: Array
    """The steps since the momentum was last reset."""


@dataclasses.dataclass(frozen=True, eq=False)
class AcceleratedSplitting(AbstractIteration[_ExplicitState]):
    """FISTA (Beck and Teboulle, 2009), with backtracking on α.

    The momentum is reset when it points uphill, which is the adaptive restart of O'Donoghue and
    Candès (2015). On the extragradient's field there is no momentum, which leaves Korpelevich's
    method.
    """

    run: SplitRun

    def init(self) -> _ExplicitState:
        at = self.run.first._replace(h=jnp.ones_like(self.run.first.h))
        operator = self.run.splitting(at.z).operator(at.z)
        return _ExplicitState(
            at=at, extrapolated=at.z, last_z=at.z, last_operator=operator, momentum_steps=0 * at.h
        )

    def step(self, state: _ExplicitState) -> _ExplicitState:
        run, at, y, z = self.run, state.at, state.extrapolated, state.at.z
        alpha, here = at.h * run.alpha, run.splitting(y)
        operator, field = here.operator(y), run.field(y, alpha)
        # The step is accepted if αL ≤ 1 between the last two points.
        rounding = machine_eps() ** 0.75 * (_norm(z, alpha) + _norm(alpha * operator, alpha))
        change = _norm(alpha * (operator - state.last_operator), alpha)
        accepted = change <= _norm(y - state.last_z, alpha) + rounding
        accepted &= jnp.isfinite(jnp.sum(field))

        after, at = here.inside(y + field), at._replace(steps=at.steps + 1)
        uphill = dot(field, (after - z) / alpha) < 0
        k = jnp.where(run.extragradient | uphill, 0, state.momentum_steps + 1)
        converged = run.is_negligible(jnp.maximum(jnp.abs(field), jnp.abs(after - z)), z, 0)
        advanced = _ExplicitState(
            at=run.moved(at, after)._replace(t=at.t + 1, converged=converged),
            extrapolated=here.inside(after + k / (k + 3) * (after - z)),
            last_z=y,
            last_operator=operator,
            momentum_steps=k,
        )
        backtracked = state._replace(
            at=at._replace(z=state.last_z, h=_BACKTRACK * at.h),
            extrapolated=state.last_z,
            momentum_steps=0 * k,
        )
        return select(accepted, advanced, backtracked)

    def terminate(self, state: _ExplicitState) -> Array:
        return self.run.is_over(state.at)


def advance(run: SplitRun, matrix_free: bool) -> SplitPoint:
    if matrix_free:
        return iterate(AcceleratedSplitting(run)).at
    return iterate(PseudoTransientContinuation(run)).at
