"""Multipliers for a point: a network's own, or else least-squares estimates.

The estimates minimise ‖∇f + Cᵀw‖ (Nocedal and Wright 2006, section 18.3). No active set is chosen.
In its place, each inequality's multiplier is penalised by the distance from that constraint.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import (
    by_precision,
    dot,
    largest,
    least_squares,
    machine_eps,
    magnitude,
    ratio,
    solve_general,
    transposed,
)
from .._flat import Flat, Multipliers, Vector, jacobian


def certificate(flat: Flat, guess: Multipliers | None, travel: Vector) -> Multipliers:
    """Finite multipliers of the right signs at `flat.x`. `travel` gives the variables' scales."""
    gradient, fit = jax.grad(flat.f)(flat.x), MultiplierFit()
    if guess is None:
        guess = (fit.matrix_free if flat.matrix_free else fit.dense)(flat, gradient, travel)
    guess = guess._replace(ineq=jnp.maximum(guess.ineq, 0))
    # Where ∇f is zero no multiplier is needed, and there is no scale to judge one by.
    needed = (largest(gradient) > 0) | (flat.problem.regularizer is not None)
    return jax.tree.map(lambda w: jnp.where(needed & jnp.isfinite(w), w, 0), guess)


@dataclass(frozen=True)
class MultiplierFit:
    """Minimises ‖∇f + Cᵀw‖² + Σ(δᵢwᵢ)² in scaled variables. δᵢ is the slack of inequality i."""

    max_slack: float = 1e8
    """A cap on δ, whose square is finite in float32."""
    ridge_ulps: tuple[float, float] = (100, 10)
    """A ridge that lets constraints repeat, in units in the last place; in float64 and float32."""
    max_refits: int = 8
    """Each refit drops one constraint whose multiplier has the wrong sign, and costs a solve."""
    max_column_scale: float = 100
    """A variable's scale is at most this many times its travel."""
    iterations: int = 50
    """With no matrix, the most iterations of conjugate gradients."""

    def dense(self, flat: Flat, gradient: Vector, travel: Vector) -> Multipliers:
        """By the normal equations. The nearer bound of each variable is one more inequality."""
        x, (lower, upper) = flat.x, flat.bounds()
        c, C = jacobian(flat.rows, x)
        n_eq, n_rows = flat.n_eq, c.size
        derivatives = jax.lax.stop_gradient(jnp.concatenate([gradient[None], C]))
        unit = self._column_scales(derivatives, travel)
        nearer_lower, bounded = x - lower < upper - x, flat.problem.bounds is not None
        if bounded:
            c = jnp.concatenate([c, jnp.maximum(lower - x, x - upper)])
            C = jnp.concatenate([C, jnp.diag(jnp.where(nearer_lower, -1, 1).astype(C.dtype))])
        C, count = C * unit[None, :], c.size
        norms = largest(C, 1)
        norms = jnp.where(norms > 0, norms, 1)
        C = C / norms[:, None]
        signed = jnp.arange(count) >= n_eq
        signed = signed.at[n_rows + flat.fixed].set(False) if flat.fixed.size else signed
        gram, rhs = dot(C, C.T), -dot(C, gradient * unit)
        slack = jnp.clip(jax.lax.stop_gradient(-c / norms), 0, self.max_slack)
        ridge = by_precision(*self.ridge_ulps) * machine_eps() + jnp.where(signed, slack**2, 0)

        def fit(used: Array) -> Vector:
            matrix = jnp.where(used[:, None] & used[None, :], gram, 0) + jnp.diag(ridge)
            return solve_general(matrix, jnp.where(used, rhs, 0))

        def drop_most_negative(_: int, carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
            """At a degenerate vertex, least squares can give a multiplier the wrong sign."""
            w = fit(used := carry[0])
            u = jnp.where(signed, w, 0)
            return used & ~((u < 0) & (u == u.min())), w

        used = jnp.ones(count, bool)
        if count == n_eq:
            w = fit(used)
        else:
            refits = min(count - n_eq, self.max_refits)
            w = jax.lax.fori_loop(0, refits, drop_most_negative, (used, rhs))[1]
        w = jnp.where(signed, jnp.maximum(w, 0), w) / norms
        z = jnp.where(nearer_lower, -w[n_rows:], w[n_rows:]) if bounded else jnp.zeros_like(x)
        return Multipliers(eq=w[:n_eq], ineq=w[n_eq:n_rows], bound=z)

    def matrix_free(self, flat: Flat, gradient: Vector, travel: Vector) -> Multipliers:
        """By conjugate gradients, after eliminating the multipliers of the bounds."""
        x, (lower, upper), n_eq = flat.x, flat.bounds(), flat.n_eq
        unit = jnp.where(travel > 0, travel, jnp.where(largest(travel) > 0, largest(travel), 1))
        nearer_lower = x - lower < upper - x
        # The fraction of each entry of ∇f + Cᵀw that the nearer bound's multiplier cancels.
        cancelled = 1 / (1 + (jnp.maximum(jnp.minimum(x - lower, upper - x), 0) / unit) ** 2)
        c, jacobian_times = jax.linearize(flat.rows, x)
        transpose_times, w = transposed(jacobian_times, x), c
        if c.size:
            norms = magnitude(jacobian_times, unit)
            norms = jnp.where(norms > 0, norms, 1)
            slack = jnp.where(jnp.arange(c.size) < n_eq, 0, jnp.clip(-c / norms, 0, self.max_slack))
            weight = jnp.sqrt(1 - cancelled) * unit
            matrix = lambda w: jnp.concatenate([weight * transpose_times(w / norms), slack * w])
            rhs = jnp.concatenate([-weight * gradient, jnp.zeros_like(c)])
            going = lambda fit: largest(fit.normal_residual) > machine_eps() * largest(fit.residual)
            w = least_squares(matrix, transposed(matrix, c), rhs, going, self.iterations).x / norms
        z = -cancelled * (gradient + transpose_times(w))
        z = jnp.where((nearer_lower == (z < 0)) | (lower == upper), z, 0)
        return Multipliers(eq=w[:n_eq], ineq=w[n_eq:], bound=z)

    def _column_scales(self, derivatives: Array, travel: Vector) -> Vector:
        """Scales that equilibrate the columns. The cap keeps a vanishing derivative small."""
        ranges = largest(derivatives * travel[None, :], 1)[:, None]
        norms = largest(jnp.where(ranges > 0, ratio(derivatives, ranges), 0), 0)
        scales = 1 / jnp.where(norms > 0, norms, 1)
        capped = jnp.where(norms > 0, jnp.minimum(scales, self.max_column_scale * travel), travel)
        return jnp.where(travel > 0, capped, scales)
