"""Which kind of KKT point it is, from the reduced Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics._arrays import largest, machine_eps, probe_direction, ratio
from ..numerics._lapack import eigh
from ..numerics._linalg import dot
from ._flat import Flat, Vector, jacobian
from ._kkt import Report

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
    pressed = report.pulls > jnp.maximum(jnp.abs(report.gaps), 10 * report.residual)
    always = jnp.arange(pressed.size) < flat.n_eq
    return pressed | always.at[flat.n_eq + flat.n_ineq + flat.fixed].set(True)


def _hessians(flat: Flat, report: Report) -> tuple[Array, Vector]:
    """The Hessians of L, of L a few Newton steps on, and of f, in the units that are returned."""
    x, weights = flat.x, report.multipliers.of_rows
    slope = jax.grad(lambda x, weights: flat.f(x) + dot(weights, flat.rows(x)))
    further = x + 3 * report.step[0] + 8 * machine_eps() * x * probe_direction(x.size)
    points = jnp.stack([x, further, x])
    multipliers = jnp.stack([weights, weights + 3 * report.step[1], 0 * weights])
    hessians = jax.vmap(jax.jacfwd(slope))(points, multipliers)
    # A variable that no force acts on has shown no length, so its curvature gives it one.
    steepness = jnp.sqrt(jnp.abs(jnp.diag(hessians[0])))
    steepness = jnp.where(jnp.isfinite(steepness), steepness, 0)
    resting = (slope(x, weights) == 0) & (steepness > 0)
    unit = jnp.where(resting, largest(steepness * report.lengths) / steepness, report.lengths)
    unit = unit / largest(unit)
    return hessians * unit[None, :, None] * unit[None, None, :], unit


def _change_along(flat: Flat, report: Report, v: Vector, curvature: Array) -> Array:
    """The same for the flattest direction alone, in which a ridge shortens the report's step."""
    weights = report.multipliers.of_rows
    slope = jax.grad(lambda x: flat.f(x) + dot(weights, flat.rows(x)))
    further = flat.x - 3 * ratio(dot(v, slope(flat.x)), curvature) * v
    return jnp.abs(dot(v, jax.jvp(slope, (further,), (v,))[1]) - curvature)


def curvature(flat: Flat, report: Report) -> Curvature:
    x, (lower, upper) = flat.x, flat.bounds()
    hessians, unit = _hessians(flat, report)
    C = jacobian(flat.rows, x)[1] * unit[None, :]
    C = ratio(C, largest(C, 1)[:, None])
    k, eps = C.shape[0], machine_eps()

    # Shapes must not depend on the active set, so normals are masked and not removed.
    active = active_rows(flat, report)
    held = jnp.where(active[:k, None], C, 0)
    normal, basis = eigh(dot(held.T, held) + jnp.diag(active[k:].astype(x.dtype)))
    tangent = normal < 100 * eps * jnp.maximum(normal[-1], 1)
    basis = jnp.where(tangent[None, :] & ~active[k:, None], basis, 0)
    hessian, later, own = jnp.where((active[k:, None] | active[None, k:])[None], 0, hessians)
    reduced = dot(basis.T, dot(hessian, basis))
    # f's curvature and the constraints' cancel only as well as the multipliers are known.
    cancelled = largest(hessian - own)
    rounding = report.scale / largest(report.lengths / unit) ** 2
    size = jnp.maximum(largest(reduced), cancelled)
    ceiling = 2 * x.size * jnp.where(size > 0, size, 1)
    values, vectors = eigh(reduced + jnp.diag(jnp.where(tangent, 0, ceiling)))
    zero = 100 * report.residual * cancelled + 10 * eps * x.size * (size + rounding)
    count = tangent.sum()
    real = jnp.arange(x.size) < count

    # Near x³, x⁴ or a curve of minimisers the curvature is not zero, but it changes within a few
    # Newton steps.
    directions = dot(basis, vectors)
    change = jnp.abs(jnp.sum(directions * dot(later - hessian, directions), 0))
    least = jnp.argmin(jnp.where(real & (jnp.abs(values) > zero), jnp.abs(values), jnp.inf))
    along = _change_along(flat, report, directions[:, least] * unit, values[least])
    change = jnp.where(jnp.arange(x.size) == least, jnp.fmax(change, along), change)
    vanishing = real & (jnp.abs(values) > zero) & (change > jnp.abs(values) / 2)
    up, down = ((real & ~vanishing & (sign * values > zero)).sum() for sign in (1, -1))

    # A constraint that touches with no multiplier may still block the way down.
    descent = jnp.where((down > 0) | vanishing.any(), directions[:, 0], 0)
    touching = ~active & (report.gaps > -jnp.maximum(100 * report.residual, 100 * eps))
    outward = jnp.concatenate([dot(C, descent), jnp.where(x - lower < upper - x, -1, 1) * descent])
    blocked = [(touching & (sign * outward > eps**0.5)).any() for sign in (1, -1)]
    descent = jnp.where(blocked[0], -descent, descent) * unit
    pressed = active.sum() > flat.m
    kind = jnp.select(
        [up == count, (down == 0) | (blocked[0] & blocked[1]), (down == count) & ~pressed],
        [MINIMUM, DEGENERATE, MAXIMUM],
        SADDLE,
    )
    descent = ratio(descent, largest(descent))
    return Curvature(kind, up + down < count, ratio(descent, jnp.linalg.norm(descent)))
