"""The KKT error: the one test of success. It knows nothing of networks.

Each residual is divided by a scale of its own that is proportional to f, or to its constraint, so a
constant factor on either changes nothing. docs/statuses.md gives the definition.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics._arrays import largest, machine_eps, probe_direction, ratio
from ..numerics._linalg import dot, solve_general
from ._flat import Flat, Multipliers, Vector, jacobian
from ._kinks import rounded


class Report(NamedTuple):
    """`gaps` and `pulls` have one entry for each equality, each inequality and each variable."""

    error: Array
    stationarity: Array
    feasibility: Array
    multipliers: Multipliers
    gaps: Vector
    """The scaled distance from each constraint, positive where it is violated."""
    pulls: Vector
    """The scaled size of each multiplier."""
    scale: Array
    """A typical size of ∇f near x."""


def lengths(x: Vector) -> Vector:
    """The unit for errors in x. It is capped, or a runaway x would make any residual look small."""
    return jnp.clip(jnp.abs(x), 1, machine_eps() ** -0.25)


def kkt(flat: Flat, guess: Multipliers | None = None, epsilon: Any = None) -> Report:
    """Judge `flat.x`. Any multipliers are a valid certificate, so a wrong guess cannot pass.

    Curvature is measured by secants. A Hessian would be infinite at the edge of a
    domain, as for x ln x at 0, and would let any gradient through there.

    On a kink the certificate also needs a subgradient. The gradient of the problem smoothed by
    `epsilon` is one, up to what the smoothing adds to each function, so that counts as error too.
    """
    exact, flat = flat, rounded(flat, epsilon)
    # A short secant across a kink would take its jump for a huge curvature.
    reach = 1e-2 if epsilon is None else 0.5
    x, (lower, upper) = flat.x, flat.bounds()
    unit = lengths(x)
    step = reach * probe_direction(x.size) * unit
    rows = lambda z: jnp.concatenate([flat.eq(z), flat.ineq(z)])
    c, C = jacobian(rows, x)
    m = flat.n_eq

    def around(fn: Callable[[Vector], Array]) -> Array:
        return jax.vmap(fn)(jnp.stack([x, x + step, x - step]))

    def secant(values: Array) -> Vector:
        change = jnp.fmin(jnp.abs(values[1] - values[0]), jnp.abs(values[2] - values[0]))
        return jnp.where(jnp.isfinite(change), change / reach, 0)

    values = around(rows)
    bend = jnp.abs(values[1] + values[2] - 2 * c) / (reach * x.size)
    row_scale = jnp.maximum(largest(C * unit[None, :], 1), jnp.where(jnp.isfinite(bend), bend, 0))
    distance = ratio(c, row_scale)
    below, above = (lower - x) / unit, (x - upper) / unit
    gaps = jnp.concatenate([jnp.abs(distance[:m]), distance[m:], jnp.maximum(below, above)])

    gradients = around(jax.grad(flat.f))
    gradient = gradients[0]
    own = jnp.abs(gradient) + secant(gradients)
    scale = largest(own)
    if guess is None:
        guess = _estimate(flat, gradient, C, gaps, below > above)
    # A constant objective needs no multipliers, and has no scale to judge them by.
    weights = jnp.concatenate([guess.eq, jnp.maximum(guess.ineq, 0)]) * jnp.sign(scale)
    bound = guess.bound * jnp.sign(scale)

    # The cap stops huge multipliers that cancel each other from widening the scale.
    terms = jnp.minimum(dot(jnp.abs(weights), jnp.abs(C)) + jnp.abs(bound), 1e3 * scale)
    bending = secant(around(jax.grad(lambda z: dot(weights, rows(z)))))
    size = jnp.where(own > 0, own + 1e-4 * largest(gradient), scale)
    size = size + terms + jnp.minimum(bending, 1e3 * scale)
    stationarity = largest(ratio(gradient + dot(weights, C) + bound, size))

    row_pulls = largest(ratio(weights[:, None] * C, size[None, :]), 1)
    pulls = jnp.concatenate([row_pulls, jnp.abs(ratio(bound, size))])
    slack = jnp.concatenate([distance[m:], jnp.where(bound > 0, above, below)])
    complementarity = largest(jnp.minimum(pulls[m:], jnp.abs(slack)))
    feasibility = largest(jnp.maximum(gaps, 0))
    error = largest(jnp.stack([stationarity, feasibility, complementarity]))
    if epsilon is not None:
        shift = ratio(c - jnp.concatenate([exact.eq(x), exact.ineq(x)]), row_scale)
        error = largest(jnp.append(shift, jnp.stack([error, ratio(flat.f(x) - exact.f(x), scale)])))
    finite = jnp.isfinite(flat.f(x) + jnp.sum(x) + scale + error)
    multipliers = Multipliers(weights[:m], weights[m:], bound)
    error = jnp.where(finite, error, jnp.inf)
    return Report(error, stationarity, feasibility, multipliers, gaps, pulls, scale)


def _estimate(flat: Flat, gradient: Vector, C: Array, gaps: Vector, low: Array) -> Multipliers:
    """Least-squares multipliers, in which a constraint counts for less the further away it is."""
    m, k = flat.n_eq, C.shape[0]
    bounded = flat.problem.bounds is not None
    if bounded:
        C = jnp.concatenate([C, jnp.diag(jnp.where(low, -1, 1).astype(C.dtype))])
    count = C.shape[0]
    norms = jnp.sqrt(jnp.sum(C**2, axis=1))
    norms = jnp.where(norms > 0, norms, 1)
    C = C / norms[:, None]
    signed = jnp.arange(count) >= m
    signed = signed.at[k + flat.fixed].set(False) if flat.fixed.size else signed
    gram, rhs = dot(C, C.T), -dot(C, gradient)
    ridge = 100 * machine_eps() + jnp.where(signed, jnp.clip(-gaps[:count], 0, 1e8), 0)

    def fit(free: Array) -> Vector:
        pairs = free[:, None] & free[None, :]
        return solve_general(jnp.where(pairs, gram, 0) + jnp.diag(ridge), jnp.where(free, rhs, 0))

    def release(_: int, carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        weights = fit(carry[0])
        # At a degenerate corner least squares can pick a wrong sign; refit without that row.
        wrong = jnp.where(signed, weights, 0)
        return carry[0] & ~((wrong < 0) & (wrong == wrong.min())), weights

    free = jnp.ones(count, bool)
    if count == m:
        weights = fit(free)
    else:
        weights = jax.lax.fori_loop(0, min(count - m, 8), release, (free, rhs))[1]
    weights = jnp.where(signed, jnp.maximum(weights, 0), weights) / norms
    bound = jnp.where(low, -weights[k:], weights[k:]) if bounded else jnp.zeros_like(gradient)
    return Multipliers(weights[:m], weights[m:k], bound)
