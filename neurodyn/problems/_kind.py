"""Which kind of KKT point it is, from the reduced Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics._arrays import largest, machine_eps, ratio
from ..numerics._lapack import eigh
from ..numerics._linalg import dot
from ._flat import Flat, Vector, jacobian
from ._kkt import Report, lengths

KINDS = ("minimum", "saddle", "maximum", "degenerate", "unknown")
MINIMUM, SADDLE, MAXIMUM, DEGENERATE, UNKNOWN = range(5)


class Curvature(NamedTuple):
    kind: Array
    flat: Array
    """Whether some tangent direction has no curvature, as along a curve of minimisers."""
    descent: Vector
    """A unit tangent along which the Lagrangian curves down, or zero."""


def active_rows(flat: Flat, report: Report) -> Array:
    """The equalities, and the inequalities and bounds whose multiplier outweighs their slack."""
    pressed = report.pulls > jnp.maximum(jnp.abs(report.gaps), 10 * report.error)
    always = jnp.arange(pressed.size) < flat.n_eq
    return pressed | always.at[flat.n_eq + flat.n_ineq + flat.fixed].set(True)


def curvature(flat: Flat, report: Report) -> Curvature:
    x, (lower, upper) = flat.x, flat.bounds()
    rows = lambda z: jnp.concatenate([flat.eq(z), flat.ineq(z)])
    weights = jnp.concatenate(report.multipliers[:2])
    slope = jax.grad(lambda z: flat.f(z) + dot(weights, rows(z)))
    C = jacobian(rows, x)[1]
    C = ratio(C, jnp.sqrt(jnp.sum(C**2, axis=1, keepdims=True)))
    k, eps = C.shape[0], machine_eps()

    # Shapes must not depend on the active set, so normals are masked and not removed.
    active = active_rows(flat, report)
    held = jnp.where(active[:k, None], C, 0)
    normal, basis = eigh(dot(held.T, held) + jnp.diag(active[k:].astype(x.dtype)))
    tangent = normal < 100 * eps * jnp.maximum(normal[-1], 1)
    basis = jnp.where(tangent[None, :] & ~active[k:, None], basis, 0)
    hessian = jnp.where(active[k:, None] | active[None, k:], 0, jax.jacfwd(slope)(x))
    reduced = dot(basis.T, dot(hessian, basis))
    typical = report.scale / largest(lengths(x))
    size = jnp.maximum(largest(reduced), typical)
    ceiling = 2 * x.size * jnp.where(size > 0, size, 1)
    values, vectors = eigh(reduced + jnp.diag(jnp.where(tangent, 0, ceiling)))
    zero = 100 * report.error * typical + 10 * eps * x.size * size
    count = tangent.sum()
    real = jnp.arange(x.size) < count
    up, down = (real & (values > zero)).sum(), (real & (values < -zero)).sum()

    # Near x³ or x⁴ the curvature is not zero, but it changes within a few Newton steps.
    least = jnp.argmin(jnp.where(real, jnp.abs(values), jnp.inf))
    a, v = values[least], dot(basis, vectors[:, least])
    further = x - 3 * ratio(dot(v, slope(x)), a) * v
    vanishing = jnp.abs(dot(v, jax.jvp(slope, (further,), (v,))[1]) - a) > jnp.abs(a) / 2
    vanishing = vanishing & (jnp.abs(a) > zero) & (count > 0)
    up, down = up - (vanishing & (a > 0)), down - (vanishing & (a < 0))

    # A constraint that touches with no multiplier may still block the way down.
    descent = jnp.where((down > 0) | vanishing, dot(basis, vectors[:, 0]), 0)
    touching = ~active & (report.gaps > -jnp.maximum(100 * report.error, 100 * eps))
    outward = jnp.concatenate([dot(C, descent), jnp.where(x - lower < upper - x, -1, 1) * descent])
    blocked = [(touching & (sign * outward > eps**0.5)).any() for sign in (1, -1)]
    descent = jnp.where(blocked[0], -descent, descent)
    pressed = active.sum() > flat.m
    kind = jnp.select(
        [up == count, (down == 0) | (blocked[0] & blocked[1]), (down == count) & ~pressed],
        [MINIMUM, DEGENERATE, MAXIMUM],
        SADDLE,
    )
    return Curvature(kind, up + down < count, descent)
