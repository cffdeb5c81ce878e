"""Long Euler steps along `ComplementarityNewton`'s flow, for a convex QP.

The flow's law makes an Euler step of length 1/ρ exact for the linear rows, so a few long steps do.
Each is cut until every |φ| ≤ 2√ε (Burke and Xu), and √ε may be lowered more slowly than Ψ.
The linear solve uses the QP's structure: inequalities are eliminated, and bounds are a diagonal.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..networks import fischer_burmeister
from ..numerics import by_precision, dot, largest, lu_solver, machine_eps, ratio, select
from ..problems import Vector

# Every pair of a length and a share of it for ε is tried at once, for less than one solve costs.
_LENGTHS = np.array([1, 0.93, 0.85, 0.75, 0.62, 0.5, 0.38, 0.27, 0.17, 0.1, 0.04, 0.01, 1e-3])
_SHRINKS = np.array([0.999, 0.9, 0.7, 0.4, 0.1])
# Bounds yield far less than rows, so that the blame for infeasibility falls on a constraint.
_BOUND_GIVE = 1e-4
# Ridges that keep the scaled system regular when P is singular or rows repeat, and a few roundings
# of a large diagonal. One refinement removes their bias.
_RIDGE, _PIVOT_RIDGE, _DIAGONAL_ULPS = (1e-11, 1e-5), (1e-10, 1e-5), 4
# A step shorter than this means that the path turns too sharply, and a wider smoothing rounds it.
_SHARP_TURN = 0.15
# A variable that the objective hardly feels is measured against this share of the largest force.
_LEAST_FORCE = 1e-3
# A step gains if it cuts the error to the first share, or √ε to the second, while √ε is still
# more than the third share of the error. Under that it no longer holds the error up.
_ERROR_GAIN, _ROOT_GAIN, _ROOT_MATTERS = 0.7, 0.9, 1e-3
# Steps with no gain before giving up. Within `_NEAR` times the target, rounding has taken over,
# and each counts for many.
_PATIENCE, _NEAR, _NEAR_COST = 48, 1e3, 16


class System(NamedTuple):
    """A QP whose inequalities are Gx ≤ h and then ±x[picked] ≤ h.

    With `give` > 0 a constraint yields by `give` times its multiplier, as a spring would.
    """

    P: Array
    q: Vector
    A: Array
    b: Vector
    G: Array
    signs: Vector
    h: Vector
    give: Array


class Iterate(NamedTuple):
    x: Vector
    lam: Vector
    u: Vector


class Path:
    def __init__(self, system: System, picked: np.ndarray) -> None:
        self.system, self.picked = system, picked
        self.k = system.G.shape[0]
        self.give = system.give * jnp.where(jnp.arange(system.h.size) < self.k, 1, _BOUND_GIVE)

    def rows(self, x: Vector) -> Vector:
        return jnp.concatenate([dot(self.system.G, x), self.system.signs * x[self.picked]])

    def columns(self, u: Vector) -> Vector:
        return dot(u[: self.k], self.system.G).at[self.picked].add(self.system.signs * u[self.k :])

    def linear(self, y: Iterate) -> Iterate:
        """The linear parts of stationarity, of the equalities and of the slacks."""
        s = self.system
        slope = dot(s.P, y.x) + dot(y.lam, s.A) + self.columns(y.u)
        return Iterate(slope, dot(s.A, y.x) - s.give * y.lam, self.give * y.u - self.rows(y.x))

    def residuals(self, y: Iterate) -> Iterate:
        s, value = self.system, self.linear(y)
        return Iterate(value.x + s.q, value.lam - s.b, value.u + s.h)

    def directions(self, y: Iterate, root: Array) -> tuple[Iterate, Iterate]:
        """The field at ρ = 1 is the sum of these two: one for Ψ at a fixed ε, one for ε's fall."""
        s, (slope, h, slack), n = self.system, self.residuals(y), y.x.size
        radius = jnp.sqrt(y.u**2 + slack**2 + root**2)
        partial = lambda a, b: jnp.where(
            a > 0, (b**2 + root**2) / (radius + jnp.abs(a)), radius - a
        )
        by_u, by_slack = partial(y.u, slack) / radius, partial(slack, y.u) / radius

        ridge = by_precision(*_RIDGE)
        pivot = by_u + (self.give + by_precision(*_PIVOT_RIDGE)) * by_slack
        weight = by_slack / pivot
        top = s.P + dot(s.G.T, weight[: self.k, None] * s.G)
        diagonal = jnp.zeros(n).at[self.picked].add(s.signs**2 * weight[self.k :])
        top = top + jnp.diag(diagonal + ridge + _DIAGONAL_ULPS * machine_eps() * jnp.diag(top))
        solve = lu_solver(jnp.block([[top, s.A.T], [s.A, -(ridge + s.give) * jnp.eye(h.size)]]))

        def eliminate(rhs: Iterate) -> Iterate:
            z = solve(jnp.concatenate([rhs.x - self.columns(rhs.u / pivot), rhs.lam]))
            return Iterate(z[:n], z[n:], (rhs.u + by_slack * self.rows(z[:n])) / pivot)

        def refined(rhs: Iterate) -> Iterate:
            d = eliminate(rhs)
            made = self.linear(d)
            made = made._replace(u=by_u * d.u + by_slack * made.u)
            return jax.tree.map(jnp.add, d, eliminate(jax.tree.map(jnp.subtract, rhs, made)))

        centre = Iterate(-slope, -h, -fischer_burmeister(y.u, slack, root**2))
        shrink = Iterate(0 * slope, 0 * h, -(root**2) / radius)
        both = jax.vmap(refined)(jax.tree.map(lambda *pair: jnp.stack(pair), centre, shrink))
        return Iterate(*(part[0] for part in both)), Iterate(*(part[1] for part in both))

    def step(self, y: Iterate, root: Array) -> tuple[Iterate, Array, Array]:
        """The next iterate and √ε, and the time that the step covers."""
        centre, shrink = self.directions(y, root)
        grids = np.meshgrid(_LENGTHS, _SHRINKS)
        length, share = (jnp.asarray(grid.ravel(), root.dtype) for grid in grids)
        roots = root * (1 - length * share)
        slack = lambda d: self.give * d.u - self.rows(d.x)

        def tried(now: Vector, first: Vector, second: Vector) -> Array:
            return now[None] + length[:, None] * (first[None] + share[:, None] * second[None])

        u = tried(y.u, centre.u, shrink.u)
        s = tried(self.residuals(y).u, slack(centre), slack(shrink))
        phi = fischer_burmeister(u, s, roots[:, None] ** 2)
        distance = jnp.max(jnp.abs(phi), axis=1, initial=0) / (2 * roots)
        # Among the steps that stay near the path, favour long ones; failing that, the nearest.
        pick = jnp.argmax(jnp.where(distance <= 1, length**3 * share, -distance))
        moved = jax.tree.map(
            lambda a, b, c: a + length[pick] * (b + share[pick] * c), y, centre, shrink
        )
        widened = jnp.where(length[pick] < _SHARP_TURN, 2, 1) * roots[pick]
        return moved, jnp.maximum(widened, machine_eps()), length[pick]

    def error(self, y: Iterate, unit: Vector) -> Array:
        """A cheap likeness of the KKT error, which only decides when to stop."""
        s, (slope, h, slack) = self.system, self.residuals(y)
        unit = jnp.maximum(unit, jnp.abs(y.x))
        size = jnp.abs(s.q) + dot(jnp.abs(s.P), unit) + s.give
        size = jnp.where(size > 0, size + _LEAST_FORCE * largest(size), largest(size))
        size = size + jnp.abs(dot(y.lam, s.A)) + jnp.where(largest(size) > 0, 0, 1)
        reach = lambda rows: jnp.max(jnp.abs(rows) * unit[None, :], axis=1)
        spans = jnp.concatenate([reach(s.G), unit[self.picked]])
        pulls = jnp.concatenate(
            [jnp.max(jnp.abs(s.G) / size[None, :], axis=1), 1 / size[self.picked]]
        )
        apart = jnp.minimum(
            y.u * jnp.where(pulls > 0, pulls, 1), slack / jnp.where(spans > 0, spans, 1)
        )
        lengths = reach(s.A)
        return largest(
            jnp.concatenate([slope / size, ratio(h, jnp.where(lengths > 0, lengths, 1)), apart])
        )


