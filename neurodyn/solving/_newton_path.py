"""A smoothing Newton method for a convex QP: non-interior path following (Burke and Xu, 1998).

With slacks s = h − Gx, the KKT conditions are written as the equations

    Px + q + Aᵀλ + Gᵀu = 0,    Ax = b,    φ(u, s) = u + s − √(u² + s² + r²) = 0,

where φ is the Fischer–Burmeister function and r = √ε is its smoothing parameter. Each iteration is
a Newton step on them that also lowers r, cut so as to stay in the neighbourhood |φ| ≤ 2r of the
path. It is an Euler step of length up to 1/ρ along `ComplementarityNewton`'s flow. The inequalities
are eliminated from the linear system, where the bounds add only a diagonal.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..networks import fischer_burmeister
from ..numerics import (
    AbstractKKTSolver,
    DenseKKTSolver,
    KKTSystem,
    by_precision,
    dot,
    largest,
    machine_eps,
    ratio,
    select,
)
from ..problems import Vector
from ._driver import AbstractIteration


@dataclasses.dataclass(frozen=True)
class SmoothingNewtonOptions:
    """A pair of thresholds is for float64 and float32."""

    linear_solver: AbstractKKTSolver = DenseKKTSolver()
    ridge: tuple[float, float] = (1e-11, 1e-5)
    """It keeps the system regular if P is singular or rows repeat. One step of iterative refinement
    removes its bias, and that of the next two."""
    pivot_ridge: tuple[float, float] = (1e-10, 1e-5)
    """The same for the pivots by which the inequalities are eliminated."""
    diagonal_ulps: float = 4
    """A ridge in proportion to the diagonal, in units in its last place."""
    bound_elasticity: float = 1e-4
    """That of a bound, relative to a constraint's. It is small, so that a constraint is blamed for
    infeasibility."""

    lengths: tuple[float, ...] = (
        1, 0.93, 0.85, 0.75, 0.62, 0.5, 0.38, 0.27, 0.17, 0.1, 0.04, 0.01, 1e-3
    )  # fmt: skip
    """The step lengths α that are tried."""
    reductions: tuple[float, ...] = (0.999, 0.9, 0.7, 0.4, 0.1)
    """The σ that are tried, where r becomes (1 − ασ)r. All pairs cost less than one solve."""
    short_step: float = 0.15
    """After a shorter step r is doubled, since the path turns too sharply."""

    error_reduction: float = 0.7
    """An iteration makes progress if it cuts the error to this fraction."""
    smoothing_reduction: float = 0.9
    """It does too if it cuts r to this fraction."""
    patience: int = 48
    """Iterations without progress before giving up."""


class ScaledQP(NamedTuple):
    """min ½xᵀPx + qᵀx subject to Ax = b and (Gx, signs·x[bounded]) ≤ h."""

    P: Array
    q: Vector
    A: Array
    b: Vector
    G: Array
    signs: Vector
    h: Vector
    elasticity: Array
    """Each constraint may be violated by this multiple of its multiplier. That is a quadratic
    penalty with the weight 1 / elasticity."""


class PrimalDualPoint(NamedTuple):
    """A point, a direction, or a residual with one block for each of the three equations."""

    x: Vector
    lam: Vector
    u: Vector


class QPEquations:
    """The smoothed KKT equations. `bounded` holds the variable of each bound."""

    options = SmoothingNewtonOptions()

    def __init__(self, qp: ScaledQP, bounded: np.ndarray) -> None:
        self.qp, self.bounded, self.k = qp, bounded, qp.G.shape[0]
        relative = jnp.where(jnp.arange(qp.h.size) < self.k, 1, self.options.bound_elasticity)
        self.elasticity = qp.elasticity * relative

    def rows(self, x: Vector) -> Vector:
        """The product with the matrix of all the inequalities, the bounds included."""
        return jnp.concatenate([dot(self.qp.G, x), self.qp.signs * x[self.bounded]])

    def columns(self, u: Vector) -> Vector:
        """The product with its transpose."""
        return dot(u[: self.k], self.qp.G).at[self.bounded].add(self.qp.signs * u[self.k :])

    def linear(self, y: PrimalDualPoint) -> PrimalDualPoint:
        """The linear parts of `residuals`."""
        qp = self.qp
        return PrimalDualPoint(
            x=dot(qp.P, y.x) + dot(y.lam, qp.A) + self.columns(y.u),
            lam=dot(qp.A, y.x) - qp.elasticity * y.lam,
            u=self.elasticity * y.u - self.rows(y.x),
        )

    def residuals(self, y: PrimalDualPoint) -> PrimalDualPoint:
        """∇L, Ax − b, and the slacks."""
        qp, value = self.qp, self.linear(y)
        return PrimalDualPoint(x=value.x + qp.q, lam=value.lam - qp.b, u=value.u + qp.h)

    def directions(self, y: PrimalDualPoint, r: Array) -> tuple[PrimalDualPoint, PrimalDualPoint]:
        """The Newton direction at a fixed r, and the correction that takes r to zero."""
        o, qp, (gradient, h, slack) = self.options, self.qp, self.residuals(y)
        # The partial derivatives of φ, without cancellation.
        radius = jnp.sqrt(y.u**2 + slack**2 + r**2)
        partial = lambda a, b: jnp.where(a > 0, (b**2 + r**2) / (radius + jnp.abs(a)), radius - a)
        by_u, by_slack = partial(y.u, slack) / radius, partial(slack, y.u) / radius

        ridge = by_precision(*o.ridge)
        pivot = by_u + (self.elasticity + by_precision(*o.pivot_ridge)) * by_slack
        weight = by_slack / pivot
        H = qp.P + dot(qp.G.T, weight[: self.k, None] * qp.G)
        of_bounds = jnp.zeros(y.x.size).at[self.bounded].add(qp.signs**2 * weight[self.k :])
        H = H + jnp.diag(of_bounds + ridge + o.diagonal_ulps * machine_eps() * jnp.diag(H))
        regularization = jnp.full_like(h, ridge + qp.elasticity)
        solve = o.linear_solver.factor(KKTSystem(H, qp.A, regularization))

        def eliminate(rhs: PrimalDualPoint) -> PrimalDualPoint:
            step = solve(rhs.x - self.columns(rhs.u / pivot), rhs.lam)
            du = (rhs.u + by_slack * self.rows(step.dx)) / pivot
            return PrimalDualPoint(x=step.dx, lam=step.dw, u=du)

        def refined(rhs: PrimalDualPoint) -> PrimalDualPoint:
            d = eliminate(rhs)
            product = self.linear(d)
            product = product._replace(u=by_u * d.u + by_slack * product.u)
            return jax.tree.map(jnp.add, d, eliminate(jax.tree.map(jnp.subtract, rhs, product)))

        centring = PrimalDualPoint(x=-gradient, lam=-h, u=-fischer_burmeister(y.u, slack, r**2))
        reducing = PrimalDualPoint(x=0 * gradient, lam=0 * h, u=-(r**2) / radius)
        both = jax.vmap(refined)(jax.tree.map(lambda *pair: jnp.stack(pair), centring, reducing))
        return jax.tree.map(lambda a: a[0], both), jax.tree.map(lambda a: a[1], both)

    def step(self, y: PrimalDualPoint, r: Array) -> tuple[PrimalDualPoint, Array, Array]:
        """The next iterate, the next r, and the step length."""
        o, (centring, reducing) = self.options, self.directions(y, r)
        grids = np.meshgrid(o.lengths, o.reductions)
        alpha, sigma = (jnp.asarray(grid.ravel(), r.dtype) for grid in grids)
        trial_r = r * (1 - alpha * sigma)
        slack_change = lambda d: self.elasticity * d.u - self.rows(d.x)

        def trials(now: Vector, first: Vector, second: Vector) -> Array:
            return now[None] + alpha[:, None] * (first[None] + sigma[:, None] * second[None])

        u = trials(y.u, centring.u, reducing.u)
        s = trials(self.residuals(y).u, slack_change(centring), slack_change(reducing))
        phi = fischer_burmeister(u, s, trial_r[:, None] ** 2)
        distance = jnp.max(jnp.abs(phi), axis=1, initial=0) / (2 * trial_r)
        # Within the neighbourhood, favour long steps. If none is within it, take the nearest.
        i = jnp.argmax(jnp.where(distance <= 1, alpha**3 * sigma, -distance))
        moved = jax.tree.map(
            lambda a, b, c: a + alpha[i] * (b + sigma[i] * c), y, centring, reducing
        )
        next_r = jnp.where(alpha[i] < o.short_step, 2, 1) * trial_r[i]
        return moved, jnp.maximum(next_r, machine_eps()), alpha[i]

    def error(self, y: PrimalDualPoint, unit: Vector) -> Array:
        """The largest scaled residual of the KKT conditions. It only decides when to stop."""
        qp, (gradient, h, slack) = self.qp, self.residuals(y)
        or_one = lambda scale: jnp.where(scale > 0, scale, 1)
        unit = jnp.maximum(unit, jnp.abs(y.x))
        size = jnp.abs(qp.q) + dot(jnp.abs(qp.P), unit) + qp.elasticity
        size = jnp.where(size > 0, size, largest(size))
        size = size + jnp.abs(dot(y.lam, qp.A)) + jnp.where(largest(size) > 0, 0, 1)
        row_scales = lambda rows: jnp.max(jnp.abs(rows) * unit[None, :], axis=1)
        slack_scale = jnp.concatenate([row_scales(qp.G), unit[self.bounded]])
        u_scale = jnp.concatenate(
            [jnp.max(jnp.abs(qp.G) / size[None, :], axis=1), 1 / size[self.bounded]]
        )
        complementarity = jnp.minimum(y.u * or_one(u_scale), slack / or_one(slack_scale))
        feasibility = ratio(h, or_one(row_scales(qp.A)))
        return largest(jnp.concatenate([gradient / size, feasibility, complementarity]))


class SmoothingNewtonState(NamedTuple):
    y: PrimalDualPoint
    r: Array
    lowest_r: Array
    idle: Array
    """Iterations without progress."""
    best: PrimalDualPoint
    error: Array
    """That of `best`."""
    steps: Array
    time: Array
    """The sum of the step lengths, which is the time along the flow."""


@dataclasses.dataclass(frozen=True, eq=False)
class SmoothingNewton(AbstractIteration[SmoothingNewtonState]):
    """It iterates until the error is under `target`, or has stopped falling."""

    equations: QPEquations
    x0: Vector
    unit: Vector
    """The least scale of each variable, for the error."""
    target: Array
    max_steps: Array

    def init(self) -> SmoothingNewtonState:
        qp, zero = self.equations.qp, jnp.int32(0)
        y = PrimalDualPoint(x=self.x0, lam=jnp.zeros_like(qp.b), u=jnp.zeros_like(qp.h))
        _, h, slack = self.equations.residuals(y)
        # This r puts the start within the neighbourhood.
        r = jnp.maximum(1, jnp.maximum(largest(h), 2 * largest(jnp.minimum(slack, 0))))
        error = self.equations.error(y, self.unit)
        return SmoothingNewtonState(
            y=y, r=r, lowest_r=r, idle=zero, best=y, error=error, steps=zero, time=jnp.zeros(())
        )

    def step(self, state: SmoothingNewtonState) -> SmoothingNewtonState:
        o, (y, r, length) = self.equations.options, self.equations.step(state.y, state.r)
        error = self.equations.error(y, self.unit)
        best, least = select(error < state.error, (y, error), (state.best, state.error))
        progress = error < o.error_reduction * state.error
        progress |= r < o.smoothing_reduction * state.lowest_r
        idle = jnp.where(progress, 0, state.idle + 1)
        return SmoothingNewtonState(
            y=y,
            r=r,
            lowest_r=jnp.where(progress, jnp.minimum(state.lowest_r, r), state.lowest_r),
            idle=jnp.where(jnp.isfinite(error), idle, o.patience),
            best=best,
            error=least,
            steps=state.steps + 1,
            time=state.time + length,
        )

    def terminate(self, state: SmoothingNewtonState) -> Array:
        stagnant = state.idle >= self.equations.options.patience
        return ~(state.error > self.target) | stagnant | (state.steps >= self.max_steps)