class End(NamedTuple):
    best: Iterate
    error: Array
    steps: Array
    time: Array


def follow(path: Path, x0: Vector, unit: Vector, target: Array, max_steps: Array) -> End:
    """Step until the error is under `target`, or has stopped falling. `unit` is the user's 1."""

    def body(carry: tuple) -> tuple:
        y, root, lowest, idle, end = carry
        after, lowered, length = path.step(y, root)
        error = path.error(after, unit)
        best, least = select(error < end.error, (after, error), end[:2])
        narrowing = (lowered < _ROOT_GAIN * lowest) & (root > _ROOT_MATTERS * least)
        gaining = (error < _ERROR_GAIN * end.error) | narrowing
        idle = jnp.where(gaining, 0, idle + jnp.where(least < _NEAR * target, _NEAR_COST, 1))
        idle = jnp.where(jnp.isfinite(error), idle, _PATIENCE)
        lowest = jnp.where(gaining, jnp.minimum(lowest, lowered), lowest)
        return after, lowered, lowest, idle, End(best, least, end.steps + 1, end.time + length)

    def going(carry: Any) -> Array:
        idle, end = carry[3:]
        return (end.error > target) & (idle < _PATIENCE) & (end.steps < max_steps)

    s = path.system
    y = Iterate(x0, jnp.zeros_like(s.b), jnp.zeros_like(s.h))
    _, h, slack = path.residuals(y)
    root = jnp.maximum(1, jnp.maximum(largest(h), 2 * largest(jnp.minimum(slack, 0))))
    zero = jnp.zeros((), jnp.int32)
    end = End(y, path.error(y, unit), zero, jnp.zeros(()))
    return jax.lax.while_loop(going, body, (y, root, root, zero, end))[4]
